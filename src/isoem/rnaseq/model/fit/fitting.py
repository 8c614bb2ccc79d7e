"""The flow of the fit.

`learned` finds what holds for a whole library, on its deepest loci: first roughly and under the annotated ends, and
then, once there are `candidates` for real ends, by turns with the fit of those loci. `fitted` then fits every locus.

For a study, `shared_by` fits all samples together, and `adopted` gives what they share to one sample.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from isoem.inference.doubt import NO_DOUBT, Doubt, within_genes
from isoem.rnaseq.model.ends.options import NO_SITES, Sites, ends_of, joined_sites
from isoem.rnaseq.model.ends.variants import Variants, variants_of
from isoem.rnaseq.model.fit import priors
from isoem.rnaseq.model.fit.expectation import expectation_of
from isoem.rnaseq.model.fit.loci import Loci, batch_of, in_batches, loci_of
from isoem.rnaseq.model.fit.misfit import Misfit, misfit_of
from isoem.rnaseq.model.fit.problem import Parameters
from isoem.rnaseq.model.fit.sample import FitSample, Molecules
from isoem.rnaseq.model.fit.solver import MOST_ROUNDS, Fit, solve
from isoem.rnaseq.model.fit.terms import FittedWeights, Study, Terms
from isoem.rnaseq.model.fit.uncertainty import added_doubt
from isoem.rnaseq.model.protocols import terms_of
from isoem.rnaseq.model.stored import SharedFactors, joined_factors
from isoem.runtime.arrays import joint_keys, row_of_each
from isoem.runtime.paging import GrowingTuple, on_disk, release_free_memory, release_pages
from isoem.runtime.workers import Workers

# In nats a sample, by which the last few rounds may have changed a locus's likelihood.
_TOLERANCE = 0.01
_LEARNING_TOLERANCE = 0.3  # what is learned averages over many loci
_SPARE_SHARE = 0.1  # of a gene's first guess, spread over its isoforms, so that each starts with a chance
_ANNOTATED_AT_START = 0.5  # of an exon's molecules


class Fitted(NamedTuple):
    """One sample at the maximum. Arrays are per target unless they say otherwise."""

    sample: FitSample
    weights: FittedWeights
    counts: np.ndarray
    lengths: np.ndarray  # effective, for EM: with the slope of the priors
    reported_lengths: np.ndarray  # without that, and scaled so that local factors move no gene's level
    level_variances: np.ndarray  # of the log of its gene's mean local factor, which no read can show
    shares: np.ndarray  # per option of the study's ends
    variants: Variants
    doubt: Doubt
    misfit: Misfit | None  # of shared factors
    n_unconverged: int  # loci


class _Part(NamedTuple):
    """What is kept of one batch."""

    target: np.ndarray
    columns: np.ndarray  # the first four arrays of `Fitted`
    option: np.ndarray
    shares: np.ndarray
    kept: Any  # see `Terms.kept`
    doubt: Doubt
    misfit: Misfit | None
    n_unconverged: int


def study_of(molecules: Molecules, samples: list[FitSample], sites: Sites, workers: Workers) -> Study:
    ends = on_disk(ends_of(molecules.reach, sites))
    return Study(molecules, samples, on_disk(sites), ends, _loci(molecules, samples, ends.furthest, workers))


def _loci(molecules: Molecules, samples: list[FitSample], furthest: np.ndarray, workers: Workers) -> Loci:
    fits_all = terms_of(samples[0].model).fits_pre_mrnas
    return loci_of(molecules, furthest, samples, len(molecules.gene) if fits_all else molecules.n_isoforms, workers)


def learned(molecules: Molecules, sample: FitSample, workers: Workers) -> Study:
    """The study of one sample, with its model learned, its candidates for ends, and a guess at its background."""
    n_first_turns, n_turns = terms_of(sample.model).turns
    if n_first_turns:
        as_annotated = study_of(molecules, [sample], NO_SITES, workers)
        sample = _after_turns(as_annotated, range(-n_first_turns, 0), workers).samples[0]
        del as_annotated
    study = study_of(molecules, [sample], candidates(molecules, [sample], workers), workers)
    return _after_turns(_with_background(study), range(n_turns), workers)


def adopted(
    molecules: Molecules, sample: FitSample, sites: Sites, shared: SharedFactors | None, workers: Workers
) -> Study:
    """The study of one `learned` sample under the ends and factors of many. Only its roughness is learned anew."""
    study = study_of(molecules, [sample], sites, workers)
    return _after_turns(study._replace(shared=shared), range(-1, 0), workers) if shared else study


def candidates(molecules: Molecules, samples: list[FitSample], workers: Workers) -> Sites:
    """The real ends that these samples suggest together."""
    if not molecules.switches.real_ends:
        return NO_SITES
    coming_ends = workers.submit(lambda: ends_of(molecules.reach, NO_SITES))
    loci = _loci(molecules, samples, molecules.reach.outward, workers)
    study = Study(molecules, samples, NO_SITES, coming_ends.result(), loci)
    with_reads = np.flatnonzero(sum(visits.fragments for visits in loci.visits))

    def search(chosen: np.ndarray) -> Sites:
        release_pages()
        return terms_of(samples[0].model).candidates(study, chosen)

    return joined_sites(list(workers.map(search, in_batches(loci, with_reads, molecules))))


def _with_background(study: Study) -> Study:
    sample = study.samples[0]
    if not sample.background_reads:
        return study
    release_free_memory()
    variants = variants_of(study.ends, _first_shares(study.ends.option_bounds), sample.model)
    return study._replace(
        samples=[sample._replace(background=sample.background_reads.guessed(sample.counts, variants))]
    )


def _after_turns(study: Study, turns: range, workers: Workers) -> Study:
    """The study with its one sample's model improved, by turns with the fit of its deepest loci."""
    switches = study.molecules.switches
    if not (switches.bias or switches.local_factors):
        return study
    terms = terms_of(study.samples[0].model)
    batches = in_batches(study.loci, _deepest(study, terms.learning_loci), study.molecules)
    fits = list(workers.map(lambda chosen: _fit(study, chosen, _LEARNING_TOLERANCE), batches))
    for turn in turns if batches else ():
        if turn != turns[0]:
            fits = list(workers.map(partial(_fit_again, study), fits))
        model = terms.learned(fits, turn, workers)
        if turn >= 0:
            fitted_shares = ((own.problem.layout, fit.expectation.counts, fit.parameters.shares) for own, fit in fits)
            model = replace(model, moved_share=priors.moved_share_in(fitted_shares))
        before = study.samples[0]
        study = study._replace(samples=[before._replace(model=model)])
        if turn > 0 and terms.has_settled(before.model, model):
            break
    del fits
    release_free_memory()
    return study


