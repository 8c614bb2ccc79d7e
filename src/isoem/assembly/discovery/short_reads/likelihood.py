"""The likelihood of a locus's read classes under some chains of junctions.

It is that of docs/method.md in a form that takes microseconds, since hundreds of candidates are tried in a locus:

    sum over classes c of     y(c) log(background(c) + sum over components i of rate(i) weight(i, c))
    - sum over segments s of  (Y(s) + k(s)) log(k(s) + nascent(s) + sum over i of rate(i) places(i, s))
    - sum over i of           sparsity log(1 + rate(i) / small rate)

Y(s) counts the fragments that begin in a segment. Each segment's local factor, a gamma variable of shape k(s), is
integrated out. The factors at the fragments' other ends are allowed for by counting deep segments for less. The
background is nascent RNA and a little noise. An isoform's ends are soft: some molecules reach a little past them.
"""

from typing import NamedTuple

import numpy as np

from isoem.assembly.discovery.odds import LEFT, NOISE_SHARE, RIGHT
from isoem.assembly.discovery.short_reads.loci import Locus
from isoem.assembly.graph import weight_on_path
from isoem.formats.annotation.transcripts import MINUS
from isoem.rnaseq.evidence.junctions import UNIT
from isoem.rnaseq.model.ends.change_points import Noise, clumping
from isoem.runtime.jit import allocating_subroutine, inline, subroutine

DECAY_STEP = 50  # bases, between the values of `Library.decay`
_REACH = 400  # bases past an end, to which molecules may run on
_HALF_REACH = 200  # bases, that half of those which run on get to
_PAST_KNOWN_END = 0.1  # of the molecules, that run past an annotated end
_USUAL_LAST_EXON = 500  # bases, for the distance to a 3' end that is not known
_CLUMPING_OF_INTRONS = 130.0  # bases: the level of 200 bases varies by four fifths
SPARSITY = 0.5  # nats
SMALL_SHARE = 0.02  # of the highest rate in the locus
_SHORTEST_FOR_DEPTH = 50  # bases, that are added to a segment before its fragments are divided by its size


class Library(NamedTuple):
    """What the likelihood needs of the samples' libraries."""

    length_weights: np.ndarray  # by fragment length, its probability over that of the commonest; the last is 0
    spans: np.ndarray  # evenly spaced quantiles of the bases from a fragment's first read base to its last
    mean_span: int
    decay: np.ndarray  # the relative rate of fragments, by distance from the 3' end
    roughness: Noise


class Model(NamedTuple):
    """One locus's data, and room for its components."""

    observed: np.ndarray  # per class, as is the next
    background: np.ndarray
    first_class: np.ndarray  # per segment and one more, the first class that begins at or after it
    trust: np.ndarray  # per segment, as are the next three: what each of its fragments counts for
    totals: np.ndarray
    shapes: np.ndarray
    nascent: np.ndarray  # the fragments of nascent RNA that are expected to begin in it
    small_rate: float
    weights: np.ndarray  # (rows, classes)
    places: np.ndarray  # (rows, segments)
    class_range: np.ndarray  # (rows, 2), outside which its weights are 0


