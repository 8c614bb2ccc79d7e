"""The nodes of the splice `graph`: the segments that reads cover, cut at splice sites and at steps in coverage.

An isoform holds a segment either whole or not at all. Where to cut comes from a `survey` and the real `junctions`. Here
`start` and `end` are always sorted places of disjoint intervals.
"""

from typing import NamedTuple

import numpy as np

from isoem.assembly.junctions import Junctions
from isoem.assembly.survey import Survey, union_of
from isoem.formats.annotation.transcripts import Isoforms
from isoem.rnaseq.evidence.intervals import IntervalSums, origins_of
from isoem.rnaseq.evidence.junctions import UNIT, WEIGHT
from isoem.rnaseq.model.ends.change_points import Noise, Tally, steps_down
from isoem.rnaseq.model.short_reads.fragment_lengths import DEFAULT_STD_DEV
from isoem.rnaseq.model.short_reads.roughness import FEWEST_IN_CELL, CellCounts, roughness_of
from isoem.rnaseq.reference.segments import Segments, cut_at, cut_within, equal_parts
from isoem.runtime.arrays import bounds_of, counted_from, distinct, row_of_each

# Filling gaps and cutting long stretches.
_LONGEST_GAP = 150  # bases without reads that are taken for part of an exon, unless a splice site is near
_NEAR_SITE = 12  # bases from a gap within which a splice site counts as near
_MOST_STRAY_FRAGMENTS = 15  # in a covered stretch of an intron, for it to count as stray reads
_PART_LENGTH = 400  # bases, from which a segment is cut into parts, so that transcript ends can be placed in it
_MOST_PARTS = 6  # of one segment

# Steps in the rate at which fragments begin or end, which are found as `isoem quantify` finds real ends.
_EVEN_ODDS = 10.0  # nats of evidence at which a step is as likely real as not, since each base is a chance for one
_STEP_WINDOW = 150  # bases on each side of a step, over which its height is measured
_CELL = 25  # bases in which fragments are counted for the roughness; as fine as the cells of the fit
_CLEAR_OF_START = 100  # bases; reads pile up at a splice site, and fragments at a 5' end
_CLEAR_OF_END = 300  # bases; no fragment begins within its own length of a transcript's end
USUAL_NOISE = Noise(per_base=0.5, smooth=0.03)  # of real libraries; it stands in where few fragments show their own
_TELLING_FRAGMENTS = 2000  # in cells that are deep enough, which say as much as that


class Nodes(NamedTuple):
    """Some segments of all chromosomes and tracks, in order. The rest of `assembly` numbers only these."""

    start: np.ndarray
    end: np.ndarray
    line: Segments  # with the gaps between them
    number: np.ndarray  # per segment of the line, the nodes before it


class Coverage(NamedTuple):
    """How coverage changes between nodes, without a junction."""

    rise: np.ndarray  # per node, the share of its coverage that begins at its start, by a step there; else 0
    fall: np.ndarray  # and the share that ends at its end
    noise: Noise  # of coverage, beyond counting


def nodes_at(start: np.ndarray, end: np.ndarray) -> Nodes:
    line = cut_at(np.r_[start, end], int(end.max(initial=0)))
    return Nodes(start, end, line, np.searchsorted(start, line.edges[:-1]).astype(np.int32))


def covered_nodes(survey: Survey, junctions: Junctions, known: Isoforms, stranded: bool) -> tuple[Nodes, Coverage]:
    """The segments of all that reads or known exons cover."""
    origin = origins_of(known, stranded)[row_of_each(known.exon_bounds)]
    exon_start = origin + known.exon_start
    exon_end = origin + known.exon_end
    splice_sites = distinct(np.r_[junctions.start, junctions.end])

    start, end, _ = union_of(np.r_[survey.covered.start, exon_start], np.r_[survey.covered.end, exon_end])
    start, end = _fill(start, end, _gaps_in_exons(start, end, splice_sites))
    landmarks = np.r_[splice_sites, exon_start]
    start, end = _fill(start, end, _gaps_between_stray_reads(start, end, survey.left_ends, junctions, landmarks))
    start, end = cut_within(start, end, splice_sites)

    noise = _noise_of(survey.left_ends, start, end)
    rise_places, rise_shares = _rises(survey.left_ends, start, end, noise)
    fall_places, fall_shares = _falls(survey.right_ends, start, end, noise)
    start, end = cut_within(start, end, np.r_[rise_places, fall_places, exon_start, exon_end])
    start, end = _cut_long(start, end)

    rise = np.zeros(len(start))
    rise[np.searchsorted(start, rise_places)] = rise_shares
    fall = np.zeros(len(start))
    fall[np.searchsorted(end, fall_places)] = fall_shares
    return nodes_at(start, end), Coverage(rise, fall, noise)


