import csv
import gc
import itertools
import json
from dataclasses import dataclass
from pathlib import Path

import pytest
import toy

from isoem.cli import dgeem as dgeem_cli
from isoem.cli import isoem as isoem_cli
from isoem.cli.running import run
from isoem.runtime.memory import reuse_memory

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
REAL = ROOT.parent / "shared" / "data" / "real"
TABLES = ("isoforms.tsv", "genes.tsv", "quant.sf")

# Commands run in this process, so it is set up much as theirs is.
reuse_memory()
gc.set_threshold(200_000)


def read_tsv(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


@dataclass
class Outcome:
    status: int
    stdout: str
    stderr: str
    folder: Path | None = None

    def column(self, name, table="isoforms.tsv"):
        assert self.status == 0, self.stderr
        return {next(iter(row.values())): float(row[name]) for row in read_tsv(self.folder / table)}

    @property
    def counts(self):
        return self.column("count")

    @property
    def tpm(self):
        return self.column("tpm")

    @property
    def tables(self):
        assert self.status == 0, self.stderr
        return [(self.folder / name).read_bytes() for name in TABLES]

    @property
    def run(self):
        assert self.status == 0, self.stderr
        return json.loads((self.folder / "run.json").read_text())

    @property
    def fates(self):
        return {
            fate: count for fate, count in (self.run.get("tags") or self.run["fragments"])["fates"].items() if count
        }

    @property
    def warnings(self):
        return "\n".join(self.run["warnings"])

    @property
    def error(self):
        """The one line of a refusal, which leaves no results."""
        assert self.status != 0
        assert not self.stdout
        assert not (self.folder and self.folder.exists())
        lines = [line for line in self.stderr.splitlines() if not line.startswith(("Note:", "WARNING:", "Compiling"))]
        assert len(lines) == 1, self.stderr
        assert lines[0].startswith("Error: "), self.stderr
        return lines[0]


class Bench:
    """Writes input files and runs the commands in process."""

    def __init__(self, folder, capsys):
        self.folder, self._capsys, self._serial = folder, capsys, itertools.count()

    def path(self, suffix=""):
        return self.folder / f"file{next(self._serial)}{suffix}"

    def file(self, content, suffix=".txt"):
        path = self.path(suffix)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def bam(self, records, sizes=toy.SIZES):
        return toy.write_bam(self.path(".bam"), records, sizes)

    def gtf(self, transcripts=toy.TRANSCRIPTS):
        return self.file(toy.gtf_text(transcripts), ".gtf")

    def call(self, command, *arguments, folder=None):
        status = run(command, [str(argument) for argument in (*arguments, *(["-o", folder] if folder else []))])
        return Outcome(status, *self._capsys.readouterr(), folder)

    def isoem(self, *arguments, folder=None):
        return self.call(isoem_cli.command, *arguments, folder=folder)

    def quantify(self, alignments, *flags, gtf=toy.TRANSCRIPTS, folder=None):
        """`alignments` and `gtf` are paths, or lists of records and of transcripts."""
        alignments = self.bam(alignments) if isinstance(alignments, list) else alignments
        annotation = ["-G", self.gtf(gtf) if isinstance(gtf, list) else gtf] if gtf else []
        return self.isoem("quantify", alignments, *annotation, *flags, folder=folder or self.path())

    def dgeem(self, *arguments, folder=None):
        return self.call(dgeem_cli.command, *arguments, folder=folder)

    def tags(self, reads, *flags, sequences=toy.SEQUENCES, folder=None):
        """`reads` is a path, or a list of bases or of (bases, qualities)."""
        reads = self.file(toy.fastq_text(reads), ".fq") if isinstance(reads, list) else reads
        reference = ["--transcripts", self.file(toy.fasta_text(sequences), ".fa")] if sequences else []
        return self.dgeem("quantify", reads, *reference, *flags, folder=folder or self.path())


@pytest.fixture
def bench(tmp_path, capsys):
    return Bench(tmp_path, capsys)


@pytest.fixture(scope="session")
def fragments():
    return toy.draw(2000)


@pytest.fixture(scope="session")
def records(fragments):
    return toy.on_genome(fragments)


@pytest.fixture(scope="session")
def bam(records, tmp_path_factory):
    return toy.write_bam(tmp_path_factory.mktemp("sample") / "sample.bam", records)
