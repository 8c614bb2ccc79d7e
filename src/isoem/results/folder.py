"""Putting results on disk, so that they appear whole or not at all and never replace a user's own files.

Commands write through an `OutputFolder` or an `OutputFile`. A folder's files are first staged in a hidden folder inside
it, and then renamed into place. Its run.json, the manifest, lists them, so that a rerun knows which files it may
replace. No run replaces one of its inputs (see `identity`), or alignments other than its own earlier ones (see
`provenance`). The command line imports this module at start-up, so it must not need numpy or numba.
"""

import errno
import fcntl
import json
import os
import secrets
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

from isoem.errors import IsoemError
from isoem.results.identity import STANDARD_STREAM, identity_of, input_files, standard_output_identity
from isoem.results.provenance import Alignments, alignments_in

FORMAT_VERSION = 1  # of the whole folder; recorded in the manifest
MANIFEST = "run.json"
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)  # those after which a run cleans up and ends
_PROGRAMS = ("isoem", "dgeem")  # a run.json that names another is not ours
_STAGING_PREFIX = ".isoem-partial-"  # begins the name of a staging folder or a staged file

# What a staging folder holds.
_NEW = "new"  # this run's files, until the commit
_OLD = "old"  # the earlier run's files, from the commit on
_JOURNAL = "moves.json"  # the names of both, while they are being moved
_LOCK = "lock"  # a file that is locked for as long as the run lives
_PENDING_LOCK = "claim"  # the same file, until it is locked

# A file's name inside an output folder, and its bytes in parts.
FileContents = tuple[str, Iterable[bytes]]


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """The contents of the folder's run.json, or None if it has none that we wrote."""
    with suppress(OSError, ValueError):
        run = json.loads((folder / MANIFEST).read_bytes())
        if isinstance(run, dict) and run.get("program") in _PROGRAMS and isinstance(run.get("files"), list):
            return run
    return None


def json_bytes(value: object) -> list[bytes]:
    """The value as the parts of an indented JSON file."""
    return [json.dumps(value, indent=2, allow_nan=False).encode(), b"\n"]


