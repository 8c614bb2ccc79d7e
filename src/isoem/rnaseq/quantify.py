"""The steps of `isoem quantify`."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from isoem.errors import IsoemError
from isoem.formats.bam_writing import RecordSpool
from isoem.inference import em
from isoem.inference.classes import ClassTable, FragmentWeights, ReadClasses
from isoem.log import Log
from isoem.results.conclusion import TableRows, conclude
from isoem.results.expression import Curve, Quantification
from isoem.results.folder import OutputFile
from isoem.results.summary import summary_of
from isoem.rnaseq import fates, hexamers, repeats
from isoem.rnaseq.bias.effective import Parts, add_parts
from isoem.rnaseq.coverage.cells import Cells, cells_of, in_cells, in_order
from isoem.rnaseq.coverage.profile import Fit, Profile, fit_of, under
from isoem.rnaseq.coverage.stored import read_pattern
from isoem.rnaseq.curves import bias_summary, curves_of, warn_of_end_library
from isoem.rnaseq.fragments import N_ODDITIES, warn_of_names
from isoem.rnaseq.learning import learn
from isoem.rnaseq.library import SENSE_SHARE, Library, library_of
from isoem.rnaseq.options import Options
from isoem.rnaseq.posteriors import posterior_records
from isoem.rnaseq.preview import Swept, first_hits
from isoem.rnaseq.sample import Sample, Sources, open_sample
from isoem.rnaseq.sweep import Hits
from isoem.rnaseq.templates import Templates
from isoem.rnaseq.unspliced import held_to_introns
from isoem.rnaseq.weights import Model, effective_lengths, plain_lengths, weigh
from isoem.workers import Workers

_FEW_ASSIGNED = 0.3  # of the mapped fragments
_WORSE_FIT = 1.1


class Study(NamedTuple):
    """What is learned of a sample before its fragments are assigned."""

    library: Library
    model: Model
    templates: Templates
    curves: dict[str, Curve]
    swept: Swept  # assigning uses these up


class Assigned(NamedTuple):
    classes: ReadClasses
    fates: np.ndarray


def quantify(paths: list[str], options: Options, log: Log, posterior_bam: OutputFile | None = None) -> Quantification:
    pattern = read_pattern(options.coverage_model) if options.coverage_model else None
    with Workers(options.threads) as workers, ExitStack() as held:
        spool = held.enter_context(RecordSpool()) if posterior_bam else None
        sample = held.enter_context(open_sample(paths, Sources(options, workers, log), options, workers, log, spool))
        cells = cells_of(sample.ground.targets) if pattern else None
        intensity = pattern.intensities(sample.ground.reference, cells) if pattern and cells else np.ones(0)
        study = study_sample(sample, options, workers, log)
        assigned = assign(sample, study, options, workers, log, cells)
        if not posterior_bam:
            held.close()  # the rows are no longer needed
        if cells:
            solution, fit = solve_under(
                profile_of(sample, assigned, study, cells, workers), cells, intensity, options, workers
            )
        else:
            solution, fit = solve(assigned, study, options, workers), None
        result = finish(paths, sample, study, assigned, solution, options, workers, log, fit)
        if posterior_bam and spool:
            rates = solution.estimate.rates[cells.owner] * intensity[cells.region] if cells else solution.estimate.rates
            posterior_bam.write(
                posterior_records(sample, lambda hits: _evidence(hits, study, cells)[0], rates, spool, workers)
            )
        return result


def study_sample(sample: Sample, options: Options, workers: Workers, log: Log) -> Study:
    (hits, swept), templates, filters = first_hits(sample, workers), sample.ground.templates, sample.ground.filters
    library = library_of(hits, templates.n_isoforms, None if options.library == "auto" else options.library, log)
    if sample.geometry.mates_on_one_strand and not options.mate_pairs:
        log.note("Both mates of the pairs lie on one strand; reading them as with --mate-pairs.")
    if options.max_mismatches is not None and (unscored := sample.input.n_unscored):
        log.warn(f"{unscored:,} reads have no MD or NM tag, so --max-mismatches cannot drop them. Give --genome.")
    if sample.geometry.long_reads:
        log.note(
            "These are long reads. They are assigned by their splice chains, with no length normalisation. "
            "If they are merged pairs, give their mean length as -m."
        )
        return Study(library, Model(library.type, None), templates, {}, swept)
    if filters.repeats:
        cover, reads = repeats.on_targets(filters.repeats, sample.ground.targets), sample.input
        mask = repeats.Mask(
            cover, filters.repeat_threshold, reads.read_length, reads.paired_share, SENSE_SHARE[library.type]
        )
        templates = templates._replace(mask=mask)
    if not options.endseq:
        warn_of_end_library(hits, templates, log)
    model, placed = learn(hits, library.type, templates, options, workers, log)
    return Study(library, model, templates, curves_of(model, placed, templates), swept)


def assign(
    sample: Sample, study: Study, options: Options, workers: Workers, log: Log, cells: Cells | None = None
) -> Assigned:
    """The classes are over targets, or over their cells."""
    if cells and not study.model.lengths:
        raise IsoemError(f"{sample.input.name}: coverage patterns are for short reads. Quantify this sample alone.")
    priming = hexamers.hexamer_weights(sample.input.hexamers) if options.hexamer_weights else None
    table = ClassTable(len(study.templates.table), cells.owner if cells else None)

    def add_batch(buckets: range) -> np.ndarray:
        fragments, parts = study.swept.pop(buckets) if buckets in study.swept else sample.sweep(buckets)
        weights, final = None if priming is None else hexamers.multiplicities(fragments, priming), []
        for hits in parts:
            evidence, fate = _evidence(hits, study, cells)
            evidence = in_order(evidence) if cells else evidence
            table.add(evidence if weights is None else evidence._replace(multiplicity=weights[hits.fragment]))
            final.append((hits.fragment, fate))
        for fragment, fate in final:
            fragments.fates[fragment] = fate
        return np.r_[fates.tally(fragments.fates), fragments.oddities]

    batches, total = sample.partitions.batches(), np.zeros(len(fates.NAMES) + N_ODDITIES, np.int64)
    with log.progress("Assigning", len(batches), "batch") as advance:
        for tally in workers.map(add_batch, batches):
            total += tally
            advance(1)
    classes = table.classes()
    if priming is not None and len(classes.counts):  # the weights move counts, and keep their sum
        classes = classes._replace(counts=classes.counts * (total[fates.ASSIGNED] / classes.counts.sum()))
    tally, oddities = np.split(total, [len(fates.NAMES)])
    warn_of_names(oddities, int(tally[fates.MISMATCHED :].sum()), sample.ground.reference.on_transcripts, log)
    return Assigned(held_to_introns(classes, study.templates.intron_shares), tally)


def _evidence(hits: Hits, study: Study, cells: Cells | None) -> tuple[FragmentWeights, np.ndarray]:
    evidence, fate = weigh(hits, study.model, study.templates)
    if cells and study.model.lengths:
        evidence = in_cells(evidence, hits, cells, study.templates.table, round(study.model.lengths.mean))
    return evidence, fate


def solve(assigned: Assigned, study: Study, options: Options, workers: Workers) -> em.Solution:
    effective = effective_lengths(study.model, study.templates, workers)
    estimate = em.estimate(assigned.classes, effective, em.Settings(options.prior), workers)
    return em.Solution(assigned.classes, effective, estimate)


def profile_of(sample: Sample, assigned: Assigned, study: Study, cells: Cells, workers: Workers) -> Profile:
    """For classes over cells. A target without fragments has its length spread evenly over its cells."""
    model, templates, members = study.model, study.templates, assigned.classes.members
    if not len(members):
        raise _nothing_assigned(sample.input.name, assigned.fates)
    assert model.lengths
    parts = Parts(cells.bounds, cells.start, np.zeros(len(cells.start), np.float32))
    add_parts(
        model.tables.bias, model.lengths, templates, members[templates.table["is_span"][members] == 0], parts, workers
    )
    shares = parts.factors + np.float32(1e-9)
    scale = effective_lengths(model, templates, workers) / np.add.reduceat(shares, cells.bounds[:-1], dtype=np.float64)
    return Profile(assigned.classes, shares * scale.astype(np.float32)[cells.owner])


def solve_under(
    profile: Profile, cells: Cells, intensity: np.ndarray, options: Options, workers: Workers
) -> tuple[em.Solution, Fit]:
    classes, lengths = under(profile, cells, intensity)
    solution = em.Solution(classes, lengths, em.estimate(classes, lengths, em.Settings(options.prior), workers))
    return solution, fit_of(solution, profile, cells, intensity)


def finish(
    paths: list[str],
    sample: Sample,
    study: Study,
    assigned: Assigned,
    solution: em.Solution,
    options: Options,
    workers: Workers,
    log: Log,
    fit: Fit | None = None,
) -> Quantification:
    catalogue, transcript = sample.ground.reference.catalogue, sample.ground.molecules.transcript
    n = study.templates.n_isoforms
    fragments = _final_fates(assigned, solution.estimate, n, sample.input.name, log)
    details = _details(sample, study, fragments) | ({"coverage_fit": _checked(fit, log)} if fit else {})
    run = summary_of("isoem", paths, options.as_recorded(workers.threads), fragments, details, solution, log)
    effective = _reported_lengths(study, solution, bool(study.model.curves or fit))
    rows = TableRows(catalogue, transcript[:n], effective, plain_lengths(study.model, catalogue.lengths))
    result = conclude(solution, rows, run, options.bootstrap_plan, workers, log, not options.is_baseline)
    unspliced = np.bincount(catalogue.gene[transcript[n:]], solution.estimate.counts[n:], len(catalogue.gene_ids))
    return replace(result, genes=replace(result.genes, unspliced_count=unspliced.astype(float)), curves=study.curves)


def _nothing_assigned(source: str, tally: np.ndarray) -> IsoemError:
    return IsoemError(f"{source}: no fragment was assigned to a transcript. {fates.likeliest_cause(tally)}")


def _checked(fit: Fit, log: Log) -> dict[str, float]:
    regions, uniform, learned = (float(column.sum()) for column in fit[1:])
    if learned > _WORSE_FIT * uniform + 5 * np.sqrt(2 * regions):
        log.warn("The coverage pattern fits this sample worse than uniform coverage does. Quantify it without one.")
    return {"regions": round(regions), "chi2_uniform": round(uniform, 1), "chi2_learned": round(learned, 1)}


def _final_fates(assigned: Assigned, estimate: em.Estimate, n_isoforms: int, source: str, log: Log) -> dict[str, int]:
    tally = assigned.fates.copy()
    tally[fates.UNSPLICED] = round(estimate.counts[n_isoforms:].sum())
    tally[fates.ASSIGNED] -= tally[fates.UNSPLICED]
    among_mapped = np.where(np.arange(len(tally)) >= fates.MISMATCHED, tally, 0)
    if not tally[fates.ASSIGNED]:
        raise _nothing_assigned(source, tally)
    if (share := tally[fates.ASSIGNED] / among_mapped.sum()) < _FEW_ASSIGNED:
        log.warn(f"Only {share:.1%} of the mapped fragments were assigned. {fates.likeliest_cause(among_mapped)}")
    return dict(zip(fates.NAMES, tally.tolist(), strict=True))


def _details(sample: Sample, study: Study, fragments: dict[str, int]) -> dict[str, Any]:
    lengths, unspliced = study.model.lengths, fragments["unspliced"]
    modelled = len(study.templates.table) > study.templates.n_isoforms
    return {
        "annotation_digest": sample.ground.reference.digest,
        "aligned_to": "transcripts" if sample.ground.reference.on_transcripts else "genome",
        "long_reads": sample.geometry.long_reads,
        "records": sample.input.record_counts(),
        "library": study.library._asdict() | {"mates_on_one_strand": sample.geometry.mates_on_one_strand},
        "fragment_length": lengths
        and {"source": lengths.source, "mean": round(lengths.mean, 2), "std_dev": round(lengths.std_dev, 2)},
        "bias": bias_summary(study.model),
        "unspliced_share": round(unspliced / (unspliced + fragments["assigned"]), 5) if modelled else None,
    }


def _reported_lengths(study: Study, solution: em.Solution, is_biased: bool) -> np.ndarray:
    n = study.templates.n_isoforms
    counts, effective = solution.estimate.counts[:n], solution.lengths[:n]
    plain = plain_lengths(study.model, study.templates.table["extent"][:n])
    if study.model.counts_molecules:
        return plain
    # A bias has no scale of its own, so the sample keeps the number of molecules that it would have had without.
    return effective * ((counts / effective).sum() / (counts / plain).sum()) if is_biased else effective
