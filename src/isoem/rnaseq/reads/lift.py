"""Lifting alignments from transcripts to the genome, so that one line sweep serves both kinds of input.

A read that was aligned to several isoforms of a gene lands on the same place each time, and those become one placement.
"""

import numpy as np

from isoem.formats.alignments.rows import INTRON_COLUMNS, REVERSE, UNMAPPED
from isoem.formats.annotation.transcripts import MINUS, UNKNOWN_STRAND
from isoem.rnaseq.reads.fragments import NO_MATE, Fragments, alignment_hash
from isoem.rnaseq.reference.targets import Targets
from isoem.runtime.arrays import sort_by_key
from isoem.runtime.bits import mix, wide
from isoem.runtime.jit import inline, kernel

_NOWHERE = -1  # the contig of a row that cannot be lifted


def lift(fragments: Fragments, target_of_contig: np.ndarray, targets: Targets) -> Fragments:
    """The fragments with their rows on the targets' chromosomes. The rows are changed in place."""
    _turn_outward_pairs(fragments, target_of_contig, targets.table)
    bounds = np.zeros(len(fragments.rows) + 1, np.int64)
    counted = fragments._replace(introns=np.empty((0, INTRON_COLUMNS), np.int32), intron_bounds=bounds)
    _lift_rows(fragments, target_of_contig, targets, False, counted)
    lifted = counted._replace(introns=np.zeros((bounds[-1], INTRON_COLUMNS), np.int32))
    _lift_rows(fragments, target_of_contig, targets, True, lifted)

    most_placements = int(np.bincount(fragments.placements["fragment"]).max(initial=0))
    is_kept = np.zeros(len(fragments.placements), bool)
    _mark_distinct(lifted, np.empty(most_placements, np.int64), np.empty(most_placements, np.int64), is_kept)
    return lifted._replace(placements=lifted.placements[is_kept])


@kernel
def _turn_outward_pairs(fragments: Fragments, target_of_contig: np.ndarray, targets: np.ndarray) -> None:
    """Make mates face each other on transcripts without a strand, where STAR turns the flags but not the positions."""
    for placement in fragments.placements:
        if placement["second"] == NO_MATE:
            continue
        first = fragments.rows[placement["first"]]
        second = fragments.rows[placement["second"]]
        target = target_of_contig[first["contig"]]
        if (
            target < 0
            or targets[target]["strand"] != UNKNOWN_STRAND
            or not (first["flags"] ^ second["flags"]) & REVERSE
        ):
            continue
        reverse_lead = (
            second["start"] - first["start"] if first["flags"] & REVERSE else first["start"] - second["start"]
        )
        if reverse_lead > 0:
            first["flags"] ^= REVERSE
            second["flags"] ^= REVERSE


@kernel
def _lift_rows(old: Fragments, target_of_contig: np.ndarray, targets: Targets, write: bool, new: Fragments) -> None:
    """Count each row's introns on the genome into new.intron_bounds. With `write`, also move the row there."""
    n_introns = 0
    for index in range(len(old.rows)):
        row = old.rows[index]
        target = _NOWHERE if row["flags"] & UNMAPPED else target_of_contig[row["contig"]]
        if target >= 0 and row["start"] < min(row["end"], targets.table[target]["length"]):
            n_introns = _lift_row(old, index, targets.table[target], targets.exons, write, new.introns, n_introns)
        elif write:
            row["contig"] = _NOWHERE
        new.intron_bounds[index + 1] = n_introns


@inline
def _lift_row(
    old: Fragments, index: int, target: np.void, exons: np.ndarray, write: bool, introns: np.ndarray, n_introns: int
) -> int:
    """Walk a row's aligned blocks along the target's exons, from left to right. Returns the new number of introns."""
    row = old.rows[index]
    exon = target["first_exon"]
    start = _NOWHERE  # on the genome, as is the end of what has been lifted so far
    end = _NOWHERE
    for block in range(row["n_introns"] + 1):
        low, high = _block_from_left(old, index, block, target)
        while low < high:
            piece = exons[exon]
            size = min(high, piece["offset"] + (piece["end"] - piece["start"])) - low
            if size <= 0:
                exon += 1
                continue
            at = piece["start"] + low - piece["offset"]
            if start == _NOWHERE:
                start = at
            else:
                if write:
                    introns[n_introns, 0] = end
                    introns[n_introns, 1] = at
                n_introns += 1
            end = at + size
            low += size
    if write:
        row["contig"] = target["chromosome"]
        row["start"] = start
        row["end"] = end
        if target["strand"] == MINUS:
            row["flags"] ^= REVERSE
            row["left_clip"], row["right_clip"] = row["right_clip"], row["left_clip"]
            row["left_mismatches"], row["right_mismatches"] = row["right_mismatches"], row["left_mismatches"]
    return n_introns


@inline
def _block_from_left(old: Fragments, index: int, place: int, target: np.void) -> tuple[int, int]:
    """The row's aligned block that comes at this place from the left of the genome, in exon offsets."""
    row = old.rows[index]
    is_minus = target["strand"] == MINUS
    block = row["n_introns"] - place if is_minus else place
    intron_after = old.intron_bounds[index] + block
    low = row["start"] if block == 0 else old.introns[intron_after - 1, 1]
    high = row["end"] if block == row["n_introns"] else old.introns[intron_after, 0]
    length = wide(target["length"])
    if is_minus:
        return length - min(high, length), length - min(low, length)
    return min(low, length), min(high, length)


@kernel
def _mark_distinct(fragments: Fragments, keys: np.ndarray, indices: np.ndarray, is_kept: np.ndarray) -> None:
    """Of each fragment's placements that align alike, mark the one of least cost."""
    placements = fragments.placements
    first = 0
    while first < len(placements):
        size = 0
        while first + size < len(placements) and placements[first + size]["fragment"] == placements[first]["fragment"]:
            placement = placements[first + size]
            mate = alignment_hash(fragments, placement["second"]) if placement["second"] != NO_MATE else 0
            keys[size] = mix(mix(0, alignment_hash(fragments, placement["first"])), mate)
            indices[size] = first + size
            size += 1
        sort_by_key(keys, indices, size)
        best = indices[0]
        for i in range(1, size):
            if keys[i] != keys[i - 1]:
                is_kept[best] = True
                best = indices[i]
            elif placements[indices[i]]["cost"] < placements[best]["cost"]:
                best = indices[i]
        is_kept[best] = True
        first += size