@contextmanager
def writing_to(path: Path | str) -> Iterator[None]:
    """Turn an OSError in the block into a message that names `path`. A broken pipe is left to the caller."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        remedy = "Free some space." if is_full else "Choose another place."
        raise IsoemError(f"{path}: cannot write there ({error.strerror or error}). {remedy}") from None


class OutputFolder:
    """A folder of results, as a context manager: `write` the files and then `commit`, or nothing is changed.

    Enter it before the long work, so that a path that cannot be written is reported at once. `expected` names files
    that the run will write, and `possible` those that it may write, which are checked then too. `inputs` are the run's
    input files and folders, which it must not remove. It replaces only the results of the same `command`.
    """

    def __init__(
        self,
        path: Path,
        expected: Iterable[str] = (),
        inputs: Iterable[str | None] = (),
        command: str = "quantify",
        possible: Iterable[str] = (),
    ) -> None:
        self.path = path
        self._root = Path(os.path.realpath(path))  # `missing/../out` leads to the folder only after `mkdir`
        self._expected = list(expected)
        self._possible = list(possible)
        self._inputs = input_files(inputs)
        self._command = command
        self._staged_names: list[str] = []
        self._adopted_names: list[str] = []

    def __enter__(self) -> "OutputFolder":
        with writing_to(self.path):
            _clear_abandoned_staging(self.path)
            self._refuse_other_command()
            self._refuse_removing_inputs()
            self._refuse_foreign_files(self._expected)
            self._created_folders = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
            self.path.mkdir(parents=True, exist_ok=True)
            self._staging = Path(tempfile.mkdtemp(prefix=_STAGING_PREFIX, dir=self.path))
            # The lock file gets its name only once it is held, or another run could take this one for abandoned.
            self._lock = open(self._staging / _PENDING_LOCK, "wb")
            with suppress(OSError):  # some network file systems have no locks
                fcntl.flock(self._lock, fcntl.LOCK_EX)
                (self._staging / _PENDING_LOCK).rename(self._staging / _LOCK)
        return self

    def __exit__(self, *_: object) -> None:
        with _signals_deferred():
            self._lock.close()
            shutil.rmtree(self._staging, ignore_errors=True)
            _remove_if_empty(self._created_folders)

    def staged(self, name: str) -> Path:
        """Where a file is until the commit."""
        return self._staging / _NEW / name

    @contextmanager
    def writer(self, name: str) -> Iterator[Callable[[bytes], object]]:
        """Stage a file bit by bit. Yields the function that appends to it."""
        with writing_to(self.path / name):
            self.staged(name).parent.mkdir(parents=True, exist_ok=True)
            with open(self.staged(name), "wb") as file:
                yield file.write
        self._staged_names.append(name)

    def write(self, name: str, parts: Iterable[bytes]) -> None:
        """Stage a whole file."""
        with self.writer(name) as write:
            for part in parts:
                write(part)

    def write_run(self, inner: str, files: Iterable[FileContents], run: dict[str, Any]) -> None:
        """Stage the subfolder `inner` as an output folder in its own right, with `run` as its run.json."""
        names = []
        for name, parts in files:
            self.write(f"{inner}/{name}", parts)
            names.append(name)
        self.write(f"{inner}/{MANIFEST}", _manifest_bytes(run, names))

    def adopt(self, path: Path) -> None:
        """List a file that this run writes by other means, if it is in the folder, so that a rerun removes it."""
        file = Path(os.path.realpath(path))
        if not file.is_relative_to(self._root):
            return
        name = file.relative_to(self._root).as_posix()
        if name in (MANIFEST, *self._expected, *self._possible):
            raise IsoemError(f"{path} is the name of another of the results. Choose another name for the output.")
        self._adopted_names.append(name)

    def commit(self, run: dict[str, Any]) -> None:
        """Add `run` as run.json, and put all staged files in the place of the earlier run's.

        The old run.json goes first and the new one comes last, so a folder that has one is complete. If the run is
        killed in between, the next one finds the journal, and makes the moves that are left.
        """
        self.write(MANIFEST, _manifest_bytes(run, self._staged_names + self._adopted_names))
        with writing_to(self.path), _signals_deferred():
            self._refuse_foreign_files(self._staged_names)
            earlier = self._earlier_files()
            journal = self._staging / _JOURNAL
            journal.write_text(json.dumps({_OLD: earlier, _NEW: self._staged_names}))
            try:
                _swap(self.path, self._staging, earlier, self._staged_names)
            finally:
                journal.unlink()

    def _earlier_files(self) -> list[str]:
        """The names of the earlier run's files that are still in the folder, run.json first.

        Alignments that have since taken the place of one, as by sorting it, are the user's and are left out.
        """
        names = _listed_files(self._root)
        # A subfolder with its own run.json may have been rerun since, and then has other files.
        subfolders = [name.removesuffix(MANIFEST) for name in names if name.endswith(f"/{MANIFEST}")]
        for subfolder in subfolders:
            names += [subfolder + name for name in _listed_files(self._root / subfolder)]

        present = []
        for name in dict.fromkeys(names):  # each once, in order
            file = self._root / name
            is_inside = file.is_file() and file.parent.resolve().is_relative_to(self._root)  # a link could lead outside
            if is_inside and not self._holds_users_alignments(file):
                present.append(name)
        return present

    def _holds_users_alignments(self, file: Path) -> bool:
        """Whether a file holds other alignments than those that this command writes."""
        found = alignments_in(file)
        if found is Alignments.POSSIBLE:
            return file.suffix == ".bam"  # a damaged table of ours must not stand in the way of the run that mends it
        own = Alignments.SIMULATED if self._command == "simulate" else Alignments.POSTERIOR
        return found not in (None, own)

    def _refuse_other_command(self) -> None:
        """Raise if the folder holds the results of another command."""
        run = read_manifest(self._root)
        if not run:
            return
        earlier_command = run.get("command", "quantify")  # quantify does not record its name
        if earlier_command != self._command:
            raise IsoemError(f"{self.path} holds the results of {run['program']} {earlier_command}. Choose another -o.")

    def _refuse_removing_inputs(self) -> None:
        """Raise if an input is a file of the earlier run, which the commit removes, or has the name of a new one."""
        for name in (*self._earlier_files(), *self._expected, *self._possible):
            identity = identity_of(self._root / name)
            if identity in self._inputs:
                raise IsoemError(
                    f"{self._inputs[identity]} is an input, and a run into {self.path} would remove it. "
                    "Choose another -o."
                )

    def _refuse_foreign_files(self, names: Iterable[str]) -> None:
        """Raise if run.json or one of the names is taken by data that the earlier run did not write."""
        earlier = set(self._earlier_files())
        for name in (MANIFEST, *names):
            file = self._root / name
            if name not in earlier and os.path.lexists(file) and not _is_empty_file(file):
                raise IsoemError(
                    f"{self.path / name} is not from an earlier run into this folder. Move it, or choose another -o."
                )


class OutputFile:
    """One file, as a context manager: it appears when the block ends without an error, and otherwise not at all.

    A path of None or - is standard output. That, a pipe or a device is written directly, without staging.

    Making one raises if the file is among the run's `inputs`, or holds alignments other than those that it `replaces`.
    """

    def __init__(self, path: str | None, inputs: Iterable[str | None] = (), replaces: Alignments | None = None) -> None:
        if path == STANDARD_STREAM:
            path = None
        self.name = path or "standard output"  # for messages
        self.path = Path(path) if path else None
        self._staged: Path | None = None
        identity = identity_of(path) if path else standard_output_identity()
        if identity in input_files(inputs):
            raise IsoemError(f"{self.name} is also an input. Choose another name for the output.")
        if path:
            _refuse_replacing_alignments(path, replaces)
        if identity and identity == standard_output_identity():
            self.path = None  # such as /dev/stdout: a rename would lose what the file held before a `>>`

    def __enter__(self) -> "OutputFile":
        with writing_to(self.name):
            if self.path and (self.path.is_file() or not self.path.exists()):
                self.path = self.path.resolve()  # write through a symbolic link, and keep the link
                self._staged = self.path.with_name(f"{_STAGING_PREFIX}{secrets.token_hex(4)}")
            destination = self._staged or self.path
            self._file = open(destination, "wb") if destination else sys.stdout.buffer
        return self

    def write(self, parts: Iterable[bytes]) -> None:
        """Append the parts. It is no error if the reader of a pipe, such as `head`, stops early."""
        with suppress(BrokenPipeError):
            for part in parts:  # outside `writing_to`, since an error in making a part is not one of this file
                with writing_to(self.name):
                    self._file.write(part)
            with writing_to(self.name):
                self._file.flush()

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if not self.path:
            return  # standard output stays open
        with _signals_deferred(), writing_to(self.name):
            with suppress(OSError):  # all was flushed, or the run has failed
                self._file.close()
            if self._staged and failure:
                self._staged.unlink()
            elif self._staged:
                self._staged.rename(self.path)


def _refuse_replacing_alignments(path: str, replaces: Alignments | None) -> None:
    """Raise if an output's path holds alignments, as after `-o *.bam`, unless they are those that it `replaces`."""
    file = os.path.realpath(path)
    if not os.path.isfile(file):  # reading a pipe would block, or take its data
        return
    found = alignments_in(Path(file))
    if found and found is not replaces:
        raise IsoemError(
            f"{path} holds {found.value}, which the output would replace. "
            "Choose another name for the output, or remove the file first."
        )


