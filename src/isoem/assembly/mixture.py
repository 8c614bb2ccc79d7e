"""A locus's fragments as a mixture of paths, under the library's fragment lengths and 3' bias.

This is the likelihood that `cem` selects isoforms with, and `inference/squarem.py` is its EM. Each component of the
mixture is an isoform. Nascent RNA and DNA are a fixed background, and a little noise explains any read. A read class is
expected at the rate

    noise + background + the sum over components of (count / effective length * the weight of the class on it).
"""

from typing import NamedTuple

import numpy as np

from isoem.assembly.graph import Locus, background_of, weight_on_path
from isoem.assembly.paths import outline, strand_of
from isoem.assembly.survey import TRIM
from isoem.formats.annotation.transcripts import MINUS, UNKNOWN_STRAND
from isoem.inference.classes import ReadClasses
from isoem.inference.squarem import State, solve_component
from isoem.rnaseq.evidence.junctions import UNIT
from isoem.rnaseq.model.ends.change_points import Noise
from isoem.runtime.jit import allocating_subroutine, subroutine

# The kinds of component.
NEW = 0  # an isoform that is not in the annotation
KNOWN = 1  # one that is

COMPONENT = np.dtype(
    [
        ("kind", "i8"),
        ("low", "i8"),  # only the read classes from `low` up to `high` can fit it
        ("high", "i8"),
        ("needs_variants", "i8"),  # 1 until the local search has tried its variants
        ("effective_length", "f8"),  # bases
        ("count", "f8"),  # fragments
        ("cost", "f8"),  # nats that it must add to the log-likelihood
    ]
)

_NEGLIGIBLE_COUNT = 1e-6  # fragments, up to which a count becomes 0
_TOLERANCE = 0.01  # of the root of a count, by which EM may still move it


class Tuning(NamedTuple):
    """The settings of `cem`. Costs and gains are in nats of log-likelihood."""

    isoform_cost: float = 3.0  # of each new isoform, besides the cost of its ends
    inner_end_cost: float = 5.0  # the most that an end costs: in an exon that the reads mostly splice on from
    noise: float = 1e-4  # fragments per base
    noise_share: float = 0.002  # of the locus's highest rate, which is added to the noise
    unique_gain: float = 3.0  # per spliced fragment that only one isoform explains
    least_count: float = 2.0  # fragments, below which a candidate is eliminated
    rounds: int = 6  # of the local search, at most


class PathModel(NamedTuple):
    """What was learned of the samples' libraries. Lengths and distances are in bases."""

    length_weights: np.ndarray  # by fragment length, its probability over that of the commonest; the last is 0
    decay: np.ndarray  # by distance from the 3' end, the relative rate of fragments; one value if there is no bias
    effective: np.ndarray  # (2, lengths): effective lengths, without and with decay; past the table, a straight line
    roughness: Noise


class Mixture(NamedTuple):
    """The working state of one locus. A component has the same row in the first three arrays."""

    components: np.ndarray  # COMPONENT
    paths: np.ndarray  # (rows, segments)
    weights: np.ndarray  # (rows, read classes); set only from the component's `low` up to its `high`
    size: np.ndarray  # one element, so that kernels can change it: the number of rows in use
    noise: np.ndarray  # one element: fragments per base
    observed: np.ndarray  # per read class, its fragments
    background: np.ndarray  # per read class, the rate of nascent RNA and DNA
    expected: np.ndarray  # per read class, its rate, as last set by `set_expected`
    scratch: np.ndarray  # per read class
    first_class: np.ndarray  # per segment and one more, the first read class that begins at or after it
    hashes_before: np.ndarray  # scratch, per segment and one more: the sum of a path's hashes before the segment
    bases_before: np.ndarray  # and of its bases


