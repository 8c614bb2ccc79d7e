"""The E-step: what each piece and cell is expected to give, and the fragments that it is given."""

import numpy as np

from isoem.rnaseq.model.chains import END, START
from isoem.rnaseq.model.fit.problem import BOTH_ENDS, Expectation, Parameters, Problem, room_for_expectation
from isoem.runtime.jit import inline, kernel, subroutine

TINY = 1e-100  # keeps every divisor above 0


def expectation_of(problem: Problem, parameters: Parameters, with_fragments: bool = False) -> Expectation:
    """What is expected under these parameters. Without `with_fragments`, nothing is given to anything."""
    out = room_for_expectation(problem)
    _expect_all(problem, parameters, with_fragments, out)
    return out


def expected_of(problem: Problem, parameters: Parameters, members: np.ndarray) -> np.ndarray:
    """(2, cells): the fragments that these members are expected to give without local factors."""
    out = np.zeros((2, len(problem.cells.link)))
    ending, reach = np.empty((2, 2, len(problem.pieces.cell)))
    _add_expected(problem, parameters, members, ending, reach, out)
    return out


@kernel
def _add_expected(
    problem: Problem,
    parameters: Parameters,
    members: np.ndarray,
    ending: np.ndarray,
    reach: np.ndarray,
    out: np.ndarray,
) -> None:
    pieces = problem.pieces
    for member in members:
        first = pieces.bounds[member]
        end = pieces.bounds[member + 1]
        for side in range(2):
            fill_ending(problem, member, side, parameters, ending[side])
        _gather(problem, first, end, ending[END], reach[START])
        _scatter(problem, first, end, ending[START], reach[END])
        for side in range(2):
            for piece in range(np.uint64(first), np.uint64(end)):
                out[side, pieces.cell[piece]] += parameters.rates[member] * ending[side, piece] * reach[side, piece]


@kernel
def _expect_all(problem: Problem, parameters: Parameters, with_fragments: bool, out: Expectation) -> None:
    for locus in range(len(problem.layout.loci) - 1):
        expect(problem, locus, parameters, with_fragments, out)


@subroutine
def expect(problem: Problem, locus: int, parameters: Parameters, with_fragments: bool, out: Expectation) -> None:
    """Fill in one locus's part of `out`."""
    has_singles = expect_members(problem, locus, parameters, with_fragments, out)
    if not has_singles:
        fill_reach(problem, locus, END, out)
    for side in range(2):
        sum_expected(problem, locus, side, out)
        if not has_singles and not has_factors(problem, locus):
            _sum_given(problem, locus, side, out)


@inline
def has_factors(problem: Problem, locus: int) -> bool:
    """Whether the locus's local factors may differ from 1."""
    return problem.cells.smooth_variance + problem.cells.own_variance[problem.layout.loci[locus]["cell"]] > 0


@subroutine
def expect_members(
    problem: Problem, locus: int, parameters: Parameters, with_fragments: bool, out: Expectation
) -> bool:
    """The same without the sums that a round does not need. Returns whether there are single reads.

    Only those need the reach of the ends.
    """
    loci = problem.layout.loci
    pieces = problem.pieces
    for side in range(2):
        for cell in range(loci[locus]["cell"], loci[locus + 1]["cell"]):
            out.expected[side, cell] = np.exp(parameters.log_factors[side, cell])  # for now, the factor
        for member in range(loci[locus]["member"], loci[locus + 1]["member"]):
            fill_ending(problem, member, side, parameters, out.ending[side])
            rate = parameters.rates[member] if side == START else 1.0
            for piece in range(np.uint64(pieces.bounds[member]), np.uint64(pieces.bounds[member + 1])):
                out.factor[side, piece] = rate * out.ending[side, piece] * out.expected[side, pieces.cell[piece]]
                out.given[side, piece] = 0
                out.single[side, piece] = 0
    has_singles = with_fragments and out.has_singles[locus]
    for side in range(1 + has_singles):
        fill_reach(problem, locus, side, out)
    if with_fragments:
        _share_fragments(problem, locus, out)

    for side in range(2 * (has_singles or has_factors(problem, locus))):
        _sum_given(problem, locus, side, out)
    if has_singles:
        _impute_far_ends(problem, locus, out)
        for side in range(2):
            _sum_cells(problem, locus, out.given[side], out.imputed[side])
    for member in range(loci[locus]["member"], loci[locus + 1]["member"]):
        count = 0.0
        for piece in range(np.uint64(pieces.bounds[member]), np.uint64(pieces.bounds[member + 1])):
            count += out.given[START, piece]
        out.counts[member] = count
        out.lengths[member] = length_of(problem, member, START, parameters, out)
    return has_singles


@subroutine
def _sum_given(problem: Problem, locus: int, side: int, out: Expectation) -> None:
    """Sum the fragments whose end was read in each cell. Until far ends are imputed, those are all that it is given."""
    _sum_cells(problem, locus, out.given[side], out.observed[side])
    for cell in range(problem.layout.loci[locus]["cell"], problem.layout.loci[locus + 1]["cell"]):
        out.imputed[side, cell] = out.observed[side, cell]


@subroutine
def fill_ending(problem: Problem, member: int, side: int, parameters: Parameters, out: np.ndarray) -> None:
    pieces = problem.pieces
    own = out[pieces.bounds[member] : pieces.bounds[member + 1]]
    own[:] = TINY
    exon = problem.layout.exon[side, member]
    near = pieces.near[pieces.near_first[side, member] :]
    for option in range(problem.layout.option_bounds[exon], problem.layout.option_bounds[exon + 1]):
        share = parameters.shares[option]
        for piece in range(np.uint64(len(own))):
            own[piece] += share * near[piece]
        near = near[len(own) :]


