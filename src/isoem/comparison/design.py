"""The design of a comparison: which sample is of which level, and which blocks it is in."""

import re
from typing import NamedTuple

import numpy as np

from isoem.errors import IsoemError, examples
from isoem.formats.tables.factors import read_factors
from isoem.formats.tables.reading import column_key
from isoem.log import Log

_CONTROL = re.compile(r"(?i).*(control|ctrl).*|ctl|untreated|untrt|wt|wild[-_ ]?type|mock|vehicle|dmso|normal")
_CELLS_PER_CHUNK = 1 << 22  # of the normal equations that are solved at once: 32 MB
_SHOWN_LEVELS = 10  # in a message


class Design(NamedTuple):
    """The samples, in the order of the sheet."""

    samples: list[str]
    by: str  # the title of the column that is compared
    levels: list[str]  # the reference first
    level: np.ndarray  # per sample, an index into those
    adjust: list[str]  # the titles of the blocking factors
    # (samples, coefficients): one for each level after the reference, then the intercept, then the blocks.
    matrix: np.ndarray

    @property
    def n_contrasts(self) -> int:
        return len(self.levels) - 1

    @property
    def residual_df(self) -> int:
        return self.matrix.shape[0] - self.matrix.shape[1]

    def chunks(self, n_features: int) -> list[np.ndarray]:
        """The features, in parts whose models can be fitted at once."""
        n_samples, n_coefficients = self.matrix.shape
        n_cells = n_features * max(n_coefficients**2, n_samples)
        return np.array_split(np.arange(n_features), n_cells // _CELLS_PER_CHUNK + 1)


def with_kinds_of_reads(design: Design, has_long_reads: list[bool], sheet: str, log: Log) -> Design:
    """The design with a block for the samples of long reads, if others have short ones. Most genes differ by that."""
    if len(set(has_long_reads)) < 2:
        return design
    blocks = design.matrix[:, design.n_contrasts :]
    if np.linalg.matrix_rank(np.c_[blocks, has_long_reads]) == blocks.shape[1]:
        return design
    matrix = np.c_[design.matrix, has_long_reads]
    if np.linalg.matrix_rank(matrix) < matrix.shape[1]:
        raise IsoemError(
            f"{sheet}: the groups of {design.by} differ as long reads and short ones do, so their effects cannot be "
            f"told apart. Keep the rows of one kind, or add samples so that one {design.by} has both kinds."
        )
    if matrix.shape[0] == matrix.shape[1]:
        raise IsoemError(
            f"{sheet}: with both long and short reads, no replicates are left to show the variation. Keep one kind."
        )
    log.note("The difference between long and short reads is adjusted for, as a batch would be.")
    return design._replace(matrix=matrix)


def read_design(sheet: str, by: str, reference: str | None, adjust: list[str], log: Log) -> Design:
    if column_key(by) in map(column_key, adjust):
        raise IsoemError(f"{by} is the column that is compared. Leave out --adjust {by}.")
    source, samples, (values, *blocks) = read_factors(sheet, [by, *adjust], log)
    levels = list(dict.fromkeys(values))
    if len(levels) < 2:
        raise IsoemError(
            f"{source}: all samples have the {by} {levels[0]}. Give --by a column with two or more values."
        )
    if reference is None:
        reference = next(filter(_CONTROL.fullmatch, levels), levels[0])
        log.note(f"The reference is {reference}. To choose another, give --reference.")
    if reference not in levels:
        raise IsoemError(
            f"{source}: no sample has the {by} '{reference}'. "
            f"Give --reference one of {examples(levels, _SHOWN_LEVELS)}."
        )
    levels.remove(reference)
    levels.insert(0, reference)
    level = np.array([levels.index(value) for value in values])

    compared = np.eye(len(levels))[level, 1:]
    others = np.ones((len(samples), 1))
    for title, block in zip(adjust, blocks, strict=True):
        for value in dict.fromkeys(block):
            with_block = np.c_[others, np.array(block) == value]
            if np.linalg.matrix_rank(with_block) > others.shape[1]:  # or else it is implied, as a batch by its subjects
                others = with_block
        matrix = np.c_[compared, others]
        if np.linalg.matrix_rank(matrix) < matrix.shape[1]:
            raise IsoemError(
                f"{source}: {by} is confounded with {title}, so their effects cannot be told apart. Leave out --adjust "
                f"{title}, or add samples so that each {by} shares a {title} with another."
            )
    design = Design(samples, by, levels, level, adjust, np.c_[compared, others])
    if not design.residual_df and len(samples) > len(levels):
        raise IsoemError(f"{source}: with --adjust, no replicates are left to show the variation. Adjust for less.")
    return design
