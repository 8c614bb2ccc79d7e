"""The parts of the likelihood and its solver, against slow, plain versions and hand-worked cases."""

from contextlib import contextmanager
from dataclasses import replace

import numba
import numpy as np
import pytest
import toy
from scipy import optimize
from stages import stages_of

from isoem.inference.doubt import Doubt, within_genes
from isoem.rnaseq.model.chains import END, START, split_keys
from isoem.rnaseq.model.ends.change_points import EVEN, Noise, Tally, steps_down
from isoem.rnaseq.model.ends.options import NO_SITES, Sites, ends_of, site_keys
from isoem.rnaseq.model.fit import acceleration, fitting, solver
from isoem.rnaseq.model.fit.expectation import expectation_of
from isoem.rnaseq.model.fit.loci import batch_of
from isoem.rnaseq.model.fit.problem import BOTH_ENDS, Cells, Parameters
from isoem.rnaseq.model.fit.sample import molecules_of
from isoem.rnaseq.model.fit.smoothing import unexplained
from isoem.rnaseq.model.fit.solver import solve
from isoem.rnaseq.model.fit.uncertainty import added_doubt
from isoem.rnaseq.model.short_reads import contexts, curves
from isoem.rnaseq.model.short_reads.roughness import CellCounts, roughness_of
from isoem.rnaseq.model.short_reads.terms import ShortReadTerms
from isoem.rnaseq.model.stored import SharedFactors
from isoem.rnaseq.options import Options
from isoem.rnaseq.stages.estimating import guess
from isoem.runtime.workers import Workers

GENE = [
    toy.Transcript("a_whole", "g", [(500, 800), (1000, 1150), (1500, 2100)]),
    toy.Transcript("b_skips", "g", [(500, 800), (1500, 1900)]),
]


@contextmanager
def collected(bench, transcripts, records):
    """The fit's view of the annotation, and the sample."""
    options = Options(
        gtf=str(bench.gtf(transcripts)),
        genome=str(bench.file(toy.fasta_text())),
        fragment_mean=200,
        fragment_std_dev=25,
        unspliced=False,
        prior=False,
        library="reverse",
    )
    with stages_of(bench.bam(records), options) as stages:
        sample, index = guess(stages.matched, stages.run), stages.sample.index
        yield molecules_of(index, [sample], stages.run.switches(index, type(sample.model)), stages.run.workers), sample