def _deepest(study: Study, n_loci: int) -> np.ndarray:
    """The loci to learn from, in order. The mitochondrion gives only one a strand, as does a repeated gene."""
    loci = study.loci
    fragments = loci.visits[0].fragments
    by_depth = np.argsort(-fragments, kind="stable")[: np.count_nonzero(fragments)]
    kind = study.samples[0].model.sequences.locus[loci.targets[loci.bounds[by_depth]]]
    if not len(kind):
        return by_depth
    track = study.molecules.chains.track[loci.targets[loci.bounds[by_depth]]]
    kind = joint_keys(kind, track % 2)
    first_of_kind = np.sort(np.unique(kind, return_index=True)[1])
    return np.sort(by_depth[first_of_kind[:n_loci]])


def fitted(study: Study, workers: Workers) -> Fitted:
    """Fit every locus of a study of one sample."""
    sample = study.samples[0]
    plain = sample.model.effective_lengths(workers)
    columns = np.array([sample.counts, plain, plain, np.zeros(len(plain))])
    shares = np.zeros(len(study.ends.shift))
    shares[study.ends.option_bounds[:-1]] = 1
    kept = GrowingTuple()
    doubt = GrowingTuple()
    misfits = []
    n_unconverged = 0
    for part in workers.map(lambda chosen: _part_of(*_fit(study, chosen, _TOLERANCE)), _all_batches(study)):
        columns[:, part.target] = part.columns
        shares[part.option] = part.shares
        if part.kept:
            kept.append(part.kept)
        doubt.append(part.doubt)
        misfits += [part.misfit] if part.misfit else []
        n_unconverged += part.n_unconverged
    counts, lengths, reported_lengths, level_variances = columns
    return Fitted(
        sample=sample,
        weights=terms_of(sample.model).fitted_weights(study, shares, kept.whole()),
        counts=counts,
        lengths=lengths,
        reported_lengths=reported_lengths,
        level_variances=level_variances,
        shares=shares,
        variants=variants_of(study.ends, shares, sample.model),
        doubt=doubt.whole() or NO_DOUBT,
        misfit=Misfit._make(map(np.concatenate, zip(*misfits, strict=True))) if misfits else None,
        n_unconverged=n_unconverged,
    )


