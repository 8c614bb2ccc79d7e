"""Telling whether two paths lead to one file, however they are spelled.

`folder` uses this to keep a run's outputs off its inputs. Files are compared by device and inode, which sees through
symbolic and hard links, `..`, a file system that ignores letter case, and a file redirected to standard input.
"""

import os
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

STANDARD_STREAM = "-"  # as a path: standard input for an input, and standard output for an output
_STANDARD_INPUT_DESCRIPTOR = 0
_STANDARD_OUTPUT_DESCRIPTOR = 1
# Of an input folder, such as a sample's results, only the tables, run.json and the archives are read.
_ENDINGS_READ_IN_FOLDERS = (".tsv", ".sf", ".json", ".npz")


class FileIdentity(NamedTuple):
    """What all the names of one file have in common."""

    device: int
    inode: int


def identity_of(path: str | Path) -> FileIdentity | None:
    """The identity of the file or pipe at a path, or None if there is none."""
    # The real path is needed for `missing/../file`, and the path as given for a pipe behind /dev/stdin.
    return _identity(path) or _identity(os.path.realpath(path))


def standard_output_identity() -> FileIdentity | None:
    """The identity of the file or pipe that standard output goes to, or None if that is a terminal or a device."""
    return _identity(_STANDARD_OUTPUT_DESCRIPTOR)


def input_files(inputs: Iterable[str | None]) -> dict[FileIdentity, str]:
    """What messages call each file that a run reads, by its identity. An input is a file, a folder, - or None."""
    names = {}
    for path in filter(None, inputs):
        if path == STANDARD_STREAM:
            names[_identity(_STANDARD_INPUT_DESCRIPTOR)] = "the file on standard input"
        else:
            names |= {identity_of(file): file for file in (path, *_files_read_in(path))}
    return {identity: name for identity, name in names.items() if identity}


def _files_read_in(path: str) -> list[str]:
    """The files that may be read in an input folder; none if the path is no folder."""
    with suppress(OSError, ValueError):
        return [os.path.join(path, name) for name in os.listdir(path) if name.endswith(_ENDINGS_READ_IN_FOLDERS)]
    return []


def _identity(path_or_descriptor: str | Path | int) -> FileIdentity | None:
    """The identity of a regular file or a pipe. A device such as /dev/null has none, since it holds nothing to lose."""
    with suppress(OSError, ValueError):
        status = os.stat(path_or_descriptor)
        if stat.S_ISREG(status.st_mode) or stat.S_ISFIFO(status.st_mode):
            return FileIdentity(device=status.st_dev, inode=status.st_ino)
    return None
