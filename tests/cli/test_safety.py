"""Results appear whole or not at all, and the commands run where clusters and containers put them."""

import json
import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import toy

from isoem.results import folder as folders
from isoem.runtime import workers


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def start(bench, source, *flags, **settings):
    (bench.folder / "tmp").mkdir(exist_ok=True)
    command = [sys.executable, "-m", "isoem", "quantify", source, "-G", bench.gtf(), *flags]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen(command, env=os.environ | {"TMPDIR": str(bench.folder / "tmp")}, **pipes, **settings)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_rerun_leaves_the_earlier_results(bench, bam, records, number):
    out = bench.quantify(bam).folder
    before = contents(out)
    with start(bench, "-", "-o", out, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) as child:
        child.stdin.write(toy.sam_text(records * 5).encode())  # more than a pipe holds, so the run is under way
        child.stdin.flush()
        deadline = time.time() + 60
        while not list((bench.folder / "tmp").glob("isoem-*")) and time.time() < deadline:
            time.sleep(0.05)
        child.send_signal(number)
        assert child.wait(30) == (128 + number if number != signal.SIGKILL else -number)
        assert b"Traceback" not in child.stderr.read()
    if number == signal.SIGKILL:
        bench.quantify(bam, folder=out)
        assert sorted(contents(out)) == sorted(before)
    else:
        assert contents(out) == before
        assert not list((bench.folder / "tmp").iterdir())


def test_a_full_disk(bench, bam):
    out = bench.quantify(bam).folder
    before = contents(out)
    with start(
        bench, bam, "-o", out, "-m", "150", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (900, 900))
    ) as child:
        messages = child.communicate()[1].decode()
    assert child.returncode == 1
    assert "cannot write there" in messages
    assert "Traceback" not in messages
    assert contents(out) == before


def test_a_failed_rename_puts_the_earlier_results_back(bench, bam, monkeypatch):
    out = bench.quantify(bam).folder
    before, rename = contents(out), Path.rename

    def failing(source, destination):
        if source.parent.name == "new" and source.name == "quant.sf":
            raise OSError(28, "No space left on device")
        return rename(source, destination)

    monkeypatch.setattr(Path, "rename", failing)
    assert bench.quantify(bam, "-m", 150, folder=out).status == 1
    assert contents(out) == before


def test_a_rerun_removes_its_stale_files_and_no_others(bench, bam):
    out, outside = bench.quantify(bam).folder, bench.file("precious")
    (out / "notes.txt").write_text("mine")
    run = json.loads((out / "run.json").read_text())
    (out / "run.json").write_text(json.dumps(run | {"files": [*run["files"], f"../{outside.name}", str(outside)]}))
    assert bench.tags(toy.draw_tags(500), folder=out).status == 0
    assert not (out / "curves.tsv").exists()
    assert (out / "notes.txt").exists()
    assert outside.exists()
    assert bench.quantify(bench.file("junk"), folder=out).status == 1
    assert (out / "quant.sf").exists()


def test_another_programs_results_are_not_overwritten(bench, bam):
    (out := bench.path()).mkdir()
    (out / "quant.sf").write_text("salmon's")
    assert "not from an earlier run" in bench.quantify(bam, folder=out).stderr
    assert contents(out) == {Path("quant.sf"): b"salmon's"}


def test_a_live_run_keeps_its_staging_folder(tmp_path):
    with folders.OutputFolder(tmp_path) as first, folders.OutputFolder(tmp_path):
        first.write("a", [b"a"])
        first.commit({"program": "isoem"})
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "run.json"]


def test_an_output_path_is_tried_before_the_input_is_read(bench):
    assert "cannot write there" in bench.quantify(bench.folder / "missing.bam", folder=bench.file("") / "out").error


def test_a_reader_that_leaves_early_is_no_error(bench, bam):
    with start(bench, bam, "--quiet") as child:
        child.stdout.close()
        assert child.stderr.read() == b""
        assert child.wait() == 0


KERNEL = """
import numpy as np
from isoem.runtime.arrays import sort_by_key
keys = np.array([2, 1])
sort_by_key(keys, keys.copy(), 2)
print(keys, bool(sort_by_key.stats.cache_hits))
"""


def run_kernel(**variables):
    kept = {name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    return subprocess.Popen([sys.executable, "-c", KERNEL], env=kept | variables, stdout=subprocess.PIPE, text=True)


def test_first_runs_at_once_without_a_home_and_then_a_damaged_cache(tmp_path):
    place = {"HOME": "/dev/null", "TMPDIR": str(tmp_path)}
    assert all(child.communicate()[0].startswith("[1 2]") for child in [run_kernel(**place) for _ in range(8)])
    assert run_kernel(**place).communicate()[0] == "[1 2] True\n"
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:50])
    assert run_kernel(**place).communicate()[0] == "[1 2] False\n"


def test_the_default_threads_are_the_jobs(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(6), raising=False)
    monkeypatch.setattr(workers, "_CGROUP", tmp_path)
    monkeypatch.setattr(os, "environ", {})
    assert workers.default_threads() == 6
    (tmp_path / "cpu.max").write_text("350000 100000\n")
    assert workers.default_threads() == 4
    os.environ["SLURM_CPUS_PER_TASK"] = "3"
    assert workers.default_threads() == 3


def test_a_run_replaces_neither_another_command_s_results_nor_its_own_input(bench, bam):
    merged = bench.isoem("merge", bench.quantify(bam).folder, folder=bench.path()).folder
    before = contents(merged)
    assert "results of isoem merge" in bench.quantify(bam, folder=merged).stderr
    assert contents(merged) == before
    out = bench.path()
    assert bench.quantify(bam, "--posterior-bam", out / "p.bam", folder=out).status == 0
    assert "is an input" in bench.quantify(out / "p.bam", folder=out).stderr
    assert (out / "p.bam").exists()
    assert bench.quantify(bam, "--posterior-bam", out / "p.bam", folder=out).status == 0
    assert (out / "p.bam").exists()
    assert bench.quantify(bam, folder=out).status == 0
    assert not (out / "p.bam").exists()
    repeats = bench.file("chr1\t0\t10\n")
    assert "also an input" in bench.quantify(bam, "-r", repeats, "--posterior-bam", repeats).error
    assert "Give -o" in bench.isoem("quantify", bam, "--posterior-bam", "-").error
