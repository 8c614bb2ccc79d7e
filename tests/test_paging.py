"""Arrays on disk are the arrays that they were."""

import tempfile
import threading
from typing import NamedTuple

import numpy as np
import pytest
import toy
from conftest import TABLES

from isoem.runtime import paging


class Pair(NamedTuple):
    first: object
    second: object


@pytest.fixture(autouse=True)
def every_array_is_large(monkeypatch):
    monkeypatch.setattr(paging, "SMALL", 16)
    monkeypatch.setattr(paging, "_MOST_LOADED", 0)


def test_nested_arrays_keep_their_values_types_and_shapes():
    records = np.array([(1, 2.5), (3, 4.5), (5, 6.5)], [("a", "i4"), ("b", "f4")])
    moved = paging.on_disk(Pair({"turned": np.arange(24).reshape(4, 6).T}, Pair(records, "text")))
    paging.release_free_memory()
    assert moved.first["turned"].tolist() == np.arange(24).reshape(4, 6).T.tolist()
    assert (moved.second.first.dtype, moved.second.first.tolist()) == (records.dtype, records.tolist())
    assert moved.second.second == "text"
    assert moved.second.first.ctypes.data in paging._mappings
    assert paging.on_disk(moved).second.first is moved.second.first


def test_parts_are_joined_end_to_end():
    whole = paging.GrowingTuple()
    assert whole.whole() is None
    for size in (0, 1, 5):
        whole.append(Pair(np.arange(size, dtype=np.uint8), np.full((size, 2), size / 2)))
    first, second = whole.whole()
    assert first.tolist() == [0, 0, 1, 2, 3, 4]
    assert second.tolist() == [[0.5, 0.5]] + [[2.5, 2.5]] * 5


def test_results_are_the_same_with_all_arrays_on_disk(bench, bam, monkeypatch):
    sheet = bench.file(f"a\t{bam}\nb\t{bench.bam(toy.on_genome(toy.draw(500, seed=1)))}\n")

    def tables():
        study = bench.isoem("joint", sheet, "-G", bench.gtf(), "-t", 2, folder=bench.path())
        return bench.quantify(bam, "-t", 2).tables, [(study.folder / "b" / name).read_bytes() for name in TABLES]

    on_disk = tables()
    monkeypatch.undo()
    assert tables() == on_disk


def test_files_that_are_let_go_of_are_removed_while_the_caller_goes_on():
    file = tempfile.TemporaryFile()  # noqa: SIM115
    moved = paging.on_disk(np.arange(100))
    address = moved.ctypes.data
    del moved
    paging.discard(file)
    done = threading.Event()
    paging._removals.put(done.set)
    assert done.wait(60)
    assert file.closed
    assert address not in paging._mappings
