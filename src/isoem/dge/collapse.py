"""The one pass over the reads, which collapses identical ones into distinct reads with counts.

`formats.tags` parses the files, and `layout` and `index` work on the distinct reads. Base qualities matter only for
the few reads that match more than one reference tag. Which those are is not known yet, so each read's qualities wait in
a temporary file until `weights` asks for them.
"""

import tempfile
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from isoem.errors import IsoemError
from isoem.formats.io.sniff import Kind
from isoem.formats.io.streams import refuse_duplicate_paths, total_size
from isoem.formats.io.text import Text, open_text
from isoem.formats.sequences.tags import Reads, phred_offset, read_tags
from isoem.log import Log
from isoem.runtime.bits import PREFETCH_AHEAD, mix, prefetch
from isoem.runtime.jit import inline, kernel
from isoem.runtime.workers import Workers

_DISTINCT_READ = np.dtype([("bases", "i8"), ("known", "i8"), ("count", "i8")])
_NUMBER_BYTES = 4  # a distinct read's number is an int32
_QUALITIES_IN_MEMORY = 64 << 20  # bytes; a round figure, past which the qualities go to disk
_MANY_DISTINCT = 1000  # reads; a FASTA file with so many and no repeat has probably been collapsed already


class Tags(NamedTuple):
    """The distinct reads of a sample, in order of their bases. See `packed` for the packing."""

    bases: np.ndarray  # int64, the first 32 bases
    known: np.ndarray  # int64, the mask of the bases that are neither N nor past the read's end
    counts: np.ndarray  # int64, the copies of each


class Qualities(NamedTuple):
    """The base qualities of one chunk of reads."""

    tag: np.ndarray  # per read, its row in `Tags`
    characters: np.ndarray  # (reads, cycles), as in the FASTQ file; 0 past a read's end
    phred_offset: int  # the character that stands for a Phred score of 0


class _StoredChunk(NamedTuple):
    """A chunk in the temporary file: the number of each read's distinct read, then all the quality characters."""

    n_reads: int
    n_cycles: int
    phred_offset: int


class TagReads:
    """The reads of one sample. Inside a `with` block, call `read` once and then `qualities`."""

    def __init__(self) -> None:
        self._distinct = np.empty(0, _DISTINCT_READ)  # numbered in order of first appearance
        self._n_distinct = 0
        self._slots = np.zeros(1, np.int32)  # a hash table with open addressing: a number + 1, or 0 if empty
        self._row_of_number = np.empty(0, np.int32)  # where each distinct read is in the sorted `Tags`
        self._store = tempfile.SpooledTemporaryFile(_QUALITIES_IN_MEMORY)  # noqa: SIM115 (closed by __exit__)
        self._stored_chunks: list[_StoredChunk] = []
        self.phred_offsets: list[int | None] = []  # per file; None if it has no qualities

    def __enter__(self) -> "TagReads":
        return self

    def __exit__(self, *_: object) -> None:
        self._store.close()

    def read(
        self, paths: list[str], workers: Workers, log: Log, after_each_chunk: Callable[[], None] = lambda: None
    ) -> Tags:
        """The distinct reads of all the files together."""
        refuse_duplicate_paths(paths)
        with log.progress("Reading", total_size(paths), "B") as show_progress:

            def advance(n_bytes: int) -> None:
                show_progress(n_bytes)
                after_each_chunk()

            for path in paths:
                n_before = self._n_distinct
                with open_text(path) as text:
                    n_reads = self._read_file(text, advance, workers)
                all_distinct = self._n_distinct - n_before == n_reads
                if text.kind is Kind.FASTA and all_distinct and n_reads >= _MANY_DISTINCT:
                    log.warn(f"{text.name}: no tag occurs twice. If they are collapsed, give a table of tag and count.")
        if not self._distinct["count"][: self._n_distinct].any():
            raise IsoemError(f"{text.name}: there are no tags. Check the step that made the file.")
        return self._sorted_tags()

    def qualities(self) -> Iterator[Qualities]:
        """The qualities of the reads that have any, chunk by chunk."""
        self._store.seek(0)
        for chunk in self._stored_chunks:
            numbers = np.frombuffer(self._store.read(_NUMBER_BYTES * chunk.n_reads), np.int32)
            characters = np.frombuffer(self._store.read(chunk.n_reads * chunk.n_cycles), np.uint8)
            yield Qualities(
                tag=self._row_of_number.take(numbers),
                characters=characters.reshape(chunk.n_reads, chunk.n_cycles),
                phred_offset=chunk.phred_offset,
            )

    def _read_file(self, text: Text, advance: Callable[[int], object], workers: Workers) -> int:
        """Collapse one file's reads and store their qualities. Returns the number of its records."""
        n_reads = 0
        bytes_shown = 0
        chunk_shapes = []
        extreme_characters: set[int] = set()
        for reads in read_tags(text._replace(chunks=workers.ahead(text.chunks))):
            numbers = self._collapse(reads)
            n_reads += len(reads.counts)
            if reads.qualities.size:
                self._store.write(numbers.data)
                self._store.write(reads.qualities.data)
                chunk_shapes.append(reads.qualities.shape)
                extreme_characters |= _extreme_characters(reads.qualities)
            advance(text.stream.position - bytes_shown)
            bytes_shown = text.stream.position

        # The offset is judged on the whole file, so its chunks can only be listed now.
        offset = phred_offset(min(extreme_characters), max(extreme_characters)) if extreme_characters else None
        self.phred_offsets.append(offset)
        self._stored_chunks += [_StoredChunk(n_rows, n_cycles, offset or 0) for n_rows, n_cycles in chunk_shapes]
        return n_reads

    def _collapse(self, reads: Reads) -> np.ndarray:
        """Count a chunk of reads. Returns, for each, the number of its distinct read."""
        self._reserve(self._n_distinct + len(reads.bases))
        numbers = np.empty(len(reads.bases), np.int32)
        self._n_distinct = _insert(
            reads.bases, reads.known, reads.counts, self._distinct, self._n_distinct, self._slots, numbers
        )
        return numbers

    def _reserve(self, needed: int) -> None:
        """Make room for `needed` distinct reads in all."""
        if needed <= len(self._distinct):
            return
        old = self._distinct
        self._distinct = np.empty(2 * needed, _DISTINCT_READ)
        self._distinct[: self._n_distinct] = old[: self._n_distinct]
        # A power of two, and never more than two thirds full.
        self._slots = np.zeros(1 << (3 * needed).bit_length(), np.int32)
        _rehash(self._distinct, self._n_distinct, self._slots)

    def _sorted_tags(self) -> Tags:
        """The distinct reads in an order that does not depend on the input's. Frees the hash table."""
        distinct = self._distinct[: self._n_distinct]
        order = np.lexsort((distinct["known"], distinct["bases"]))
        self._row_of_number = np.empty(len(order), np.int32)
        self._row_of_number[order] = np.arange(len(order))
        self._distinct = np.empty(0, _DISTINCT_READ)
        self._slots = np.zeros(1, np.int32)
        return Tags(bases=distinct["bases"][order], known=distinct["known"][order], counts=distinct["count"][order])


