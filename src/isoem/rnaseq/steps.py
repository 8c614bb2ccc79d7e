"""The steps of `isoem quantify`: it takes one sample from stage to stage (`stages/`)."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from isoem.formats.alignments.bam_writing import RecordSpool
from isoem.log import Log
from isoem.results.expression import Quantification
from isoem.results.folder import OutputFile
from isoem.rnaseq.evidence.evidence import Evidence
from isoem.rnaseq.evidence.stored import evidence_bytes
from isoem.rnaseq.model.stored import CoverageModel, read_coverage_model
from isoem.rnaseq.options import Options, flag_differences
from isoem.rnaseq.reference.index import TranscriptIndex
from isoem.rnaseq.reporting.posteriors import posterior_records
from isoem.rnaseq.stages.discovering import Discover, Discovering
from isoem.rnaseq.stages.estimating import assign, fit_if_asked, solve
from isoem.rnaseq.stages.matching import index_for, match, train
from isoem.rnaseq.stages.reading import evidence_of, read_sample
from isoem.rnaseq.stages.results import results
from isoem.rnaseq.stages.run import Run
from isoem.runtime.paging import on_disk
from isoem.runtime.workers import Workers


def quantify(
    paths: list[str],
    options: Options,
    log: Log,
    posterior_bam: OutputFile | None = None,
    discover: Discover | None = None,
) -> Quantification:
    """The steps of `isoem quantify`. `discover` is given with the option of that name."""
    saved = read_coverage_model(options.coverage_model) if options.coverage_model else None
    needs_coverage = bool(saved and saved.factors)
    with Workers(options.threads) as workers, ExitStack() as held:
        run = Run(options, workers, log)
        spool = held.enter_context(RecordSpool()) if posterior_bam else None
        builder = run.index_builder()
        reading = held.enter_context(read_sample(paths, builder, run, spool, needs_coverage))
        protocol = run.protocol(reading.rows.sample.input, reading.signs, needs_coverage)
        saved = saved and _suited(saved, reading.rows.sample.index, run)
        evidence = evidence_of(reading, run)
        if not posterior_bam:
            held.close()  # frees the rows

        discovered = discover and discover([Discovering(partial(_same, evidence), protocol)], builder, run)
        builder = discovered.builder if discovered else builder
        matched = match(evidence, train(evidence, index_for(evidence, builder, protocol, run), protocol, run), run)
        stored = on_disk(evidence_bytes(evidence))
        del evidence
        assigned = assign(matched, fit_if_asked(matched, saved, run), run)
        solution = solve(assigned, run)
        result = replace(results(matched, assigned, solution, paths, run), evidence=stored)
        if discovered:
            result = replace(result, new_isoforms=discovered.table.with_sample(result.isoforms), gtf=discovered.gtf)

        if posterior_bam and spool:
            rows = replace(reading.rows, sample=matched.sample)
            posteriors_of = assigned.weigher.posteriors_at(solution.estimate.rates)
            posterior_bam.write(posterior_records(rows, posteriors_of, spool, workers))
        return result


def _same(evidence: Evidence) -> Evidence:
    return evidence


def _suited(saved: CoverageModel, index: TranscriptIndex, run: Run) -> CoverageModel:
    """A coverage model on this run's chromosomes, with a warning if it was learned with other bumps to explain."""
    saved = saved.for_reference(index.reference)
    if saved.options is not None and (differences := flag_differences(saved.options, run.options.coverage_settings)):
        run.log.warn(
            f"{saved.source} was learned with other options than this run's: {differences}. Some bias may be "
            "corrected twice or not at all. Give the same options, or learn it again."
        )
    return saved