def terms_of(bench, transcripts, paired=True, sites=NO_SITES, **learned):
    fragments = toy.draw(1500, transcripts, [2, 1], keep=lambda t, start, end: 0.4 + 0.6 * (start // 150 % 2))
    with collected(bench, transcripts, toy.on_genome(fragments, paired=paired)) as (molecules, sample):
        sample = sample._replace(model=replace(sample.model, **learned))
        study = fitting.study_of(molecules, [sample], sites, Workers(1))
        return ShortReadTerms(study, batch_of(study.loci, np.arange(1), molecules, study.samples, study.ends))


def site_at(side, *outward):
    """On the plus strand of the first chromosome."""
    keys = site_keys(np.zeros(len(outward), int), side, np.array(outward))
    return Sites(keys, np.ones(len(keys)), np.zeros(len(keys)))


def even_start(problem):
    n_options = np.diff(problem.layout.option_bounds)
    shares = np.repeat(1 / n_options, n_options)
    return Parameters(np.ones(len(problem.layout.gene)), shares, np.zeros((2, len(problem.cells.link))))


def covariance_of(cells):
    distance = np.cumsum(-np.log(np.maximum(cells.link, 1e-300)))
    return cells.smooth_variance * np.exp(-np.abs(distance[:, None] - distance)) + np.diag(cells.own_variance)


def plain_likelihood(problem, parameters):
    """Each row's rate and the expected number of fragments, from the formula in problem.py."""
    layout, pieces, rows = problem.layout, problem.pieces, problem.rows
    n_pieces = len(pieces.cell)
    pairs, factor = np.zeros((n_pieces, n_pieces)), np.zeros((2, n_pieces))
    for piece in range(n_pieces):
        own = pieces.pairs[pieces.pair_bounds[piece] : pieces.pair_bounds[piece + 1]]
        pairs[piece, piece : piece + len(own)] = own
    for member, rate in enumerate(parameters.rates):
        own = slice(*pieces.bounds[member : member + 2])
        for side in (START, END):
            exon = layout.exon[side, member]
            shares = parameters.shares[slice(*layout.option_bounds[exon : exon + 2])]
            near = pieces.near[pieces.near_first[side, member] :][: len(shares) * (own.stop - own.start)]
            factor[side, own] = shares @ near.reshape(len(shares), -1)
        factor[START, own] *= rate
    factor *= np.exp(parameters.log_factors[:, pieces.cell])
    means = factor[START][:, None] * pairs * factor[END]
    start, end, kind = (rows.entries[name] for name in ("start", "end", "kind"))
    of_singles = np.where(kind == START, means.sum(axis=1)[start], means.sum(axis=0)[end])
    masses = rows.entries["weight"] * np.where(kind == BOTH_ENDS, factor[START, start] * factor[END, end], of_singles)
    return np.add.reduceat(masses, rows.bounds[:-1]) + rows.fixed_mass, means.sum()


def test_the_smoother_against_a_matrix_inverse():
    rng = np.random.default_rng(0)
    link = rng.uniform(0.3, 0.99, 30) * (np.arange(30) % 17 > 0)
    weight, pulls = rng.exponential(20, 30) * (rng.random(30) > 0.2), rng.normal(0, 3, (2, 30))
    for own, smooth in ((0.1, 0.05), (0.0, 0.05), (0.1, 0.0), (0.0, 0.0)):
        cells = Cells(own * rng.random(30), link, smooth)
        covariance = covariance_of(cells)
        means = np.linalg.solve(np.eye(30) + covariance * weight, covariance @ pulls.T).T
        assert unexplained(cells, weight, pulls) == pytest.approx(pulls - weight * means, abs=1e-8)


def test_the_curves_of_distance_against_their_formula():
    coefficients, distances = np.random.default_rng(0).normal(0, 0.5, len(curves.LEVEL)), np.arange(curves.FURTHEST)
    tables = curves.Curves(coefficients)
    for side in (START, END):
        far = np.interp(distances, curves._FAR_KNOTS, np.cumsum([0, *coefficients[curves.FAR[side]]]))
        piles = np.append(coefficients[curves.PILES[side]], 0)[np.digitize(distances, curves._PILE_EDGES) - 1]
        assert tables.by_distance[side] == pytest.approx(np.exp(far + piles))
        assert tables.sums[side] == pytest.approx(np.r_[0, np.exp(far + piles).cumsum()])


@pytest.mark.parametrize("at_once", [7, 1000])
def test_the_variances_of_groups_against_the_dense_covariance(monkeypatch, at_once):
    monkeypatch.setattr("isoem.inference.doubt._VALUES_AT_ONCE", at_once)
    rng = np.random.default_rng(0)
    root, weight, group = (
        rng.normal(size=(12, 12)) * (rng.random((12, 12)) < 0.4),
        rng.random(12),
        np.arange(12) % 4 - 1,
    )
    sums = (group == np.arange(3)[:, None]) * weight @ root
    found = Doubt(*np.nonzero(root), root[np.nonzero(root)]).variances(weight, group, 3)
    assert found == pytest.approx((sums**2).sum(axis=1))


@pytest.mark.parametrize("strand", "+-")
def test_effective_lengths_against_the_sum_over_every_fragment(bench, strand):
    rng, transcripts = np.random.default_rng(0), [replace(t, strand=strand) for t in GENE]
    coefficients = rng.normal(0, 0.3, len(curves.LEVEL))
    coefficients[curves.CONTEXTS] = 1 - contexts.USUAL_POWERS
    log_contexts = rng.normal(0, 0.1, contexts.NO_CONTEXTS.shape)
    terms = terms_of(bench, transcripts, coefficients=coefficients, contexts=log_contexts)
    model = terms.study.samples[0].model
    found = expectation_of(terms.problem, even_start(terms.problem)).lengths
    for transcript, length in zip(transcripts, found, strict=True):
        size = transcript.length
        codes = np.array(["ACGT".index(base) for base in "A" * 10 + transcript.sequence(toy.GENOME) + "A" * 12])
        triplet, gc = codes[:-2] + 4 * codes[1:-1] + 16 * codes[2:], np.r_[0, np.cumsum(np.isin(codes[10:], (1, 2)))]
        start, end = np.triu_indices(size + 1, 1)
        start, end = start[end - start < 400], end[end - start < 400]
        own = model.curves
        factor = own.by_distance[START, start] * own.by_distance[END, size - end]
        factor *= np.sqrt(own.relative[start * 256 // size] * own.relative[(end - 1) * 256 // size])
        factor *= own.gc[np.round(100 * (gc[end] - gc[start]) / (end - start)).astype(int)]
        for i in range(6):
            factor *= np.exp(log_contexts[START, i, triplet[start + 7 + 2 * i]])
            factor *= np.exp(log_contexts[END, i, triplet[end + 2 * i]])
        assert length == pytest.approx(factor @ model.fragment_lengths.probability[end - start], rel=0.015)


def test_an_option_gives_the_length_of_its_molecule(bench):
    terms = terms_of(bench, GENE, sites=site_at(END, 1700, 2400))
    lengths, start = terms.study.samples[0].model.fragment_lengths, even_start(terms.problem)
    # Each isoform has its annotated end and both sites, with a third of its molecules at each.
    expected = [
        lengths.start_positions(np.array([own, 1700, 2400]) - cut).mean() for own, cut in ((2100, 1050), (1900, 1200))
    ]
    assert expectation_of(terms.problem, start).lengths == pytest.approx(expected, rel=0.003)


@pytest.mark.parametrize("paired", [True, False])
def test_the_solver_against_a_general_optimiser(bench, paired):
    problem = terms_of(bench, GENE, paired, roughness=Noise(1.0, 0.05)).problem
    fit = solve(problem, even_start(problem), 1e-6)
    n_cells, own = len(problem.cells.link), problem.cells.own_variance
    prior_mean = -own / 2 * fit.expectation.observed * own / (1 + fit.expectation.observed * own)
    root = np.linalg.cholesky(covariance_of(problem.cells))

    def parameters_at(point):
        log_factors = prior_mean + point[2:].reshape(2, n_cells) @ root.T
        return Parameters(np.exp(point[:2]), fit.parameters.shares, log_factors)

    def cost(point):
        rates, expected = plain_likelihood(problem, parameters_at(point))
        return expected - problem.rows.counts @ np.log(rates) + point[2:] @ point[2:] / 2

    best = parameters_at(optimize.minimize(cost, np.zeros(2 + 2 * n_cells), method="L-BFGS-B", tol=1e-11).x)
    assert fit.parameters.rates == pytest.approx(best.rates, rel=0.003)
    assert fit.parameters.log_factors == pytest.approx(best.log_factors, abs=0.005)
    assert fit.expectation.counts.sum() == pytest.approx(problem.rows.counts.sum())


def test_a_step_that_undoes_the_rise_of_earlier_ones_does_not_end_a_fit():
    is_calm = solver._is_calm.py_func
    assert not is_calm(-10.0, np.array([-10.0, -9.98, -9.97, -9.96]), 0.01)
    assert is_calm(-10.0, np.array([-10.006, -10.004, -10.002, -9.999]), 0.01)
    assert not is_calm(-10.0, np.array([-10.0, -10.0, -10.0, -np.inf]), 0.01)


@numba.njit
def fill_step_after(points, trail, step):
    for number in range(len(points) - 1):
        acceleration.remember(trail, number, points[number], points[number + 1])
    acceleration.fill_step(trail, len(points) - 1, step)


def step_after(rounds, start, n_rounds):
    """Where some rounds of a linear map lead, and where a long step after them does."""
    points = np.array([np.linalg.matrix_power(rounds, n) @ start for n in range(n_rounds + 1)])
    fill_step_after(points, acceleration.trail_for(len(start)), step := np.zeros(len(start)))
    return points[-1], points[-1] + step


@pytest.mark.parametrize("seed", range(3))
def test_one_long_step_reaches_the_fixed_point_of_slow_linear_rounds(seed):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    before, after = step_after(axes * [0.99, 0.6, 0.1] @ axes.T, axes @ [5.0, 3.0, -4.0], 5)
    assert np.linalg.norm(before) > 4
    assert after == pytest.approx(np.zeros(3), abs=1e-3)


def test_a_long_step_leads_away_from_a_saddle():
    before, after = step_after(np.diag([1.1, 0.5]), np.ones(2), 4)
    assert after[0] > 1.5 * before[0]
    assert after[1] == pytest.approx(0, abs=1e-6)


def test_the_added_doubt_against_the_inverse_of_the_whole_information(bench):
    problem = terms_of(bench, GENE, roughness=Noise(1.0, 0.05)).problem
    fit = solve(problem, even_start(problem), 1e-6)
    rates, _, log_factors = fit.parameters

    def log_rates(change):
        own = Parameters(
            rates + change[:2] / fit.expectation.lengths, fit.parameters.shares, log_factors + change[2:].reshape(2, -1)
        )
        return np.log(plain_likelihood(problem, own)[0])

    steps = 1e-6 * np.eye(2 + log_factors.size)
    scores = np.array([(log_rates(step) - log_rates(-step)) / 2e-6 for step in steps])
    information = scores * problem.rows.counts @ scores.T
    information[[0, 1], [0, 1]] += 6 / (fit.expectation.counts.sum() + 3) ** 2
    information[2:, 2:] += np.kron(np.eye(2), np.linalg.inv(covariance_of(problem.cells)))
    expected = np.linalg.inv(information)[:2, :2] - np.linalg.inv(information[:2, :2])
    root, found = np.zeros((2, 2)), added_doubt(problem, problem.cells, fit)
    root[found.row, found.column] = found.value
    assert root @ root.T == pytest.approx(expected, rel=0.02)


def test_doubt_keeps_each_gene_s_sum():
    counts, gene = np.array([30.0, 10.0, 50.0]), np.array([0, 0, 1])
    doubt = within_genes(Doubt(np.array([0, 1, 2]), np.array([0, 1, 1]), np.array([4.0, 8.0, 5.0])), counts, gene)
    # Of the 4, three quarters only scale the gene, and of the 8 one quarter. A gene of one isoform keeps nothing.
    assert doubt.variances(np.ones(3), np.arange(3), 3) == pytest.approx([1 + 36, 1 + 36, 0])
    assert doubt.variances(np.ones(3), gene, 2) == pytest.approx([0, 0])
    rng = np.random.default_rng(0)
    draws = np.array([doubt.added_to(counts, gene, rng) for _ in range(500)])
    assert draws.min() == 0
    assert draws[:, :2].sum(axis=1) == pytest.approx(40)
    assert draws[:, 0].std() == pytest.approx(6, abs=0.6)


def test_siblings_share_the_sites_within_their_reach(bench):
    neighbour = toy.Transcript("d_next", "next", [(2600, 3400)])
    near_twin = toy.Transcript("c_twin", "g", [(504, 800), (1500, 2096)])
    with collected(bench, [*GENE, near_twin, neighbour], toy.on_genome(toy.draw(100, GENE, [1, 1]))) as (molecules, _):
        ends = ends_of(molecules.reach, site_at(END, 1505, 1700, 1704, 1893, 2090, 2400, 3100))

    def options(target, side):
        own = slice(*ends.option_bounds[ends.exon[side, target] :][:2])
        return split_keys(ends.site_keys[ends.site[own]])[1].tolist()

    # 1505 would leave no exon, 1704 is 1700, 1893 and 2090 are annotated ends, and 3100 lies in another gene.
    assert options(0, END) == options(2, END) == [2100, 1700, 1900, 2400]
    assert options(1, END) == [1900, 1700, 2100, 2400]
    assert options(3, END) == [3400, 3100]
    assert options(0, START) == options(2, START) == [-500]


def test_a_flank_stops_at_a_splice_site_of_its_own_gene(bench):
    early = toy.Transcript("b_early", "g", [(500, 800), (1000, 1300)])
    with collected(bench, [GENE[0], early], toy.on_genome(toy.draw(100, GENE[:1], [1]))) as (molecules, _):
        assert molecules.reach.outward.tolist() == [[300, 300], [3000, 200]]


def steps_in(density, noise, seed=0):
    counts = np.random.default_rng(seed).poisson(density).astype(float)
    keys = np.flatnonzero(counts)
    return sorted(steps_down(Tally(keys + 1, counts[keys]), np.array([0]), np.array([len(density)]), noise).keys)


def test_steps_down_are_found_and_steps_up_are_not():
    assert steps_in(np.repeat([1, 8, 3, 0], 500), EVEN) == pytest.approx([1000, 1500], abs=5)
    assert steps_in(np.full(3000, 5), EVEN) == []
    assert steps_in(np.zeros(100), EVEN) == []


def test_a_sharp_step_stands_out_from_bumps_as_deep():
    bumps = Noise(0.0, 0.05)
    assert steps_in(np.interp(np.arange(1500), [500, 1000], [60, 20]), bumps) == []
    assert steps_in(np.repeat([60, 20], 750), bumps) == pytest.approx([750], abs=3)


@pytest.mark.parametrize("per_base", [0, 3])
def test_roughness_is_measured_and_one_wild_gene_does_not_set_it(per_base):
    rng, n_cells = np.random.default_rng(0), 6000
    expected, line = np.full(n_cells, 80.0), np.arange(n_cells) // 100
    rates = expected * (rng.gamma(40 / per_base, per_base / 40, n_cells) if per_base else 1)
    expected[line == 7] *= 1000
    rates[line == 7] *= 1000 * rng.lognormal(0, 1.5, 100)
    found = roughness_of(CellCounts(rng.poisson(rates).astype(float), expected, np.full(n_cells, 40), line), 1e4)
    assert found.per_base == pytest.approx(per_base, rel=0.2, abs=0.05)
    assert found.smooth < 0.005


def test_shared_factors_are_averaged_over_other_cells():
    factors = SharedFactors(np.array([100, 120, 200]), np.array([20, 20, 10]), np.log([[2, 4, 0.5], [1, 1, 3]]), EVEN)
    means = factors.means(np.array([0, 110, 130, 205, 500]), np.array([50, 20, 20, 10, 5]))
    assert means == pytest.approx(np.array([[1, 3, 2.5, 0.75, 1], [1, 1, 1, 2, 1]]))
