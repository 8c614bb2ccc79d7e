"""Simulated reads as BAM records, each where it truly came from on the genome (SAM specification, section 4.2).

`steps` passes in a chunk of fragments, and compresses and writes the result. The reads come from `sequencer`. A writer
that is given an offset `at` in `out` returns the offset at which it stopped.
"""

import numpy as np

from isoem.formats.alignments import bam_fields as bam
from isoem.formats.alignments.bam_writing import store
from isoem.formats.annotation.transcripts import MINUS, UNKNOWN_STRAND
from isoem.formats.sequences.fasta import NO_BASE, UNKNOWN_BASE
from isoem.runtime.jit import inline, kernel
from isoem.simulation.fastq_records import write_decimal, write_read_name
from isoem.simulation.sequencer import (
    LETTERS,
    ErrorProfile,
    FragmentChunk,
    Molecules,
    Read,
    ReadBuffers,
    read_buffers,
    sequence_read,
)

_SHORTEST_ALIGNED = 20  # bases; a longer read with fewer outside the poly(A) tail is unmapped
_UNIQUE_MAPQ = 60  # what BWA and HISAT2 give a read with one clear place
_MOST_BYTES_PER_BASE = 12  # of a record: a base can bring two CIGAR operations, and takes room in SEQ, QUAL and MD
_RECORD_OVERHEAD = 100  # bytes, enough for the fixed fields, the name and the rest of the tags

_MAPQ_OFFSET = 13  # bytes from the start of a record
_BIN_OFFSET = 14  # bytes from the start of a record
_SIZE_BYTES = 4  # of the size that a record begins with, and that does not count itself
_OPERATION_BYTES = 4  # of a CIGAR operation
_OPERATION_CODE_BITS = 4  # its low bits say what it is, and the rest how long
_PROPER_PAIR = 0x2  # the flag bit
_NOWHERE = -1  # the reference and the position of a read that has none
_FOUR_BIT_CODES = np.array([1, 2, 4, 8, UNKNOWN_BASE], np.uint8)  # of A, C, G, T and N

# Each tag's two letters and its type, as the three bytes that `store` writes.
_MD_TAG = int.from_bytes(b"MDZ", "little")  # the mismatches, as text
_NM_TAG = int.from_bytes(b"NMS", "little")  # their number, as a uint16
_XS_TAG = int.from_bytes(b"XSA", "little")  # the transcript's strand, as one character

# The bins of a BAM index (section 5.3): level 0 is one bin of 2^29 bases, and each level splits a bin into 2^3.
_TOP_BIN_BITS = 29
_BITS_PER_LEVEL = 3
_DEEPEST_LEVEL = 5


def bam_bytes(molecules: Molecules, chunk: FragmentChunk, profile: ErrorProfile, paired: bool) -> bytes:
    """The uncompressed records of a chunk's reads, with mates next to each other."""
    read_length = len(profile.qualities)
    most_records = 2 * len(chunk.molecule)
    out = np.empty(most_records * (_MOST_BYTES_PER_BASE * read_length + _RECORD_OVERHEAD), np.uint8)
    n_bytes = _write_records(molecules, chunk, profile, paired, read_buffers(read_length), out)
    return out[:n_bytes].tobytes()


