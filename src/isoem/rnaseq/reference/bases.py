"""The targets' sequences from 5' to 3', two bits a base, with running counts of G and C. The bias models read them.

A pre-mRNA is too long to hold, since pre-mRNAs cover half a genome. A few stretches of it stand in for it.
"""

from typing import NamedTuple

import numpy as np

from isoem.arrays import as_bytes, bounds_of, take_rows
from isoem.bits import LOW_BITS, count_ones, find_byte, load_i64, mix, shift_down, wide
from isoem.formats.annotation import Isoforms
from isoem.formats.sequences import NO_BASE, Bases, Sequences, spliced
from isoem.formats.transcriptome import chunks_of_sequences
from isoem.jit import inline, kernel
from isoem.workers import Workers

# The context of a fragment's end: the bases around it that priming and ligation may prefer.
CONTEXT_OUTSIDE = 3  # bases outside the fragment
CONTEXT_INSIDE = 10  # bases inside it, which cover a hexamer primer and a few more
_CONTEXT_MASK = (1 << 2 * (CONTEXT_OUTSIDE + CONTEXT_INSIDE)) - 1
_PER_WORD = 32  # bases in 64 bits
_PADDING = 16  # bases of A before each sequence and at least as many after it, so that a context never leaves it
_GC_MASK = 0xFFFF  # counts of G and C are kept in 16 bits, which hold their difference over any fragment
_N_STRETCHES = 8  # that stand in for a pre-mRNA
_STRETCH = 400  # bases in each, which is room for a usual fragment


class PackedBases(NamedTuple):
    """All targets' bases in one array. Base i of target t has the number first[t] + i."""

    packed: np.ndarray  # bytes, with the first base in the lowest bits
    gc_before: np.ndarray  # per word of 32 bases: the G and C between its target's start and the word; see _GC_MASK
    first: np.ndarray  # per target
    lengths: np.ndarray  # per target, as stored: with the poly(A) tail, or only the stretches of a pre-mRNA


NO_PACKED_BASES = PackedBases(as_bytes(b""), np.zeros(0, np.uint16), np.zeros(0, np.int64), np.zeros(0, np.int64))


class BaseSource:
    """Where the targets' bases are in a FASTA file. They take much memory, and so are packed only when asked for."""

    def __init__(self, fasta: Sequences, bases: Bases, places: Isoforms, table: np.ndarray) -> None:
        """`places` says where the exons of each target in `table` are in `bases`."""
        self._fasta = fasta
        self._bases = bases
        self._places = places
        self._table = table
        self._packed: PackedBases | None = None

    def of_all(self, workers: Workers) -> PackedBases:
        """The bases of all targets. They are kept for the run's other samples, until `let_go` is called."""
        self._packed = self._packed or pack_bases(self._fasta, self._bases, self._places, self._table, workers)
        return self._packed

    def of_some(self, targets: np.ndarray) -> PackedBases:
        """The bases of a few targets, numbered in the given order."""
        return pack_bases(self._fasta, self._bases, self._places.take(targets), self._table[targets], None)

    def let_go(self) -> None:
        self._packed = None


