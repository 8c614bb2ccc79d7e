"""A learned `CoverageModel`, and its file: a NumPy .npz archive with a format version (see docs/joint.md).

Users keep these files, so every version that was released must go on opening.
"""

import io
from typing import Any, NamedTuple

import numpy as np

from isoem.errors import IsoemError, examples
from isoem.formats.archives import open_archive
from isoem.formats.names import match_chromosomes
from isoem.log import Log
from isoem.rnaseq.model.coverage.bins import BIN_SIZE, CoverageBins, bin_keys, split_keys
from isoem.rnaseq.reference.ends import FLANK_3_PRIME, LEFT, TERMINAL_EXON, RealEnds
from isoem.rnaseq.reference.index import TranscriptIndex
from isoem.rnaseq.reference.matching import Reference

FORMAT_VERSION = 2  # 1 lacks the options and the real ends
FILE_NAME = "coverage_model.npz"
_STRONGEST = 20  # the largest log intensity in a file, either way; far past any real one, and safe in float32
_WEAKEST = 1e-3  # a bin with a log intensity nearer to 0 is left out of the file


class CoverageModel(NamedTuple):
    """The intensity of each bin in which it differs from 1, and the real ends that go with them."""

    source: str  # the file's name, for messages
    digest: str  # of the annotation that it was learned with
    chromosomes: list[str]  # that the keys refer to
    keys: np.ndarray  # as in CoverageBins
    log_intensity: np.ndarray  # float32
    options: list[str] | None  # those that it was learned with, as far as they matter; None if that is not known
    real_ends: RealEnds | None  # on `chromosomes`; None if they were not looked for

    def warn_of_other_options(self, options: list[str], log: Log) -> None:
        """Warn if a run's options leave other bumps to explain than the model was learned on."""
        if self.options is None or set(self.options) == set(options):
            return
        differences = [f"with {option}" for option in self.options if option not in options]
        differences += [f"without {option}" for option in options if option not in self.options]
        log.warn(
            f"{self.source} was learned with other options than this run's: {' and '.join(differences)}. Some bias may "
            "be corrected twice or not at all. Give the same options, or learn it again."
        )

    def intensities(self, reference: Reference, bins: CoverageBins) -> np.ndarray:
        """The intensity of each of a run's bins, and one more for the neutral bin."""
        own_chromosome, is_minus, number = split_keys(self.keys)
        keys = bin_keys(self.chromosomes_in(reference)[own_chromosome], is_minus, number)
        place = np.searchsorted(bins.keys, keys)
        is_found = np.append(bins.keys, -1)[place] == keys
        intensity = np.ones(len(bins.keys) + 1)
        intensity[place[is_found]] = np.exp(self.log_intensity[is_found].astype(np.float64))
        return intensity

    def real_ends_in(self, reference: Reference) -> RealEnds | None:
        """The real ends, on a run's chromosomes."""
        if self.real_ends is None:
            return None
        exon = self.real_ends.exon.copy()
        exon["chromosome"] = self.chromosomes_in(reference)[exon["chromosome"]]
        return self.real_ends._replace(exon=exon)

    def chromosomes_in(self, reference: Reference) -> np.ndarray:
        """A run's number for each of the model's chromosomes, or -1. Refuses a model of another annotation."""
        if reference.digest != self.digest:
            raise IsoemError(
                f"{self.source} was learned with another annotation or gene map. Use that one, or learn it again."
            )
        chromosome = match_chromosomes(self.chromosomes, reference.chromosomes)
        if len(self.keys) and (chromosome[split_keys(self.keys)[0]] < 0).all():
            raise IsoemError(
                f"{self.source} was learned on {examples(self.chromosomes)}, not on {examples(reference.chromosomes)}. "
                "Use the annotation that it was learned with."
            )
        return chromosome


def coverage_model_of(
    index: TranscriptIndex, bins: CoverageBins, log_intensity: np.ndarray, options: list[str]
) -> CoverageModel:
    """The model as it will be stored, from the log intensity of every bin."""
    is_kept = np.abs(log_intensity) > _WEAKEST
    values = np.clip(log_intensity[is_kept], -_STRONGEST, _STRONGEST).astype(np.float32)
    reference = index.reference
    real_ends = index.variants.real_ends if index.variants else None
    keys = bins.keys[is_kept]
    return CoverageModel(FILE_NAME, reference.digest, reference.chromosomes, keys, values, options, real_ends)


def coverage_model_bytes(model: CoverageModel) -> bytes:
    chromosome, is_minus, number = split_keys(model.keys)
    ends: dict[str, Any] = {}
    if model.real_ends is not None:
        exon, position, shortest = model.real_ends
        ends = {"terminal_exon": exon, "end_position": position, "shortest_variant": shortest}
    file = io.BytesIO()
    np.savez_compressed(
        file,
        format_version=FORMAT_VERSION,
        annotation_digest=model.digest,
        region_size=BIN_SIZE,
        chromosomes=np.array(model.chromosomes),
        chromosome=chromosome.astype(np.int32),
        minus=is_minus.astype(bool),
        region=number.astype(np.int32),
        log_intensity=model.log_intensity,
        options=np.array(model.options or [], str),
        **ends,
    )
    return file.getvalue()


def read_coverage_model(path: str) -> CoverageModel:
    with open_archive(
        path, FORMAT_VERSION, f"expected the {FILE_NAME} of isoem joint, whole. Check the path."
    ) as stored:
        return _model_from(stored, path)


def _model_from(stored: np.lib.npyio.NpzFile, path: str) -> CoverageModel:
    """The model in an open archive. Raises ValueError if its arrays do not make one."""
    chromosomes = [str(name) for name in stored["chromosomes"]]
    log_intensity = stored["log_intensity"]
    keys = bin_keys(stored["chromosome"], stored["minus"], stored["region"].astype(np.int64))
    is_sound = (keys >= 0) & (split_keys(keys)[0] < len(chromosomes)) & (np.abs(log_intensity) <= _STRONGEST)
    has_one_shape = keys.shape == log_intensity.shape == (len(keys),)
    if int(stored["region_size"]) != BIN_SIZE or not is_sound.all() or not has_one_shape:
        raise ValueError
    options = [str(option) for option in stored["options"]] if int(stored["format_version"]) > 1 else None
    real_ends = _real_ends_from(stored, len(chromosomes)) if "terminal_exon" in stored else None
    return CoverageModel(path, str(stored["annotation_digest"]), chromosomes, keys, log_intensity, options, real_ends)


def _real_ends_from(stored: np.lib.npyio.NpzFile, n_chromosomes: int) -> RealEnds:
    """Raises ValueError if the ends would not leave each isoform a sound chain of exons."""
    exon = stored["terminal_exon"]
    position = stored["end_position"].astype(np.int32)
    if exon.dtype != TERMINAL_EXON or not exon.shape == position.shape == (len(exon),):
        raise ValueError
    is_sound = (exon["chromosome"] >= 0) & (exon["chromosome"] < n_chromosomes) & (position > exon["inner"])
    is_sound &= (position <= 0) == (exon["side"] == LEFT)
    is_sound &= position.astype(np.int64) - exon["end"] <= FLANK_3_PRIME
    shortest = int(stored["shortest_variant"])
    has_annotated = np.isin(exon, exon[position == exon["end"]])
    if not (is_sound.all() and has_annotated.all()) or shortest < 1:
        raise ValueError
    return RealEnds(exon, position, shortest)
