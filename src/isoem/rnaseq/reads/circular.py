"""Reads on transcripts that cross the origin of a circular chromosome, for the line sweep.

Such a transcript's coordinates count on past the chromosome's end, while its reads start again at 0. So a placement
near the start gets a second one, a whole turn further on. Whichever of the two fits nothing costs nothing.
"""

from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import MAX_COORDINATE
from isoem.rnaseq.reads.fragments import NO_MATE, Fragments
from isoem.rnaseq.reads.reading import InputSummary
from isoem.rnaseq.reference.index import TranscriptIndex
from isoem.runtime.arrays import row_of_each


class Circles(NamedTuple):
    """Per contig."""

    lengths: np.ndarray
    overhangs: np.ndarray  # the bases by which targets run past its end; 0 unless one crosses its origin


def circles_of(reads: InputSummary, index: TranscriptIndex) -> Circles | None:
    """The sample's circular chromosomes, or None if no transcript crosses an origin."""
    reference = index.reference
    crosses_origin = reference.catalogue.crosses_origin
    if crosses_origin is None or reference.on_transcripts:
        return None
    crossing = np.flatnonzero(crosses_origin[reference.isoforms.transcript])
    table = index.swept_targets.table[crossing]
    reach = np.zeros(len(reference.chromosomes) + 1, np.int64)  # the last is for contigs that the annotation lacks
    np.maximum.at(reach, table["chromosome"], index.swept_targets.exons["end"][table["last_exon"]])
    lengths = reads.header.lengths
    overhangs = np.clip(reach[reference.of_contig] - lengths, 0, lengths)
    return Circles(lengths, np.where(2 * lengths <= MAX_COORDINATE, overhangs, 0))


def with_second_turn(fragments: Fragments, circles: Circles) -> Fragments:
    """The fragments with the added placements. If there are any, row i of n gets a copy i + n, which they use."""
    rows = fragments.rows
    shift = np.where(rows["start"] < circles.overhangs[rows["contig"]], circles.lengths[rows["contig"]], 0)
    is_shifted = np.append(shift > 0, False)  # NO_MATE, which is -1, looks up this last value
    added = fragments.placements[is_shifted[fragments.placements["first"]] | is_shifted[fragments.placements["second"]]]
    if not len(added):
        return fragments
    copies = rows.copy()
    copies["start"] += shift
    copies["end"] += shift
    intron_copies = fragments.introns.copy()
    intron_copies[:, :2] += shift[row_of_each(fragments.intron_bounds), None].astype(np.int32)
    added["first"] += len(rows)
    added["second"][added["second"] != NO_MATE] += len(rows)
    placements = np.concatenate([fragments.placements, added])
    return fragments._replace(
        rows=np.concatenate([rows, copies]),
        introns=np.concatenate([fragments.introns, intron_copies]),
        intron_bounds=np.r_[fragments.intron_bounds, fragments.intron_bounds[1:] + len(fragments.introns)],
        placements=placements[np.argsort(placements["fragment"], kind="stable")],
    )
