"""A learned `CoverageModel`, and its file: a NumPy .npz archive with a format version (see docs/outputs.md).

Users keep these files, so every version that was released must go on opening.
"""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from isoem.errors import IsoemError, examples
from isoem.formats.annotation.transcripts import MAX_COORDINATE, MINUS
from isoem.formats.io.archives import Archive, open_archive
from isoem.formats.io.names import match_chromosomes
from isoem.rnaseq.model.chains import END, SIDES, START, keys_of, split_keys
from isoem.rnaseq.model.ends.change_points import EVEN, Noise
from isoem.rnaseq.model.ends.options import Sites, site_keys
from isoem.rnaseq.reference.matching import Reference
from isoem.rnaseq.reference.targets import FLANK_3_PRIME

FORMAT_VERSION = 3  # 2 has one factor for each region, at a fragment's middle; 1 also lacks the options and real ends
FILE_NAME = "coverage_model.npz"
_STRONGEST = 20  # the largest log factor in a file, either way; far past any real one, and safe in float32
_OLD_REGION_SIZE = 50  # bases
_OLD_REGIONS_TO_MIDDLE = 2  # from either end of a usual fragment


@dataclass(frozen=True)
class SharedFactors:
    """The local factors of a study. Outside its cells they are 1."""

    keys: np.ndarray  # per cell, as is the next; ascending: of its first base on its track (`chains.py`)
    size: np.ndarray
    log_factors: np.ndarray  # (2, cells), by side
    roughness: Noise  # that they were learned under

    def means(self, keys: np.ndarray, size: np.ndarray) -> np.ndarray:
        """(2, stretches): the mean factor of each of these stretches."""
        excess = (self._excess_before(keys + size) - self._excess_before(keys)) / size
        return np.maximum(1 + excess, np.exp(-_STRONGEST))

    @cached_property
    def _running_sums(self) -> np.ndarray:
        return np.cumsum(np.expm1(self.log_factors.astype(float)) * self.size, axis=1)

    def _excess_before(self, keys: np.ndarray) -> np.ndarray:
        cell = np.maximum(np.searchsorted(self.keys, keys, "right") - 1, 0)
        still_to_come = np.clip(self.keys[cell] + self.size[cell] - keys, 0, self.size[cell])
        return self._running_sums[:, cell] - np.expm1(self.log_factors[:, cell].astype(float)) * still_to_come


def _in_order(keys: np.ndarray, size: np.ndarray, log_factors: np.ndarray, roughness: Noise) -> SharedFactors | None:
    order = np.argsort(keys, kind="stable")
    return SharedFactors(keys[order], size[order], log_factors[:, order], roughness) if len(keys) else None


def joined_factors(parts: Sequence[SharedFactors | None]) -> SharedFactors | None:
    """All that differ from 1, as precise as they are stored."""
    own = [part for part in parts if part]
    if not own:
        return None
    log_factors = np.hstack([part.log_factors for part in own]).clip(-_STRONGEST, _STRONGEST).astype(np.float16)
    is_kept = log_factors.any(axis=0)
    keys = np.concatenate([part.keys for part in own])
    size = np.concatenate([part.size for part in own])
    return _in_order(keys[is_kept], size[is_kept], log_factors[:, is_kept], own[0].roughness)


class CoverageModel(NamedTuple):
    """What the samples of a study share."""

    source: str  # the file's name, for messages
    digest: str  # of the annotation that it was learned with
    chromosomes: list[str]  # that the keys refer to
    factors: SharedFactors | None
    sites: Sites | None  # None if real ends were not looked for
    options: list[str] | None  # those that it was learned with, as far as they matter; None if that is not known

    def for_reference(self, reference: Reference) -> "CoverageModel":
        """The model on a run's chromosomes. Refuses one of another annotation."""
        if reference.digest != self.digest:
            raise IsoemError(
                f"{self.source} was learned with another annotation or gene map. Use that one, or learn it again."
            )
        chromosome = match_chromosomes(self.chromosomes, reference.chromosomes)

        def moved(keys: np.ndarray, lines_per_chromosome: int) -> np.ndarray:
            """The keys are below 0 on a chromosome that the run lacks."""
            line, position = split_keys(keys)
            own, within = np.divmod(line, lines_per_chromosome)
            return keys_of(chromosome[own] * lines_per_chromosome + within, position)

        factors = self.factors
        if factors:
            keys = moved(factors.keys, 2)
            if (keys < 0).all():
                raise IsoemError(
                    f"{self.source} was learned on {examples(self.chromosomes)}, not on "
                    f"{examples(reference.chromosomes)}. Use the annotation that it was learned with."
                )
            factors = _in_order(keys, factors.size, factors.log_factors, factors.roughness)
        sites = self.sites and self.sites._replace(keys=moved(self.sites.keys, 2 * len(SIDES)))
        return self._replace(chromosomes=reference.chromosomes, factors=factors, sites=sites)


