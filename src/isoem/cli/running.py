"""Running a command: the one place where errors and signals become messages and exit codes.

Both programs' `main` call `run_and_exit`. `run` is the part of it that can be used inside another Python process.
"""

import errno
import gc
import os
import re
import signal
import sys
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from typing import NoReturn

import click

from isoem.errors import IsoemError
from isoem.log import printable
from isoem.results.folder import STOP_SIGNALS, OutputFile
from isoem.runtime.memory import reuse_memory

BAD_INPUT = 1  # exit code: a bad file, a failed write, or too little memory
BAD_USAGE = 2  # exit code: a bad command line
BY_SIGNAL = 128  # exit code, with the signal's number added, as in the shell

# A thread between two kernels needs the GIL only briefly, and should not wait Python's default of 5 ms for it.
_GIL_SWITCH_SECONDS = 3e-4
# The errors of a temporary folder that is full, read-only or missing.
_TEMPORARY_FILE_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES, errno.ENOENT)
_OUT_OF_MEMORY = "out of memory. Give the job more memory, or fewer threads."
_NO_ROOM = re.compile(
    "can't start new thread|failed to map segment|cannot (map zero-fill|allocate memory)", re.IGNORECASE
)
_SHOWN_PATH = 100  # characters


class _Stopped(BaseException):
    """A signal, as an exception, so that temporary files are removed on the way out."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.signal_number = signal_number


def run(command: click.Command, arguments: list[str] | None = None) -> int:
    """Run a command and return its exit code. `arguments` default to those of the process.

    An error that the user can mend is printed as one line. Any other is a bug, and is raised.
    """
    try:
        return command.main(arguments, command.name, standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return BAD_USAGE
    except click.UsageError as error:
        message = " ".join(error.format_message().split())  # on one line
        if error.ctx:
            message += f" See '{error.ctx.command_path} --help'."
        return _fail(message, BAD_USAGE)
    except IsoemError as error:
        return _fail(str(error), BAD_INPUT)
    except MemoryError:
        return _fail(_OUT_OF_MEMORY, BAD_INPUT)
    except (OSError, RuntimeError, ImportError) as error:
        if _is_lack_of_memory(error):
            return _fail(_OUT_OF_MEMORY, BAD_INPUT)
        if isinstance(error, OSError) and error.errno == errno.ENAMETOOLONG:
            return _fail(
                f"{str(error.filename)[:_SHOWN_PATH]}...: the name is too long for a file. Shorten it.", BAD_INPUT
            )
        # Inputs and outputs have their own messages, so what is left is a temporary file.
        if not isinstance(error, OSError) or error.errno not in _TEMPORARY_FILE_ERRORS:
            raise
        place = error.filename or tempfile.tempdir or "TMPDIR"
        message = f"{place}: cannot write temporary files ({error.strerror}). Set TMPDIR to a folder with room."
        return _fail(message, BAD_INPUT)


def _is_lack_of_memory(error: BaseException | None) -> bool:
    """Whether an error, or one that led to it, says that a mapping, a thread or a library found no room."""
    if error is None:
        return False
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    return bool(_NO_ROOM.search(str(error))) or _is_lack_of_memory(error.__cause__ or error.__context__)


def run_and_exit(command: click.Command) -> NoReturn:
    """Run a command as the whole of this process, and end the process with its exit code."""
    _tune_interpreter()
    for stop_signal in STOP_SIGNALS:
        if signal.getsignal(stop_signal) is not signal.SIG_IGN:  # an ignored signal stays so, as under nohup
            signal.signal(stop_signal, _raise_stopped)
    try:
        status = run(command)
    except _Stopped as stopped:
        signal_name = signal.Signals(stopped.signal_number).name
        status = _fail(f"stopped by {signal_name}.", BY_SIGNAL + stopped.signal_number)
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    os._exit(status)  # does not wait for a thread that is blocked on a pipe, nor free each object


def print_bytes(parts: Iterable[bytes]) -> None:
    """Write the parts to standard output."""
    with OutputFile(None) as out:
        out.write(parts)


def _tune_interpreter() -> None:
    """Settings for speed. They affect the whole process, so the Python functions do not make them."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # we do not use its threads, and starting them is slow
    reuse_memory()
    gc.disable()  # our large lists of strings hold no cycles, and are slow to scan
    sys.setswitchinterval(_GIL_SWITCH_SECONDS)


def _raise_stopped(signal_number: int, _frame: object) -> None:
    """The handler of the stop signals. Further ones are ignored, so that they cannot interrupt the cleaning up."""
    for stop_signal in STOP_SIGNALS:
        signal.signal(stop_signal, signal.SIG_IGN)
    raise _Stopped(signal_number)


def _fail(message: str, status: int) -> int:
    """Print the error, and return the exit code `status`."""
    print(f"Error: {printable(message)}", file=sys.stderr)
    return status
