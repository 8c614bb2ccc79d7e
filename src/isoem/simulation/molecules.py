"""The molecules of a simulated sample that its annotation does not list: isoforms with other ends, pre-mRNA and DNA.

`libraries` draws fragments from them. Each kind is a set of exon chains, as the annotated isoforms are.
"""

import numpy as np

from isoem.formats.annotation.transcripts import (
    MINUS,
    PLUS,
    Isoforms,
    exons_before_introns,
    position_keys,
    single_exons,
)
from isoem.runtime.arrays import bounds_of, row_of_each

_END_SPREAD = 0.6  # of the natural log of a moved exon's length: two in three lie between 0.55 and 1.8 times the old
_SHORTEST_MOVED_EXON = 30  # bases, so that a read across its junction can still be aligned
_SPLICING_STATES = 8  # pre-mRNAs drawn for each isoform; enough that most introns are in some and not in others
_NO_TRANSCRIPT = -1


def with_moved_ends(
    isoforms: Isoforms, chromosome_lengths: np.ndarray, share: float, rng: np.random.Generator
) -> Isoforms:
    """The isoforms, with a new length for this share of their first and last exons.

    A promoter or a poly(A) site belongs to an exon and not to one isoform, so all the isoforms that reach an outer
    exon by the same splice site get the same new end. An isoform of one exon keeps its ends.
    """
    spliced = np.flatnonzero(np.diff(isoforms.exon_bounds) > 1)
    chromosome = isoforms.chromosome[spliced]
    exon_lengths = isoforms.exon_end - isoforms.exon_start
    exon_start = isoforms.exon_start.copy()
    exon_end = isoforms.exon_end.copy()

    leftmost = isoforms.exon_bounds[spliced]
    splice_site = exon_end[leftmost]
    lengths = _moved_lengths(position_keys(chromosome, splice_site), exon_lengths[leftmost], share, rng)
    exon_start[leftmost] = np.maximum(splice_site - lengths, 0)

    rightmost = isoforms.exon_bounds[spliced + 1] - 1
    splice_site = exon_start[rightmost]
    lengths = _moved_lengths(position_keys(chromosome, splice_site), exon_lengths[rightmost], share, rng)
    furthest_end = np.maximum(chromosome_lengths[chromosome], exon_end[rightmost])
    exon_end[rightmost] = np.minimum(splice_site + lengths, furthest_end)
    return isoforms._replace(exon_start=exon_start, exon_end=exon_end)


def _moved_lengths(splice_site: np.ndarray, lengths: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """The real lengths of outer exons. Those at a moved site all get a log-normal multiple of the longest there."""
    sites, site = np.unique(splice_site, return_inverse=True)
    longest = np.zeros(len(sites))
    np.maximum.at(longest, site, lengths)
    moves = rng.random(len(sites)) < share
    new_lengths = np.maximum(longest * rng.lognormal(0, _END_SPREAD, len(sites)), _SHORTEST_MOVED_EXON)
    return np.where(moves[site], new_lengths[site].astype(np.int64), lengths)


def pre_mrnas(isoforms: Isoforms, spliced_share: float, rng: np.random.Generator) -> tuple[Isoforms, np.ndarray]:
    """Pre-mRNAs that have lost about this share of their introns, and the isoform that each will become.

    Splicing follows transcription, so an intron near the 5' end is more often gone than one near the 3' end. Each
    pre-mRNA keeps at least one intron, if its isoform has any.
    """
    n_states = _SPLICING_STATES if spliced_share else 1
    parent = np.repeat(np.arange(len(isoforms.strand)), n_states)
    copies = isoforms.take(parent)
    owner = row_of_each(copies.exon_bounds)
    before_intron = exons_before_introns(owner)
    is_kept = _kept_introns(copies, before_intron, owner[before_intron], spliced_share, rng)

    # A kept intron joins the exons on its two sides into one.
    ends_an_exon = np.ones(len(owner), bool)
    ends_an_exon[before_intron[is_kept]] = False
    starts_an_exon = np.roll(ends_an_exon, 1)
    molecules = copies._replace(
        exon_bounds=bounds_of(np.bincount(owner[ends_an_exon], minlength=len(parent))),
        exon_start=copies.exon_start[starts_an_exon],
        exon_end=copies.exon_end[ends_an_exon],
    )
    return molecules, parent


def _kept_introns(
    molecules: Isoforms, before_intron: np.ndarray, owner: np.ndarray, spliced_share: float, rng: np.random.Generator
) -> np.ndarray:
    """Whether each intron is still in its molecule. An intron is given by the exon to its left, and by its molecule."""
    n_introns = np.diff(molecules.exon_bounds)[owner] - 1
    from_left = (before_intron - molecules.exon_bounds[owner] + 0.5) / n_introns
    from_five_prime = np.where(molecules.strand[owner] == MINUS, 1 - from_left, from_left)
    # The chance falls in a straight line, as steeply as it can while it stays between 0 and 1 and keeps its mean.
    chance_of_splicing = spliced_share + min(spliced_share, 1 - spliced_share) * (1 - 2 * from_five_prime)
    lateness = rng.random(len(owner)) - chance_of_splicing
    latest = np.full(len(molecules.strand), -np.inf)
    np.maximum.at(latest, owner, lateness)
    return (lateness >= 0) | (lateness == latest[owner])


def dna_strands(chromosome_lengths: np.ndarray) -> Isoforms:
    """Both strands of each chromosome that has a sequence."""
    chromosome = np.repeat(np.flatnonzero(chromosome_lengths), 2)
    return single_exons(
        transcript=np.full(len(chromosome), _NO_TRANSCRIPT),
        chromosome=chromosome,
        strand=np.resize([PLUS, MINUS], len(chromosome)),
        start=np.zeros(len(chromosome)),
        end=chromosome_lengths[chromosome],
    )
