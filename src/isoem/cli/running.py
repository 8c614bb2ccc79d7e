"""Running a command: the one place where errors and signals become exit codes."""

import errno
import gc
import os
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

BAD_INPUT, BAD_USAGE, BY_SIGNAL = 1, 2, 128


class _Stopped(BaseException):
    """A signal, as an exception, so that temporary files are removed on the way out."""


def run(command: click.Command, arguments: list[str] | None = None) -> int:
    try:
        return command.main(arguments, command.name, standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return BAD_USAGE
    except click.UsageError as error:
        hint = f" See '{error.ctx.command_path} --help'." if error.ctx else ""
        return _fail(" ".join(error.format_message().split()) + hint, BAD_USAGE)
    except IsoemError as error:
        return _fail(str(error), BAD_INPUT)
    except MemoryError:
        return _fail("out of memory. Give the job more memory, or fewer threads.", BAD_INPUT)
    except OSError as error:  # inputs and outputs have their own messages, so this is a temporary file
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES, errno.ENOENT):
            raise
        place = error.filename or tempfile.tempdir or "TMPDIR"
        return _fail(
            f"{place}: cannot write temporary files ({error.strerror}). Set TMPDIR to a folder with room.", BAD_INPUT
        )


def run_and_exit(command: click.Command) -> NoReturn:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # we do not use its threads, and starting them is slow
    gc.disable()  # our large lists of strings hold no cycles, and are slow to scan
    sys.setswitchinterval(3e-4)  # a thread between two kernels needs the GIL only briefly, and should not wait long
    for number in STOP_SIGNALS:
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, _stop)
    try:
        status = run(command)
    except _Stopped as stopped:
        status = _fail(f"stopped by {signal.Signals(stopped.args[0]).name}.", BY_SIGNAL + stopped.args[0])
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    os._exit(status)  # does not wait for a thread that is blocked on a pipe, nor free each object


def print_bytes(parts: Iterable[bytes]) -> None:
    with OutputFile(None) as out:
        out.write(parts)


def _stop(number: int, _: object) -> None:
    for other in STOP_SIGNALS:
        signal.signal(other, signal.SIG_IGN)
    raise _Stopped(number)


def _fail(message: str, status: int) -> int:
    print(f"Error: {printable(message)}", file=sys.stderr)
    return status
