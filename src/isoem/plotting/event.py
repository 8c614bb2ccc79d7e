"""An event in a picture: the gene that it is in, and the part of that which is drawn."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from isoem.errors import IsoemError
from isoem.formats.annotation.transcripts import UNKNOWN_STRAND
from isoem.plotting.gene import Structure
from isoem.plotting.samples import GeneInSample
from isoem.results.columns import StoredTable
from isoem.results.profile import read_profile
from isoem.splicing.events import END_KINDS, Event

_FLANK = 150  # bases of exon that are drawn on each side


class Zoom(NamedTuple):
    """An event among a gene's isoforms."""

    event: Event
    sides: tuple[list[int], list[int]]  # the isoforms that are in, and those that are out

    def exons(self, structure: Structure) -> np.ndarray:
        """The stretches that the axis shows whole, of shape (stretches, 2)."""
        event = self.event
        start, end = event.span
        introns = np.array(event.introns_in + event.introns_out)
        beside = np.r_[introns[:, :1] + np.array([-_FLANK, 0]), introns[:, 1:] + np.array([0, _FLANK])]
        known = np.concatenate([structure.exons[isoform] for side in self.sides for isoform in side] or [beside])
        flank = _FLANK * (3 if event.kind in END_KINDS else 1)
        known = np.clip(known, start - flank, end + flank)
        known = known[known[:, 0] < known[:, 1]]
        is_new = ~np.isin(np.r_[introns[:, 0], introns[:, 1]], known)
        return np.maximum(np.r_[known, beside[is_new]], 0)

    def psi(self, sample: GeneInSample) -> float:
        """As `results/event_use.py` has it. NaN if neither side has any reads."""
        if all(self.sides):
            inside, outside = (sample.shares[side].sum() for side in self.sides)
        elif sample.reads and self.event.introns_in:
            reads = sample.reads.junctions
            inside, outside = (reads[own[0]] + reads[own[-1]] for own in self.event[-2:])
        else:
            return np.nan
        return inside / (inside + outside) if inside + outside > 0 else np.nan


def zoom_on(event: Event, structure: Structure) -> Zoom:
    side_of = {isoform: event.side_of(tuple(exons.ravel().tolist())) for isoform, exons in structure.exons.items()}
    inside, outside = ([isoform for isoform, own in side_of.items() if own == side] for side in range(2))
    return Zoom(event, (inside, outside))


def gene_of_event(event: Event, folder: Path) -> str:
    """The id of the gene whose isoforms have the most of the event's splice sites."""
    profile = read_profile(folder)
    if profile and event.chromosome in profile.chromosome_names:
        isoforms = profile.isoforms
        introns = np.array(event.introns_in + event.introns_out)
        has_site = np.isin(isoforms.exon_end, introns[:, 0]) * 1 + np.isin(isoforms.exon_start, introns[:, 1])
        n_sites = np.add.reduceat(has_site, isoforms.exon_bounds[:-1])
        n_sites *= isoforms.chromosome == profile.chromosome_names.index(event.chromosome)
        n_sites *= (isoforms.strand == event.strand) | (event.strand == UNKNOWN_STRAND)
        if n_sites.any():
            return StoredTable(folder / "isoforms.tsv").texts("gene_id")[0][isoforms.transcript[n_sites.argmax()]]
    raise IsoemError(f"{folder} has no gene with the splice sites of {event.id}. Give an id from events.tsv.")
