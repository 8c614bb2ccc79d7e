"""FASTA files, of a genome or of transcripts, and helpers for kernels that read their bases.

`Sequences` packs the bases into a temporary file, two to a byte, and maps that file, so that a genome is never in
memory whole. Kernels get it as `Bases`: the BAM decoder to find mismatches, and the bias models, DGE, assembly and the
simulator for the sequences of transcripts and splice sites.

A packed base has four bits, as in BAM: A, C, G and T are 1, 2, 4 and 8, IUPAC codes are their sums, and anything else
is 15. The first base of a byte is in its high bits.
"""

import tempfile
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from isoem.errors import IsoemError
from isoem.formats.annotation.transcripts import MAX_COORDINATE, MINUS, Isoforms
from isoem.formats.io.sniff import Kind, wrong_kind
from isoem.formats.io.text import MAX_LINE, Text, decode, open_text
from isoem.log import Log
from isoem.runtime.arrays import as_bytes
from isoem.runtime.bits import copy_bytes, find_byte, load_u8
from isoem.runtime.jit import inline, kernel
from isoem.runtime.paging import mapped, release_pages
from isoem.runtime.workers import Workers

# Four-bit codes.
BASE_A = 1
BASE_C = 2
BASE_G = 4
BASE_T = 8
UNKNOWN_BASE = 15
_LETTERS = b"NACMGRSVTWYHKDBN"  # by code; 0 is never stored
_N_CODES = len(_LETTERS)

# The code of each byte in a line of bases, or one of these two.
_BLANK = 16  # skipped
_INVALID = 17
_CODES = np.full(256, _INVALID, np.uint8)
_CODES[list(_LETTERS[1:])] = range(1, _N_CODES)
_CODES[list(_LETTERS[1:].lower())] = range(1, _N_CODES)
_CODES[list(b"Uu")] = BASE_T
_CODES[list(b"Xx-.*")] = UNKNOWN_BASE
_CODES[list(b" \t\x1a")] = _BLANK  # 0x1A is the end-of-file mark of DOS

# Two-bit codes: A, C, G and T are 0 to 3. TWO_BIT[0, code] is that of a four-bit code, and TWO_BIT[1, code] that of its
# complement.
NO_BASE = 4  # for any other base
TWO_BIT = np.full((2, _N_CODES), NO_BASE, np.uint8)
TWO_BIT[0, [BASE_A, BASE_C, BASE_G, BASE_T]] = [0, 1, 2, 3]
TWO_BIT[1, [BASE_A, BASE_C, BASE_G, BASE_T]] = [3, 2, 1, 0]

# Where `_scan_chunk` is in the text. A chunk may end inside a line, so this is carried to the next.
_LINE_START = 0
_IN_BASES = 1
_IN_HEADER = 2
_IN_COMMENT = 3
_AT_INVALID_BYTE = -1

_UPPER_CASE = 0xDF  # a mask for an ASCII letter
_NEWLINE = ord("\n")
_GENE_TAGS = ("gene:", "gene=", "gene_symbol:", "gene_symbol=")  # the words of a header that name the gene
_FASTA_WIDTH = 1 << 20  # bases in a line of `as_fasta`, which unpacks a line at a time


class Bases(NamedTuple):
    """Sequences for kernels. The zero-based base i of sequence s is `base_at(packed, 0, first[s] + i)`."""

    packed: np.ndarray  # uint8: all sequences end to end, two bases to a byte
    first: np.ndarray  # (n,): where each sequence starts, counted in bases
    lengths: np.ndarray  # (n,): in bases; 0 for a missing sequence

    def codes(self, numbers: np.ndarray) -> np.ndarray:
        """`base_at` for some bases, outside a kernel."""
        return self.packed[numbers >> 1] >> 4 - 4 * (numbers & 1) & 0xF

    def take(self, chosen: np.ndarray) -> "Bases":
        """The sequences with these indices, where -1 stands for a missing one. The bases are not copied."""
        return Bases(
            packed=self.packed,
            first=np.append(self.first, 0)[chosen],
            lengths=np.append(self.lengths, 0)[chosen],
        )


