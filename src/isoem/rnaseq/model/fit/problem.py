"""The likelihood of a batch of loci, as arrays.

A *member* is one isoform in one sample. It is cut into *pieces*, and each piece lies on one *cell* of the genome. The
fragments from piece p to piece q of a member are Poisson, with the mean

    rate · pairs[p, q] · factor[START, p] · factor[END, q]

    factor[side, p] = exp(log_factors[side, cell of p]) · sum over the exon's options of share · near[option, p]

`pairs` holds the fragment lengths and all that depends on the sequence. `near` says how likely a fragment's end is in
the piece, if the molecule ends at the option: 0 beyond it, and high where fragments pile up. It also holds the root of
the factor of relative place. The rates, the shares and the log factors are what is fitted.
"""

from typing import NamedTuple

import numpy as np

# Where each locus's part of the other arrays begins. The last row is where they end.
LOCUS = np.dtype([(name, "i8") for name in ("member", "gene", "exon", "option", "site", "cell", "row")])
# One row of fragments on one member.
ROW_ENTRY = np.dtype([("start", "u4"), ("end", "u4"), ("weight", "f4"), ("kind", "u4")])  # the first two are pieces
# The kinds of entry. A single read shows one side of its fragment; its other piece is where the read itself ends.
ONLY_START = 0
ONLY_END = 1
BOTH_ENDS = 2


class Layout(NamedTuple):
    """What belongs to what. An exon is a first or last exon in one sample, and a gene is a gene in one sample."""

    loci: np.ndarray  # LOCUS
    gene: np.ndarray  # per member, as is the next
    flaws: np.ndarray  # from 0 to 3; see `priors.py`
    exon: np.ndarray  # (2, members), by side
    exon_side: np.ndarray  # per exon, as is the next
    option_bounds: np.ndarray
    site: np.ndarray  # per option, as is the next
    extension: np.ndarray  # the bases by which it lies past the annotated end, or 0
    support: np.ndarray  # per site: the sum of its squared shares in the mean sample of a study

    def per_exon(self, counts: np.ndarray) -> np.ndarray:
        """The sum of the counts of each exon's members."""
        return np.bincount(self.exon.ravel(), np.tile(counts, len(self.exon)))


class Pieces(NamedTuple):
    """The members' pieces, from 5' to 3'."""

    bounds: np.ndarray  # per member
    cell: np.ndarray  # uint32; per piece, as is the next
    pair_bounds: np.ndarray  # in `pairs`, whose values are for this piece as the end, and then for those that follow
    pairs: np.ndarray  # float32
    near_first: np.ndarray  # (2, members): where the member's part of `near` begins
    near: np.ndarray  # float32: option after option, a value for each piece


class Rows(NamedTuple):
    """The fragments. Those that lie alike are one row."""

    bounds: np.ndarray  # per row, as are the next two; in the entries
    counts: np.ndarray
    fixed_mass: np.ndarray  # the rate at which nascent RNA and DNA give such fragments
    entries: np.ndarray  # ROW_ENTRY


class Cells(NamedTuple):
    """The prior of the cells' log factors, which is the same on both sides; see `smoothing.py`."""

    own_variance: np.ndarray  # per cell, as is the next
    link: np.ndarray  # the correlation of its smooth part with that of the cell before; 0 where a strand begins
    smooth_variance: float


class Priors(NamedTuple):
    """See `priors.py`."""

    on_isoforms: bool
    site_strength: float
    move_scale: float
    least_length: float  # bounds the rate of an isoform that is too short for a fragment


class Problem(NamedTuple):
    layout: Layout
    pieces: Pieces
    rows: Rows
    cells: Cells
    priors: Priors


class Parameters(NamedTuple):
    """What is fitted."""

    rates: np.ndarray  # per member
    shares: np.ndarray  # per option, of its exon's molecules
    log_factors: np.ndarray  # (2, cells), by side

    def copied(self) -> "Parameters":
        return Parameters._make(values.copy() for values in self)

    def without_factors(self) -> "Parameters":
        return self._replace(log_factors=np.zeros_like(self.log_factors))


class Expectation(NamedTuple):
    """What follows from some parameters. Arrays of two rows are by side."""

    counts: np.ndarray  # per member, as is the next: the fragments that it is given
    lengths: np.ndarray  # the fragments that it is expected to give at a rate of 1
    ending: np.ndarray  # (2, pieces), as are the next four: the sum of share · near
    factor: np.ndarray  # that times the cell's factor, and at the start also times the rate
    reach: np.ndarray  # the sum of pairs · the other side's factor
    given: np.ndarray  # the fragments that begin or end in it
    single: np.ndarray  # those of them whose other end was not read
    observed: np.ndarray  # (2, cells), as are the next two: the fragments whose end was read in it
    imputed: np.ndarray  # all that are given to it
    expected: np.ndarray
    mass: np.ndarray  # per row: the rate of its fragments
    in_row: np.ndarray  # scratch: the same for each entry of one row
    has_singles: np.ndarray  # per locus: whether any of its fragments are single reads


def room_for_expectation(problem: Problem) -> Expectation:
    n_members = len(problem.layout.gene)
    per_piece = np.zeros((5, 2, len(problem.pieces.cell)))
    per_cell = np.zeros((3, 2, len(problem.cells.link)))
    per_row = np.zeros(len(problem.rows.counts))
    in_row = np.zeros(np.diff(problem.rows.bounds).max(initial=0))
    singles = np.flatnonzero(problem.rows.entries["kind"] != BOTH_ENDS)
    has_singles = np.diff(np.searchsorted(singles, problem.rows.bounds[problem.layout.loci["row"]])) > 0
    return Expectation._make([*np.zeros((2, n_members)), *per_piece, *per_cell, per_row, in_row, has_singles])