def new_mixture(locus: Locus, library: PathModel, levels: np.ndarray, n_rows: int) -> Mixture:
    """An empty mixture with room for `n_rows` components. `levels` is the background of each segment."""
    n_segments = len(locus.start)
    n_classes = len(locus.read_classes)
    return Mixture(
        components=np.zeros(n_rows, COMPONENT),
        paths=np.zeros((n_rows, n_segments), np.uint8),
        weights=np.empty((n_rows, n_classes), np.float32),
        size=np.zeros(1, np.int64),
        noise=np.zeros(1, np.float32),
        observed=(locus.read_classes["weight"] / UNIT).astype(np.float32),
        background=background_of(locus.read_classes, locus.start, levels, library.length_weights),
        expected=np.empty(n_classes, np.float32),
        scratch=np.empty(n_classes, np.float32),
        first_class=np.searchsorted(locus.read_classes["left_first"], np.arange(n_segments + 1)),
        hashes_before=np.empty(n_segments + 1, np.int64),
        bases_before=np.empty(n_segments + 1, np.int64),
    )


@subroutine
def weigh_path(mixture: Mixture, row: int, kind: int, locus: Locus, library: PathModel) -> None:
    """Set the kind, the effective length and the read classes' weights of the component whose path is in this row.

    A weight is 0 if the class does not fit. Otherwise it is the weight of the fragment length that the path implies,
    times the decay at the class's distance from the 3' end.
    """
    path = mixture.paths[row]
    ends = outline(locus, path)
    _sum_along(mixture, path, ends.first, ends.last, locus)
    bases_before = mixture.bases_before
    length = bases_before[ends.last + 1]
    # Without a strand there is no 3' end, and no decay.
    strand = strand_of(locus, path) if len(library.decay) > 1 else UNKNOWN_STRAND

    component = mixture.components[row]
    component["kind"] = kind
    component["effective_length"] = _effective_length(library, length + 2 * TRIM, strand != UNKNOWN_STRAND)
    component["low"] = mixture.first_class[ends.first]
    component["high"] = mixture.first_class[ends.last + 1]

    weights = mixture.weights[row]
    for at in range(component["low"], component["high"]):
        read_class = locus.read_classes[at]
        weight = 0.0
        if max(read_class["left_last"], read_class["right_last"]) <= ends.last:
            weight = weight_on_path(read_class, mixture.hashes_before, bases_before, library.length_weights)
        if weight and strand != UNKNOWN_STRAND:
            # To the 3' end, from the middle of the class's segment that is nearest to it.
            nearest = read_class["left_first"] if strand == MINUS else read_class["right_last"]
            middle = (bases_before[nearest] + bases_before[nearest + 1]) // 2
            distance = middle if strand == MINUS else length - middle
            weight *= library.decay[min(distance, len(library.decay) - 1)]
        weights[at] = weight


@subroutine
def _sum_along(mixture: Mixture, path: np.ndarray, first: int, last: int, locus: Locus) -> None:
    """Set `hashes_before` and `bases_before` for a path, from its first segment to one past its last."""
    hashes_before = mixture.hashes_before
    bases_before = mixture.bases_before
    hashes_before[first] = 0
    bases_before[first] = 0
    for segment in range(first, last + 1):
        hashes_before[segment + 1] = hashes_before[segment] + path[segment] * locus.hashes[segment]
        bases_before[segment + 1] = bases_before[segment] + path[segment] * (locus.end[segment] - locus.start[segment])


@subroutine
def _effective_length(library: PathModel, length: int, with_decay: bool) -> float:
    table = library.effective[np.int64(with_decay)]
    longest = len(table) - 1
    beyond_table = max(length - longest, 0) * (table[longest] - table[longest - 1])
    return table[min(length, longest)] + beyond_table


@subroutine
def set_expected(mixture: Mixture, counts: np.ndarray) -> None:
    """Set the expected rate of each read class, for these counts of the components."""
    expected = mixture.expected
    for at in range(len(expected)):
        expected[at] = mixture.noise[0] + mixture.background[at]
    for row in range(mixture.size[0]):
        component = mixture.components[row]
        weights = mixture.weights[row]
        rate = np.float32(counts[row] / component["effective_length"])
        if rate:
            # Unsigned indices are for speed: numba then has no negative ones to check for.
            for at in range(np.uint64(component["low"]), np.uint64(component["high"])):
                expected[at] += rate * weights[at]


