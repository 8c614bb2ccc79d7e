"""Flanks: the stretches past each isoform's annotated ends in which its real ends are looked for.

The line sweep tries reads on the isoforms with their flanks. A place in a flank is below 0 or past the length.
"""

import numpy as np

from isoem.formats.annotation.transcripts import (
    MAX_COORDINATE,
    MINUS,
    PLUS,
    UNKNOWN_STRAND,
    Isoforms,
    exons_before_introns,
    merge_intervals,
)
from isoem.formats.annotation.transcripts import position_keys as keys_of
from isoem.rnaseq.reference.index import TranscriptIndex
from isoem.rnaseq.reference.targets import FLANK_3_PRIME, FLANK_5_PRIME, with_flanks
from isoem.runtime.arrays import row_of_each


def flanked(index: TranscriptIndex, is_stranded: bool, with_5_prime: bool = True) -> TranscriptIndex:
    """The index, with flanks on the targets that the sweep sees. Its table says how long they are."""
    molecules = index.molecules
    table = index.targets.table.copy()
    is_minus = molecules.strand == MINUS
    flank_5_prime = FLANK_5_PRIME * with_5_prime
    left = np.where(molecules.strand == PLUS, flank_5_prime, FLANK_3_PRIME)
    right = np.where(is_minus, flank_5_prime, FLANK_3_PRIME)
    # Without a strand or a junction, nothing tells a long end from the RNA of a neighbour on either strand.
    is_bare = (molecules.strand == UNKNOWN_STRAND) & (table["first_exon"] == table["last_exon"])
    left[is_bare] = flank_5_prime
    right[is_bare] = flank_5_prime

    room_left, room_right = _room(index, is_stranded)
    is_movable = has_movable_ends(index)
    left = np.minimum(left, room_left) * is_movable
    right = np.minimum(right, room_right) * is_movable
    table["flank_5_prime"] = np.where(is_minus, right, left)
    table["flank_3_prime"] = np.where(is_minus, left, right)

    # Genes without UTRs have flanks already, which are for another purpose.
    swept = index.swept_targets
    left += molecules.starts - swept.exons["start"][table["first_exon"]]
    right += swept.exons["end"][table["last_exon"]] - molecules.ends
    return index._replace(swept_targets=with_flanks(index.targets._replace(table=table), molecules, left, right))


def has_movable_ends(index: TranscriptIndex) -> np.ndarray:
    """Per target, whether it may end elsewhere than annotated."""
    table = index.targets.table
    is_fixed = (table["is_pre_mrna"] > 0) | (table["has_open_ends"] > 0)
    crosses_origin = index.reference.catalogue.crosses_origin
    if crosses_origin is not None:
        is_fixed |= crosses_origin[index.molecules.transcript]
    return ~is_fixed


def _room(index: TranscriptIndex, is_stranded: bool) -> tuple[np.ndarray, np.ndarray]:
    """Per target, the bases on its left and on its right before an exon of another gene that reads could be from."""
    molecules = index.molecules
    isoforms = index.reference.isoforms
    gene = index.reference.catalogue.gene

    def tracks(chains: Isoforms) -> np.ndarray:
        return 2 * chains.chromosome.astype(np.int64) + (is_stranded & (chains.strand == MINUS))

    isoform = row_of_each(isoforms.exon_bounds)
    copies, copy = np.unique(keys_of(tracks(isoforms), gene[isoforms.transcript]), return_inverse=True)
    owner, start, end = merge_intervals(copy[isoform], isoforms.exon_start, isoforms.exon_end)
    track, exon_gene = np.divmod(copies[owner], MAX_COORDINATE + 1)
    own_track = tracks(molecules)
    own_gene = gene[molecules.transcript]
    right = _to_next_gene(keys_of(track, start), exon_gene, keys_of(own_track, molecules.ends), own_gene)
    left = _to_next_gene(-keys_of(track, end), exon_gene, -keys_of(own_track, molecules.starts), own_gene)

    # An end that ran on over a splice site of its own gene would make an isoform that retains an intron.
    before = exons_before_introns(isoform)
    track = tracks(isoforms)[isoform[before]]
    no_gene = np.full(len(before), -2)
    acceptors = keys_of(track, isoforms.exon_start[before + 1])
    donors = keys_of(track, isoforms.exon_end[before])
    right = np.minimum(right, _to_next_gene(acceptors, no_gene, keys_of(own_track, molecules.ends), own_gene))
    left = np.minimum(left, _to_next_gene(-donors, no_gene, -keys_of(own_track, molecules.starts), own_gene))
    return np.minimum(left, molecules.starts), np.minimum(right, MAX_COORDINATE - molecules.ends)


def _to_next_gene(starts: np.ndarray, genes: np.ndarray, ends: np.ndarray, own_gene: np.ndarray) -> np.ndarray:
    """From each of the `ends`, the distance to the next of the exons' `starts` that is of another gene."""
    order = np.argsort(starts, kind="stable")
    starts = np.append(starts[order], np.iinfo(np.int64).max // 2)
    genes = np.append(genes[order], -1)
    changes = np.flatnonzero(np.diff(genes, prepend=-1, append=-2))[: None if len(genes) == 1 else -1].clip(
        0, len(genes) - 1
    )
    following = np.searchsorted(starts, ends)
    next_change = changes[np.minimum(np.searchsorted(changes, following, "right"), len(changes) - 1)]
    return starts[np.where(genes[following] == own_gene, next_change, following)] - ends