def _fill(start: np.ndarray, end: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The intervals with the given gaps closed. Gap i lies between intervals i and i + 1."""
    return np.delete(start, gaps + 1), np.delete(end, gaps)


def _gaps_in_exons(start: np.ndarray, end: np.ndarray, splice_sites: np.ndarray) -> np.ndarray:
    """The numbers of the short gaps that have no splice site in or near them."""
    gap_start = end[:-1]
    gap_end = start[1:]
    n_sites = np.searchsorted(splice_sites, gap_end + _NEAR_SITE)
    n_sites -= np.searchsorted(splice_sites, gap_start - _NEAR_SITE)
    return np.flatnonzero((gap_end - gap_start <= _LONGEST_GAP) & (n_sites == 0))


def _gaps_between_stray_reads(
    start: np.ndarray, end: np.ndarray, left_ends: IntervalSums, junctions: Junctions, landmarks: np.ndarray
) -> np.ndarray:
    """The numbers of the gaps in an intron that have only stray reads on both sides.

    With these filled, an intron has few segments. An interval with one of the `landmarks` in it is never stray.
    """
    weight_before = bounds_of(left_ends.values[:, WEIGHT])
    weight = weight_before[np.searchsorted(left_ends.start, end)]
    weight -= weight_before[np.searchsorted(left_ends.start, start)]
    landmarks = np.sort(landmarks)
    has_no_landmark = np.searchsorted(landmarks, start) == np.searchsorted(landmarks, end, "right")
    is_stray = (weight <= _MOST_STRAY_FRAGMENTS * UNIT) & has_no_landmark

    furthest_intron_end = np.r_[0, np.maximum.accumulate(junctions.end)]  # among the first 0, 1, 2... junctions
    n_introns_begun = np.searchsorted(junctions.start, end[:-1])
    is_in_intron = furthest_intron_end[n_introns_begun] > start[1:]
    return np.flatnonzero(is_stray[:-1] & is_stray[1:] & is_in_intron)


def _cut_long(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The intervals, with each long one cut into equal parts."""
    length = end - start
    return equal_parts(start, length, np.minimum(length // _PART_LENGTH + 1, _MOST_PARTS))


def _noise_of(left_ends: IntervalSums, start: np.ndarray, end: np.ndarray) -> Noise:
    """The roughness of the rate at which fragments begin, from cells that lie well inside the intervals."""
    first = start + _CLEAR_OF_START
    bounds = bounds_of(np.maximum((end - _CLEAR_OF_END - first) // _CELL, 0))
    interval = row_of_each(bounds)
    cell = counted_from(0, bounds)
    cell_start = first[interval] + _CELL * cell
    observed = _fragments_in(left_ends.start, left_ends.values[:, WEIGHT] / UNIT, cell_start, cell_start + _CELL)
    expected = np.bincount(interval, observed)[interval] / np.bincount(interval)[interval]
    return noise_in(CellCounts(observed, expected, np.full(len(cell), _CELL), interval))


def noise_in(cells: CellCounts) -> Noise:
    """The roughness that some cells show, or the usual one as far as they have few fragments."""
    seen = roughness_of(cells, DEFAULT_STD_DEV)
    n_measured = cells.observed[cells.expected >= FEWEST_IN_CELL].sum()
    trust = float(n_measured / (n_measured + _TELLING_FRAGMENTS))
    return Noise._make(trust * own + (1 - trust) * usual for own, usual in zip(seen, USUAL_NOISE, strict=True))


def _fragments_in(places: np.ndarray, counts: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    before = np.r_[0, np.cumsum(counts)]
    return before[np.searchsorted(places, end)] - before[np.searchsorted(places, start)]


def _rises(left_ends: IntervalSums, start: np.ndarray, end: np.ndarray, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
    """The places from which fragments begin at a higher rate, and the share that is new: `_falls` in a mirror."""
    mirrored_ends = -left_ends.start[::-1]
    mirrored = IntervalSums(mirrored_ends, mirrored_ends, left_ends.values[::-1])
    places, shares = _falls(mirrored, -end[::-1], -start[::-1], noise)
    return -places, shares


def _falls(right_ends: IntervalSums, start: np.ndarray, end: np.ndarray, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
    """The places after which fragments end at a lower rate, as past a transcript's last base, and the share lost.

    That share is as measured, times the chance that the step is real.
    """
    tally = Tally(right_ends.start, right_ends.values[:, WEIGHT] / UNIT)
    places, gain, _ = steps_down(tally, start, end, noise)
    interval = np.searchsorted(start, places, "right") - 1
    low = np.maximum(start[interval], places - _STEP_WINDOW)
    high = np.minimum(end[interval], places + _STEP_WINDOW)
    before = _fragments_in(*tally, low + 1, places + 1) / (places - low)
    after = _fragments_in(*tally, places + 1, high + 1) / (high - places)
    falls = np.flatnonzero(after < before)
    return places[falls], (1 - after[falls] / before[falls]) / (1 + np.exp(_EVEN_ODDS - gain[falls]))
