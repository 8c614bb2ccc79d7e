"""From the matches that `index` found to read classes over sites, which `digestion` solves.

A match has the paper's weight Q: the product of 1 - ε for each equal base and ε/3 for each other, where ε is the base's
error rate. Only ratios among one read's matches count, so just the mismatches are weighed, each against a match.
Classes are made first over the distinct reference tags, and then over the sites that give those tags.
"""

from collections.abc import Iterable

import numpy as np

from isoem.dge.collapse import Qualities, Tags
from isoem.dge.index import Index, Matches
from isoem.dge.packed import first_bases, mismatch_bits
from isoem.dge.sites import Sites
from isoem.formats.alignments.mismatches import mismatch_cost
from isoem.formats.sequences.tags import MOST_BASES
from isoem.inference.classes import ClassTable, FragmentWeights, ReadClasses
from isoem.runtime.arrays import bounds_of, row_of_each, stable_order, take_rows
from isoem.runtime.jit import kernel
from isoem.runtime.workers import Workers

ASSUMED_PHRED = 20  # of bases that come without qualities: 1% errors
VARIANT_RATE = 1e-4  # per base; added to ε, for true differences between the sample and the reference

# The copies of a common read with many matches, as in the poly(A) tail, are pooled: all are weighed by mean qualities.
# By their own they would make thousands of classes, each of hundreds of isoforms.
MANY_MATCHES = 9  # reference tags, from which a read has many matches
COMMON_COUNT = 20  # copies, from which a read is common

_N_SCORES = 256  # the values that a quality's byte can take
_HIGHEST_ERROR_RATE = 0.75  # that of a base called at random
_READS_PER_CHUNK = 1 << 18  # distinct reads; a round figure that bounds the temporary arrays


