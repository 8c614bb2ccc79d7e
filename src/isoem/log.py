"""Notes, warnings and progress, which all go to standard error.

A command or Python function makes one `Log` and passes it down to each step. `results.summary` then takes the notes and
warnings from it for run.json.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def printable(text: str) -> str:
    """The text on one line, with escapes in the place of the control characters that a terminal would obey."""
    return "".join(character if character.isprintable() else _escaped(character) for character in text)


def _escaped(character: str) -> str:
    return ascii(character)[1:-1]  # without the quotes


def _print_nothing(*_: object, **__: object) -> None:
    pass


class Log:
    """What a run tells its user. A quiet log prints warnings only, and a silent one no messages at all.

    Notes and warnings are kept whether or not they are printed, and one that is repeated counts once.
    """

    def __init__(self, quiet: bool = True, silent: bool = False) -> None:
        self.quiet = quiet
        self._silent = silent
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._prefix = ""  # printed before each note and warning
        self._write: Callable[..., None] = _print_nothing if silent else print

    def for_sample(self, name: str) -> "Log":
        """A log for one sample of many. It starts with what was said so far, and prints the sample's name."""
        part = Log(self.quiet, self._silent)
        part.notes = list(self.notes)
        part.warnings = list(self.warnings)
        part._prefix = f"{name}: "
        return part

    def say(self, text: str) -> None:
        """Tell the user something that is no part of the result."""
        if not self.quiet:
            self._write(printable(text), file=sys.stderr)

    def note(self, text: str) -> None:
        """Report something that is worth knowing about the result, but is no cause for doubt."""
        if text not in self.notes:
            self.notes.append(text)
            self.say(f"Note: {self._prefix}{text}")

    def warn(self, text: str) -> None:
        """Report something that may make the result wrong, even in a quiet run."""
        if text not in self.warnings:
            self.warnings.append(text)
            self._write(printable(f"WARNING: {self._prefix}{text}"), file=sys.stderr)

    @contextmanager
    def progress(self, label: str, total: int | None, unit: str) -> Iterator[Callable[[int], object]]:
        """A progress bar, on a terminal only. Yields the function that advances it."""
        if self.quiet or self._silent or not sys.stderr.isatty():
            yield lambda _: None
            return
        from tqdm import tqdm

        self._write = tqdm.write  # prints above the bar, without breaking it
        with tqdm(desc=label, total=total, unit=unit, unit_scale=True, leave=False, file=sys.stderr) as bar:
            yield bar.update