def pack_bases(
    fasta: Sequences, bases: Bases, places: Isoforms, table: np.ndarray, workers: Workers | None
) -> PackedBases:
    """The sequences of the targets in `table`. Without `workers`, it runs on the caller's thread."""
    places = _cut_to_stretches(places, table["is_pre_mrna"] > 0)
    lengths = places.lengths + np.where(table["is_pre_mrna"], 0, table["extent"] - table["length"])
    word_bounds = bounds_of((lengths + 2 * _PADDING) // _PER_WORD + 1)
    words = np.zeros(word_bounds[-1] + 1, np.int64)
    gc_before = np.zeros(word_bounds[-1], np.uint16)

    def pack(chunk: np.ndarray) -> None:
        codes = np.zeros(lengths[chunk].max(initial=0) + 3 * _PER_WORD, np.uint8)
        _pack(bases, places, chunk, word_bounds, codes, words, gc_before)
        fasta.release()

    if workers:
        workers.each(pack, chunks_of_sequences(lengths))
    else:
        pack(np.arange(len(lengths)))
    return PackedBases(as_bytes(words.data), gc_before, word_bounds[:-1] * _PER_WORD + _PADDING, lengths)


def _cut_to_stretches(places: Isoforms, is_pre_mrna: np.ndarray) -> Isoforms:
    """The same chains, but that each long pre-mRNA has evenly spaced stretches for exons."""
    is_cut = is_pre_mrna & (places.lengths > _N_STRETCHES * _STRETCH)
    start = places.starts[is_cut, None]
    room = places.ends[is_cut, None] - start - _STRETCH
    stretch_starts = (start + room * (np.arange(_N_STRETCHES) + 0.5) / _N_STRETCHES).astype(np.int32).ravel()
    # Append the chains of stretches to the old chains, and pick the right one for each target.
    stretch_bounds = places.exon_bounds[-1] + _N_STRETCHES * np.arange(1, len(start) + 1)
    chain = np.where(is_cut, len(is_cut) + np.cumsum(is_cut) - 1, np.arange(len(is_cut)))
    bounds, exons = take_rows(np.r_[places.exon_bounds, stretch_bounds], chain)
    return places._replace(
        exon_bounds=bounds,
        exon_start=np.r_[places.exon_start, stretch_starts][exons],
        exon_end=np.r_[places.exon_end, stretch_starts + _STRETCH][exons],
    )


@kernel
def _pack(
    bases: Bases,
    places: Isoforms,
    chunk: np.ndarray,
    word_bounds: np.ndarray,
    codes: np.ndarray,
    words: np.ndarray,
    gc_before: np.ndarray,
) -> None:
    """Fill `words` and `gc_before` for the chunk's targets. `codes` is scratch room for one of them, a byte a base."""
    for target in chunk:
        length = _PADDING + spliced(bases, places, target, codes[_PADDING:])
        codes[length : (word_bounds[target + 1] - word_bounds[target]) * _PER_WORD] = 0
        at = find_byte(codes, NO_BASE, 0, length)
        while at < length:  # unknown bases become arbitrary ones, which have an average bias
            codes[at] = mix(0, at) & 3
            at = find_byte(codes, NO_BASE, at, length)
        at = 0
        n_gc = 0
        for number in range(word_bounds[target], word_bounds[target + 1]):
            word = 0
            for place in range(0, _PER_WORD, 8):
                word |= _eight_bases(load_i64(codes, at + place)) << 2 * place
            words[number] = word
            gc_before[number] = n_gc & _GC_MASK
            at += _PER_WORD
            n_gc += count_ones(_gc_bits(word))


@inline
def _eight_bases(codes: int) -> int:
    """The low two bits of each of eight bytes, side by side: first in pairs, then in fours, then all."""
    codes = (codes | codes >> 6) & 0x000F000F000F000F
    codes = (codes | codes >> 12) & 0x000000FF000000FF
    return (codes | codes >> 24) & 0xFFFF


@inline
def _gc_bits(word: int) -> int:
    """One set bit for each C (01) or G (10): the bases whose two bits differ."""
    return (word ^ shift_down(word, 1)) & LOW_BITS


@inline
def _context_from(bases: PackedBases, number: int) -> int:
    return load_i64(bases.packed, number >> 2) >> 2 * (number & 3) & _CONTEXT_MASK


@inline
def start_context(bases: PackedBases, number: int) -> int:
    """The bases around a fragment that starts at this base, two bits each, in the transcript's direction."""
    return _context_from(bases, number - CONTEXT_OUTSIDE)


@inline
def end_context(bases: PackedBases, number: int) -> int:
    """The bases around a fragment that ends before this base, two bits each, in the transcript's direction."""
    return _context_from(bases, number - CONTEXT_INSIDE)


@inline
def _gc_upto(bases: PackedBases, number: int) -> int:
    """The G and C in this base's target before it."""
    word = load_i64(bases.packed, number // _PER_WORD * 8)
    earlier_in_word = (1 << 2 * (number % _PER_WORD)) - 1
    return wide(bases.gc_before[number // _PER_WORD]) + count_ones(_gc_bits(word) & earlier_in_word)


@inline
def gc_between(bases: PackedBases, start: int, end: int) -> int:
    """The G and C between two base numbers of one target."""
    return _gc_upto(bases, end) - _gc_upto(bases, start) & _GC_MASK


@inline
def gc_percent(bases: PackedBases, start: int, end: int) -> int:
    """The share of G and C between two base numbers of one target, as a whole percent."""
    return int(100 * gc_between(bases, start, end) / (end - start) + 0.5)