@inline
def pieces_of(problem: Problem, locus: int) -> tuple[int, int]:
    loci = problem.layout.loci
    bounds = problem.pieces.bounds
    return bounds[loci[locus]["member"]], bounds[loci[locus + 1]["member"]]


@subroutine
def fill_reach(problem: Problem, locus: int, side: int, out: Expectation) -> None:
    first, end = pieces_of(problem, locus)
    if side == START:
        _gather(problem, first, end, out.factor[END], out.reach[START])
    else:
        _scatter(problem, first, end, out.factor[START], out.reach[END])


@subroutine
def _gather(problem: Problem, first: int, end: int, at_end: np.ndarray, out: np.ndarray) -> None:
    """For each piece as the start, the sum of pairs · `at_end`."""
    pieces = problem.pieces
    for piece in range(np.uint64(first), np.uint64(end)):
        first_pair = np.uint64(pieces.pair_bounds[piece])
        total = 0.0
        for k in range(np.uint64(pieces.pair_bounds[piece + np.uint64(1)]) - first_pair):
            total += pieces.pairs[first_pair + k] * at_end[piece + k]
        out[piece] = total


@subroutine
def _scatter(problem: Problem, first: int, end: int, at_start: np.ndarray, out: np.ndarray) -> None:
    """For each piece as the end, the sum of pairs · `at_start`."""
    pieces = problem.pieces
    out[first:end] = 0
    for piece in range(np.uint64(first), np.uint64(end)):
        first_pair = np.uint64(pieces.pair_bounds[piece])
        value = at_start[piece]
        for k in range(np.uint64(pieces.pair_bounds[piece + np.uint64(1)]) - first_pair):
            out[piece + k] += pieces.pairs[first_pair + k] * value


@inline
def mass_of(entry: np.void, now: Expectation) -> float:
    """The rate at which an entry's member gives its row's fragments."""
    if entry["kind"] == BOTH_ENDS:
        return entry["weight"] * now.factor[START, entry["start"]] * now.factor[END, entry["end"]]
    piece = entry["end"] if entry["kind"] else entry["start"]
    return entry["weight"] * now.factor[entry["kind"], piece] * now.reach[entry["kind"], piece]


@subroutine
def _share_fragments(problem: Problem, locus: int, out: Expectation) -> None:
    """Give each row's fragments to the pieces in which their ends were read."""
    loci = problem.layout.loci
    rows = problem.rows
    for row in range(np.uint64(loci[locus]["row"]), np.uint64(loci[locus + 1]["row"])):
        first = np.uint64(rows.bounds[row])
        end = np.uint64(rows.bounds[row + np.uint64(1)])
        mass = rows.fixed_mass[row] + TINY
        for at in range(first, end):
            own = mass_of(rows.entries[at], out)
            out.in_row[at - first] = own
            mass += own
        out.mass[row] = mass
        fragments_per_mass = rows.counts[row] / mass
        for at in range(first, end):
            entry = rows.entries[at]
            given = fragments_per_mass * out.in_row[at - first]
            if entry["kind"] == BOTH_ENDS:
                out.given[START, entry["start"]] += given
                out.given[END, entry["end"]] += given
            else:
                piece = entry["end"] if entry["kind"] else entry["start"]
                out.given[entry["kind"], piece] += given
                out.single[entry["kind"], piece] += given


@subroutine
def _impute_far_ends(problem: Problem, locus: int, out: Expectation) -> None:
    """Give the ends that single reads do not show to the pieces in which they may lie."""
    pieces = problem.pieces
    first, end = pieces_of(problem, locus)
    for side in range(2):
        for piece in range(np.uint64(first), np.uint64(end)):
            out.single[side, piece] /= out.reach[side, piece] + TINY
    for piece in range(np.uint64(first), np.uint64(end)):
        first_pair = np.uint64(pieces.pair_bounds[piece])
        from_start = out.single[START, piece]
        from_ends = 0.0
        for k in range(np.uint64(pieces.pair_bounds[piece + np.uint64(1)]) - first_pair):
            pair = pieces.pairs[first_pair + k]
            out.given[END, piece + k] += pair * from_start * out.factor[END, piece + k]
            from_ends += pair * out.single[END, piece + k]
        out.given[START, piece] += from_ends * out.factor[START, piece]


@inline
def _sum_cells(problem: Problem, locus: int, per_piece: np.ndarray, out: np.ndarray) -> None:
    loci = problem.layout.loci
    out[loci[locus]["cell"] : loci[locus + 1]["cell"]] = 0
    first, end = pieces_of(problem, locus)
    for piece in range(np.uint64(first), np.uint64(end)):
        out[problem.pieces.cell[piece]] += per_piece[piece]


@inline
def sum_expected(problem: Problem, locus: int, side: int, out: Expectation) -> None:
    loci = problem.layout.loci
    out.expected[side, loci[locus]["cell"] : loci[locus + 1]["cell"]] = 0
    first, end = pieces_of(problem, locus)
    for piece in range(np.uint64(first), np.uint64(end)):
        out.expected[side, problem.pieces.cell[piece]] += out.factor[side, piece] * out.reach[side, piece]


@subroutine
def length_of(problem: Problem, member: int, side: int, parameters: Parameters, now: Expectation) -> float:
    """Its effective length. Either side gives the same, if its reach is up to date."""
    total = 0.0
    for piece in range(np.uint64(problem.pieces.bounds[member]), np.uint64(problem.pieces.bounds[member + 1])):
        total += now.factor[side, piece] * now.reach[side, piece]
    return max(total / parameters.rates[member], problem.priors.least_length)
