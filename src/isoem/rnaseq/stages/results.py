"""From a solved sample to its `Quantification`: the tables, with bootstraps if asked for, and the run's summary."""

from dataclasses import replace
from typing import Any

import numpy as np

from isoem.inference import em
from isoem.results.estimates import TableRows, quantification_of
from isoem.results.expression import Curve, Plate, Quantification
from isoem.results.junction_use import junction_fit
from isoem.results.summary import summary_of
from isoem.rnaseq.model.background.outcome import Origins, origins_without_background
from isoem.rnaseq.model.chains import END
from isoem.rnaseq.model.library import LibraryModel
from isoem.rnaseq.reporting import qc
from isoem.rnaseq.reporting.depths import profile_of
from isoem.rnaseq.reporting.end_support import end_table
from isoem.rnaseq.reporting.junction_table import junction_table
from isoem.rnaseq.reporting.new_junctions import new_junction_table
from isoem.rnaseq.reporting.polya_sites import site_table
from isoem.rnaseq.reporting.quality import Biotypes, biotypes_of, quality_summary
from isoem.rnaseq.reporting.transcript_table import transcript_table
from isoem.rnaseq.reporting.umi_report import saturation_curve, umi_summary
from isoem.rnaseq.reporting.unexplained import unexplained_by_gene
from isoem.rnaseq.stages.estimating import Assigned
from isoem.rnaseq.stages.matching import Matched
from isoem.rnaseq.stages.run import Run
from isoem.runtime.paging import release_free_memory

_LEAST_READ_SHARE = 0.1  # so that one very long read stands for no more than ten molecules


def results(matched: Matched, assigned: Assigned, solution: em.Solution, inputs: list[str], run: Run) -> Quantification:
    """`inputs` are listed in the summary."""
    options, workers, log = run
    model = assigned.model
    fitted = assigned.fitted
    variants = assigned.variants
    index = matched.sample.index
    reference = index.reference
    isoforms = slice(index.sequences.n_isoforms)

    origins = _origins(matched, assigned, solution)
    own_counts = solution.estimate.counts[isoforms] * origins.kept
    coming_profile = workers.submit(lambda: profile_of(matched.profile, reference.isoforms, variants, own_counts))
    coming_unexplained = workers.submit(lambda: _unexplained(matched, assigned, own_counts))
    coming_transcripts = workers.submit(lambda: transcript_table(reference.catalogue, index.proteins))
    curves = {name: Curve(*points) for name, points in (model.learned_curves() | matched.charts).items()}
    summary = _summary(matched, assigned, solution, origins, list(curves), inputs, run)
    if matched.copies:
        curves["saturation"] = saturation_curve(matched.copies, summary["umi"])

    lengths = _reported_lengths(assigned, solution) * _shares_read(matched, model, own_counts)
    fallback_lengths = model.plain_lengths(reference.catalogue.lengths)
    rows = TableRows(reference.catalogue, index.molecules.transcript[isoforms], lengths, fallback_lengths, origins.kept)
    if fitted:
        rows = rows._replace(doubt=fitted.doubt, level_variance=fitted.level_variances[isoforms])
    result = quantification_of(solution, rows, summary, options.bootstrap_plan, workers, log, not options.is_baseline)

    release_free_memory()
    biotypes = biotypes_of(reference)
    summary["quality"] = quality_summary(
        matched.quality, matched.sample, summary["fragments"]["fates"], curves.get("coverage")
    )
    summary["quality"] |= biotypes.summary(slice(None), result.isoforms.count)
    junctions = junction_table(matched.junctions, reference, result.isoforms) if model.has_coverage_model else None
    summary["junction_fit"] = junction_fit(junctions) if junctions else None
    if summary["junction_fit"] and not options.is_baseline:
        qc.warn_of_junction_gap(summary["junction_fit"], log)
    ends = None
    if fitted and run.switches(index, type(model)).real_ends:
        ends = end_table(variants, fitted.shares, reference, own_counts)
    summary["real_ends"] = None if ends is None else len(ends.position)
    alleles = None
    if matched.allelic:
        from isoem.rnaseq.alleles.steps import alleles_of  # so that other runs do not load its kernels

        chances_of = assigned.weigher.chances_at(solution.estimate.rates, origins.kept)
        alleles, summary["alleles"] = alleles_of(
            matched.allelic, matched.sample, chances_of, result, str(options.variants), workers, log
        )
    has_sites = model.is_primed_on_a and options.gtf
    return replace(
        result,
        genes=replace(result.genes, unspliced_count=origins.unspliced, unexplained_count=coming_unexplained.result()),
        curves=curves,
        junctions=junctions,
        transcripts=coming_transcripts.result(),
        new_junctions=None if reference.on_transcripts else new_junction_table(matched.junctions, reference),
        ends=ends,
        alleles=alleles,
        polya_sites=site_table(reference, variants, own_counts, lengths) if has_sites else None,
        plate=_plate(matched, assigned, solution, rows, biotypes, summary, run) if matched.wells else None,
        profile=coming_profile.result(),
    )


