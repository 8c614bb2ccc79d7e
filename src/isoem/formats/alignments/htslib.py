"""SAM and CRAM as an uncompressed BAM stream, made by pysam in a child process.

`alignments` reads that stream like any BAM file, so one decoder serves all three formats. pysam holds the GIL while it
converts, and htslib writes its complaints to standard error, so it gets its own process.
"""

import os
import re
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from isoem.errors import IsoemError
from isoem.formats.io.names import chromosome_spellings
from isoem.formats.io.streams import Stream, damaged, widen_pipe
from isoem.formats.sequences.fasta import Sequences

_FEED_SIZE = 1 << 20  # bytes passed to the child at a time
# The child's program: `samtools view` with the child's arguments.
_CHILD = """
import sys, pysam
try:
    pysam.view(*sys.argv[1:], catch_stdout=False)
    sys.stderr.write("".join(pysam.view.get_messages() or ""))
except pysam.SamtoolsError as error:
    sys.exit(error.value)
"""
# htslib only warns of these, and goes on with the reads left out.
_FATAL_WARNINGS = re.compile(r"un?recogni[sz]ed reference name|EOF marker is absent")
_MISSING_REFERENCE = re.compile(r"(?i)reference|MD5|M5")
_ERROR_OR_WARNING = re.compile(r"\[[EW]::\w+\] ([^\n]*)")  # htslib writes "[E::function] text"
_LINE_NUMBER = re.compile(r"at line (\d+)")


@contextmanager
def as_bam(source: Stream, is_cram: bool, genome: Sequences | None) -> Iterator[Stream]:
    """A stream of SAM or CRAM as BAM, in BGZF blocks without compression.

    Any fault of the conversion is raised when the end of that stream is read.
    """
    with tempfile.TemporaryDirectory(prefix="isoem-") as folder, open(Path(folder) / "messages", "w+b") as messages:
        child = _start_child(folder, genome if is_cram else None, messages)
        assert child.stdin
        assert child.stdout
        output = child.stdout
        widen_pipe(output.fileno())
        source_faults: list[IsoemError] = []
        threading.Thread(target=_feed, args=(source, child.stdin, is_cram, source_faults), daemon=True).start()

        def read(size: int) -> bytes:
            data = output.read(size)
            if data:
                return data
            exit_status = child.wait()
            messages.seek(0)
            complaints = messages.read().decode(errors="replace")
            if source_faults:
                raise source_faults[0]
            if exit_status or _FATAL_WARNINGS.search(complaints):
                raise _conversion_error(complaints, source.name, is_cram, genome)
            return b""

        try:
            yield Stream(source.name, read)
        finally:
            child.kill()
            child.wait()
            output.close()


def _start_child(folder: str, cram_genome: Sequences | None, messages: IO[bytes]) -> subprocess.Popen[bytes]:
    """A process that converts its standard input to BAM on its standard output. `folder` is for temporary files."""
    arguments = ["-u", "--no-PG"]  # uncompressed BAM, with no line added to the header
    if cram_genome:
        arguments += ["-T", _write_indexed_fasta(cram_genome, Path(folder))]
    # With REF_PATH on an empty folder, htslib does not look for a CRAM's reference on the network.
    local_only = {"REF_PATH": f"{folder}/%s", "REF_CACHE": f"{folder}/%s", "TMPDIR": folder}
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _CHILD, *arguments, "-"],  # -P: import nothing from the working folder
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=messages,
        bufsize=0,
        env=os.environ | local_only,
    )


def _feed(source: Stream, sink: IO[bytes], is_cram: bool, faults: list[IsoemError]) -> None:
    """Copy the source to the child. A fault of the source is added to `faults` before the child's input ends."""
    widen_pipe(sink.fileno())
    with suppress(OSError, ValueError), sink:  # these mean that the child has stopped, and the reader will learn why
        try:
            while unwritten := memoryview(source.read(_FEED_SIZE)):
                while unwritten:
                    n_written = sink.write(unwritten)
                    unwritten = unwritten[n_written:]
            if not is_cram and not source.last_bytes.endswith(b"\n"):
                faults.append(damaged(source.name, "its last line has no line end"))
        except IsoemError as error:
            faults.append(error)


def _write_indexed_fasta(genome: Sequences, folder: Path) -> str:
    """The path of a new, indexed copy of the genome, for htslib to decode CRAM with.

    The user's own file may not do: to index it, htslib needs plain text, lines of equal length and a writable folder.
    """
    import pysam

    path = folder / "genome.fa"
    with open(path, "wb") as out:
        out.writelines(genome.as_fasta(genome.names))
    pysam.FastaFile(str(path)).close()  # makes the index
    _add_other_spellings(Path(f"{path}.fai"))
    return str(path)


def _add_other_spellings(index: Path) -> None:
    """List each sequence in a FASTA index under the other spellings of its name too, such as chr1 for 1."""
    entries = dict(line.split("\t", 1) for line in index.read_text("utf-8").splitlines())
    aliases = {alias: location for name, location in entries.items() for alias in chromosome_spellings(name)}
    for alias, location in aliases.items():
        entries.setdefault(alias, location)  # a sequence's own name wins over another's alias
    index.write_text("".join(f"{name}\t{location}\n" for name, location in entries.items()), "utf-8")


def _conversion_error(complaints: str, name: str, is_cram: bool, genome: Sequences | None) -> IsoemError:
    """An error for the user, from what htslib wrote to standard error about the file `name`."""
    if is_cram and _MISSING_REFERENCE.search(complaints):
        if genome:
            return IsoemError(
                f"{name}: this CRAM file was not made with {genome.name}. Give its own FASTA as --genome."
            )
        return IsoemError(f"{name}: a CRAM file needs the sequences that it was aligned to. Give them with --genome.")
    reason = _first_reason(complaints)
    line = _LINE_NUMBER.search(complaints)
    if line:
        return IsoemError(f"{name}, line {line[1]}: not a valid SAM record ({reason}). Make the file again.")
    return damaged(name, reason)


def _first_reason(complaints: str) -> str:
    """The first of htslib's complaints that says what is wrong, and not only where."""
    for reason in _ERROR_OR_WARNING.findall(complaints.replace("\\n", "\n")):
        if not reason.startswith("Parse error at"):
            return reason.partition("; treated")[0]  # what follows is how htslib would go on, but we stop
    return "htslib cannot read it"
