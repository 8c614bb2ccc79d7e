"""Text that is not UTF-8: reading it as Windows-1252, and telling the user when that guess matters.

A file does not say which legacy code page it is in, and a few names are too little to tell by. So the commonest is
assumed. `text` keeps a `Guess` for each open file, and the file's reader asks for a warning about the names it uses.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from isoem.errors import examples
from isoem.log import Log

# Windows-1252 differs from Latin-1 in these bytes. It leaves five of them undefined, which other code pages do use.
# Each of those gets a letter of its own, so that names that differ stay different.
_WINDOWS_BYTES = range(0x80, 0xA0)
_SPARE_LETTERS = 0x100  # added to an undefined byte, this gives a letter of Latin Extended-B
_WINDOWS_LETTERS = {
    byte: bytes([byte]).decode("cp1252", "ignore") or chr(_SPARE_LETTERS + byte) for byte in _WINDOWS_BYTES
}


class Guess:
    """Whether any text of one file had to be read as Windows-1252."""

    def __init__(self, file_name: str) -> None:
        self._file_name = file_name
        self.was_needed = False

    def warn_if_used(self, names: Iterable[str], log: Log) -> None:
        """Warn if the guess bears on any of `names`, which are the ids, names and paths taken from the file."""
        if not self.was_needed:
            return
        doubtful = list(dict.fromkeys(name for name in names if not name.isascii()))
        if doubtful:
            log.warn(
                f"{self._file_name} is not in UTF-8, so its encoding was assumed to be Windows-1252 (Latin-1), which "
                f"gives {examples(doubtful)}. If that is misspelled, save the file as UTF-8."
            )


# That of the file which this thread is reading. Parsers decode only the fields that they keep, far from the open file.
_current_guess: ContextVar[Guess | None] = ContextVar("current_guess", default=None)


@contextmanager
def recording_guess(file_name: str) -> Iterator[Guess]:
    """The `Guess` of a file, which records any call of `decode_legacy` on this thread during the block."""
    guess = Guess(file_name)
    token = _current_guess.set(guess)
    try:
        yield guess
    finally:
        _current_guess.reset(token)


def decode_legacy(line: bytes) -> str:
    """A line that is not valid UTF-8, read as Windows-1252."""
    guess = _current_guess.get()
    if guess:
        guess.was_needed = True
    return line.decode("latin-1").translate(_WINDOWS_LETTERS)