@allocating_subroutine
def classes_of(mixture: Mixture) -> ReadClasses:
    """The mixture as EM takes it: one component of the inference, whose targets are the rows in use."""
    n_rows = mixture.size[0]
    n_classes = len(mixture.observed)
    bounds = np.zeros(n_classes + 2, np.int64)  # at first two places on, and then one, while the entries are written
    for row in range(n_rows):
        for at in range(mixture.components[row]["low"], mixture.components[row]["high"]):
            bounds[at + 2] += mixture.weights[row, at] > 0
    for at in range(n_classes):
        bounds[at + 2] += bounds[at + 1]
    slots = np.empty(bounds[-1], np.int32)
    weights = np.empty(bounds[-1], np.float32)
    for row in range(n_rows):
        for at in range(mixture.components[row]["low"], mixture.components[row]["high"]):
            if mixture.weights[row, at] > 0:
                slots[bounds[at + 1]] = row
                weights[bounds[at + 1]] = mixture.weights[row, at]
                bounds[at + 1] += 1
    return ReadClasses(
        bounds=bounds,
        items=slots,
        slots=slots,
        weights=weights,
        counts=mixture.observed,
        fixed_mass=np.empty(n_classes),
        members=np.arange(n_rows),
        component_classes=np.array([0, n_classes]),
        component_slots=np.array([0, n_rows]),
        ceilings=np.empty(n_rows),
        n_targets=n_rows,
    )


@allocating_subroutine
def run_em(mixture: Mixture, classes: ReadClasses, counts: np.ndarray, rounds: int) -> None:
    """Update the components' `counts` in place by about `rounds` of EM, and set the expected rates to match.

    A count of 0 stays so. `classes` are from `classes_of`.
    """
    lengths, pseudo_counts, once, twice, rates = np.zeros((5, len(counts)))
    for row in range(len(counts)):
        lengths[row] = mixture.components[row]["effective_length"]
        classes.ceilings[row] = np.inf if counts[row] else 0
    for at in range(len(classes.counts)):
        classes.fixed_mass[at] = mixture.noise[0] + mixture.background[at]
    state = State(lengths, pseudo_counts, counts, once, twice, rates, classes.fixed_mass)
    solve_component(classes, 0, False, _TOLERANCE, rounds, state)
    for row in range(len(counts)):
        counts[row] *= counts[row] > _NEGLIGIBLE_COUNT
    set_expected(mixture, counts)


@subroutine
def log_likelihood(mixture: Mixture, counts: np.ndarray) -> float:
    """The Poisson log-likelihood, up to a constant. The expected rates must be those of these counts."""
    total = 0.0
    for at in range(len(mixture.expected)):
        total += mixture.observed[at] * np.log(np.float64(mixture.expected[at]))
    for row in range(mixture.size[0]):
        total -= counts[row]
    return total


@allocating_subroutine
def copy_counts(mixture: Mixture) -> np.ndarray:
    """A new array of the counts of the components in use."""
    counts = np.empty(mixture.size[0])
    for row in range(len(counts)):
        counts[row] = mixture.components[row]["count"]
    return counts


@subroutine
def store_counts(mixture: Mixture, counts: np.ndarray) -> None:
    """Give the components these counts, and remove those that have none. The others move up, in order."""
    n_kept = 0
    for row in range(mixture.size[0]):
        mixture.components[row]["count"] = counts[row]
        if counts[row]:
            copy_row(mixture, row, n_kept)
            n_kept += 1
    mixture.size[0] = n_kept


@subroutine
def copy_row(mixture: Mixture, row: int, to: int) -> None:
    """Copy a component, with its path and weights, over another row."""
    if row == to:
        return
    mixture.components[to] = mixture.components[row]
    for segment in range(mixture.paths.shape[1]):
        mixture.paths[to, segment] = mixture.paths[row, segment]
    for at in range(mixture.components[row]["low"], mixture.components[row]["high"]):
        mixture.weights[to, at] = mixture.weights[row, at]
