"""From matches to read classes over sites. A match weighs Q: (1 - ε) for each equal base and ε/3 for each other."""

from collections.abc import Iterable

import numpy as np

from isoem.arrays import bounds_of, row_of_each, stable_order, take_rows
from isoem.dge.collapse import Qualities, Tags
from isoem.dge.index import Index, Matches, mismatches
from isoem.dge.sites import Sites, first_bases
from isoem.formats.mismatches import mismatch_cost
from isoem.formats.tags import MOST_BASES
from isoem.inference.classes import ClassTable, FragmentWeights, ReadClasses
from isoem.jit import kernel
from isoem.workers import Workers

ASSUMED_PHRED = 20  # of bases that come without qualities
VARIANT_RATE = 1e-4
# The copies of a common read with many matches, as in the poly(A) tail, are all weighed by mean qualities. By their
# own they would make thousands of classes, each of hundreds of isoforms.
CROWDED_MATCHES, COMMON_COUNT = 9, 20


def tag_classes(
    tags: Tags, qualities: Iterable[Qualities], matches: Matches, index: Index, workers: Workers
) -> ReadClasses:
    """Classes whose items are the reference's distinct tags."""
    table = ClassTable(len(index.bases))
    n_matches = np.diff(matches.bounds)
    known = tags.known & first_bases(index.layout.length)
    is_crowded = n_matches >= CROWDED_MATCHES
    is_pooled = is_crowded & (tags.counts >= COMMON_COUNT)
    is_weighed = (n_matches > 1) & ~is_pooled

    def add(tag: np.ndarray, counts: np.ndarray, characters: np.ndarray, offset: int) -> None:
        bounds, entries = take_rows(matches.bounds, tag)
        evidence = FragmentWeights(bounds, matches.numbers[entries], np.empty(len(entries), np.float32), counts)
        costs = mismatch_cost(np.maximum(np.arange(256) - offset, 0), VARIANT_RATE)
        _weigh(tags.bases[tag], known[tag], characters, costs, index.bases, evidence)
        table.add(evidence)

    def add_reads(lot: Qualities) -> tuple[np.ndarray, np.ndarray]:
        reads, seen = np.flatnonzero(is_weighed[lot.tag]), np.zeros((MOST_BASES, 256), np.int64)
        add(lot.tag[reads], np.ones(len(reads), np.int64), lot.characters[reads], lot.offset)
        _count_scores(lot.characters[is_crowded[lot.tag]], lot.offset, seen)
        return lot.tag[reads], seen

    left, scores = tags.counts.copy(), np.zeros((MOST_BASES, 256), np.int64)
    for done, seen in workers.map(add_reads, qualities):
        np.subtract.at(left, done, 1)
        scores += seen
    rest, usual = np.flatnonzero((n_matches > 0) & (left > 0)), _usual_scores(scores)
    for lot in np.array_split(rest, len(rest) // 2**18 + 1):
        add(lot, left[lot], np.where(is_pooled[lot, None], usual, np.uint8(ASSUMED_PHRED)), 0)
    return table.classes()


def _usual_scores(seen: np.ndarray) -> np.ndarray:
    """For each cycle, the Phred score of its mean error rate. `seen` counts the reads by cycle and score."""
    errors = seen @ np.minimum(10 ** (-np.arange(256) / 10), 0.75) + 10 ** (-ASSUMED_PHRED / 10)
    return np.round(-10 * np.log10(errors / (seen.sum(axis=1) + 1))).astype(np.uint8)


def site_classes(by_tag: ReadClasses, index: Index, sites: Sites, last_site_only: bool) -> ReadClasses:
    """The same classes with each tag replaced by the sites that give it, whose owners are isoforms."""
    bounds, places = take_rows(index.site_bounds, by_tag.items.astype(np.int64))
    site, entry = index.sites[places], row_of_each(bounds)
    row = row_of_each(by_tag.bounds)[entry]
    order = stable_order(row.astype(np.int64) * len(sites.bases) + site)
    site, log_weights = site[order], np.log(by_tag.weights)[entry[order]]
    if last_site_only:
        log_weights[sites.rank[site] > 0] = -np.inf
    table = ClassTable(len(sites.bounds) - 1, sites.isoform)
    sizes = np.bincount(row, minlength=len(by_tag.counts))
    table.add(FragmentWeights(bounds_of(sizes), site.astype(np.int32), log_weights, by_tag.counts.astype(np.int64)))
    return table.classes()


@kernel
def _weigh(
    bases: np.ndarray,
    known: np.ndarray,
    qualities: np.ndarray,
    costs: np.ndarray,
    reference: np.ndarray,
    out: FragmentWeights,
) -> None:
    for read in range(len(bases)):
        for entry in range(out.bounds[read], out.bounds[read + 1]):
            wrong, cost = mismatches(bases[read], reference[out.items[entry]], known[read]), 0.0
            for at in range(qualities.shape[1] if wrong else 0):
                cost += costs[qualities[read, at]] if wrong >> 2 * (MOST_BASES - 1 - at) & 1 else 0.0
            out.log_weights[entry] = -cost


@kernel
def _count_scores(characters: np.ndarray, offset: int, seen: np.ndarray) -> None:
    for read in range(len(characters)):
        for at in range(characters.shape[1]):
            seen[at, max(characters[read, at] - offset, 0)] += characters[read, at] > 0