def _is_empty_file(path: Path) -> bool:
    """Whether a path is a file without bytes, such as a workflow leaves to stand for a result. A link is none."""
    return path.is_file() and not path.is_symlink() and path.stat().st_size == 0


def _listed_files(folder: Path) -> list[str]:
    """The names of run.json and the files that it lists, except any name that leads out of the folder."""
    run = read_manifest(folder)
    if not run:
        return []
    names = [MANIFEST, *map(str, run["files"])]
    return _within_folder(names)


def _within_folder(names: Iterable[str]) -> list[str]:
    return [name for name in names if not os.path.isabs(name) and ".." not in PurePosixPath(name).parts]


def _manifest_bytes(run: dict[str, Any], names: list[str]) -> list[bytes]:
    return json_bytes({"format_version": FORMAT_VERSION, **run, "files": sorted(names)})


def _clear_abandoned_staging(folder: Path) -> None:
    """Remove the staging folders of runs that were killed outright. They are the ones whose lock can be taken."""
    for staging in folder.glob(_STAGING_PREFIX + "*"):
        with suppress(OSError), open(staging / _LOCK, "r+b") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            _finish_commit(folder, staging)
            shutil.rmtree(staging, ignore_errors=True)


def _finish_commit(folder: Path, staging: Path) -> None:
    """Make the moves that a killed run has left. Without a whole journal it had made none, or all."""
    journal = staging / _JOURNAL
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        names = json.loads(journal.read_text())
        _swap(folder, staging, _within_folder(names[_OLD]), _within_folder(names[_NEW]))
    journal.unlink(missing_ok=True)


def _swap(folder: Path, staging: Path, old: list[str], new: list[str]) -> None:
    """Make the renames of a commit that are yet to be made: first the old files out, and then the new ones in."""
    moves_out = [(folder / name, staging / _OLD / name) for name in old if not os.path.lexists(staging / _OLD / name)]
    moves_in = [(staging / _NEW / name, folder / name) for name in new]
    _move_all_or_none([move for move in moves_out + moves_in if os.path.lexists(move[0])])
    old_subfolders = {folder / inner for name in old for inner in Path(name).parents[:-1]}
    _remove_if_empty(sorted(old_subfolders, reverse=True))  # each before its parent


def _move_all_or_none(moves: list[tuple[Path, Path]]) -> None:
    """Rename each source to its destination, in order. If one fails, undo those before it."""
    done = []
    try:
        for source, destination in moves:
            destination.parent.mkdir(parents=True, exist_ok=True)
            source.rename(destination)
            done.append((source, destination))
    except OSError:
        for source, destination in reversed(done):
            destination.rename(source)
        raise


def _remove_if_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Put off Ctrl-C and the other STOP_SIGNALS until the block has ended."""
    if threading.current_thread() is not threading.main_thread():  # only the main thread gets or handles signals
        yield
        return
    caught: list[int] = []

    def remember(number: int, _frame: object) -> None:
        caught.append(number)

    earlier_handlers = {}
    for stop_signal in STOP_SIGNALS:
        earlier_handlers[stop_signal] = signal.signal(stop_signal, remember)
    try:
        yield
    finally:
        for stop_signal, handler in earlier_handlers.items():
            signal.signal(stop_signal, handler)
        if caught:
            signal.raise_signal(caught[0])
