"""MultiQC's line plots get numbers in order, on a grid that all samples share."""

import json

import numpy as np
import pytest
import toy


def points(folder, section):
    (path,) = folder.glob(f"*_{section}_mqc.json")
    (pairs,) = json.loads(path.read_text())["data"].values()
    return np.array(pairs, float)


def test_fragment_lengths_share_a_grid_and_keep_their_mass(bench, bam):
    short = points(bench.quantify(bam, "-m", 200, "-d", 25).folder, "fragment_length")
    long = points(bench.quantify(bam, "-m", 400, "-d", 100).folder, "fragment_length")
    assert short[:, 0].tolist() == long[: len(short), 0].tolist()
    assert set(np.diff(long[:, 0])) == {5}
    assert short[short[:, 1].argmax(), 0] == 200
    assert 5 * short[:, 1].sum() == pytest.approx(1, abs=0.01)


def test_coverage_runs_from_5_to_3_prime(bench, bam):
    assert points(bench.quantify(bam).folder, "coverage")[:, 0].tolist() == list(range(2, 100, 4))


def test_site_ranks_are_numbers_in_order(bench):
    found = points(bench.tags(toy.draw_tags(500)).folder, "site_rank")
    assert found[:, 0].tolist() == list(range(1, len(found) + 1))
    assert found[:, 1].sum() == pytest.approx(100, abs=0.1)
