"""Second, nearer poly(A) sites, whose use can differ between groups of simulated samples.

Which last exons have one, where, and how much it is used follow from the exon's place alone. So all samples share them,
whatever their seeds.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from isoem.formats.annotation.transcripts import MINUS, PLUS, Catalogue, Isoforms, position_keys
from isoem.results.tsv import Column, table_bytes

_SHORTEST_EXON = 600  # bases, of a last exon that can have two sites
_NEAR_PLACES = (0.25, 0.65)  # of the exon, between which the near site lies
_FAR_USES = (0.3, 0.7)  # between which the usual share of the far site lies
_SHIFTED = 0.25  # of the exons with two sites, that --polya-shift moves
_SPREAD = 0.15  # of the log odds between replicates


class TwoSites(NamedTuple):
    """The isoforms with a second site. All are per such isoform."""

    isoform: np.ndarray
    near_size: np.ndarray  # bases of its last exon
    far_use: np.ndarray  # in its group of samples
    own_far_use: np.ndarray  # in this sample

    def added_to(self, isoforms: Isoforms, frequency: np.ndarray) -> tuple[Isoforms, np.ndarray]:
        """The isoforms followed by copies that end at the near sites, and the frequencies of all."""
        near = isoforms.take(self.isoform)
        is_minus = near.strand == MINUS
        first, last = near.exon_bounds[:-1][is_minus], near.exon_bounds[1:][~is_minus] - 1
        near.exon_start[first] = near.exon_end[first] - self.near_size[is_minus]
        near.exon_end[last] = near.exon_start[last] + self.near_size[~is_minus]
        frequency = np.r_[frequency, frequency[self.isoform] * (1 - self.own_far_use)]
        frequency[self.isoform] *= self.own_far_use
        return isoforms.joined(near), frequency

    def table(self, isoforms: Isoforms, catalogue: Catalogue) -> Iterator[bytes]:
        transcript = isoforms.transcript[self.isoform]
        return table_bytes(
            [
                Column("transcript_id", np.array(catalogue.transcript_ids, object)[transcript]),
                Column("gene_id", np.array(catalogue.gene_ids, object)[catalogue.gene[transcript]]),
                Column("near_exon_length", self.near_size, 0),
                Column("group_far_use", self.far_use, 4),
                Column("far_use", self.own_far_use, 4),
            ]
        )


def two_sites(isoforms: Isoforms, share: float, shift: float, rng: np.random.Generator) -> TwoSites:
    """For this `share` of the long last exons. `shift` is added to the log odds of the far site in some of them."""
    is_minus = isoforms.strand == MINUS
    exon = np.where(is_minus, isoforms.exon_bounds[:-1], isoforms.exon_bounds[1:] - 1)
    site = position_keys(isoforms.chromosome, np.where(is_minus, isoforms.exon_end[exon], isoforms.exon_start[exon]))
    sites, number = np.unique(site, return_inverse=True)
    shortest = np.full(len(sites), np.iinfo(np.int32).max)
    np.minimum.at(shortest, number, (isoforms.exon_end - isoforms.exon_start)[exon])

    has_two, place, use, is_shifted = np.random.default_rng(0).random((4, len(sites)))
    log_odds = special.logit(np.interp(use, (0, 1), _FAR_USES)) + shift * (is_shifted < _SHIFTED)
    own_log_odds = log_odds + rng.normal(0, _SPREAD, len(sites))
    near_size = (shortest * np.interp(place, (0, 1), _NEAR_PLACES)).astype(np.int32)
    has_strand = is_minus | (isoforms.strand == PLUS)
    chosen = np.flatnonzero(((has_two < share) & (shortest >= _SHORTEST_EXON))[number] & has_strand)
    number = number[chosen]
    return TwoSites(chosen, near_size[number], special.expit(log_odds)[number], special.expit(own_log_odds)[number])
