"""Which of the long reads' junctions are real.

Errors beside a junction make the aligner shift it, or pass over a small exon. The read then has too many or too few
bases there. So each junction has the noise of the stronger ones near it, its *parents*, at the costs by which reads fit
isoforms (`compatibility/long_reads.py`). One that is no more than that noise stands for its likeliest parent.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from isoem.assembly.discovery.junctions import SAMPLES, Judged, genes_of, motif_costs, noise_at
from isoem.assembly.discovery.long_reads.molecules import is_clearly_best
from isoem.assembly.discovery.odds import recurrence, surprise
from isoem.assembly.junctions import SHORTEST_INTRON, Guides, Junctions, known_introns, strands_of
from isoem.formats.annotation.transcripts import UNKNOWN_STRAND, Annotation
from isoem.rnaseq.compatibility.blocks import Geometry
from isoem.rnaseq.compatibility.long_reads import SMALL_EXONS, STRAY_BLOCK, gain_cost, missed_exon_cost, offset_cost
from isoem.rnaseq.evidence.intervals import TRACK, IntervalSums, find_rows, on_track, summed
from isoem.rnaseq.evidence.junctions import ANCHORED, GAINED, N_SUMS, UNIT, WEIGHT, Overhangs, junction_sums
from isoem.rnaseq.model.long_reads.model import LongReadModel
from isoem.rnaseq.reads.fragments import Fragments
from isoem.runtime.arrays import bounds_of, counted_from, first_at_least, row_of_each
from isoem.runtime.jit import inline, kernel

FALSE = -1  # in `Resolved.real`: no junction

_DIRECTION = N_SUMS  # one more column of the sums: the reads along the plus strand, less those along the minus
_OVERHANGS = Overhangs(counted=0, anchored=STRAY_BLOCK + 1)

_UNANCHORED_WEIGHT = 0.25  # of a read that has only a stray block past the junction
_BASES_PER_MOTIF = 16  # an aligner moves a site to a GT or AG, which so gets the errors of all offsets around it
_RARE_GAIN_COST = 4.6  # nats, or once in a hundred junctions
_BOTH_MOVED_COST = 3.0  # nats; aligners readily move both sites of a junction a little, and spliceosomes only one
_NEW_JUNCTION_COST = 3.5  # nats; more than one read gives, since most junctions of one read are errors
_MOST_CONFIRMATION = 6.0  # nats, for or against, from short reads, whose samples may have other isoforms


class Resolved(NamedTuple):
    """The junctions that were read, and the real ones that they stand for."""

    read: Junctions
    real: np.ndarray  # (read junctions, 2): rows of the next; the second is FALSE unless a small exon was missed
    judged: Judged
    neighbours: dict[int, list[tuple[int, float]]]  # by real junction: others, and the share of their reads it gets
    most_gained: int  # bases; a read with more beside a junction holds an exon that the aligner has missed
    sense: int  # 1 if reads lie along their RNA, -1 if against it, and 0 if either way


class _Costs(NamedTuple):
    """In nats, per junction."""

    motif: np.ndarray
    whole: np.ndarray  # with that of the bases which its reads gain


def junctions_of(fragments: Fragments, chromosome_of: np.ndarray, geometry: Geometry) -> IntervalSums:
    """The introns of a chunk's `molecules_of`, on track 0."""
    found = junction_sums(fragments, UNIT * is_clearly_best(fragments.placements), chromosome_of, geometry, _OVERHANGS)
    direction = np.where(found.start & TRACK, -1, 1) * found.values[:, WEIGHT] // UNIT
    return on_track(found._replace(values=np.c_[found.values, direction]), "unstranded")


