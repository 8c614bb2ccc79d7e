"""What the machine refuses gets one line."""

import threading

import pytest

from isoem.rnaseq import steps


def test_a_thread_that_cannot_start(bench, bam, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    gtf = bench.gtf()
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert "out of memory" in bench.quantify(bam, gtf=gtf).error


@pytest.mark.parametrize("kind", [ImportError, OSError])
def test_a_library_that_cannot_be_loaded(bench, bam, monkeypatch, kind):
    def refuse(*_):
        raise kind("Could not load the library") from OSError("libx.so: failed to map segment from shared object")

    monkeypatch.setattr(steps, "quantify", refuse)
    assert "out of memory" in bench.quantify(bam).error


@pytest.mark.parametrize("command", ["compare", "plot", "merge", "joint", "quantify"])
def test_a_name_too_long_for_a_file(bench, bam, command):
    name = "x" * 300
    sheet = bench.file(f"sample,alignments,condition\n{name},{bam},a\nb,{bam},b\n")
    arguments = {
        "compare": [sheet, bench.folder],
        "plot": ["G", bench.folder / name],
        "merge": [bench.folder / name],
        "joint": [sheet, "-G", bench.gtf()],
        "quantify": [bam, "-G", bench.gtf()],
    }
    result = bench.isoem(
        command, *arguments[command], "-o", bench.folder / (name if command == "quantify" else "o.svg")
    )
    assert "xxxx" in result.error