@allocating_subroutine
def new_model(locus: Locus, library: Library, n_rows: int) -> Model:
    classes = locus.read_classes
    n_segments = len(locus.start)
    totals = np.zeros(n_segments)
    first_class = np.zeros(n_segments + 1, np.int64)
    for read_class in classes:
        totals[read_class["left_first"]] += read_class["weight"] / UNIT
        first_class[read_class["left_first"] + 1] += 1
    trust = np.empty(n_segments)
    shapes = np.empty(n_segments)
    nascent = np.empty(n_segments)
    observed = np.empty(len(classes), np.float32)
    background = np.empty(len(classes), np.float32)
    highest = 1e-9
    for segment in range(n_segments):
        size = locus.end[segment] - locus.start[segment]
        density = (totals[segment] + 1) / (size + _SHORTEST_FOR_DEPTH)
        highest = max(highest, density * (totals[segment] > 0))
        trust[segment] = locus.is_used[segment] / (1 + clumping(library.roughness) * density)
        shapes[segment] = size / (clumping(library.roughness) if locus.is_exonic[segment] else _CLUMPING_OF_INTRONS)
        totals[segment] *= trust[segment]
        nascent[segment] = trust[segment] * size * locus.nascent[segment]
        first_class[segment + 1] += first_class[segment]
        for at in range(first_class[segment], first_class[segment + 1]):
            observed[at] = trust[segment] * classes[at]["weight"] / UNIT
            background[at] = NOISE_SHARE * density + locus.background[at]
    weights = np.zeros((n_rows, len(classes)), np.float32)
    places = np.zeros((n_rows, n_segments))
    class_range = np.zeros((n_rows, 2), np.int64)
    return Model(
        observed,
        background,
        first_class,
        trust,
        totals,
        shapes,
        nascent,
        SMALL_SHARE * highest,
        weights,
        places,
        class_range,
    )


@inline
def _reaching(past: float, is_known: bool) -> float:
    """The share of an isoform's molecules that reach so many bases past its end."""
    if past <= 0:
        return 1.0
    return (past < _REACH) * (_PAST_KNOWN_END if is_known else 1.0) / (1 + past / _HALF_REACH)


class Path(NamedTuple):
    """A chain laid over the segments. All are per segment."""

    hashes_before: np.ndarray  # the sum of the path's hashes before the segment; and one more, as has the next
    bases_before: np.ndarray
    from_left: np.ndarray  # the share of its molecules that reach the segment, with the decay there
    to_right: np.ndarray
    from_3_prime: np.ndarray  # bases


@allocating_subroutine
def new_path(n_segments: int) -> Path:
    before = np.zeros((2, n_segments + 1), np.int64)
    return Path(before[0], before[1], np.zeros(n_segments), np.zeros(n_segments), np.zeros(n_segments, np.int64))


@subroutine
def weigh_chain(
    model: Model, row: int, chain: np.ndarray, ends: np.ndarray, strand: int, locus: Locus, library: Library, path: Path
) -> None:
    """Make a chain the component in this row. An end that is not known is given as its outermost splice site."""
    n_segments = len(locus.start)
    is_left_known = is_right_known = True
    for segment in range(n_segments):
        is_reached = locus.end[segment] + _REACH > ends[LEFT] and locus.start[segment] - _REACH < ends[RIGHT]
        path.from_left[segment] = is_reached
    for junction in range(len(chain)):
        if chain[junction]:
            is_left_known &= locus.end[locus.tail[junction]] != ends[LEFT]
            is_right_known &= locus.start[locus.head[junction]] != ends[RIGHT]
            for segment in range(locus.tail[junction] + 1, locus.head[junction]):
                path.from_left[segment] = 0

    first = n_segments
    last = 0
    for segment in range(n_segments):
        is_held = path.from_left[segment] > 0
        path.hashes_before[segment + 1] = path.hashes_before[segment] + is_held * locus.hashes[segment]
        size = locus.end[segment] - locus.start[segment]
        path.bases_before[segment + 1] = path.bases_before[segment] + is_held * size
        if is_held:
            first = min(first, segment)
            last = segment
    first = min(first, last)
    left_end = ends[LEFT] - locus.start[first]  # along the path, as is the next
    right_end = path.bases_before[last + 1] + ends[RIGHT] - locus.end[last]

    for segment in range(n_segments):
        model.places[row, segment] = 0
        if not path.from_left[segment]:
            path.to_right[segment] = 0
            continue
        start = path.bases_before[segment]
        size = path.bases_before[segment + 1] - start
        middle = start + size // 2
        if strand == MINUS:
            distance = middle - left_end + _USUAL_LAST_EXON * (not is_left_known)
        else:
            distance = right_end - middle - library.mean_span + _USUAL_LAST_EXON * (not is_right_known)
        path.from_3_prime[segment] = max(distance, 0) // DECAY_STEP
        decay = library.decay[min(path.from_3_prime[segment], len(library.decay) - 1)]
        near = min(size, _HALF_REACH) / 2
        path.from_left[segment] = decay * _reaching(left_end - (start + size - near), is_left_known)
        path.to_right[segment] = _reaching(start + near - right_end, is_right_known)
    _count_places(model, row, first, last, library, path)
    _weigh_classes(model, row, first, last, locus, library, path)


