"""New genes of one exon. No junction vouches for them, so both their ends must be piles, away from all other genes."""

from collections.abc import Iterator

import numpy as np

from isoem.assembly.discovery.long_reads.ends import ELSEWHERE, LEAST_CUT_SHARE, best_pile, is_primed
from isoem.assembly.discovery.odds import LEFT, OUTWARD, RIGHT, probability_of
from isoem.assembly.discovery.proposals import Proposal, proposal_at
from isoem.assembly.selection import SHORTEST_TRANSCRIPT
from isoem.formats.annotation.transcripts import MINUS, PLUS, Isoforms
from isoem.formats.sequences.fasta import Bases
from isoem.rnaseq.evidence.intervals import TRACK, IntervalSums
from isoem.rnaseq.reference.targets import FLANK_3_PRIME
from isoem.runtime.arrays import merged

_FEWEST_READS = 5  # PCR copies of one piece of DNA have the same ends too, but are seldom so many


def single_exon_genes(reads: IntervalSums, genes: Isoforms, sense: int, genome: Bases | None) -> Iterator[Proposal]:
    """`reads` are as `Counted.unspliced`, and `sense` as in `Resolved`. The flanks of `genes` hold their far ends."""
    origin = 2 * TRACK * genes.chromosome.astype(np.int64)
    gene_start, gene_end = merged(
        origin + genes.starts - FLANK_3_PRIME * (genes.strand != PLUS),
        origin + genes.ends + FLANK_3_PRIME * (genes.strand != MINUS),
    )
    start, end = merged(reads.start, reads.end)
    bounds = np.r_[np.searchsorted(reads.start, start), len(reads.start)]
    n_reads, directions = np.diff(np.pad(reads.values.cumsum(axis=0), ((1, 0), (0, 0)))[bounds], axis=0).T
    is_apart = np.searchsorted(gene_start, end) == np.searchsorted(gene_end, start, "right")
    for stretch in np.flatnonzero(is_apart & (n_reads >= _FEWEST_READS)).tolist():
        own = slice(bounds[stretch], bounds[stretch + 1])
        strand = sense * int(np.sign(directions[stretch]))
        probability = 1.0
        ends = []
        for side, positions in ((LEFT, reads.start[own]), (RIGHT, reads.end[own])):
            stops = np.c_[OUTWARD[side] * positions, reads.values[own, 0]]
            position, n_piled, surprise = best_pile(stops, 0, LEAST_CUT_SHARE)
            is_artefact = strand != -OUTWARD[side] and is_primed(genome, position, side)
            probability *= probability_of(surprise + ELSEWHERE) * (n_piled >= _FEWEST_READS and not is_artefact)
            ends.append(OUTWARD[side] * position)
        if probability and ends[RIGHT] - ends[LEFT] >= SHORTEST_TRANSCRIPT:
            yield proposal_at(ends, strand, probability)