def shared_by(study: Study, workers: Workers) -> tuple[Sites, SharedFactors | None]:
    """Fit all samples together. Returns the sites with the support that they have, and the local factors."""
    ends = study.ends

    def fit_batch(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, SharedFactors | None]:
        terms, fit = _fit(study, chosen, _TOLERANCE * len(study.samples))
        layout = terms.problem.layout
        is_moved = ends.are_moved(terms.batch.option)
        exon_counts = layout.per_exon(fit.expectation.counts)
        trust = (exon_counts / (exon_counts + 1))[row_of_each(layout.option_bounds)]
        return (
            ends.site[terms.batch.option][is_moved],
            (trust * fit.parameters.shares**2)[is_moved],
            terms.local_factors(fit),
        )

    sites, squared_shares, factors = zip(*workers.map(fit_batch, _all_batches(study)), strict=True)
    offered, site = np.unique(np.concatenate(sites), return_inverse=True)
    # A mean, since a bump that looks like an end in one sample does so in all. It is as precise as when it is stored.
    support = (np.bincount(site, np.concatenate(squared_shares)) / len(study.samples)).astype(np.float32).astype(float)
    return Sites(ends.site_keys[offered], support, support), joined_factors(factors)


def _all_batches(study: Study) -> list[np.ndarray]:
    return in_batches(study.loci, np.flatnonzero(np.diff(study.loci.bounds)), study.molecules)


def _fit(study: Study, chosen: np.ndarray, tolerance: float) -> tuple[Terms, Fit]:
    terms = terms_of(study.samples[0].model)(
        study, batch_of(study.loci, chosen, study.molecules, study.samples, study.ends)
    )
    release_pages()
    return terms, solve(terms.problem, _first_parameters(terms), tolerance)


def _fit_again(study: Study, before: tuple[Terms, Fit]) -> tuple[Terms, Fit]:
    terms, fit = before
    terms.use(study)
    return terms, solve(terms.problem, fit.parameters, _LEARNING_TOLERANCE)


def _first_shares(option_bounds: np.ndarray) -> np.ndarray:
    n_options = np.diff(option_bounds)
    shares = np.repeat((1 - _ANNOTATED_AT_START) / n_options, n_options)
    shares[option_bounds[:-1]] += _ANNOTATED_AT_START
    return shares


def _first_parameters(terms: Terms) -> Parameters:
    problem = terms.problem
    layout = problem.layout
    batch = terms.batch
    shares = _first_shares(layout.option_bounds)
    parameters = Parameters(np.ones(len(batch.target)), shares, np.zeros((2, len(problem.cells.link))))
    lengths = expectation_of(problem, parameters).lengths

    counts = np.empty(len(batch.target))
    for number, sample in enumerate(terms.study.samples):
        counts[batch.sample == number] = sample.counts[batch.target[batch.sample == number]]
    spare = (_SPARE_SHARE * np.bincount(layout.gene, counts) + 1) / np.bincount(layout.gene, lengths)
    return parameters._replace(rates=counts / lengths + spare[layout.gene])


def _part_of(terms: Terms, fit: Fit) -> _Part:
    problem = terms.problem
    batch = terms.batch
    gene = problem.layout.gene
    rates = fit.parameters.rates
    counts = fit.expectation.counts
    lengths = fit.expectation.lengths
    even = expectation_of(terms.without_shared_factors, fit.parameters.without_factors())
    gene_fragments = np.bincount(gene, rates * lengths)
    level = np.bincount(gene, rates * even.lengths) / gene_fragments
    level_variances = terms.level_variances(gene_fragments / np.bincount(gene, rates))
    root = added_doubt(problem, terms.doubtful_cells, fit)
    doubt = within_genes(Doubt(*root), counts, gene)
    return _Part(
        target=batch.target,
        columns=np.array(
            [
                counts,
                priors.with_slopes(problem, rates, lengths),
                lengths * level[gene],
                level_variances[gene],
            ]
        ),
        option=batch.option,
        shares=fit.parameters.shares,
        kept=terms.kept(fit),
        doubt=doubt._replace(row=batch.target[doubt.row], column=batch.target[doubt.column]),
        misfit=misfit_of(terms, fit, even) if terms.study.shared else None,
        n_unconverged=int((fit.rounds >= MOST_ROUNDS).sum()),
    )
