"""Telling a 3' library from a fragmented one: on most long isoforms, the reads form one peak towards the 3' end.

The peak need not be at the annotated end, which is often wrong. But it lies in the last exon or near the end, unlike
that of a 5' library or of a short unannotated RNA.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import COORDINATE_BITS, MAX_COORDINATE, MINUS, position_keys
from isoem.rnaseq.compatibility.sample import HeldRows
from isoem.runtime.arrays import distinct, run_starts

_ROWS = 60_000  # that are looked at; they give hundreds of genes ten reads each
_LONG_ISOFORM = 1500  # bases; even coverage puts about a quarter of its fragments into one peak
_PEAK = 400  # bases
_PEAK_SHARE = 0.55  # of an isoform's fragments; the main one of two sites usually has more
_NEAR_END = 600  # bases
_FEWEST_FRAGMENTS = 10  # of an isoform, to judge it from
_FEWEST_PLACES = 4  # of those fragments, so that PCR copies make no peak
_FEWEST_GENES = 8  # to judge a library from
_PEAKED_SHARE = 0.5  # of the genes; fragmented libraries mostly have under a tenth, and degraded RNA a third


class PeakedGenes(NamedTuple):
    """The genes with a long, well covered isoform, and those in which that has a 3' peak."""

    n_judged: int
    n_peaked: int

    @property
    def is_3_prime(self) -> bool:
        return self.n_judged >= _FEWEST_GENES and self.n_peaked > _PEAKED_SHARE * self.n_judged

    @property
    def is_fragmented(self) -> bool:
        return self.n_judged >= _FEWEST_GENES and self.n_peaked < _PEAKED_SHARE / 2 * self.n_judged

    def __str__(self) -> str:
        return f"in {self.n_peaked:,} of {self.n_judged:,} long genes, most reads lie in one peak near the 3' end"


NO_PEAKS = PeakedGenes(0, 0)


def peaked_genes(held: HeldRows) -> PeakedGenes:
    """What the first of a sample's fragments show. Each gene is judged by the isoform that fits most of them."""
    sample = held.sample
    index = sample.index
    sample = replace(sample, filters=sample.filters._replace(needs_well=False))  # a few wells may have too few reads
    table = index.targets.table
    rows = held.partitions.load(held.partitions.first_buckets(_ROWS))
    entries = next(iter(sample.swept(replace(held, sample=sample).grouped(rows)).parts)).entries
    n_fitting = np.bincount(entries["target"], minlength=len(table))[: index.sequences.n_isoforms]
    gene = index.sequences.locus
    judged = np.flatnonzero(n_fitting >= _FEWEST_FRAGMENTS)
    judged = judged[np.lexsort((table["length"][judged], -n_fitting[judged], gene[judged]))]
    judged = judged[run_starts(gene[judged])]
    judged = np.sort(judged[table["length"][judged] >= _LONG_ISOFORM])
    entries = entries[np.isin(entries["target"], judged)]
    if not len(entries):
        return NO_PEAKS

    keys = np.sort(position_keys(entries["target"], entries["end"]))
    first = np.searchsorted(keys, position_keys(judged, np.zeros_like(judged)))
    places = distinct(position_keys(entries["target"], entries["start"] + entries["end"] & MAX_COORDINATE))
    has_places = np.bincount(places >> COORDINATE_BITS)[judged] >= _FEWEST_PLACES
    # From here on, arrays are per fragment, for the stretch that it ends.
    target = np.repeat(judged, n_fitting[judged])
    end = keys - position_keys(target, np.zeros_like(target))
    in_stretch = np.searchsorted(keys, keys, "right") - np.searchsorted(keys, keys - np.minimum(end, _PEAK))
    own = table[target]
    last_exon = index.targets.exons[np.where(own["strand"] == MINUS, own["first_exon"], own["last_exon"])]
    is_late = own["length"] - end < np.maximum(last_exon["end"] - last_exon["start"], _NEAR_END)
    is_late &= end > _NEAR_END
    has_peak = np.logical_or.reduceat(is_late & (in_stretch >= _PEAK_SHARE * n_fitting[target]), first)
    return PeakedGenes(int(has_places.sum()), int((has_peak & has_places).sum()))
