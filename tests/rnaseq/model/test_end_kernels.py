"""The steps and the mixture behind real ends, against slow versions and hand-worked cases."""

import itertools

import numpy as np
import pytest
import toy

from isoem.formats.annotation import MAX_COORDINATE
from isoem.formats.genes import read_annotation
from isoem.log import Log
from isoem.rnaseq.model.ends.batch import locus_side_of, nearest, on_line, position_of
from isoem.rnaseq.model.ends.mixture import ANNOTATED, FIRST_NEW, N_OPTIONS, Extents, Loci, Options, choose_ends
from isoem.rnaseq.model.ends.steps import steps_down
from isoem.rnaseq.reference.ends import LEFT, RIGHT, RealEnds, terminal_exons, variants_of

NO_SITES = np.zeros(0, np.int64)


def steps_in(ends, size, dispersion):
    return steps_down(ends, NO_SITES, np.array([0]), np.array([size]), dispersion, 3.0)


def ends_with_densities(seed, *pieces):
    """Fragments' ends along pieces of (bases, ends per base)."""
    density = np.concatenate([np.full(size, level) for size, level in pieces])
    return np.repeat(np.arange(len(density)) + 1, np.random.default_rng(seed).poisson(density))


@pytest.mark.parametrize("seed", range(5))
def test_the_clearest_step_is_where_a_search_of_every_base_puts_it(seed):
    ends = ends_with_densities(seed, (700, 0.5), (500, 0.1))

    def log_likelihood(cut):
        inside = (ends <= cut).sum()
        outside = len(ends) - inside
        return inside * np.log(inside / cut) + outside * np.log(outside / (1200 - cut))

    steps = steps_in(ends, 1200, 0.1)
    assert steps.position.tolist() == [max(range(ends[0], ends[-1]), key=log_likelihood)]
    assert steps.inside[0] == pytest.approx(0.5, rel=0.2)


def test_bumps_hide_a_small_step_but_not_a_large_one():
    ends = ends_with_densities(0, (800, 10), (800, 8), (800, 0.2))
    assert np.abs(steps_in(ends, 2400, 0.0).position - 800).min() < 50
    assert steps_in(ends, 2400, 0.05).position.tolist() == [pytest.approx(1600, abs=3)]


def test_stretches_that_overlap_are_searched_as_one():
    ends = ends_with_densities(0, (500, 2), (1500, 0), (500, 2), (500, 0))
    steps = steps_down(ends, NO_SITES, np.array([0, 400, 2000]), np.array([450, 1000, 3000]), 0.05, 3.0)
    assert steps.position == pytest.approx([500, 2500], abs=3)


def test_a_steep_rise_is_remembered():
    steps = steps_in(ends_with_densities(0, (600, 0.02), (600, 2), (600, 0)), 1800, 0.05)
    assert steps.position[-1] == pytest.approx(1200, abs=3)
    assert steps.last_rise[-1] == pytest.approx(600, abs=3)


def one_isoform(n_inside, n_past, charge):
    """An isoform with 2,000 places, or 500 at a new right end: its fit, with fragments inside that end and past it."""
    fits = np.ones((2, 2, N_OPTIONS), np.float32)
    fits[1, RIGHT, FIRST_NEW] = 0
    lengths = np.full((1, N_OPTIONS, N_OPTIONS), 2000.0)
    lengths[0, :, FIRST_NEW] = 500
    locus = Loci(
        counts=np.array([n_inside, n_past], float),
        bounds=np.arange(3),
        target=np.zeros(2, np.int64),
        weight=np.ones(2, np.float32),
        fits=fits,
        fits_all=fits.min(axis=2) == 1,
        exon=np.array([[0, 1]]),
        lengths=lengths,
    )
    is_offered = np.zeros((2, N_OPTIONS), bool)
    is_offered[:, ANNOTATED] = True
    is_offered[1, FIRST_NEW] = True
    charges = np.full(is_offered.shape, charge, float)
    extents = Extents(rows=np.array([0, 2]), targets=np.array([0, 1]), exons=np.array([0, 2]))
    return choose_ends(locus, extents, Options(is_offered, np.arange(2 * N_OPTIONS).reshape(2, -1), charges, charges))


def test_the_share_of_a_new_end_by_hand():
    # 300 fragments on the last 1,500 places are a rate of 0.2; 400 on the first 500 are 0.8.
    fit = one_isoform(400, 300, charge=5)
    assert fit.rates[0] == pytest.approx(0.8, rel=0.02)
    assert fit.shares[1, FIRST_NEW] == pytest.approx(0.75, abs=0.01)
    assert fit.fragments[1, FIRST_NEW] == pytest.approx(300, rel=0.03)


def test_a_new_end_must_gain_its_charge():
    gain = 40 * np.log(40 / 500) + 60 * np.log(60 / 1500) - 100 * np.log(100 / 2000)
    assert one_isoform(40, 60, gain - 0.2).shares[1, FIRST_NEW] > 0
    dropped = one_isoform(40, 60, gain + 0.2)
    assert dropped.shares[1, FIRST_NEW] == 0
    assert dropped.rates[0] == pytest.approx(100 / 2000)


def test_variants_are_all_pairs_of_ends_that_are_long_enough(bench):
    transcripts = [
        toy.Transcript("a", "g", [(100, 500), (600, 700), (900, 1500)]),
        toy.Transcript("b", "g", [(100, 500), (900, 1500)]),
        toy.Transcript("c", "g", [(200, 500), (900, 1400)]),
    ]
    isoforms = read_annotation(str(bench.gtf(transcripts)), None, Log())[2]
    exons = terminal_exons(isoforms)[:, np.argmax(isoforms.lengths)]
    starts = [100, 400]
    ends = [1500, 1000, 1900]
    real_ends = RealEnds(exons[[LEFT] * 2 + [RIGHT] * 3], np.array([-start for start in starts] + ends), 250)
    molecules = variants_of(isoforms, real_ends).molecules
    expected = {
        (start, end, middle + 500 - start + end - 900)
        for start, end, middle in itertools.product(starts, ends, (100, 0))
    }
    expected -= {(400, 1000, 200)}
    expected |= {(200, 1400, 800)}
    assert sorted(zip(molecules.starts, molecules.ends, molecules.lengths, strict=True)) == sorted(expected)


def test_a_place_tells_its_side_and_its_position():
    side = np.array([0, 0, 1, 7, 7])
    position = np.array([0, -MAX_COORDINATE, MAX_COORDINATE, -1, 5])
    place = on_line(side, position)
    assert locus_side_of(place).tolist() == side.tolist()
    assert position_of(place).tolist() == position.tolist()


@pytest.mark.parametrize("seed", range(3))
def test_the_nearest_place_is_the_first_that_a_search_of_all_finds(seed):
    rng = np.random.default_rng(seed)
    known = np.sort(rng.integers(0, 60, 12))
    places = np.arange(-5, 70)
    assert nearest(known, places).tolist() == known[np.abs(places[:, None] - known).argmin(axis=1)].tolist()