@kernel
def _write_records(
    molecules: Molecules,
    chunk: FragmentChunk,
    profile: ErrorProfile,
    paired: bool,
    buffers: ReadBuffers,
    out: np.ndarray,
) -> int:
    """Write the records to `out`, and return the number of bytes."""
    at = 0
    for fragment in range(len(chunk.molecule)):
        chromosome = molecules.isoforms.chromosome[chunk.molecule[fragment]]
        strand = molecules.isoforms.strand[chunk.molecule[fragment]]
        first = sequence_read(molecules, chunk, profile, fragment, 0, buffers)
        second = sequence_read(molecules, chunk, profile, fragment, 1, buffers) if paired else first
        for mate in range(2 if paired else 1):
            read = second if mate else first
            other = first if mate else second
            record = at
            _set_fixed_fields(chromosome, read, other, mate, paired, buffers, out, record)

            name_start = record + bam.NAME
            at = write_read_name(out, name_start, chunk.first_number + fragment)
            at = store(out, at, 0, 1)  # the NUL that ends the name
            store(out, record + bam.NAME_SIZE, at - name_start, 1)

            cigar_start = at
            if _is_mapped(read):
                at = _write_cigar(read, buffers.block_starts[mate], buffers.block_ends[mate], out, at)
            store(out, record + bam.N_CIGAR, (at - cigar_start) // _OPERATION_BYTES, 2)

            at = _write_bases(read, buffers.called_bases[mate], out, at)
            at = _write_qualities(read, profile.qualities, out, at)
            if _is_mapped(read):
                at = _write_mismatch_tags(read, buffers.true_bases[mate], buffers.called_bases[mate], out, at)
                at = _write_strand_tag(read, strand, out, at)
            store(out, record, at - record - _SIZE_BYTES, _SIZE_BYTES)
    return at


@inline
def _is_mapped(read: Read) -> bool:
    return read.n_aligned >= min(read.size, _SHORTEST_ALIGNED)


@inline
def _set_fixed_fields(
    chromosome: int,
    read: Read,
    other: Read,
    mate: int,
    paired: bool,
    buffers: ReadBuffers,
    out: np.ndarray,
    record: int,
) -> None:
    """Set the fixed fields of the record at offset `record`, but for the sizes of itself, its name and its CIGAR.

    `other` is the read's mate, if it is paired. An unmapped read lies where its mate does.
    """
    mapped = _is_mapped(read)
    mate_mapped = paired and _is_mapped(other)
    position = buffers.block_starts[mate, 0] if mapped else _NOWHERE
    mate_position = buffers.block_starts[1 - mate, 0] if mate_mapped else _NOWHERE
    if not mapped:
        position = mate_position
    if paired and not mate_mapped:
        mate_position = position
    end = buffers.block_ends[mate, read.n_blocks - 1] if mapped else position + 1

    template_length = 0
    if mapped and mate_mapped:
        mate_end = buffers.block_ends[1 - mate, other.n_blocks - 1]
        template_length = max(end, mate_end) - min(position, mate_position)
        if read.reverse:
            template_length = -template_length

    store(out, record + bam.REFERENCE, chromosome if position >= 0 else _NOWHERE, 4)
    store(out, record + bam.POSITION, position, 4)
    store(out, record + _MAPQ_OFFSET, _UNIQUE_MAPQ if mapped else 0, 1)
    store(out, record + _BIN_OFFSET, _index_bin(position, end), 2)
    store(out, record + bam.FLAG, _flag(read, other, mate, paired), 2)
    store(out, record + bam.N_BASES, read.size, 4)
    store(out, record + bam.MATE_REFERENCE, chromosome if mate_position >= 0 else _NOWHERE, 4)
    store(out, record + bam.MATE_POSITION, mate_position, 4)
    store(out, record + bam.TEMPLATE_LENGTH, template_length, 4)


@inline
def _flag(read: Read, other: Read, mate: int, paired: bool) -> int:
    """The SAM flag of a read. `other` is its mate, if it is paired."""
    flag = bam.REVERSE if read.reverse else 0
    if not _is_mapped(read):
        flag |= bam.UNMAPPED
    if paired:
        flag |= bam.PAIRED
        flag |= bam.LAST if mate else bam.FIRST
        if other.reverse:
            flag |= bam.MATE_REVERSE
        if not _is_mapped(other):
            flag |= bam.MATE_UNMAPPED
        elif _is_mapped(read):
            flag |= _PROPER_PAIR
    return flag


@inline
def _index_bin(start: int, end: int) -> int:
    """The smallest bin of a BAM index that holds a zero-based, half-open interval: the specification's reg2bin."""
    for level in range(_DEEPEST_LEVEL, 0, -1):
        shift = _TOP_BIN_BITS - _BITS_PER_LEVEL * level
        if start >> shift == (end - 1) >> shift:
            bins_above = ((1 << _BITS_PER_LEVEL * level) - 1) // 7  # 1 + 8 + 64 + ...
            return bins_above + (start >> shift)
    return 0


@inline
def _write_cigar(read: Read, block_starts: np.ndarray, block_ends: np.ndarray, out: np.ndarray, at: int) -> int:
    """Write a match for each block and a skip for each intron. Bases of the poly(A) tail are soft-clipped."""
    if read.left_tail:
        at = _write_operation(bam.SOFT_CLIP, read.left_tail, out, at)
    for block in range(read.n_blocks):
        if block > 0:
            at = _write_operation(bam.SKIP, block_starts[block] - block_ends[block - 1], out, at)
        at = _write_operation(bam.MATCH, block_ends[block] - block_starts[block], out, at)
    right_tail = read.size - read.left_tail - read.n_aligned
    if right_tail:
        at = _write_operation(bam.SOFT_CLIP, right_tail, out, at)
    return at


@inline
def _write_operation(operation: int, length: int, out: np.ndarray, at: int) -> int:
    return store(out, at, (length << _OPERATION_CODE_BITS) | operation, _OPERATION_BYTES)


@inline
def _write_bases(read: Read, called_bases: np.ndarray, out: np.ndarray, at: int) -> int:
    """Write the bases two to a byte, the first in the high four bits."""
    for k in range(0, read.size, 2):
        high = _FOUR_BIT_CODES[called_bases[k]]
        low = _FOUR_BIT_CODES[called_bases[k + 1]] if k + 1 < read.size else 0
        out[at + k // 2] = (high << 4) | low
    return at + (read.size + 1) // 2


@inline
def _write_qualities(read: Read, qualities: np.ndarray, out: np.ndarray, at: int) -> int:
    """Write the cycles' Phred scores in the genome's direction."""
    for k in range(read.size):
        cycle = read.size - 1 - k if read.reverse else k
        out[at + k] = qualities[cycle]
    return at + read.size


@inline
def _write_mismatch_tags(read: Read, true_bases: np.ndarray, called_bases: np.ndarray, out: np.ndarray, at: int) -> int:
    """Write MD (runs of matches, with the genome's base at each mismatch) and NM. An N counts as a mismatch."""
    at = store(out, at, _MD_TAG, 3)
    matching_run = 0
    n_mismatches = 0
    for k in range(read.left_tail, read.left_tail + read.n_aligned):
        if called_bases[k] == true_bases[k] and true_bases[k] != NO_BASE:
            matching_run += 1
        else:
            at = write_decimal(out, at, matching_run)
            at = store(out, at, LETTERS[true_bases[k]], 1)
            matching_run = 0
            n_mismatches += 1
    at = write_decimal(out, at, matching_run)
    at = store(out, at, 0, 1)  # the NUL that ends the text
    at = store(out, at, _NM_TAG, 3)
    return store(out, at, n_mismatches, 2)


@inline
def _write_strand_tag(read: Read, strand: int, out: np.ndarray, at: int) -> int:
    """Write XS if the read is spliced and its transcript's strand is known."""
    if read.n_blocks > 1 and strand != UNKNOWN_STRAND:
        at = store(out, at, _XS_TAG, 3)
        at = store(out, at, ord("-") if strand == MINUS else ord("+"), 1)
    return at
