"""A line cut into segments, against slow searches."""

import numpy as np
import pytest

from isoem.assembly.nodes import nodes_at
from isoem.rnaseq.reference.segments import cut_at, cut_within, segment_at
from isoem.runtime.jit import kernel


@kernel
def find_all(segments, positions, out):
    for at in range(len(positions)):
        out[at] = segment_at(segments, positions[at])


@pytest.mark.parametrize("length", [1, 7, 5000, 1 << 50])
@pytest.mark.parametrize("n_edges", [0, 3, 400])
def test_each_position_is_found_in_its_segment_however_the_edges_crowd(length, n_edges):
    rng = np.random.default_rng(n_edges)
    segments = cut_at(np.r_[rng.integers(-5, length + 5, n_edges), length // 3 + np.arange(n_edges)], length)
    positions = np.r_[segments.edges[:-1], segments.edges[1:] - 1, rng.integers(0, length, 100)]
    found = np.empty(len(positions), np.int64)
    find_all(segments, positions, found)
    assert (segments.edges[found] <= positions).all()
    assert (positions < segments.edges[found + 1]).all()


def test_only_places_inside_an_interval_cut_it():
    start, end = cut_within(np.array([10, 20, 50]), np.array([20, 30, 60]), np.array([55, 5, 15, 15, 30, 40, 70]))
    assert np.c_[start, end].tolist() == [[10, 15], [15, 20], [20, 30], [50, 55], [55, 60]]


def test_nodes_are_numbered_without_the_gaps_between_them():
    nodes = nodes_at(np.array([10, 20, 50]), np.array([20, 30, 60]))
    found = np.empty(4, np.int64)
    find_all(nodes.line, np.array([10, 19, 29, 50]), found)
    assert nodes.number[found].tolist() == [0, 0, 1, 2]
