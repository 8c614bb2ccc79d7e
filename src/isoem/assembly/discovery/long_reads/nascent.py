"""The pre-mRNA that a retained intron must stand out from: `model/background/nascent.py`, for long reads."""

from collections.abc import Sequence
from statistics import median_low
from typing import NamedTuple

import numpy as np

from isoem.assembly.discovery.long_reads.chains import Observed, inside_introns
from isoem.assembly.junctions import Junctions
from isoem.formats.annotation.transcripts import Isoforms
from isoem.rnaseq.evidence.intervals import origins_of
from isoem.rnaseq.model.background.nascent import Measures, intron_levels
from isoem.rnaseq.model.background.tracks import Stretches, sites_of
from isoem.rnaseq.reference.segments import is_within
from isoem.runtime.arrays import merged


class Retention(NamedTuple):
    """Per junction, the reads that hold its intron for each that crosses it."""

    own: np.ndarray  # NaN where that cannot be measured
    of_locus: np.ndarray

    def ratio_in(self, chain: Sequence[int]) -> float:
        """The median over a chain's junctions. The locus's ratio is a last resort, since retained introns raise it."""
        own = self.own[list(chain)]
        return median_low(own[~np.isnan(own)].tolist() or [float(self.of_locus[chain[0]])])


def retention_of(junctions: Junctions, chains: list[Observed], held: np.ndarray, known: Isoforms) -> Retention:
    """`held` is as in `Counted`.

    A locus is a run of overlapping chains. An intron is one segment, which is measured outside the known exons, and at
    its emptier end, since the other may lie in a new exon.
    """
    outermost = np.array([(own.junctions[0], own.junctions[-1]) for own in chains], np.int64).reshape(-1, 2)
    first_of_locus = merged(junctions.start[outermost[:, 0]], junctions.end[outermost[:, 1]])[0]
    locus = np.searchsorted(first_of_locus[1:], junctions.start, "right")

    origin = np.repeat(origins_of(known, stranded=False), np.diff(known.exon_bounds))
    is_exonic = is_within(inside_introns(junctions), *merged(origin + known.exon_start, origin + known.exon_end))
    measured = np.flatnonzero((junctions.reads > 0) & ~is_exonic.all(axis=1))
    segment = np.arange(len(measured))
    introns = Stretches(segment, segment + 1, locus[measured])
    measures = Measures(introns, np.ones(len(measured)), held.min(axis=1)[measured], np.zeros(len(measured)))
    _, sites = sites_of(junctions.start[measured], junctions.end[measured])
    n_loci = max(len(first_of_locus), 1)
    levels, ratios, _ = intron_levels(measures, sites, junctions.reads[measured], n_loci)
    own = np.full(len(locus), np.nan)
    own[measured] = levels / junctions.reads[measured]
    return Retention(own, ratios[locus])