def _extreme_characters(qualities: np.ndarray) -> set[int]:
    """The lowest and the highest quality character, apart from the zeros that pad short reads."""
    highest = int(qualities.max())
    if highest == 0:
        return set()
    lowest = int((qualities - np.uint8(1)).min()) + 1  # the padding wraps round to 255
    return {lowest, highest}


@inline
def _home_slot(bases: int, known: int, slots: np.ndarray) -> int:
    """The slot of the hash table at which the search for a read starts."""
    return mix(bases, known * 31) & (len(slots) - 1)


@inline
def _next_slot(slot: int, slots: np.ndarray) -> int:
    return (slot + 1) & (len(slots) - 1)


@kernel
def _insert(
    bases: np.ndarray,
    known: np.ndarray,
    counts: np.ndarray,
    distinct: np.ndarray,
    n_distinct: int,
    slots: np.ndarray,
    numbers: np.ndarray,
) -> int:
    """Add reads to `distinct`, and fill `numbers` with the place of each there. Returns the new `n_distinct`."""
    last_read = len(bases) - 1
    for read in range(len(bases)):
        # For speed, fetch the slot of a read far ahead, and the entry of a nearer one whose slot has arrived.
        far = min(read + 2 * PREFETCH_AHEAD, last_read)
        near = min(read + PREFETCH_AHEAD, last_read)
        prefetch(slots, _home_slot(bases[far], known[far], slots))
        prefetch(distinct, slots[_home_slot(bases[near], known[near], slots)] - 1)

        slot = _home_slot(bases[read], known[read], slots)
        while slots[slot]:
            entry = distinct[slots[slot] - 1]
            if entry["bases"] == bases[read] and entry["known"] == known[read]:
                break
            slot = _next_slot(slot, slots)
        if not slots[slot]:
            distinct[n_distinct]["bases"] = bases[read]
            distinct[n_distinct]["known"] = known[read]
            distinct[n_distinct]["count"] = 0
            n_distinct += 1
            slots[slot] = n_distinct
        numbers[read] = slots[slot] - 1
        distinct[numbers[read]]["count"] += counts[read]
    return n_distinct


@kernel
def _rehash(distinct: np.ndarray, n_distinct: int, slots: np.ndarray) -> None:
    """Enter the first `n_distinct` reads into an empty hash table."""
    for number in range(n_distinct):
        slot = _home_slot(distinct[number]["bases"], distinct[number]["known"], slots)
        while slots[slot]:
            slot = _next_slot(slot, slots)
        slots[slot] = number + 1
