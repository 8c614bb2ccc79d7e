"""UniqLN's lengths: the positions of each isoform that give a fragment which fits no other.

Fragments are laid evenly along each isoform and sent through the line sweep. So isoforms that overlap are seen, but
copies elsewhere in the genome are not.
"""

import numpy as np

from isoem.baselines.estimators import LEAST_WEIGHT
from isoem.formats.alignments import rows as flags
from isoem.formats.alignments.rows import ROW, Rows
from isoem.rnaseq.compatibility.fitting import Batch
from isoem.rnaseq.compatibility.sample import Sample
from isoem.rnaseq.compatibility.sweep import sweep
from isoem.rnaseq.model.library import LibraryModel
from isoem.rnaseq.model.short_reads.model import FragmentedModel
from isoem.rnaseq.model.strandedness import SENSE_SHARE
from isoem.rnaseq.reads.grouping import group_fragments
from isoem.rnaseq.reads.lift import lift
from isoem.runtime.arrays import row_of_each
from isoem.runtime.workers import Workers

_TILES = 100  # fragments laid on each isoform, which measure its unique share to a percent
_ISOFORMS_AT_ONCE = 1000  # which make a batch of the usual size


def unique_positions(sample: Sample, model: LibraryModel, workers: Workers) -> np.ndarray:
    """For each isoform, the part of its effective length that is unique. It is at least half a tile's."""
    table = model.sequences.table
    chunks = np.array_split(np.arange(len(table)), len(table) // _ISOFORMS_AT_ONCE + 1)
    shares = np.concatenate(list(workers.map(lambda chunk: _unique_shares(sample, model, chunk), chunks)))
    return model.plain_lengths(table["extent"]) * np.maximum(shares, 0.5 / _TILES)


def _unique_shares(sample: Sample, model: LibraryModel, chunk: np.ndarray) -> np.ndarray:
    """For each of a run of isoforms, the share of its fragments that fit it alone."""
    rng = np.random.default_rng(chunk[:1])
    isoform = np.repeat(chunk, _TILES)
    length = model.sequences.table["length"][isoform]
    size = model.fragment_lengths.draw(length, rng) if isinstance(model, FragmentedModel) else length
    n_places = length - size + 1
    tile = np.tile(np.arange(_TILES), len(chunk))
    start = (n_places * (tile + 0.5) / _TILES).astype(np.int64)
    is_paired = rng.random(len(start)) < sample.input.paired_share
    first_is_sense = rng.random(len(start)) < SENSE_SHARE[model.strandedness]
    read_length = np.minimum(size, sample.input.read_length)

    def rows_of(is_sense: np.ndarray, mate_flag: int) -> np.ndarray:
        rows = np.zeros(len(start), ROW)
        rows["name"] = np.arange(len(start)) << flags.MARK_BITS.bit_length()
        rows["contig"] = isoform
        rows["start"] = np.where(is_sense, start, start + size - read_length)
        rows["end"] = rows["start"] + read_length
        rows["flags"] = flags.REVERSE * ~is_sense | mate_flag | flags.HAS_MATE * is_paired
        return rows

    first_mates = rows_of(first_is_sense, 0)
    second_mates = rows_of(~first_is_sense, flags.SECOND_MATE)[is_paired]
    rows = np.r_[first_mates, second_mates]
    is_unique = _fits_one_target(rows, len(start), sample, model)
    within_chunk = isoform - chunk[0]
    return np.bincount(within_chunk, n_places * is_unique) / np.bincount(within_chunk, n_places)


def _fits_one_target(rows: np.ndarray, n_fragments: int, sample: Sample, model: LibraryModel) -> np.ndarray:
    """For each fragment, whether it fits just one target. The rows lie on isoforms, and ascend in name."""
    targets = sample.index.targets
    fragments = group_fragments(Rows(rows, np.empty((0, 2), np.int32)), ignore_duplicates=False, source="")
    fragments = lift(fragments, np.arange(len(targets.table), dtype=np.int32), targets)
    batch = Batch(fragments, targets, sample.geometry._replace(mates_on_one_strand=False))
    is_unique = np.zeros(n_fragments, bool)
    for found in sweep(batch, np.arange(len(targets.line_bounds) - 1, dtype=np.int32), sample.fit_rule):
        if len(found.entries):
            log_weights = model.weigh(found).weights.log_weights
            fragment = row_of_each(found.bounds)
            best = np.maximum.reduceat(log_weights, found.bounds[:-1])
            is_unique[found.fragment] = np.bincount(fragment, log_weights >= best[fragment] + np.log(LEAST_WEIGHT)) == 1
    return is_unique