@subroutine
def _count_places(model: Model, row: int, first: int, last: int, library: Library, path: Path) -> None:
    """In each segment, the bases at which a fragment can begin, by the share of molecules that hold both its ends."""
    for span in library.spans:
        other = first  # the segment in which such a fragment ends
        for segment in range(first, last + 1):
            start = path.bases_before[segment] + span
            end = path.bases_before[segment + 1] + span
            places = 0.0
            while start < end and other <= last:
                stop = min(end, path.bases_before[other + 1])
                if stop > start:
                    places += (stop - start) * path.to_right[other]
                    start = stop
                other += start < end
            model.places[row, segment] += model.trust[segment] * path.from_left[segment] * places / len(library.spans)


@subroutine
def _weigh_classes(model: Model, row: int, first: int, last: int, locus: Locus, library: Library, path: Path) -> None:
    for at in range(model.class_range[row, 0], model.class_range[row, 1]):
        model.weights[row, at] = 0
    model.class_range[row, 0] = model.first_class[first]
    model.class_range[row, 1] = model.first_class[last + 1]
    for at in range(model.class_range[row, 0], model.class_range[row, 1]):
        own = locus.read_classes[at]
        weight = weight_on_path(own, path.hashes_before, path.bases_before, library.length_weights)
        if weight:
            reaches = path.from_left[own["left_first"]] * path.to_right[max(own["left_last"], own["right_last"])]
            model.weights[row, at] = reaches * weight


class Work(NamedTuple):
    """What `expect` leaves for the next step."""

    expected: np.ndarray  # per class, as is the next
    ratios: np.ndarray  # observed over expected
    starts: np.ndarray  # per segment, as is the next: the fragments that are expected to begin in it
    factors: np.ndarray


@allocating_subroutine
def new_work(model: Model) -> Work:
    per_class = np.zeros((2, len(model.observed)), np.float32)
    return Work(per_class[0], per_class[1], np.zeros(len(model.totals)), np.zeros(len(model.totals)))


@subroutine
def expect(model: Model, rates: np.ndarray, work: Work) -> None:
    """Fill in the work for these rates."""
    expected = work.expected
    for at in range(len(expected)):
        expected[at] = model.background[at]
    for segment in range(len(work.starts)):
        work.starts[segment] = model.nascent[segment]
    for row in range(len(rates)):
        if rates[row]:
            rate = np.float32(rates[row])
            for at in range(np.uint64(model.class_range[row, 0]), np.uint64(model.class_range[row, 1])):
                expected[at] += rate * model.weights[row, at]
            for segment in range(len(work.starts)):
                work.starts[segment] += rates[row] * model.places[row, segment]
    for at in range(len(expected)):
        work.ratios[at] = model.observed[at] / expected[at]
    for segment in range(len(work.starts)):
        shape = model.shapes[segment]
        work.factors[segment] = (model.totals[segment] + shape) / (work.starts[segment] + shape)


@subroutine
def log_likelihood(model: Model, rates: np.ndarray, work: Work) -> float:
    """Up to a constant. The work is filled in too."""
    expect(model, rates, work)
    total = 0.0
    for at in range(len(work.expected)):
        total += model.observed[at] * np.log(work.expected[at])
    for segment in range(len(work.starts)):
        if work.starts[segment]:
            shape = model.shapes[segment]
            total -= (model.totals[segment] + shape) * np.log1p(work.starts[segment] / shape)
    for row in range(len(rates)):
        if rates[row]:
            total -= SPARSITY * np.log1p(rates[row] / model.small_rate)
    return total
