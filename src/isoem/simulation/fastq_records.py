"""Simulated reads as FASTQ text. `steps` passes in a chunk of fragments, and compresses and writes the result.

The reads come from `sequencer`. Their names, and the writing of numbers as text, are shared with `bam_records`.
"""

import numpy as np

from isoem.formats.alignments.bam_writing import store
from isoem.formats.sequences.fasta import NO_BASE
from isoem.runtime.jit import inline, kernel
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

_PHRED_OFFSET = 33  # the character of quality 0, in Sanger FASTQ
_RECORD_OVERHEAD = 32  # bytes, enough for the name, the "@" and "+", and four line ends
_NEWLINE = ord("\n")


def fastq_bytes(molecules: Molecules, chunk: FragmentChunk, profile: ErrorProfile, mate: int) -> bytes:
    """The uncompressed records of one mate (0 or 1) of each fragment."""
    read_length = len(profile.qualities)
    out = np.empty(len(chunk.molecule) * (2 * read_length + _RECORD_OVERHEAD), np.uint8)
    n_bytes = _write_records(molecules, chunk, profile, mate, read_buffers(read_length), out)
    return out[:n_bytes].tobytes()


@kernel
def _write_records(
    molecules: Molecules, chunk: FragmentChunk, profile: ErrorProfile, mate: int, buffers: ReadBuffers, out: np.ndarray
) -> int:
    """Write the records to `out`. Like each writer below, it returns the offset at which it stopped."""
    at = 0
    for fragment in range(len(chunk.molecule)):
        read = sequence_read(molecules, chunk, profile, fragment, mate, buffers)
        at = store(out, at, ord("@"), 1)
        at = write_read_name(out, at, chunk.first_number + fragment)
        at = store(out, at, _NEWLINE, 1)
        at = _write_bases(read, buffers.called_bases[mate], out, at)
        at = store(out, at, _NEWLINE, 1)
        at = store(out, at, ord("+"), 1)
        at = store(out, at, _NEWLINE, 1)
        for cycle in range(read.size):
            out[at + cycle] = profile.qualities[cycle] + _PHRED_OFFSET
        at = store(out, at + read.size, _NEWLINE, 1)
    return at


@inline
def _write_bases(read: Read, called_bases: np.ndarray, out: np.ndarray, at: int) -> int:
    """Write the bases as they were read, which for a reverse read is the reverse complement of the buffer."""
    for cycle in range(read.size):
        base = called_bases[read.size - 1 - cycle if read.reverse else cycle]
        complement = 3 - base
        out[at + cycle] = LETTERS[complement if read.reverse and base != NO_BASE else base]
    return at + read.size


@inline
def write_read_name(out: np.ndarray, at: int, fragment_number: int) -> int:
    """Write "r1" for fragment 0, and so on."""
    at = store(out, at, ord("r"), 1)
    return write_decimal(out, at, fragment_number + 1)


@inline
def write_decimal(out: np.ndarray, at: int, number: int) -> int:
    """Write the digits of a number that is not negative."""
    end = at + 1
    higher_digits = number // 10
    while higher_digits:
        end += 1
        higher_digits //= 10
    for place in range(end - 1, at - 1, -1):
        out[place] = ord("0") + number % 10
        number //= 10
    return end
