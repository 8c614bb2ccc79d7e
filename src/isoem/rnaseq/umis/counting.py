"""Marking a sample's PCR copies, in two passes.

Copies have different read names, and so lie in different batches. The first pass puts each read's keys into buckets by
key, and the second collapses each batch of those. Only a bit for each read is kept.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from isoem.formats.alignments.rows import N_BUCKETS
from isoem.log import Log
from isoem.rnaseq.compatibility.sample import HeldRows
from isoem.rnaseq.reads.buckets import Buckets
from isoem.rnaseq.reference.index import TranscriptIndex
from isoem.rnaseq.umis import collapse as collapsing
from isoem.rnaseq.umis.collapse import UmiModel, collapse
from isoem.rnaseq.umis.places import KEYED_READ, keys_by_gene, keys_by_position
from isoem.runtime.arrays import bounds_of, run_starts, stable_order
from isoem.runtime.workers import Workers

_MEMORY_BUDGET = 32 << 20  # bytes of keyed reads; a million stay in memory
_SURVEYED_READS = 100_000  # from which the UMIs' composition and errors are learned
_GUESSED_ERRORS = 0.003  # a base, as in Illumina's reads
_GUESS_WEIGHT = 300  # reads' worth of trust in that
_EVEN_BASES = 50  # of each kind, added at each place of the UMI, so that a few UMIs cannot seem lopsided
_TIMES_EACH = 10  # that a usual UMI must have been seen, for a kit with a short list of them to show
_OF_IDS = UmiModel(n_possible=1e18, neighbour_chance=0.0, error_rate=0.0)  # which neither collide nor err


class ByGene(NamedTuple):
    """What is needed to tell a read's genes."""

    flanked: TranscriptIndex
    allowed_sides: int


class Copies(NamedTuple):
    """What the UMIs have shown."""

    by_gene: bool  # or else by position
    model: UmiModel
    umi_length: int  # the usual one
    molecules_by_reads: np.ndarray  # a histogram of the reads per molecule
    n_saturated: int  # places or genes that have nearly all possible UMIs


def find_copies(rows: HeldRows, by_gene: ByGene | None, workers: Workers, log: Log) -> tuple[HeldRows, Copies]:
    """The rows with their copies marked: among reads of one gene, or without `by_gene` among those at one position."""
    is_copy = np.zeros(rows.partitions.rows_before(N_BUCKETS) // 8 + 1, np.uint8)
    molecules_by_reads = np.zeros(collapsing.MOST_COUNTED_READS + 1, np.int64)
    n_saturated = 0
    with Buckets(1, _MEMORY_BUDGET) as store:
        batches = rows.partitions.batches()
        with log.progress("Comparing UMIs", len(batches), "batch") as advance:
            for reads, bounds in workers.map(lambda batch: _in_buckets(_keyed_reads(rows, batch, by_gene)), batches):
                store.add_arrays([reads], [bounds])
                advance(1)
        model, umi_length = _learned_model(store.load_bytes(store.first_buckets(_SURVEYED_READS))[0].view(KEYED_READ))

        def collapse_batch(batch: range) -> tuple[np.ndarray, collapsing.Collapsed]:
            reads = store.load_bytes(batch)[0].view(KEYED_READ)
            collapsed = collapse(reads, model)
            return reads["fragment"][~collapsed.is_kept], collapsed

        for copies, collapsed in workers.map(collapse_batch, store.batches()):
            np.bitwise_or.at(is_copy, copies >> 3, (1 << (copies & 7)).astype(np.uint8))
            molecules_by_reads += collapsed.molecules_by_reads
            n_saturated += int(collapsed.tallies[collapsing.SATURATED_KEYS])
    return replace(rows, copies=is_copy), Copies(bool(by_gene), model, umi_length, molecules_by_reads, n_saturated)


def _keyed_reads(rows: HeldRows, batch: range, by_gene: ByGene | None) -> np.ndarray:
    """A batch's reads under their keys. Those in no gene go by their position."""
    first_fragment = rows.partitions.rows_before(batch.start)
    fragments = rows.fragments(batch)
    keyed = []
    is_left = np.ones(len(fragments.fates), bool)
    if by_gene:
        fragments, parts = replace(rows.sample, index=by_gene.flanked).swept(fragments)
        for part in parts:
            keyed.append(keys_by_gene(fragments, part, by_gene.allowed_sides, by_gene.flanked, first_fragment))
            is_left[keyed[-1]["fragment"] - first_fragment] = False
    else:
        fragments = rows.sample.on_genome(fragments)
    return np.concatenate([*keyed, keys_by_position(fragments, is_left, first_fragment)])


def _in_buckets(reads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The reads in order of bucket, and the bounds of the buckets."""
    bucket = reads["key"] & (N_BUCKETS - 1)
    return reads.take(stable_order(bucket)), bounds_of(np.bincount(bucket, minlength=N_BUCKETS))


def _learned_model(reads: np.ndarray) -> tuple[UmiModel, int]:
    """The model of the UMIs from all reads of some keys, and the usual length of a UMI."""
    combined = reads["key"] ^ reads["umi"]
    order = np.argsort(combined)
    umis = reads["umi"][order[run_starts(combined[order])]]  # once for each key
    lengths = np.searchsorted(4 ** np.arange(1, 32), umis, "right")
    length = int(np.bincount(lengths, minlength=1).argmax())
    if not length:
        return _OF_IDS, 0
    umis = umis[lengths == length]

    # The chance that two UMIs agree at each place. Some kits have fixed or degenerate bases.
    counts = np.array([np.bincount(umis >> 2 * place & 3, minlength=4) for place in range(length)]).reshape(-1, 4)
    agreement = (((counts + _EVEN_BASES) / (len(umis) + 4 * _EVEN_BASES)) ** 2).sum(axis=1)
    n_possible = 1 / agreement.prod()
    neighbour_chance = (1 / agreement - 1).sum() / n_possible
    times_seen = np.unique(umis, return_counts=True)[1].astype(float)
    n_equal_pairs = (times_seen * (times_seen - 1)).sum()
    if n_equal_pairs > _TIMES_EACH * len(umis):
        n_possible = min(n_possible, len(umis) * (len(umis) - 1) / n_equal_pairs)

    model = UmiModel(float(n_possible), float(neighbour_chance), _GUESSED_ERRORS * length)
    tallies = collapse(reads, model).tallies
    n_errors = max(tallies[collapsing.SPARSE_ERRORS], 0) + _GUESS_WEIGHT * model.error_rate
    return model._replace(error_rate=n_errors / (tallies[collapsing.SPARSE_READS] + _GUESS_WEIGHT)), length
