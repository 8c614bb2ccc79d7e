"""Dropping placements before the line sweep sees them: for their mismatches, their bases in repeats, or their labels.

A pair goes if either mate does.
"""

from typing import NamedTuple

import numpy as np

from isoem.formats.alignments.bam_labels import NO_UMI
from isoem.formats.alignments.rows import NO_WELL
from isoem.rnaseq.reads import fates
from isoem.rnaseq.reads.fragments import Fragments
from isoem.rnaseq.reference.repeats import Intervals
from isoem.runtime.arrays import row_of_each


class Filters(NamedTuple):
    """Which reads the user asked to leave out."""

    ignore_duplicates: bool = False  # applied as the rows are grouped
    max_mismatches: int | None = None
    repeats: Intervals | None = None  # on the chromosomes
    repeat_threshold: int = 0  # the most bases in repeats that a read may have
    needs_umi: bool = False
    needs_well: bool = False
    unplaced_tail: int = 0  # bases of poly(A) at the end of a transcript, in which a mate is left out; see tails.py


def without_unlabelled(fragments: Fragments, filters: Filters, is_copy: np.ndarray | None) -> Fragments:
    """The fragments without the placements of those that lack a label, or are PCR copies. Fates are set in place."""
    if not len(fragments.labels):
        return fragments
    is_usable = fragments.fates == fates.OUTSIDE_EXONS
    if is_copy is not None:
        fragments.fates[is_usable & is_copy] = fates.PCR_COPY
    if filters.needs_umi:
        fragments.fates[is_usable & (fragments.labels["umi"] == NO_UMI)] = fates.NO_UMI
    if filters.needs_well:
        fragments.fates[is_usable & (fragments.labels["well"] == NO_WELL)] = fates.NO_SAMPLE
    placements = fragments.placements
    return fragments._replace(
        placements=placements.compress(fragments.fates[placements["fragment"]] == fates.OUTSIDE_EXONS)
    )


def filtered(fragments: Fragments, chromosome_of: np.ndarray, filters: Filters) -> Fragments:
    """The fragments with only the placements that pass. `chromosome_of` is by contig. Fates are updated in place."""
    if filters.max_mismatches is not None:
        fragments = _without(fragments, fragments.rows["mismatches"] > filters.max_mismatches, fates.MISMATCHED)
    if filters.repeats:
        in_repeats = _bases_in_repeats(fragments, chromosome_of, filters.repeats)
        fragments = _without(fragments, in_repeats > filters.repeat_threshold, fates.IN_REPEAT)
    return fragments


def _bases_in_repeats(fragments: Fragments, chromosome_of: np.ndarray, repeats: Intervals) -> np.ndarray:
    """For each row, its aligned bases that lie in repeats."""
    rows = fragments.rows
    chromosome = np.append(chromosome_of, -1)[rows["contig"]]
    intron_row = row_of_each(fragments.intron_bounds)
    in_introns = repeats.bases_within(chromosome[intron_row], fragments.introns[:, 0], fragments.introns[:, 1])
    return repeats.bases_within(chromosome, rows["start"], rows["end"]) - np.bincount(intron_row, in_introns, len(rows))


def _without(fragments: Fragments, is_bad_row: np.ndarray, fate: int) -> Fragments:
    """The fragments without the placements that use a bad row. Those left with none get the fate."""
    placements = fragments.placements
    is_bad_row = np.append(is_bad_row, False)  # NO_MATE, which is -1, looks up this last value
    is_dropped = is_bad_row[placements["first"]] | is_bad_row[placements["second"]]
    fragments.fates[placements["fragment"][is_dropped]] = fate
    fragments.fates[placements["fragment"][~is_dropped]] = fates.OUTSIDE_EXONS
    return fragments._replace(placements=placements[~is_dropped])