def resolved(
    found: IntervalSums, known: Annotation, guides: Guides, geometry: Geometry, short: Judged | None
) -> Resolved:
    """`found` are the `pooled` sums, and `short` is what short reads show."""
    annotated = known_introns(known.isoforms, stranded=False)
    no_reads = np.zeros((len(annotated.start), found.values.shape[1]), np.int64)
    found = summed([found, annotated._replace(values=no_reads)])
    reads = found.values[:, WEIGHT] / UNIT
    strand = strands_of(found, guides)
    agreement = (strand * found.values[:, _DIRECTION]).sum() / max(reads[strand != UNKNOWN_STRAND].sum(), 1)
    sense = int(np.sign(agreement) * (abs(agreement) > 2 * LongReadModel.stranded_share - 1))
    strand = np.where(strand == UNKNOWN_STRAND, sense * np.sign(found.values[:, _DIRECTION]), strand)
    junctions = Junctions(found.start, found.end, reads, strand, find_rows(annotated, found.start, found.end) >= 0)

    gained = np.rint(found.values[:, GAINED] / np.maximum(reads, 1)).astype(np.int64)
    motifs = motif_costs(junctions, guides)
    own_costs = motifs + geometry.gain_costs.take(len(geometry.gain_costs) // 2 + gained, mode="clip")
    noise = noise_at(junctions)
    parents = np.full((len(reads), 2), FALSE)
    _find_parents(junctions, gained, geometry, _Costs(motifs, own_costs), noise, parents)
    parent = parents[:, 0]
    has_both_moved = (found.start != found.start[parent]) & (found.end != found.end[parent])
    own_costs += _BOTH_MOVED_COST * (has_both_moved & (parent != FALSE) & (parents[:, 1] == FALSE))
    if short:
        own_costs -= _confirmation(junctions, parent, short)

    support = _UNANCHORED_WEIGHT * reads + (1 - _UNANCHORED_WEIGHT) * found.values[:, ANCHORED]
    log_odds = surprise(support, noise) + recurrence(found.values[:, SAMPLES]) - own_costs - _NEW_JUNCTION_COST
    is_real = junctions.is_known | (log_odds > 0) & (found.end - found.start >= SHORTEST_INTRON)
    real = Junctions._make(column[is_real] for column in junctions)
    judged = Judged(real, genes_of(real, known, False), np.where(real.is_known, 0, log_odds[is_real]))
    return Resolved(
        junctions,
        _real_rows(parents, is_real),
        judged,
        _neighbours(real, motifs[is_real], geometry),
        _most_gained(geometry),
        sense,
    )


def _neighbours(real: Junctions, motifs: np.ndarray, geometry: Geometry) -> dict[int, list[tuple[int, float]]]:
    reach = len(geometry.offset_costs) - 1
    first = np.searchsorted(real.start, real.start - reach)
    bounds = bounds_of(np.searchsorted(real.start, real.start + reach, "right") - first)
    own = row_of_each(bounds)
    other = counted_from(first, bounds)
    is_near = (own != other) & (np.abs(real.end[other] - real.end[own]) <= reach) & (real.reads[own] > 0)
    pairs = np.c_[own, other][is_near]
    shares = np.empty(len(pairs))
    _share_among(real, pairs, motifs, geometry, shares)
    neighbours = defaultdict(list)
    for (junction, neighbour), share in zip(pairs.tolist(), shares.tolist(), strict=True):
        neighbours[junction].append((neighbour, share))
    return neighbours


@kernel
def _share_among(real: Junctions, pairs: np.ndarray, motifs: np.ndarray, geometry: Geometry, out: np.ndarray) -> None:
    for pair in range(len(pairs)):
        own = pairs[pair, 0]
        other = pairs[pair, 1]
        left = real.start[own] - real.start[other]
        out[pair] = _shifted_share(left, real.end[other] - real.end[own], 0, motifs[other] - motifs[own], geometry)


def _most_gained(geometry: Geometry) -> int:
    gains = geometry.gain_costs[len(geometry.gain_costs) // 2 :]
    return int(np.searchsorted(gains, _RARE_GAIN_COST))


def _real_rows(parents: np.ndarray, is_real: np.ndarray) -> np.ndarray:
    """`Resolved.real`. A junction whose parent is not real stands for none."""
    row = np.append(np.where(is_real, np.cumsum(is_real) - 1, FALSE), FALSE)  # FALSE picks the added one
    real = row[parents]
    real[((real == FALSE) & (parents != FALSE)).any(axis=1)] = FALSE
    real[is_real, 0] = row[:-1][is_real]
    real[is_real, 1] = FALSE
    return real


def _confirmation(junctions: Junctions, parent: np.ndarray, short: Judged) -> np.ndarray:
    """Nats: the odds that short reads give a junction; or less the reads that it lacks, going by its parent's."""
    reads = np.zeros(len(parent) + 1)  # FALSE picks the last
    log_odds = np.zeros(len(parent))
    for track in (0, TRACK):
        row = find_rows(short.junctions, junctions.start + track, junctions.end + track)
        reads[:-1] += np.append(short.junctions.reads, 0)[row]
        log_odds += np.append(short.log_odds, 0)[row].clip(0)
    missing = reads[parent] * junctions.reads / (np.append(junctions.reads, 0)[parent] + junctions.reads + 1)
    return np.where(reads[:-1] > 0, log_odds, -missing).clip(-_MOST_CONFIRMATION, _MOST_CONFIRMATION)


@inline
def _shifted_share(left: int, right: int, gained: int, motif_gain: float, geometry: Geometry) -> float:
    """Of a junction's reads, those that are aligned to one whose sites are off by so much. One error may move both.

    `motif_gain` is the nats by which that one has the better splice motif, which aligners go by.
    """
    to_motif = _BASES_PER_MOTIF * np.exp(max(motif_gain, 0) - geometry.offset_costs[max(abs(left), abs(right))])
    return min(max(to_motif, np.exp(gain_cost(gained, geometry) - offset_cost(left, right, gained, geometry))), 1)


@kernel
def _find_parents(
    junctions: Junctions, gained: np.ndarray, geometry: Geometry, own_costs: _Costs, noise: np.ndarray, out: np.ndarray
) -> None:
    """Add to each new junction's noise, and write its best parents. `gained` is the mean of each one's reads."""
    motifs, costs = own_costs
    start, end, reads, _, is_known = junctions
    reach = len(geometry.offset_costs) - 1
    for own in range(len(start)):
        if is_known[own]:
            continue
        strength = reads[own] * np.exp(-costs[own])
        most = noise[own]
        for first in range(first_at_least(start, start[own] - reach - SMALL_EXONS, 0, own), len(start)):
            left = start[own] - start[first]
            if left < -reach:
                break
            if not is_known[first] and reads[first] * np.exp(-costs[first]) <= strength:
                continue
            if max(left, abs(end[first] - end[own])) <= reach:
                right = end[first] - end[own]
                share = _shifted_share(left, right, gained[own], motifs[first] - motifs[own], geometry)
                misread = (reads[first] + reads[own]) * share
                noise[own] += misread
                if misread > most or out[own, 0] == FALSE:
                    most = misread
                    out[own, 0] = first
                    out[own, 1] = FALSE
            for second in range(first_at_least(start, end[first] + 1, first, len(start)), len(start)):
                passed = start[second] - end[first]
                if passed > SMALL_EXONS:
                    break
                if is_known[second] or reads[second] * np.exp(-costs[second]) > strength:
                    cost = missed_exon_cost(left, end[second] - end[own], gained[own], passed, geometry)
                    misread = (min(reads[first], reads[second]) + reads[own]) * np.exp(-cost)
                    noise[own] += misread
                    if misread > most:
                        most = misread
                        out[own, 0] = first
                        out[own, 1] = second
