"""The bias of a fragment: a product of factors, each a curve over one of its features.

Position: its distance from the 5' end, its distance from the 3' end, and its relative place. End sequence: overlapping
triplets around each end. GC: its share of G and C. Pre-mRNAs have a curve of relative place of their own.
"""

from typing import NamedTuple

import numpy as np

from isoem.jit import inline
from isoem.rnaseq.reference.bases import PackedBases, end_context, gc_percent, start_context

# The curves' names, which curves.tsv shows.
FROM_START = "from_5_prime"
FROM_END = "from_3_prime"
RELATIVE = "relative"
IN_PRE_MRNA = "unspliced"
GC = "gc"
N_TRIPLETS = 6  # at each end; they begin at every second base, and so cover its context of 13
TRIPLETS = [[f"{end}_{i}" for i in range(N_TRIPLETS)] for end in ("start", "end")]

FURTHEST = 1 << 14  # bases; few transcripts are longer, so the curves of distance are level beyond
GC_BIN = 4  # percent
N_TRIPLET_VALUES = 64
_TRIPLET_STEP_BITS = 4  # from one triplet to the next: two bases
_TRIPLETS_PER_HALF = 3  # a context is looked up in two halves, so that its table stays in the cache
_HALF_CONTEXT = 4**7  # the values of the 7 bases of a half
_SECOND_HALF_SHIFT = _TRIPLETS_PER_HALF * _TRIPLET_STEP_BITS
_N_PLACES = 256  # steps from 5' to 3' in the table of relative place
_BINS_PER_DOUBLING = 3  # of distance
_FIRST_DOUBLING = 25  # bases

Curves = dict[str, np.ndarray]  # by name, the log factor of each bin; a curve that is missing is level


class Bias(NamedTuple):
    """The curves as tables of factors, for kernels."""

    from_start: np.ndarray  # by distance in bases, as is the next
    from_end: np.ndarray
    relative: np.ndarray  # (2, _N_PLACES): for isoforms and for pre-mRNAs
    contexts: np.ndarray  # by end of the fragment, half of the context, and that half's bases
    gc: np.ndarray  # by whole percent
    has_position: bool
    has_relative: bool
    has_ends: bool
    has_gc: bool


def distance_scale(distance: np.ndarray) -> np.ndarray:
    """Distances on a scale whose whole numbers are the edges of bins: narrow near the end, and wide far from it."""
    return _BINS_PER_DOUBLING * np.log2(1 + np.minimum(distance, FURTHEST) / _FIRST_DOUBLING)


def triplet_of(context: np.ndarray, number: int) -> np.ndarray:
    """The value of one of the triplets in each context."""
    return context >> _TRIPLET_STEP_BITS * number & N_TRIPLET_VALUES - 1


def bias_of(curves: Curves) -> Bias:
    """The tables for these curves. Smooth curves are interpolated between the middles of their bins."""

    def table(name: str, scale: np.ndarray) -> np.ndarray:
        values = curves.get(name, np.zeros(1))
        return np.exp(np.interp(scale, np.arange(len(values)) + 0.5, values)).astype(np.float32)

    distances = distance_scale(np.arange(FURTHEST + 1))
    places = (np.arange(_N_PLACES) + 0.5) / _N_PLACES
    relative = np.array([table(name, places * len(curves.get(name, ()))) for name in (RELATIVE, IN_PRE_MRNA)])
    relative[1] /= relative[1].mean()  # so that the curve leaves a pre-mRNA's effective length as it is
    log_contexts = np.zeros((2, 2, _HALF_CONTEXT), np.float32)
    for end, names in enumerate(TRIPLETS):
        for number, name in enumerate(names):
            if name in curves:
                half, within_half = divmod(number, _TRIPLETS_PER_HALF)
                log_contexts[end, half] += curves[name][triplet_of(np.arange(_HALF_CONTEXT), within_half)]
    return Bias(
        from_start=table(FROM_START, distances),
        from_end=table(FROM_END, distances),
        relative=relative,
        contexts=np.exp(log_contexts),
        gc=table(GC, (np.arange(101) + 0.5) / GC_BIN),
        has_position=any(name in curves for name in (FROM_START, FROM_END, RELATIVE, IN_PRE_MRNA)),
        has_relative=RELATIVE in curves,
        has_ends=bool(log_contexts.any()),
        has_gc=GC in curves,
    )


@inline
def at_distance(table: np.ndarray, distance: int) -> float:
    return table[np.uint64(min(distance, FURTHEST))]


@inline
def at_place(bias: Bias, is_pre_mrna: int, middle: float, extent: int) -> float:
    """The factor of relative place, for a fragment whose middle is this many bases from the 5' end."""
    return bias.relative[is_pre_mrna, min(int(middle * _N_PLACES / extent), _N_PLACES - 1)]


@inline
def context_factor(bias: Bias, end: int, context: int) -> float:
    """The factor of the bases around a fragment's 5' end (0) or 3' end (1)."""
    first_half = bias.contexts[end, 0, np.uint64(context & _HALF_CONTEXT - 1)]
    return first_half * bias.contexts[end, 1, np.uint64(context >> _SECOND_HALF_SHIFT)]


@inline
def position_factor(bias: Bias, target: np.void, start: int, end: int) -> float:
    """The product of the position curves, for a fragment from `start` to `end` of a target."""
    if target["is_pre_mrna"]:
        return at_place(bias, 1, (start + end) / 2, target["extent"])
    factor = at_place(bias, 0, (start + end) / 2, target["extent"]) if bias.has_relative else 1.0
    return factor * at_distance(bias.from_start, start) * at_distance(bias.from_end, target["extent"] - end)


@inline
def sequence_factor(bias: Bias, bases: PackedBases, isoform: int, start: int, end: int) -> float:
    """The product of the end-sequence and GC curves, for a fragment from `start` to `end` of an isoform."""
    factor = 1.0
    if bias.has_ends:
        factor = context_factor(bias, 0, start_context(bases, bases.first[isoform] + start))
        factor *= context_factor(bias, 1, end_context(bases, bases.first[isoform] + end))
    if bias.has_gc:
        factor *= bias.gc[gc_percent(bases, bases.first[isoform] + start, bases.first[isoform] + end)]
    return factor
