"""The annotation laid out for finding real ends: isoforms stretched by flanks, in loci that are fitted one by one."""

from typing import NamedTuple

import numpy as np

from isoem.formats.annotation import MAX_COORDINATE, MINUS, PLUS, UNKNOWN_STRAND
from isoem.jit import kernel
from isoem.rnaseq.reference.a_runs import ARuns, a_runs_on
from isoem.rnaseq.reference.bases import BaseSource
from isoem.rnaseq.reference.ends import FLANK_3_PRIME, FLANK_5_PRIME, LEFT, RIGHT, terminal_exons, with_ends
from isoem.rnaseq.reference.index import TranscriptIndex
from isoem.rnaseq.reference.pre_mrna import overlap_loci
from isoem.rnaseq.reference.targets import Targets, lay_out


class EndLayout(NamedTuple):
    """The targets of an index, numbered as there. Arrays of shape (2, targets) are by side."""

    stretched: Targets  # with their flanks
    n_isoforms: int
    exons: np.ndarray  # (2, targets) of TERMINAL_EXON, as annotated
    flanks: np.ndarray  # (2, targets), in bases; 0 where the end cannot move
    locus: np.ndarray  # per target; targets of one strand that overlap are one locus
    gene: np.ndarray  # per target
    reported_gene: np.ndarray  # the same, but that the mitochondrion's genes are not one
    a_runs: ARuns  # on the stretched targets
    base_source: BaseSource | None  # of the targets without their flanks

    @property
    def n_loci(self) -> int:
        return int(self.locus.max(initial=0)) + 1

    def bases_from_left(self, target: np.ndarray, coordinate: np.ndarray) -> np.ndarray:
        """The bases of each stretched target that lie to the left of a coordinate."""
        out = np.empty(len(target), np.int64)
        _count_from_left(self.stretched, target.astype(np.int64), coordinate.astype(np.int64), out)
        return out


def end_layout(index: TranscriptIndex, with_flanks: bool = True) -> EndLayout:
    molecules = index.molecules
    table = index.targets.table
    n_isoforms = index.sequences.n_isoforms
    exons = terminal_exons(molecules)

    flanks = np.empty(exons.shape, np.int64)
    flanks[LEFT] = np.where(molecules.strand == PLUS, FLANK_5_PRIME, FLANK_3_PRIME)
    flanks[RIGHT] = np.where(molecules.strand == MINUS, FLANK_5_PRIME, FLANK_3_PRIME)
    # Without a strand or a junction, nothing tells a long end from the RNA of a neighbour on either strand.
    flanks[:, (molecules.strand == UNKNOWN_STRAND) & (table["first_exon"] == table["last_exon"])] = FLANK_5_PRIME
    flanks[LEFT] = np.minimum(flanks[LEFT], molecules.starts)
    flanks[RIGHT] = np.minimum(flanks[RIGHT], MAX_COORDINATE - molecules.ends)
    is_fixed = (table["is_pre_mrna"] > 0) | (table["has_open_ends"] > 0)
    is_fixed |= not with_flanks
    crosses_origin = index.reference.catalogue.crosses_origin
    if crosses_origin is not None:
        is_fixed |= crosses_origin[molecules.transcript]
    flanks[:, is_fixed] = 0

    longer = with_ends(molecules, exons["end"] + flanks)
    stretched = lay_out(longer, len(index.reference.chromosomes), tails=np.zeros(n_isoforms, np.int64))
    locus = overlap_loci(molecules).astype(np.int32)
    return EndLayout(
        stretched=stretched,
        n_isoforms=n_isoforms,
        exons=exons,
        flanks=flanks,
        locus=locus,
        gene=index.sequences.locus,
        reported_gene=index.reference.catalogue.gene[molecules.transcript],
        a_runs=a_runs_on(stretched, index.genome_runs),
        base_source=index.base_source,
    )


@kernel
def _count_from_left(targets: Targets, target: np.ndarray, coordinate: np.ndarray, out: np.ndarray) -> None:
    for at in range(len(out)):
        number = targets.table[target[at]]["last_exon"]
        while number > targets.table[target[at]]["first_exon"] and targets.exons[number]["start"] > coordinate[at]:
            number -= 1
        exon = targets.exons[number]
        out[at] = exon["offset"] + min(max(coordinate[at], exon["start"]), exon["end"]) - exon["start"]
