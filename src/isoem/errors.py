"""The one kind of error that users are meant to see.

Any module may raise it. The commands print it as one line (see `cli.running`), and the Python functions let it through.
"""

_LONGEST_NAME = 60  # characters of a name that a message shows, so that it stays short

# What a reader meets in values that are missing, or of another type, shape or size than it needs.
UNSOUND_VALUES = (ValueError, TypeError, LookupError, AttributeError, OverflowError)


class IsoemError(Exception):
    """Bad input or a failed write. The message is one line with the file, the place and the remedy."""


def examples(names: list[str], most: int = 3) -> str:
    """The first few names as a list for a message, such as `A, B, C, ...`."""
    shown = ", ".join(name[:_LONGEST_NAME] for name in names[:most])
    if len(names) > most:
        shown += ", ..."
    return shown
