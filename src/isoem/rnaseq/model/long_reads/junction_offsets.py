"""How far a long read's splice sites lie from the annotated ones, and how much of it is clipped, from its first batch.

Errors near a junction mislead the aligner. So an exact site beats a near one by as much as the sample shows, and a
noisy one still fits. How far off a site may be at all follows from the error rate, since in accurate reads a site
that is far off is a real one which the annotation lacks.
"""

import numpy as np

from isoem.formats.alignments.bam_scores import MISMATCH_PENALTY
from isoem.formats.alignments.rows import GAINED, SECONDARY, UNMAPPED
from isoem.formats.annotation.transcripts import exons_before_introns
from isoem.rnaseq.compatibility.blocks import Geometry
from isoem.rnaseq.compatibility.sample import HeldRows
from isoem.rnaseq.reads.scores import scores_of
from isoem.rnaseq.reference.targets import Targets
from isoem.runtime.arrays import bounds_of, row_of_each

_MOST_ROWS = 50_000  # to learn from
_LEAST_REACH = 15  # bases by which a site may be off, in reads without errors
_REACH_PER_ERROR_RATE = 300  # bases; at a rate of 12%, nearly all offsets in direct RNA of spike-ins are under 50
_MOST_REACH = 60
_OFFSET_EDGES = np.array([0, 1, 3, 4, 7, 13, 21, 33, _MOST_REACH + 1])  # 3 is apart, since GT and AG recur at that step
_GUESSED_SHARES = np.array([0.9, 0.01, 0.025, 0.025, 0.02, 0.01, 0.006, 0.004])  # by those; as in nanopore reads
_GAIN_EDGES = np.array([0, 1, 2, 3, 4, 6, 9, 13, 21, 33, _MOST_REACH + 1])  # bases, gained or lost at a junction
_GUESSED_GAINS = np.array([0.6, 0.1, 0.05, 0.02, 0.015, 0.008, 0.004, 0.002, 0.0007, 0.0003])  # by those, to one side
_GUESS_WEIGHT = 20  # sites' worth of trust in that
# In a sample of a few genes, one exon that the aligner always misses would teach that large errors are usual. So costs
# are held to a little under those of the noisiest real reads.
_LEAST_OFFSET_COST = 1.2  # nats, times the root of the offset
_LEAST_COST_PER_GAINED_BASE = 0.3  # nats
_MOST_PER_SITE = 50  # reads that count, so that a deep gene does not decide
# Bases that a clip may have beyond twice the usual one, before it is taken for an exon that the transcript lacks.
_CLIP_MARGIN = 80


def learned_geometry(held: HeldRows) -> Geometry:
    """The sample's geometry with the costs of offsets, and with the longest clip if it is aligned to transcripts."""
    sample = held.sample
    rows, introns, _ = held.partitions.load(held.partitions.first_buckets(_MOST_ROWS))
    intron_row = row_of_each(bounds_of(rows["n_introns"]))
    is_primary = rows["flags"] & (SECONDARY | UNMAPPED) == 0
    if not is_primary.any():
        return sample.geometry
    size = rows["end"] - rows["start"] - np.bincount(intron_row, introns[:, 1] - introns[:, 0], len(rows))
    error_rate = np.median(1 - scores_of(rows)[is_primary] / size[is_primary]) / MISMATCH_PENALTY
    reach = int(np.clip(_LEAST_REACH + _REACH_PER_ERROR_RATE * error_rate, _LEAST_REACH, _MOST_REACH))

    geometry = sample.geometry
    counts = _GUESS_WEIGHT * _GUESSED_SHARES
    if sample.index.reference.on_transcripts:
        usual_clip = np.median(np.maximum(rows["left_clip"], rows["right_clip"])[is_primary])
        geometry = geometry._replace(longest_clip=int(_CLIP_MARGIN + 2 * usual_clip))
    else:
        targets = sample.index.targets
        chromosome = sample.chromosome_of[rows["contig"][intron_row]]
        is_used = is_primary[intron_row] & (chromosome >= 0)
        on_line = introns[is_used, :2] + targets.line_bounds[chromosome[is_used], None]
        counts = counts + _offset_counts(on_line, targets, reach)
        geometry = geometry._replace(gain_costs=_gain_costs(introns[is_used, GAINED]))
    return geometry._replace(offset_costs=_costs(counts)[: reach + 1])


def _offset_counts(introns: np.ndarray, targets: Targets, reach: int) -> np.ndarray:
    """The sites of these introns by their distance from the nearest annotated one, in the bins of _OFFSET_EDGES."""
    exons = targets.exons
    before = exons_before_introns(exons["target"])
    origin = targets.line_bounds[targets.table["chromosome"][exons["target"][before]]]
    counts = np.zeros(len(_GUESSED_SHARES))
    # The sites are sorted, so that the sums do not depend on the order of the input.
    for own, annotated in zip(
        np.sort(introns, axis=0).T, (exons["end"][before], exons["start"][before + 1]), strict=True
    ):
        sites = np.unique(origin + annotated)
        if len(sites):
            nearest = np.searchsorted((sites[:-1] + sites[1:]) / 2, own)
            offset = np.abs(own - sites[nearest])
            nearest = nearest[offset <= reach]
            weight = np.minimum(_MOST_PER_SITE / np.bincount(nearest)[nearest], 1)
            counts += np.histogram(offset[offset <= reach], _OFFSET_EDGES, weights=weight)[0]
    return counts


def _gain_costs(gained: np.ndarray) -> np.ndarray:
    """The cost of each gain from -_MOST_REACH to _MOST_REACH bases, against none. Nanopores lose more than they add."""
    counts = np.array([np.histogram(sign * gained, _GAIN_EDGES)[0] for sign in (-1, 1)])
    counts = counts + _GUESS_WEIGHT * _GUESSED_GAINS
    density = _never_rising(counts / np.diff(_GAIN_EDGES))
    losses, gains = np.repeat(np.log(density[:, :1] / density), np.diff(_GAIN_EDGES), axis=1)
    least = _LEAST_COST_PER_GAINED_BASE * np.minimum(np.abs(np.arange(-_MOST_REACH, _MOST_REACH + 1)), _MOST_REACH // 2)
    return np.maximum(np.r_[losses[:0:-1], gains], least)


def _never_rising(density: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(density[..., ::-1], axis=-1)[..., ::-1]


def _costs(counts: np.ndarray) -> np.ndarray:
    """The cost in nats of each offset, against the likeliest. A nearer one never costs more."""
    widths = np.diff(_OFFSET_EDGES)
    n_offsets = np.r_[1, 2 * widths[1:]]  # an offset may be to either side
    density = _never_rising(counts / n_offsets)
    return np.maximum(
        np.repeat(np.log(density[0] / density), widths), _LEAST_OFFSET_COST * np.sqrt(np.arange(widths.sum()))
    )
