"""The targets' sequences from 5' to 3', two bits a base, with running counts of G and C.

A span is too long to hold, since spans cover half a genome. A few stretches of it stand in for it.
"""

from typing import NamedTuple

import numpy as np

from isoem.arrays import as_bytes, bounds_of, take_rows
from isoem.bits import LOW_BITS, count_ones, load_i64, mix, shift_down
from isoem.formats.annotation import Isoforms
from isoem.formats.sequences import NO_BASE, Bases, Sequences, spliced
from isoem.formats.transcriptome import chunks_of_sequences
from isoem.jit import inline, kernel
from isoem.workers import Workers

OUTSIDE, INSIDE = 3, 10  # the bases of an end's context that lie outside and inside the fragment
_PER_WORD = 32
_PAD = 16  # bases of A before each sequence, and at least as many after it
_N_STRETCHES, _STRETCH = 8, 400


class TargetBases(NamedTuple):
    packed: np.ndarray  # bytes, with the first base lowest
    gc_before: np.ndarray  # per word of 32 bases, from its target's start
    first: np.ndarray  # per target, the number of its first base
    lengths: np.ndarray  # as stored, with the poly(A) tail


NO_TARGET_BASES = TargetBases(as_bytes(b""), np.zeros(0, np.int32), np.zeros(0, np.int64), np.zeros(0, np.int64))


def target_bases(
    source: Sequences, bases: Bases, isoforms: Isoforms, table: np.ndarray, workers: Workers
) -> TargetBases:
    """`isoforms` says where each target is in `bases`, and `table` is that of the targets."""
    isoforms = _with_stretches(isoforms, table["is_span"] > 0)
    lengths = isoforms.lengths + np.where(table["is_span"], 0, table["extent"] - table["length"])
    word_bounds = bounds_of((lengths + 2 * _PAD) // _PER_WORD + 1)
    words, gc_before = np.zeros(word_bounds[-1] + 1, np.int64), np.zeros(word_bounds[-1], np.int32)

    def pack(lot: np.ndarray) -> None:
        codes = np.zeros(lengths[lot].max(initial=0) + 3 * _PER_WORD, np.uint8)
        _pack(bases, isoforms, lot, word_bounds, codes, words, gc_before)
        source.release()

    workers.each(pack, chunks_of_sequences(lengths))
    return TargetBases(as_bytes(words.data), gc_before, word_bounds[:-1] * _PER_WORD + _PAD, lengths)


def _with_stretches(isoforms: Isoforms, is_span: np.ndarray) -> Isoforms:
    cut = is_span & (isoforms.lengths > _N_STRETCHES * _STRETCH)
    start, end = isoforms.starts[cut, None], isoforms.ends[cut, None]
    starts = (
        (start + (end - start - _STRETCH) * (np.arange(_N_STRETCHES) + 0.5) / _N_STRETCHES).astype(np.int32).ravel()
    )
    stretch_bounds = isoforms.exon_bounds[-1] + _N_STRETCHES * np.arange(1, len(start) + 1)
    rows = np.where(cut, len(cut) + np.cumsum(cut) - 1, np.arange(len(cut)))
    bounds, exons = take_rows(np.r_[isoforms.exon_bounds, stretch_bounds], rows)
    exon_start, exon_end = np.r_[isoforms.exon_start, starts], np.r_[isoforms.exon_end, starts + _STRETCH]
    return isoforms._replace(exon_bounds=bounds, exon_start=exon_start[exons], exon_end=exon_end[exons])


@kernel
def _pack(
    bases: Bases,
    isoforms: Isoforms,
    lot: np.ndarray,
    word_bounds: np.ndarray,
    codes: np.ndarray,
    words: np.ndarray,
    gc_before: np.ndarray,
) -> None:
    for target in lot:
        length = _PAD + spliced(bases, isoforms, target, codes[_PAD:])
        for at in range(length, (word_bounds[target + 1] - word_bounds[target]) * _PER_WORD):
            codes[at] = 0
        at = n_gc = 0
        for number in range(word_bounds[target], word_bounds[target + 1]):
            word = 0
            for place in range(_PER_WORD):
                code = codes[np.uint64(at + place)]
                # Unknown bases become arbitrary ones, which have an average bias.
                word |= (mix(0, at + place) & 3 if code == NO_BASE else code) << 2 * place
            words[number], gc_before[number] = word, n_gc
            at, n_gc = at + _PER_WORD, n_gc + count_ones(_gc_bits(word))


@inline
def _gc_bits(word: int) -> int:
    return (word ^ shift_down(word, 1)) & LOW_BITS


@inline
def _window(bases: TargetBases, number: int) -> int:
    return load_i64(bases.packed, number >> 2) >> 2 * (number & 3) & (1 << 2 * (OUTSIDE + INSIDE)) - 1


@inline
def start_context(bases: TargetBases, number: int) -> int:
    """The bases around a fragment that starts at this base, in the transcript's direction."""
    return _window(bases, number - OUTSIDE)


@inline
def end_context(bases: TargetBases, number: int) -> int:
    """The same for a fragment that ends before this base."""
    return _window(bases, number - INSIDE)


@inline
def gc_upto(bases: TargetBases, number: int) -> int:
    word = load_i64(bases.packed, number // _PER_WORD * 8)
    return bases.gc_before[number // _PER_WORD] + count_ones(_gc_bits(word) & (1 << 2 * (number % _PER_WORD)) - 1)


@inline
def gc_percent(bases: TargetBases, start: int, end: int) -> int:
    return int(100 * (gc_upto(bases, end) - gc_upto(bases, start)) / (end - start) + 0.5)