def coverage_model_bytes(model: CoverageModel) -> bytes:
    none = np.zeros(0, np.int64)
    factors = model.factors or SharedFactors(none, none, np.zeros((len(SIDES), 0), np.float16), EVEN)
    track, position = split_keys(factors.keys)
    arrays = {
        "annotation_digest": np.array(model.digest),
        "chromosomes": np.array(model.chromosomes),
        "options": np.array(model.options or [], str),
        "cell_track": track.astype(np.int32),
        "cell_position": position,
        "cell_size": factors.size.astype(np.int32),
        "log_factors": factors.log_factors,
        "roughness": np.array(factors.roughness),
    }
    if model.sites:
        line, position = split_keys(model.sites.keys)
        track, side = np.divmod(line, len(SIDES))
        arrays["site_track"] = track.astype(np.int32)
        arrays["site_is_3_prime"] = side == END
        arrays["site_position"] = np.where(side == END, position, -position)
        arrays["site_support"] = model.sites.support.astype(np.float32)
    file = io.BytesIO()
    np.savez_compressed(file, format_version=FORMAT_VERSION, **arrays)  # type: ignore[arg-type]
    return file.getvalue()


def read_coverage_model(path: str) -> CoverageModel:
    with open_archive(
        path, FORMAT_VERSION, f"expected the {FILE_NAME} of isoem joint, whole. Check the path."
    ) as stored:
        version = int(stored["format_version"])
        chromosomes = [str(name) for name in stored["chromosomes"]]
        n_tracks = 2 * len(chromosomes)
        factors = _factors_from(stored, n_tracks) if version >= 3 else _old_factors_from(stored, n_tracks)
        sites = _sites_from(stored, n_tracks) if version >= 3 else _old_sites_from(stored, n_tracks)
        options = [str(option) for option in stored["options"]] if version > 1 else None
        return CoverageModel(path, str(stored["annotation_digest"]), chromosomes, factors, sites, options)


def _require(is_sound: np.ndarray, *others: np.ndarray) -> None:
    """Raise ValueError unless all is sound, and the other arrays have one value for each."""
    if not is_sound.all() or any(other.shape != (is_sound.size,) for other in (is_sound, *others)):
        raise ValueError


def _is_on_genome(track: np.ndarray, position: np.ndarray, n_tracks: int) -> np.ndarray:
    return (track >= 0) & (track < n_tracks) & (np.abs(position) <= 2 * MAX_COORDINATE)


def _factors_from(stored: Archive, n_tracks: int) -> SharedFactors | None:
    track, position, size = (stored[f"cell_{name}"].astype(np.int64) for name in ("track", "position", "size"))
    at_start, at_end = log_factors = stored["log_factors"]
    is_sound = _is_on_genome(track, position, n_tracks) & (size > 0) & (np.abs(log_factors) <= _STRONGEST).all(axis=0)
    _require(is_sound, track, position, size, at_start, at_end)
    per_base, smooth = stored["roughness"].astype(float).tolist()
    _require(np.array([0 <= per_base < np.inf, 0 <= smooth < np.inf]))
    return _in_order(keys_of(track, position), size, log_factors, Noise(per_base, smooth))


def _sites_from(stored: Archive, n_tracks: int) -> Sites | None:
    if "site_track" not in stored:
        return None
    track, position = (stored[f"site_{name}"].astype(np.int64) for name in ("track", "position"))
    is_3_prime = stored["site_is_3_prime"].astype(bool)
    support = stored["site_support"].astype(float)
    _require(
        _is_on_genome(track, position, n_tracks) & (support >= 0) & np.isfinite(support),
        track,
        position,
        is_3_prime,
        support,
    )
    keys = np.where(is_3_prime, site_keys(track, END, position), site_keys(track, START, -position))
    return Sites(keys, support, support)


def _old_factors_from(stored: Archive, n_tracks: int) -> SharedFactors | None:
    """Each end of a fragment takes half the log intensity of the region at about its middle."""
    is_minus = stored["minus"].astype(bool)
    track = 2 * stored["chromosome"].astype(np.int64) + is_minus
    region = stored["region"].astype(np.int64)
    log_intensity = stored["log_intensity"].astype(float)
    is_sound = _is_on_genome(track, region, n_tracks) & (region >= 0) & (np.abs(log_intensity) <= _STRONGEST)
    _require(is_sound & (int(stored["region_size"]) == _OLD_REGION_SIZE), track, region, log_intensity)
    keys = keys_of(track, np.where(is_minus, -region - 1, region) * _OLD_REGION_SIZE)
    order = np.argsort(keys)
    halves = np.pad(log_intensity[order] / 2, _OLD_REGIONS_TO_MIDDLE)
    log_factors = np.array([halves[2 * _OLD_REGIONS_TO_MIDDLE :], halves[: len(keys)]])
    return _in_order(keys[order], np.full(len(keys), _OLD_REGION_SIZE), log_factors, EVEN)


def _old_sites_from(stored: Archive, n_tracks: int) -> Sites | None:
    """Version 2 lists each exon's ends by the left (0) or right side of the genome. All of them were taken for sure."""
    if "terminal_exon" not in stored:
        return None
    exon = stored["terminal_exon"]
    outward = stored["end_position"].astype(np.int64)
    is_minus = exon["strand"] == MINUS
    track = 2 * exon["chromosome"].astype(np.int64) + is_minus
    is_sound = (
        _is_on_genome(track, outward, n_tracks) & (outward > exon["inner"]) & ((outward <= 0) == (exon["side"] == 0))
    )
    _require(is_sound & (outward - exon["end"] <= FLANK_3_PRIME), outward)
    is_3_prime = (exon["side"] == 0) == is_minus
    keys = np.where(is_3_prime, site_keys(track, END, outward), site_keys(track, START, outward))[
        outward != exon["end"]
    ]
    return Sites(keys, np.ones(len(keys)), np.ones(len(keys)))
