"""Each isoform with each pair of ends that it has in a sample. The files that report ends are made from these."""

from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import MINUS, Isoforms
from isoem.rnaseq.model.chains import END, START
from isoem.rnaseq.model.ends.options import Ends
from isoem.rnaseq.model.library import LibraryModel
from isoem.runtime.arrays import bounds_of, counted_from, row_of_each

_LEAST_SHARE = 0.005  # of an exon's molecules; an option with less is not in use


class Variants(NamedTuple):
    """Arrays are per variant, and those of two rows by side."""

    isoform: np.ndarray
    option: np.ndarray  # in `Ends`
    shift: np.ndarray  # bases outward from the annotated end
    molecule_share: np.ndarray  # of its isoform's, as is the next
    fragment_share: np.ndarray

    def left_and_right(self, isoforms: Isoforms) -> np.ndarray:
        """The shifts by side of the genome."""
        return np.where(isoforms.strand[self.isoform] == MINUS, self.shift[::-1], self.shift)

    def mean_of_each(self, values: np.ndarray) -> np.ndarray:
        """Per isoform, the mean over its molecules."""
        return np.bincount(self.isoform, self.molecule_share * values)


def as_annotated(n_isoforms: int) -> Variants:
    no_shift = np.zeros((2, n_isoforms), np.int64)
    return Variants(np.arange(n_isoforms), no_shift, no_shift, np.ones(n_isoforms), np.ones(n_isoforms))


def variants_of(ends: Ends, shares: np.ndarray, model: LibraryModel) -> Variants:
    """`shares` is per option."""
    used = np.flatnonzero(shares >= _LEAST_SHARE)
    used_bounds = np.searchsorted(used, ends.option_bounds)
    exon = ends.exon[:, : model.sequences.n_isoforms]
    n_choices = np.diff(used_bounds)[exon]
    bounds = bounds_of(n_choices[START] * n_choices[END])
    isoform = row_of_each(bounds).astype(np.int64)
    choice = np.array(np.divmod(counted_from(0, bounds), n_choices[END, isoform]))
    option = used[used_bounds[exon[:, isoform]] + choice]
    shift = ends.shift[option]

    molecules = shares[option].prod(axis=0)
    if model.counts_molecules:
        fragments = molecules * model.molecule_lengths(isoform, shift[END])
    else:
        fragments = molecules * model.plain_lengths(model.sequences.table["extent"][isoform] + shift.sum(axis=0))
    molecule_share, fragment_share = (own / np.bincount(isoform, own)[isoform] for own in (molecules, fragments))
    return Variants(isoform, option, shift, molecule_share, fragment_share)