NO_BASES = Bases(packed=as_bytes(b""), first=np.zeros(0, np.int64), lengths=np.zeros(0, np.int64))


class Sequences:
    """The contents of a FASTA file.

    `name` is the file's, for messages. For each sequence, `headers` has its line without the '>', `names` the first
    word of that, and `bases` its bases. `log` is warned if the spelling of a name rests on a guess at the encoding.
    """

    def __init__(self, path: str, log: Log | None = None, workers: Workers | None = None) -> None:
        """With `workers` of several threads, the text is read while the bases before it are written."""
        with open_text(path) as text, tempfile.TemporaryFile() as packed_file:
            if text.kind is not Kind.FASTA:
                raise wrong_kind(text.name, text.kind, "sequences in FASTA format")
            self.name = text.name
            self.headers, bounds = _pack_fasta(text, packed_file, workers)
            packed = as_bytes(memoryview(mapped(packed_file)))
        self.names = [header.split()[0] for header in self.headers]
        self.bases = Bases(packed=packed, first=bounds[:-1], lengths=np.diff(bounds))
        if log:
            text.guess.warn_if_used(_naming_words(self.headers), log)
        self._check_names_and_lengths()

    def _check_names_and_lengths(self) -> None:
        seen: set[str] = set()
        for name, length in zip(self.names, self.bases.lengths.tolist(), strict=True):
            if name in seen:
                raise IsoemError(f"{self.name}: the name {name} is used twice. Give each sequence its own name.")
            if length > MAX_COORDINATE:
                raise IsoemError(
                    f"{self.name}: sequence {name} is past the limit of {MAX_COORDINATE:,} bases. Split it."
                )
            seen.add(name)

    def as_fasta(self, names: list[str]) -> Iterator[bytes]:
        """The lines of a plain FASTA file of the sequences, under the given names. Empty sequences are left out."""
        letter_pairs = _letter_pairs()
        for name, first, length in zip(names, self.bases.first.tolist(), self.bases.lengths.tolist(), strict=True):
            yield f">{name}\n".encode() if length else b""
            for start in range(first, first + length, _FASTA_WIDTH):
                size = min(_FASTA_WIDTH, first + length - start)
                packed = self.bases.packed[start // 2 : (start + size + 1) // 2]
                letters = letter_pairs[packed].tobytes()
                skipped = start % 2  # the line may begin in the middle of a byte
                yield letters[skipped : skipped + size] + b"\n"
                release_pages()


def _naming_words(headers: list[str]) -> Iterator[str]:
    """The words of the headers that name a sequence or its gene. The others only describe it."""
    for header in headers:
        name, *description = header.split()
        yield name
        yield from (word for word in description if word.startswith(_GENE_TAGS))


def _letter_pairs() -> np.ndarray:
    """(256,) uint16: the two letters that each packed byte stands for."""
    letters = np.frombuffer(_LETTERS, np.uint8)
    first_letters = np.repeat(letters, _N_CODES)
    second_letters = np.tile(letters, _N_CODES)
    return np.stack([first_letters, second_letters], axis=1).view(np.uint16).ravel()


class _Piece(NamedTuple):
    """What one chunk of FASTA text holds."""

    packed: np.ndarray
    headers: bytes  # each ends in a newline; the first and the last may be parts of one
    starts: np.ndarray  # of sequences, in bases from the file's first. The last piece has the end of all.


def _pack_fasta(text: Text, out: IO[bytes], workers: Workers | None) -> tuple[list[str], np.ndarray]:
    """Write all bases to `out`, packed. Returns the n headers, and the (n + 1,) bounds of the sequences in bases."""
    headers = []
    bounds = []
    for piece in workers.ahead(_pieces(text)) if workers and workers.threads > 1 else _pieces(text):
        out.write(piece.packed.data)
        headers.append(piece.headers)
        bounds.append(piece.starts)
    return _split_headers(b"".join(headers), text.name), np.concatenate(bounds)


def _pieces(text: Text) -> Iterator[_Piece]:
    header_size = 0  # bytes so far of a header that goes on in the next chunk
    state = _LINE_START
    line = 1
    n_bases = 0
    last_code = 0  # after an odd number of bases, this one waits for the other half of its byte
    for chunk in text.chunks:
        codes = np.empty(len(chunk) + 2, np.uint8)
        header_bytes = np.empty(len(chunk) + 1, np.uint8)
        starts = np.empty(chunk.count(b">") if b">" in chunk else 0, np.int64)
        usual = np.empty(len(chunk), np.uint8)
        _code_usual_bases(as_bytes(chunk), usual)
        n_waiting = n_bases % 2
        codes[0] = last_code
        state, n_lines, n_codes, n_starts, n_header_bytes = _scan_chunk(
            as_bytes(chunk), usual, state, codes, n_waiting, starts, header_bytes
        )
        line += n_lines
        if state == _AT_INVALID_BYTE:
            raise text.error(line, "expected bases or a header that begins with '>'. Mend or remove the line.")

        headers = header_bytes[:n_header_bytes].tobytes()
        header_size = len(headers) - headers.rfind(b"\n") if b"\n" in headers else header_size + len(headers)
        if header_size > MAX_LINE:
            raise text.error(line, f"the header is longer than the limit of {MAX_LINE >> 20} MB. Check the file.")

        n_written = n_bases - n_waiting
        n_bases = n_written + n_codes
        last_code = int(codes[max(n_codes - 1, 0)])
        pairs = usual[: n_codes // 2]  # its room is used again
        _pack_pairs(codes[: 2 * len(pairs)].view("<u2"), pairs)
        yield _Piece(pairs, headers, starts[:n_starts] + n_written)
    # A last byte follows even if no base waits, since an empty file cannot be mapped.
    yield _Piece(np.array([(last_code << 4) & 0xFF], np.uint8), b"", np.array([n_bases]))


def _split_headers(lines: bytes, file_name: str) -> list[str]:
    """The headers, from their lines without the '>'. None may be empty."""
    headers = [header.strip() for header in decode(lines).split("\n")[:-1]]
    if not all(headers):
        raise IsoemError(f"{file_name}: sequence {headers.index('') + 1} has no name. Put one after its '>'.")
    return headers


@kernel
def _code_usual_bases(data: np.ndarray, out: np.ndarray) -> None:
    """The code of each byte that is A, C, G, T or N, and 0 for all others. Without a table, it runs on vectors."""
    for at in range(len(data)):
        letter = np.uint8(data[at] & _UPPER_CASE)
        code = (letter == ord("A")) * BASE_A | (letter == ord("C")) * BASE_C | (letter == ord("G")) * BASE_G
        out[at] = code | (letter == ord("T")) * BASE_T | (letter == ord("N")) * UNKNOWN_BASE


@kernel
def _pack_pairs(pairs: np.ndarray, out: np.ndarray) -> None:
    """Put the two codes of each uint16 into one byte."""
    for at in range(len(out)):
        out[at] = pairs[at] << 4 | pairs[at] >> 8


@kernel
def _scan_chunk(
    data: np.ndarray,
    usual: np.ndarray,
    state: int,
    codes: np.ndarray,
    n_codes: int,
    starts: np.ndarray,
    header_bytes: np.ndarray,
) -> tuple[int, int, int, int, int]:
    """Code the bases and copy out the headers of a chunk of FASTA, which may begin and end inside a line.

    The bases go to `codes`, one to a byte, after the `n_codes` that are there. `starts` gets the index in `codes` at
    which each new sequence starts, and `header_bytes` the header lines without their '>'.

    Returns the new state and the numbers of whole lines, codes, starts and header bytes. `usual` is per byte, from
    `_code_usual_bases`.
    """
    at = 0
    n_lines = 0
    n_starts = 0
    n_header_bytes = 0
    while at < len(data):
        # Nearly all lines hold only usual bases, and are copied as they are.
        line_end = find_byte(usual, 0, at, len(data))
        if state == _LINE_START and line_end < len(data) and load_u8(data, line_end) == _NEWLINE:
            copy_bytes(usual, at, codes, n_codes, line_end - at)
            n_codes += line_end - at
            n_lines += 1
            at = line_end + 1
            continue

        line_end = find_byte(data, _NEWLINE, at, len(data))
        if state == _LINE_START:
            while at < line_end and _CODES[load_u8(data, at)] == _BLANK:
                at += 1
            if at == len(data):
                break
            first_character = load_u8(data, at)
            if first_character == ord(">"):
                state = _IN_HEADER
                starts[n_starts] = n_codes
                n_starts += 1
                at += 1
            elif first_character == ord("#") or first_character == ord(";"):
                state = _IN_COMMENT
            else:
                state = _IN_BASES

        if state == _IN_HEADER:
            for i in range(at, min(line_end + 1, len(data))):  # with the newline, if the chunk has it
                header_bytes[n_header_bytes] = data[i]
                n_header_bytes += 1
        elif state == _IN_BASES:
            for i in range(at, line_end):
                code = _CODES[load_u8(data, i)]
                if code == _INVALID:
                    return _AT_INVALID_BYTE, n_lines, n_codes, n_starts, n_header_bytes
                # For speed, the index is unsigned, and a blank is written and then overwritten, without a branch.
                codes[np.uint64(n_codes)] = code
                n_codes += code != _BLANK

        if line_end < len(data):
            state = _LINE_START
            n_lines += 1
        at = line_end + 1
    return state, n_lines, n_codes, n_starts, n_header_bytes


@inline
def base_at(packed: np.ndarray, offset: int, number: int) -> int:
    """The four-bit code of base `number` (from 0) in a run of packed bases that begins at byte `offset`."""
    byte = load_u8(packed, offset + (number >> 1))
    shift = 4 - 4 * (number & 1)  # even bases are in the high half
    return (byte >> shift) & 0xF


@inline
def spliced(bases: Bases, isoforms: Isoforms, isoform: int, out: np.ndarray) -> int:
    """Write an isoform's sequence to `out` from 5' to 3', as two-bit codes, and return its length.

    `bases` is in the order of the annotation's chromosomes. Any part past the end of the chromosome is NO_BASE.
    """
    chromosome = isoforms.chromosome[isoform]
    is_minus = isoforms.strand[isoform] == MINUS
    chromosome_first = bases.first[chromosome]
    chromosome_length = bases.lengths[chromosome]
    first_exon = isoforms.exon_bounds[isoform]
    end_exon = isoforms.exon_bounds[isoform + 1]
    size = 0
    for k in range(end_exon - first_exon):
        exon = end_exon - 1 - k if is_minus else first_exon + k
        start = isoforms.exon_start[exon]
        end = isoforms.exon_end[exon]
        n_known = max(min(end, chromosome_length) - start, 0)
        n_unknown = end - start - n_known
        known = out[size + n_unknown * is_minus :]
        unknown = out[size + n_known * (not is_minus) :]
        two_bit = TWO_BIT[np.uint64(is_minus)]
        step = -1 if is_minus else 1
        position = chromosome_first + start + (n_known - 1) * is_minus
        for i in range(n_known):
            known[i] = two_bit[np.uint64(base_at(bases.packed, 0, position + step * i))]
        unknown[:n_unknown] = NO_BASE
        size += end - start
    return size
