"""`isoem joint` on alignments, pipes and folders, and run again into its own folder."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import toy
from conftest import TABLES

from isoem.formats.io.archives import zstd

NAMES = "abc"
OLD_FOLDER = Path(__file__).parents[1] / "releases" / "b0e2daf" / "stored" / "rnaseq"


@pytest.fixture
def bams(bench):
    return {name: bench.bam(toy.on_genome(toy.draw(800, seed=seed))) for seed, name in enumerate(NAMES)}


def sheet_of(bench, rows):
    return bench.file("sample\talignments\n" + "".join(f"{name}\t{path}\n" for name, path in rows.items()))


def joint(bench, rows, *flags, folder=None, gtf=toy.TRANSCRIPTS):
    gtf = bench.gtf(gtf) if isinstance(gtf, list) else gtf
    return bench.isoem("joint", sheet_of(bench, rows), "-G", gtf, *flags, folder=folder or bench.path())


def contents(result):
    assert result.status == 0, result.stderr
    own = [f"{name}/{file}" for name in NAMES for file in (*TABLES, "evidence.npz")]
    return {name: (result.folder / name).read_bytes() for name in [*own, "coverage_model.npz", "loci.tsv"]}


def read_in(result):
    assert result.status == 0, result.stderr
    return [line.split()[-1] for line in result.stderr.splitlines() if line.startswith("Reading ")]


@pytest.mark.parametrize("flags", [[], ["--bias", "none", "-b"]])
def test_alignments_a_pipe_and_a_folder_give_the_same_bytes(bench, bams, flags):
    os.mkfifo(pipe := bench.path())
    threading.Thread(target=pipe.write_bytes, args=[bams["b"].read_bytes()], daemon=True).start()
    mixed = joint(bench, {"a": bench.quantify(bams["a"], *flags).folder, "b": pipe, "c": bams["c"]}, *flags)
    assert read_in(mixed) == ["b", "c"]
    assert contents(mixed) == contents(joint(bench, bams, *flags))


def test_the_order_of_the_rows_does_not_matter(bench, bams):
    assert contents(joint(bench, dict(reversed(bams.items())))) == contents(joint(bench, bams))


def test_the_samples_of_one_study_can_go_into_another(bench, bams):
    first = joint(bench, bams)
    assert contents(joint(bench, {name: first.folder / name for name in NAMES})) == contents(first)


def test_a_rerun_reads_only_what_is_new_or_changed(bench, bams):
    folder = joint(bench, {"a": bams["a"], "b": bams["b"]}).folder
    grown = joint(bench, bams, folder=folder)
    assert read_in(grown) == ["c"]
    assert "2 of 3 samples are unchanged" in grown.stderr
    assert contents(grown) == contents(joint(bench, bams))

    toy.write_bam(bams["b"], toy.on_genome(toy.draw(500, seed=9)))
    (folder / "c" / "evidence.npz").write_bytes(b"damaged")
    changed = joint(bench, bams, folder=folder)
    assert read_in(changed) == ["b", "c"]
    assert contents(changed) == contents(joint(bench, bams))
    assert read_in(joint(bench, bams, "--ignore-duplicates", folder=folder)) == list(NAMES)
    assert not list(folder.glob(".*"))


KILLED_AT = """
import os, pathlib, signal, sys
from isoem.cli.isoem import main

suffix = sys.argv.pop(1)
rename = pathlib.Path.rename

def rename_and_die(path, target):
    rename(path, target)
    if str(target).endswith(suffix):
        os.kill(os.getpid(), signal.SIGKILL)

pathlib.Path.rename = rename_and_die
main()
"""


@pytest.mark.parametrize(
    ("moment", "left_to_read"),
    [(".npz", ["c"]), ("old/a/isoforms.tsv", []), ("out/b/genes.tsv", [])],
    ids=["reading", "moving the old results out", "moving the new ones in"],
)
def test_a_killed_run_resumes(bench, bams, moment, left_to_read):
    folder = bench.folder / "out"
    assert joint(bench, {"a": bams["a"], "d": shutil.copy(bams["c"], bench.path())}, folder=folder).status == 0
    arguments = ["joint", sheet_of(bench, bams), "-G", bench.gtf(), "-o", folder]
    killed = subprocess.run([sys.executable, "-c", KILLED_AT, moment, *arguments], capture_output=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    resumed = joint(bench, bams, folder=folder)
    assert read_in(resumed) == left_to_read
    assert contents(resumed) == contents(joint(bench, bams))
    assert not (folder / "d").exists()
    assert not list(folder.glob(".*"))


def test_folders_that_cannot_serve(bench, bams):
    def error_with(folder, *flags, **settings):
        return joint(bench, {"a": folder, "b": bench.quantify(bams["b"], *flags).folder}, *flags, **settings).error

    own = bench.quantify(bams["a"]).folder
    assert "older release" in error_with(OLD_FOLDER)
    assert "Quantify the sample again" in error_with(OLD_FOLDER)
    assert "no run.json of isoem quantify" in error_with(bench.folder)
    assert "without --ignore-duplicates" in error_with(own, "--ignore-duplicates")
    assert "another annotation" in error_with(own, gtf=toy.TRANSCRIPTS[1:])
    pooled = bench.file(f"a\t{own}\na\t{bams['a']}\nb\t{bams['b']}\n")
    assert "cannot be pooled" in bench.isoem("joint", pooled, "-G", bench.gtf(), folder=bench.path()).error


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "missing"])
def test_damaged_evidence_gets_one_line(bench, bams, damage):
    rows = {name: bench.quantify(bam).folder for name, bam in bams.items()}
    file = rows["b"] / "evidence.npz"
    data = file.read_bytes()
    at = len(data) * 3 // 4
    damaged = {"empty": b"", "cut": data[:at], "flipped": data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :]}
    file.unlink() if damage == "missing" else file.write_bytes(damaged[damage])
    error = joint(bench, rows).error
    assert str(rows["b"]) in error
    assert "Quantify the sample again" in error


@pytest.mark.parametrize("key", ["longest_clip", "n_fragments", "record_tallies"])
def test_evidence_with_an_impossible_number_gets_one_line(bench, bams, key):
    folder = bench.quantify(bams["a"]).folder
    arrays = dict(np.load(folder / "evidence.npz"))
    summary = json.loads(zstd.decompress(arrays["summary"]))
    summary[key] = np.full(np.shape(summary[key]), 10**30).tolist()
    arrays["summary"] = np.frombuffer(zstd.compress(json.dumps(summary).encode()), np.uint8)
    np.savez(folder / "evidence.npz", **arrays)
    assert "cut or damaged" in joint(bench, {"a": folder, "b": bams["b"]}).error


def test_evidence_of_format_1_opens(bench):
    """Never rewrite the stored folders: they stand for those that users have."""
    stored = Path(__file__).parent / "stored"
    inputs = OLD_FOLDER.parents[1] / "inputs"
    rows = {"a": stored / "evidence_1", "b": inputs / "b.bam"}
    from_folder, from_bam = (
        joint(bench, own, gtf=inputs / "genes.gtf") for own in (rows, rows | {"a": inputs / "a.bam"})
    )
    assert from_folder.column("a", "isoform_counts.tsv") == from_bam.column("a", "isoform_counts.tsv")
