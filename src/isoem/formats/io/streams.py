"""Opening any input: a file, a pipe or standard input, compressed in any usual way whatever its name.

This is the lowest layer of reading: `text` and `alignments` take their bytes from a `Stream`. A stream never seeks,
which is why pipes work.
"""

import bz2
import fcntl
import lzma
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import IO, Any, BinaryIO, cast

from isal import igzip, isal_zlib

from isoem.errors import IsoemError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

STANDARD_INPUT = "-"
_STANDARD_INPUT_DESCRIPTOR = 0
_PIPE_SIZE = 1 << 20  # bytes; the most that Linux allows an ordinary user by default
_READ_AHEAD = 1 << 23  # bytes; some tens of milliseconds of work

# BGZF is the gzip in blocks that BAM uses. This empty block ends every such file (SAM specification, section 4.1.2).
BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_BGZF_MAGIC = BGZF_END[:4]  # gzip's, with the flag for extra fields
_BGZF_FIELD = b"BC"  # the extra field that holds a block's size
_BGZF_FIELD_OFFSET = 12  # bytes into a block

INFLATE_ERROR = cast(type[Exception], isal_zlib.error)
_MAX_LAYERS = 3  # of compression: files do get compressed twice by mistake
_MAGIC_SIZE = 16  # bytes, enough to tell each kind of compression
# By a pattern for the bytes that a compressed file begins with
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": lambda raw: igzip.GzipFile(fileobj=raw, mode="rb"),
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.BZ2File,  # the block size, then the mark of a block or of the end
    rb"\xfd7zXZ\x00": lzma.LZMAFile,
    rb"\x28\xb5\x2f\xfd": zstd.ZstdFile,
    rb"\x50\x2a\x4d\x18": zstd.ZstdFile,  # pzstd opens with a skippable frame
}


def display_name(path: str) -> str:
    """What messages call an input."""
    return "standard input" if path == STANDARD_INPUT else path


def is_bgzf(head: bytes) -> bool:
    """Whether a file that begins with these bytes is BGZF."""
    return head.startswith(_BGZF_MAGIC) and head.startswith(_BGZF_FIELD, _BGZF_FIELD_OFFSET)


def damaged(name: str, what: str) -> IsoemError:
    """An error, for the caller to raise, that a file is damaged. `what` says how that showed."""
    return IsoemError(f"{name}: the file is truncated or corrupt ({what}). Copy it or make it again.")


class Stream:
    """The bytes of one input in order, with look-ahead. A failed read becomes an error that names the file.

    A stream that decompresses another has that one as `inner`.
    """

    def __init__(self, name: str, read: Callable[[int], bytes], inner: "Stream | None" = None) -> None:
        self.name = name
        self._read = read
        self._inner = inner
        self._needs_bgzf_end = inner is not None and is_bgzf(inner.peek(_MAGIC_SIZE))
        self._peeked = b""  # fetched, but not yet read
        self._n_read = 0  # bytes
        self.last_bytes = b""  # the latest that were read, as many as BGZF_END has; they show a file cut short

    @property
    def position(self) -> int:
        """How many bytes of the file as stored have been used."""
        return self._inner.position if self._inner else self._n_read

    def peek(self, size: int) -> bytes:
        """The next `size` bytes, or all that are left, without using them up."""
        while len(self._peeked) < size:
            more = self._fetch(size - len(self._peeked))
            if not more:
                break
            self._peeked += more
        return self._peeked[:size]

    def read(self, size: int) -> bytes:
        """Up to `size` bytes; none only at the end."""
        if self._peeked:
            data = self._peeked[:size]
            self._peeked = self._peeked[size:]
        else:
            data = self._fetch(size)
        self._n_read += len(data)
        n_kept = len(BGZF_END)
        self.last_bytes = (self.last_bytes + data[-n_kept:])[-n_kept:]
        return data

    def readinto(self, buffer: Any) -> int:
        """Read into a buffer, as a binary file does. Returns the number of bytes."""
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _fetch(self, size: int) -> bytes:
        """Up to `size` new bytes from the file or decompressor, whose failures become errors for the user."""
        try:
            data = self._read(size)
        except (OSError, EOFError, INFLATE_ERROR, lzma.LZMAError, zstd.ZstdError) as error:
            if isinstance(error, OSError) and error.errno:  # from the system; a decompressor gives no number
                raise IsoemError(f"{self.name}: cannot read it ({error.strerror}). Check the file.") from None
            raise damaged(self.name, str(error).lower()) from None
        if not data and self._needs_bgzf_end and self._inner and self._inner.last_bytes != BGZF_END:
            raise damaged(self.name, "its end-of-file block is missing")
        return data


@contextmanager
def open_stream(path: str) -> Iterator[Stream]:
    """The bytes of a file as stored, or those of standard input for "-"."""
    is_standard_input = path == STANDARD_INPUT
    source = _STANDARD_INPUT_DESCRIPTOR if is_standard_input else path
    with ExitStack() as stack:
        try:
            # Unbuffered, because closing a buffered file waits for a thread that is blocked on reading it.
            file = stack.enter_context(open(source, "rb", buffering=0, closefd=not is_standard_input))
        except OSError as error:
            raise IsoemError(f"{display_name(path)}: cannot open it ({error.strerror}). Check the path.") from None
        if file.isatty():
            raise IsoemError(f"{display_name(path)} is a terminal. Pipe the data in, or name a file.")
        widen_pipe(file.fileno())
        yield Stream(display_name(path), partial(_read_ahead, file) if file.seekable() else file.read)


def _read_ahead(file: BinaryIO, size: int) -> bytes:
    """Read from a file, and now and then ask the system for what comes later."""
    data = file.read(size)
    steps, past_step = divmod(file.tell(), _READ_AHEAD)
    if past_step < len(data):
        ask_ahead(file, (steps + 1) * _READ_AHEAD, _READ_AHEAD)
    return data


def ask_ahead(file: IO[bytes], first: int, size: int) -> None:
    """Tell the system that these bytes of a file will be read soon, so that the disk works meanwhile."""
    with suppress(AttributeError, OSError):  # not on all systems
        os.posix_fadvise(file.fileno(), first, size, os.POSIX_FADV_WILLNEED)


def widen_pipe(descriptor: int) -> None:
    """Let a pipe hold 1 MB where the system allows it, which saves most of the switches between its two ends."""
    with suppress(AttributeError, OSError):
        fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, _PIPE_SIZE)


def decompressed(stream: Stream) -> Stream:
    """The stream's bytes after undoing any gzip, bzip2, xz or zstd compression."""
    for _ in range(_MAX_LAYERS):
        decompressor = _decompressor_for(stream.peek(_MAGIC_SIZE))
        if decompressor is None:
            break
        stream = Stream(stream.name, decompressor(stream).read, inner=stream)
    return stream


def _decompressor_for(head: bytes) -> Callable[[Any], Any] | None:
    for magic, decompressor in _DECOMPRESSORS.items():
        if re.match(magic, head):
            return decompressor
    return None


def total_size(paths: list[str]) -> int | None:
    """The bytes in all the files, or None if one is a pipe."""
    if not all(map(os.path.isfile, paths)):
        return None
    return sum(map(os.path.getsize, paths))


def refuse_duplicate_paths(paths: list[str]) -> None:
    """Raise an error if two of the paths lead to the same input."""
    seen = set()
    for path in paths:
        identity = path if path == STANDARD_INPUT else os.path.realpath(path)
        if identity in seen:
            raise IsoemError(f"{display_name(path)} is given twice. Name each input once.")
        seen.add(identity)