def _unexplained(matched: Matched, assigned: Assigned, counts: np.ndarray) -> np.ndarray:
    """Per gene, the fragments that fit none of its isoforms. `counts` is per isoform."""
    index = matched.sample.index
    unfit = unexplained_by_gene(matched.unfit, index, counts, matched.strandedness.type)
    gene = index.reference.catalogue.gene[index.molecules.transcript]
    return unfit + np.bincount(gene, assigned.past_ends, len(unfit))


def _origins(matched: Matched, assigned: Assigned, solution: em.Solution) -> Origins:
    index = matched.sample.index
    catalogue = index.reference.catalogue
    n_isoforms = index.sequences.n_isoforms
    gene = catalogue.gene[index.molecules.transcript]
    counts = solution.estimate.counts
    if assigned.background:
        return assigned.background.origins(counts[:n_isoforms], gene[:n_isoforms])
    return origins_without_background(counts, gene, n_isoforms, len(catalogue.gene_ids))


def _summary(
    matched: Matched,
    assigned: Assigned,
    solution: em.Solution,
    origins: Origins,
    curve_names: list[str],
    inputs: list[str],
    run: Run,
) -> dict[str, Any]:
    """run.json, as far as it does not depend on the tables."""
    log = run.log
    fate_counts = assigned.fate_counts.sum(axis=0)
    dna_share = qc.dna_share(origins.all_dna, fate_counts, log) if assigned.background else None
    fragments = qc.final_fates(fate_counts, origins, matched.sample, log)
    details = qc.run_details(matched.sample, matched.strandedness, assigned.model, fragments, curve_names)
    details["dna_share"] = dna_share
    if matched.copies:
        details["umi"] = umi_summary(matched.copies, fate_counts, assigned.model.name, log)
    if matched.wells:
        details["samples"] = matched.wells
    if assigned.fitted and assigned.fitted.misfit:
        details["coverage_fit"] = qc.coverage_fit_summary(assigned.fitted.misfit, log)
    return summary_of("isoem", inputs, run.options.as_recorded(run.workers.threads), fragments, details, solution, log)


def _reported_lengths(assigned: Assigned, solution: em.Solution) -> np.ndarray:
    """The effective length of each isoform in the tables, which its count is divided by for TPM."""
    model = assigned.model
    fitted = assigned.fitted
    variants = assigned.variants
    isoforms = slice(model.sequences.n_isoforms)
    if model.counts_molecules:
        return variants.mean_of_each(model.molecule_lengths(variants.isoform, variants.shift[END]))
    if not fitted:
        return solution.lengths[isoforms]
    corrections = (assigned.lengths / fitted.lengths)[isoforms]
    effective = fitted.reported_lengths[isoforms] * corrections
    extents = model.sequences.table["extent"][variants.isoform] + variants.shift.sum(axis=0)
    plain = corrections * variants.mean_of_each(model.plain_lengths(extents))
    # A bias has no scale of its own, so the sample keeps the number of molecules that it would have had without.
    counts = solution.estimate.counts[isoforms]
    return effective * ((counts / effective).sum() / (counts / plain).sum()) if counts.any() else effective


def _shares_read(matched: Matched, model: LibraryModel, counts: np.ndarray) -> np.ndarray | float:
    """Per isoform, the share of its molecules whose reads get as far as its gene. `counts` is per isoform too."""
    if not len(matched.pieces.gene):
        return 1.0
    reference = matched.sample.index.reference
    gene = reference.catalogue.gene[reference.isoforms.transcript]
    seen = np.bincount(gene, counts) + 1
    per_piece = 1 / np.maximum(model.chance_of_reading(matched.pieces.depth), _LEAST_READ_SHARE) - 1
    return (seen / (seen + np.bincount(matched.pieces.gene, per_piece, len(seen))))[gene]


def _plate(
    matched: Matched,
    assigned: Assigned,
    solution: em.Solution,
    rows: TableRows,
    biotypes: Biotypes,
    summary: dict[str, Any],
    run: Run,
) -> Plate:
    from isoem.rnaseq.reporting.plate import Pool, plate_of  # it loads scipy

    assert assigned.wells
    intron_shares = np.zeros(0) if assigned.background else matched.sample.index.sequences.intron_shares
    gene = rows.catalogue.gene[matched.sample.index.molecules.transcript]
    pool = Pool(
        solution, rows, intron_shares, em.Settings(run.options.prior), summary, assigned.background, gene, biotypes
    )
    return plate_of(pool, assigned.wells, assigned.fate_counts, matched.wells, run.workers, run.log)
