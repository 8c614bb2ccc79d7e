"""Transcript ends as data: the terminal exons of the annotation, and the real ends that a sample gives some of them.

`model/ends/` finds real ends. The index then holds an isoform once for each pair of ends that it may have.

A side is the left or the right end on the genome. Positions are *outward*: the coordinate on the right side, and its
negative on the left. So on either side a larger position makes a longer transcript, and one code serves both.
"""

from typing import NamedTuple

import numpy as np

from isoem.arrays import bounds_of, row_of_each
from isoem.formats.annotation import Isoforms

LEFT = 0
RIGHT = 1
SIDES = (LEFT, RIGHT)
OUTWARD = (-1, 1)  # by side: the factor that turns a coordinate into an outward position, and back
FLANK_3_PRIME = 3000  # bases past the annotated end in which a real one is looked for; few UTRs are off by more
FLANK_5_PRIME = 300  # the same; a start further off is nearly always another exon

# All isoforms with this first or last exon share its real ends.
TERMINAL_EXON = np.dtype(
    [
        ("chromosome", "i4"),
        ("strand", "i4"),
        ("side", "i4"),
        ("inner", "i4"),  # the exon's other edge; outward, as is the next
        ("end", "i4"),
    ]
)


class RealEnds(NamedTuple):
    """All ends of those terminal exons that do not just end as annotated. The annotated end is always among them."""

    exon: np.ndarray  # TERMINAL_EXON; per end, as is the next
    position: np.ndarray  # outward
    shortest: int  # bases; no pair of ends may cut an isoform to less


NO_REAL_ENDS = RealEnds(np.zeros(0, TERMINAL_EXON), np.zeros(0, np.int32), 0)


class Variants(NamedTuple):
    """The isoforms with their real ends. Each annotated isoform has one variant or more."""

    molecules: Isoforms
    isoform: np.ndarray  # per variant: the annotated one that it is of
    real_end: np.ndarray  # (2, variants): by side, its number in `RealEnds`, or -1 if its exon has none
    real_ends: RealEnds


def terminal_exons(molecules: Isoforms) -> np.ndarray:
    """The TERMINAL_EXON of each molecule by side, of shape (2, molecules)."""
    exons = np.empty((2, len(molecules.strand)), TERMINAL_EXON)
    exons["chromosome"] = molecules.chromosome
    exons["strand"] = molecules.strand
    exons["side"] = np.array(SIDES)[:, None]
    exons["inner"][LEFT] = -molecules.exon_end[molecules.exon_bounds[:-1]]
    exons["inner"][RIGHT] = molecules.exon_start[molecules.exon_bounds[1:] - 1]
    exons["end"][LEFT] = -molecules.starts
    exons["end"][RIGHT] = molecules.ends
    return exons


def with_ends(molecules: Isoforms, ends: np.ndarray) -> Isoforms:
    """The molecules with these outward ends, of shape (2, molecules)."""
    exon_start = molecules.exon_start.copy()
    exon_start[molecules.exon_bounds[:-1]] = -ends[LEFT]
    exon_end = molecules.exon_end.copy()
    exon_end[molecules.exon_bounds[1:] - 1] = ends[RIGHT]
    return molecules._replace(exon_start=exon_start, exon_end=exon_end)


def variants_of(isoforms: Isoforms, real_ends: RealEnds) -> Variants:
    """Each isoform with every pair of its ends that leaves it long enough."""
    exons = terminal_exons(isoforms)
    order = np.argsort(_as_keys(real_ends.exon), kind="stable")
    keys = _as_keys(real_ends.exon)[order]
    first = np.searchsorted(keys, _as_keys(exons), "left")
    n_found = np.searchsorted(keys, _as_keys(exons), "right") - first
    n_choices = np.maximum(n_found, 1)

    # From here on, arrays are per variant.
    bounds = bounds_of(n_choices[LEFT] * n_choices[RIGHT])
    isoform = row_of_each(bounds)
    choice = np.array(np.divmod(np.arange(bounds[-1]) - bounds[isoform], n_choices[RIGHT][isoform]))
    real_end = np.where(n_found[:, isoform] > 0, np.append(order, -1)[first[:, isoform] + choice], -1)
    annotated = exons["end"][:, isoform]
    ends = np.where(real_end >= 0, np.append(real_ends.position, 0)[real_end], annotated)

    annotated_length = isoforms.lengths[isoform]
    is_kept = annotated_length + (ends - annotated).sum(axis=0) >= np.minimum(real_ends.shortest, annotated_length)
    molecules = with_ends(isoforms.take(isoform[is_kept]), ends[:, is_kept])
    return Variants(molecules, isoform[is_kept], real_end[:, is_kept], real_ends)


def _as_keys(exons: np.ndarray) -> np.ndarray:
    """Terminal exons as strings of bytes, which numpy sorts and searches far faster than records."""
    return exons.view(f"S{TERMINAL_EXON.itemsize}")
