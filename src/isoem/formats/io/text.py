"""Reading any text file as chunks of whole lines, whatever its compression, encoding and line ends.

`streams` gives the bytes. The parsers of annotations, sequences, tags and tables all start from `open_text`.
"""

import codecs
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import NamedTuple

from isoem.errors import IsoemError
from isoem.formats.io.code_pages import Guess, decode_legacy, recording_guess
from isoem.formats.io.sniff import Kind, is_remark, kind_of
from isoem.formats.io.streams import Stream, damaged, decompressed, open_stream

_MEGABYTE = 1 << 20
CHUNK_SIZE = 4 * _MEGABYTE  # bytes read at a time; a round figure that holds many lines and takes little memory
MAX_LINE = 64 * _MEGABYTE  # bytes; keeps a file without line ends from filling the memory

# Byte order marks. UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_ENCODING_OF_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ENCODING_BYTES = 64  # the encoding is judged on this many bytes at the start
_MIN_UTF16_BYTES = 8  # a shorter file without a mark is not taken for UTF-16
_DOS_END_OF_FILE = b"\x1a"  # Ctrl-Z, which old Windows programs append


class Text(NamedTuple):
    """An open text file, which can be read once. Every line ends in LF, the last one too."""

    name: str  # for messages
    kind: Kind
    head: bytes  # the start of the file, which `chunks` gives too
    chunks: Iterator[bytes]
    stream: Stream  # its position shows the progress
    guess: Guess  # of the encoding, where it is not UTF-8

    def lines(self, is_skipped: Callable[[bytes], bool] = is_remark) -> Iterator[tuple[int, str]]:
        """Each line with its number (from 1), without trailing blanks. By default, remarks are left out."""
        number = 0
        for chunk in self.chunks:
            for line in chunk.split(b"\n")[:-1]:
                number += 1
                if not is_skipped(line.strip()):
                    yield number, decode(line.rstrip())

    def error(self, line: int, problem: str) -> IsoemError:
        """An error, for the caller to raise, that names this file and a line of it."""
        return IsoemError(f"{self.name}, line {line}: {problem}")


@contextmanager
def open_text(path: str) -> Iterator[Text]:
    """The text in a file, or in standard input for "-".

    Chunks end at line ends, except in FASTA, where a line may hold a whole chromosome.
    """
    with open_stream(path) as raw, recording_guess(raw.name) as guess:
        stream = decompressed(raw)
        chunks = _with_unix_line_ends(_utf8_chunks(stream))
        head = next(chunks, b"")
        kind = kind_of(head)
        chunks = chain([head], chunks)
        chunks = chain(chunks, [b"\n"]) if kind is Kind.FASTA else _whole_lines(chunks, stream.name)
        yield Text(name=stream.name, kind=kind, head=head, chunks=chunks, stream=stream, guess=guess)


def decode(data: bytes) -> str:
    """The bytes as a string. Each line is read as UTF-8 if it is valid as that, and else as Windows-1252."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        if b"\n" in data:
            return "\n".join(map(decode, data.split(b"\n")))
        return decode_legacy(data)


def _utf8_chunks(stream: Stream) -> Iterator[bytes]:
    """The stream in chunks, without a byte order mark. UTF-16 and UTF-32 become UTF-8; the rest passes as it is."""
    head = stream.peek(CHUNK_SIZE)[:_ENCODING_BYTES]
    encoding = _wide_encoding(head)
    if head.startswith(codecs.BOM_UTF8):
        stream.read(len(codecs.BOM_UTF8))
    chunks = iter(lambda: _read_chunk(stream), b"")
    if encoding is None:
        yield from chunks
        return
    try:
        for decoded in codecs.iterdecode(chunks, encoding):
            yield decoded.encode()
    except UnicodeError:
        raise damaged(stream.name, f"it is not valid {encoding.upper()}") from None


def _wide_encoding(head: bytes) -> str | None:
    """The form of UTF-16 or UTF-32 that a file with these first bytes is in, or None."""
    for mark, encoding in _ENCODING_OF_MARK.items():
        if head.startswith(mark):
            return encoding
    if len(head) < _MIN_UTF16_BYTES:
        return None
    # Without a mark, ASCII text in UTF-16 shows by a zero in every other byte.
    even_bytes = head[::2]
    odd_bytes = head[1::2]
    if all(even_bytes) and not any(odd_bytes):
        return "utf-16-le"
    if all(odd_bytes) and not any(even_bytes):
        return "utf-16-be"
    return None


def _read_chunk(stream: Stream) -> bytes:
    """The next CHUNK_SIZE bytes, even from a pipe that gives little at a time. Fewer come only at the end."""
    parts = []
    size = 0
    while size < CHUNK_SIZE:
        part = stream.read(CHUNK_SIZE - size)
        if not part:
            break
        parts.append(part)
        size += len(part)
    return b"".join(parts)


def _with_unix_line_ends(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """The chunks with LF in place of CR LF, CR and CR CR LF."""
    ended_in_cr = False
    for chunk in chunks:
        if ended_in_cr:  # a CR LF may lie across two chunks
            chunk = chunk.removeprefix(b"\n")
        ended_in_cr = chunk.endswith(b"\r")
        if b"\r" in chunk:
            chunk = chunk.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        yield chunk


def _whole_lines(chunks: Iterator[bytes], name: str) -> Iterator[bytes]:
    """The same bytes in chunks that end at line ends. A last line without one gets it."""
    unfinished_line = b""
    for chunk in chunks:
        cut = chunk.rfind(b"\n") + 1
        if cut:
            yield b"".join((unfinished_line, memoryview(chunk)[:cut]))  # the view saves a copy
            unfinished_line = b""
        unfinished_line += chunk[cut:]
        if len(unfinished_line) > MAX_LINE:
            raise IsoemError(
                f"{name}: a line is longer than the limit of {MAX_LINE // _MEGABYTE} MB. Check the file's format."
            )
    last_line = unfinished_line.rstrip(_DOS_END_OF_FILE)
    if last_line:
        yield last_line + b"\n"
