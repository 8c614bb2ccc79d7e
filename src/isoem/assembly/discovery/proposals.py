"""A `Proposal`: one new isoform, as either kind of reads gives it."""

from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import Isoforms
from isoem.rnaseq.evidence.intervals import TRACK
from isoem.runtime.arrays import bounds_of

Chain = tuple[int, ...]  # an isoform's chromosome, and then the start and end of each intron


class Proposal(NamedTuple):
    """Sorts by its place."""

    chromosome: int
    edges: tuple[int, ...]  # the start and end of each exon on the chromosome, from left to right
    strand: int
    probability: float  # that the sample has molecules with exactly these introns

    @property
    def chain(self) -> Chain:
        return (self.chromosome, *self.edges[1:-1])


def proposal_at(places: list[int], strand: int, probability: float) -> Proposal:
    """From the places of its exons' edges."""
    return Proposal(places[1] // (2 * TRACK), tuple(at % TRACK for at in places), strand, probability)


def on_chromosomes(proposals: list[Proposal], sizes: np.ndarray) -> list[Proposal]:
    """In order, and cut to their chromosomes. One whose last exon is past the origin of a circular one is left out."""
    cut = (own._replace(edges=(*own.edges[:-1], min(own.edges[-1], int(sizes[own.chromosome])))) for own in proposals)
    return sorted(own for own in cut if own.edges[-2] < own.edges[-1])


def isoforms_of(proposals: list[Proposal]) -> Isoforms:
    """Their transcript numbers are not set yet."""
    edges = np.array([edge for own in proposals for edge in own.edges], np.int32)
    return Isoforms(
        transcript=np.zeros(len(proposals), np.int32),
        chromosome=np.array([own.chromosome for own in proposals], np.int32),
        strand=np.array([own.strand for own in proposals], np.int8),
        exon_bounds=bounds_of(np.array([len(own.edges) // 2 for own in proposals], np.int64)),
        exon_start=edges[::2].copy(),
        exon_end=edges[1::2].copy(),
    )