def tag_classes(
    tags: Tags, qualities: Iterable[Qualities], matches: Matches, index: Index, workers: Workers
) -> ReadClasses:
    """Read classes whose items are the numbers of the reference's distinct tags.

    Reads with several matches are weighed one by one, by their own qualities. The rest are added with all their copies
    at once: reads with one match, pooled reads, and reads that came without qualities.
    """
    table = ClassTable(len(index.bases))
    # These are all per distinct read.
    n_matches = np.diff(matches.bounds)
    known = tags.known & first_bases(index.layout.length)
    has_many_matches = n_matches >= MANY_MATCHES
    is_pooled = has_many_matches & (tags.counts >= COMMON_COUNT)
    needs_own_qualities = (n_matches > 1) & ~is_pooled

    def add_reads(reads: Qualities, copies: np.ndarray) -> None:
        bounds, entries = take_rows(matches.bounds, reads.tag)
        weights = FragmentWeights(bounds, matches.numbers[entries], np.empty(len(entries), np.float32), copies)
        scores = np.maximum(np.arange(_N_SCORES) - reads.phred_offset, 0)  # by quality character
        costs = mismatch_cost(scores, VARIANT_RATE)
        _weigh_matches(tags.bases[reads.tag], known[reads.tag], reads.characters, costs, index.bases, weights)
        table.add(weights)

    def add_by_own_qualities(chunk: Qualities) -> tuple[np.ndarray, np.ndarray]:
        """Returns the distinct read of each copy that it added, and the scores of the reads with many matches."""
        chosen = np.flatnonzero(needs_own_qualities.take(chunk.tag))
        reads = chunk._replace(tag=chunk.tag[chosen], characters=chunk.characters.take(chosen, 0))
        add_reads(reads, copies=np.ones(len(chosen), np.int64))
        histogram = np.zeros((MOST_BASES, _N_SCORES), np.int64)
        with_many = np.flatnonzero(has_many_matches.take(chunk.tag))
        _count_scores(chunk.characters.take(with_many, 0), chunk.phred_offset, histogram)
        return reads.tag, histogram

    copies_left = tags.counts.copy()
    score_histogram = np.zeros((MOST_BASES, _N_SCORES), np.int64)
    for added, chunk_histogram in workers.map(add_by_own_qualities, qualities):
        np.subtract.at(copies_left, added, 1)
        score_histogram += chunk_histogram

    mean_scores = _mean_scores(score_histogram)
    remaining = np.flatnonzero((n_matches > 0) & (copies_left > 0))
    for rows in np.array_split(remaining, len(remaining) // _READS_PER_CHUNK + 1):
        scores = np.where(is_pooled[rows, None], mean_scores, np.uint8(ASSUMED_PHRED))  # (reads, cycles)
        add_reads(Qualities(tag=rows, characters=scores, phred_offset=0), copies_left[rows])
    return table.classes()


def _mean_scores(histogram: np.ndarray) -> np.ndarray:
    """For each cycle, the Phred score of its mean error rate. `histogram` counts bases by (cycle, score).

    Each cycle gets one more base of the assumed quality, so that one without any has a score too.
    """
    error_rates = np.minimum(10 ** (-np.arange(_N_SCORES) / 10), _HIGHEST_ERROR_RATE)
    n_errors = histogram @ error_rates + 10 ** (-ASSUMED_PHRED / 10)
    n_bases = histogram.sum(axis=1) + 1
    return np.round(-10 * np.log10(n_errors / n_bases)).astype(np.uint8)


def site_classes(by_tag: ReadClasses, index: Index, sites: Sites, last_site_only: bool) -> ReadClasses:
    """The classes of `tag_classes`, with each tag replaced by the sites that give it. Their targets are isoforms.

    `last_site_only` rules out all sites but the one nearest each 3' end, and so drops the classes that have no other.
    """
    bounds, places = take_rows(index.site_bounds, by_tag.items.astype(np.int64))
    # These are per new entry: a site of a tag of a class.
    site = index.sites[places]
    tag_entry = row_of_each(bounds)
    read_class = row_of_each(by_tag.bounds)[tag_entry]

    order = stable_order(read_class.astype(np.int64) * len(sites.bases) + site)  # by class, and then by site
    site = site[order]
    log_weights = np.log(by_tag.weights)[tag_entry[order]]
    if last_site_only:
        log_weights[sites.rank[site] > 0] = -np.inf

    n_isoforms = len(sites.bounds) - 1
    table = ClassTable(n_isoforms, sites.isoform)
    class_bounds = bounds_of(np.bincount(read_class, minlength=len(by_tag.counts)))
    table.add(FragmentWeights(class_bounds, site.astype(np.int32), log_weights, by_tag.counts.astype(np.int64)))
    return table.classes()


@kernel
def _weigh_matches(
    bases: np.ndarray,
    known: np.ndarray,
    characters: np.ndarray,
    costs: np.ndarray,
    reference_tags: np.ndarray,
    out: FragmentWeights,
) -> None:
    """Fill `out.log_weights`: for each match of each read, minus the sum of its mismatches' costs.

    `characters` is (reads, cycles), and `costs` has the cost of a mismatch at each quality character, in nats.
    """
    for read in range(len(bases)):
        for entry in range(out.bounds[read], out.bounds[read + 1]):
            wrong = mismatch_bits(bases[read], reference_tags[out.items[entry]], known[read])
            cost = 0.0
            if wrong:
                for cycle in range(characters.shape[1]):
                    is_mismatch = (wrong >> 2 * (MOST_BASES - 1 - cycle)) & 1
                    cost += costs[characters[read, cycle]] if is_mismatch else 0.0
            out.log_weights[entry] = -cost


@kernel
def _count_scores(characters: np.ndarray, phred_offset: int, histogram: np.ndarray) -> None:
    """Add the bases of (reads, cycles) quality characters to a histogram by (cycle, Phred score)."""
    for read in range(len(characters)):
        for cycle in range(characters.shape[1]):
            character = characters[read, cycle]
            score = max(character - phred_offset, 0)
            histogram[cycle, score] += character > 0  # padding adds 0, which saves a branch
