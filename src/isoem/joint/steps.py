"""The steps of `isoem joint`.

Each sample is read once, and goes through the pipeline (`rnaseq/pipeline.py`) as far as its evidence. The real ends and
the local factors are fitted to all of them together. Each is then fitted under those, as `--coverage-model` would.
"""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from isoem import __version__
from isoem.errors import IsoemError
from isoem.joint.loci import locus_table
from isoem.joint.sheet import read_sheet
from isoem.log import Log
from isoem.paging import on_disk
from isoem.results.folder import MANIFEST, OutputFolder
from isoem.results.merging import MATRIX_FILES, matrix_files
from isoem.results.writing import MAIN_FILES, result_files
from isoem.rnaseq import qc
from isoem.rnaseq.model import stored
from isoem.rnaseq.model.ends.change_points import EVEN
from isoem.rnaseq.model.fit import fitting
from isoem.rnaseq.model.fit.misfit import Misfit
from isoem.rnaseq.model.fit.sample import molecules_of
from isoem.rnaseq.model.protocols.fragmented import FragmentedModel
from isoem.rnaseq.options import Options
from isoem.rnaseq.pipeline import Pipeline
from isoem.rnaseq.steps import index_builder, read_sample
from isoem.workers import Workers

OWN_FILES = (*MATRIX_FILES, "loci.tsv", stored.FILE_NAME)
_SLIGHT_BUMPS = 0.05**2  # a variance; such bumps are applied, but are not worth speaking of
_ODD_SHARE = 0.75  # of the usual bumps, which the shared pattern leaves unexplained in a sample of another kind
_ODD_MARGIN = 0.03  # a relative error of 17%, so that no sample stands out where all are fitted well


def quantify_jointly(sheet: str, output: Path, options: Options, java_layout: bool, log: Log) -> None:
    """Quantify the sheet's samples into one folder each, with matrices of all and the coverage model beside them."""
    samples = read_sheet(sheet, (*OWN_FILES, MANIFEST), bool(options.gtf), log)
    outputs = [*OWN_FILES, *(f"{name}/{file}" for name in samples for file in (*MAIN_FILES, MANIFEST))]
    inputs = [sheet, *(path for paths in samples.values() for path in paths), *options.files]
    with (
        OutputFolder(output, outputs, inputs, "joint") as folder,
        Workers(options.threads) as workers,
        ExitStack() as held,
    ):
        pipelines = _read_all(samples, options, held, workers, log)
        first = next(iter(pipelines.values()))
        model = _shared_model(list(pipelines.values()), options, workers, log)

        index = first.sample.index
        has_coverage = isinstance(first.model, FragmentedModel)
        if not has_coverage:
            kind = "3' libraries" if first.has_priming else "Long reads"
            log.note(f"{kind} need no model of coverage, so the samples share only their transcripts' ends.")
        elif not model.factors or model.factors.roughness.of_bumps < _SLIGHT_BUMPS:
            log.note("The samples share no coverage pattern, so each gets only the one that it shows itself.")

        runs = []
        misfits = []
        dispersions = {}
        for name in samples:
            pipeline = pipelines.pop(name)  # so that only one sample's fit is held at a time
            own_model = pipeline.learn(model)
            pipeline.fit()
            if isinstance(own_model, FragmentedModel):
                dispersions[name] = own_model.roughness.of_bumps
                _warn_if_odd(name, dispersions[name], model, pipeline.log, log)
            result = pipeline.results(pipeline.solve(pipeline.assign()), samples[name])
            folder.write_run(name, result_files(result, name, java_layout), result.run)
            runs.append(result.run)
            if pipeline.fitted and pipeline.fitted.misfit:
                misfits.append(pipeline.fitted.misfit)

        if not first.has_long_reads:
            folder.write(stored.FILE_NAME, [stored.coverage_model_bytes(model)])
            folder.write("loci.tsv", locus_table(index, misfits))
        coverage = _coverage_summary(model, dispersions, misfits, log) if has_coverage else None
        for name, parts in matrix_files(list(samples), [folder.staged(name) for name in samples], runs, log):
            folder.write(name, parts)
        folder.commit(_run_summary(sheet, list(samples), runs[0]["annotation_digest"], coverage, log))


def _read_all(
    samples: dict[str, list[str]], options: Options, held: ExitStack, workers: Workers, log: Log
) -> dict[str, Pipeline]:
    """Take each sample as far as its evidence, which waits on disk. Its rows are kept only if they are needed again."""
    builder = index_builder(options, workers, log)
    builder.annotation.result()  # so that each sample's log starts with the annotation's warnings
    pipelines: dict[str, Pipeline] = {}
    for name, paths in samples.items():
        log.say(f"Reading {name} ({len(pipelines) + 1} of {len(samples)})")
        first = next(iter(pipelines.values()), None)
        with ExitStack() as rows:
            pipeline = rows.enter_context(
                read_sample(paths, builder, options, workers, log.for_sample(name), like=first)
            )
            _require_alike(pipeline, first or pipeline)
            pipeline.train(like=first)
            collected = pipeline.collect(like=first)
            pipeline.collected = on_disk(collected._replace(evidence=on_disk(collected.evidence)))
            if collected.background:
                collected.background.move_to_disk()
            if pipeline.needs_reads_to_assign:
                held.push(rows.pop_all())
        pipelines[name] = pipeline
    return pipelines


def _shared_model(pipelines: list[Pipeline], options: Options, workers: Workers, log: Log) -> stored.CoverageModel:
    """Fit the real ends and the local factors to all samples, each under the model of its own library."""
    log.say("Fitting the samples together")
    index = pipelines[0].sample.index
    switches = pipelines[0].switches
    samples = [pipeline.collected for pipeline in pipelines if pipeline.collected]
    # A coverage model is what the user asks for here, so it is learned even without any other bias.
    switches = switches._replace(local_factors=bool(options.gtf) and index.reference.is_mostly_on_genome)
    molecules = molecules_of(index, samples, switches)
    samples = [fitting.prepared(molecules, sample, workers) for sample in samples]
    sites = fitting.candidates(molecules, samples, workers)
    for number, sample in enumerate(samples):
        samples[number] = fitting.trained(molecules, sample, sites, None, workers).samples[0]
        if sample.background:
            sample.background.move_to_disk()
    sites, factors = fitting.shared_by(fitting.study_of(molecules, samples, sites), workers)
    reference = index.reference
    looked_for = sites if switches.real_ends else None
    return stored.CoverageModel(
        stored.FILE_NAME, reference.digest, reference.chromosomes, factors, looked_for, options.coverage_settings
    )


def _require_alike(pipeline: Pipeline, first: Pipeline) -> None:
    if pipeline.has_long_reads != first.has_long_reads:
        long, short = (pipeline, first) if pipeline.has_long_reads else (first, pipeline)
        raise IsoemError(
            f"{long.sample.input.name} has long reads, but {short.sample.input.name} has short ones. Give each kind "
            "its own sheet, or give --protocol if they are of one kind."
        )


def _coverage_summary(
    model: stored.CoverageModel, dispersions: dict[str, float], misfits: list[Misfit], log: Log
) -> dict[str, Any]:
    """The `coverage` of run.json."""
    if misfits:
        n_terms, uniform, learned = np.sum([[column.sum() for column in own[2:]] for own in misfits], axis=0)
        log.say(
            f"Misfit of coverage (chi-squared per region; 1 is ideal): {uniform / max(n_terms, 1):.2f} uniform, "
            f"{learned / max(n_terms, 1):.2f} learned"
        )
    dispersions = {name: round(own, 4) for name, own in dispersions.items()}
    return qc.roughness_summary(model.factors.roughness if model.factors else EVEN) | {"dispersions": dispersions}


def _warn_if_odd(name: str, dispersion: float, model: stored.CoverageModel, own_log: Log, log: Log) -> None:
    """Name a sample whose coverage is about as far from the shared pattern as the usual sample is from even."""
    shared = model.factors.roughness.of_bumps if model.factors else 0.0
    if dispersion > _ODD_SHARE * shared + _ODD_MARGIN:
        text = (
            f"The coverage of sample {name} disagrees with the others': it is off the shared pattern by "
            f"{np.sqrt(dispersion):.0%}, and that has bumps of {np.sqrt(shared):.0%}. If it is of another protocol, "
            "quantify it alone."
        )
        log.warn(text)
        own_log.warnings.append(text)


def _run_summary(
    sheet: str, names: list[str], digest: str, coverage: dict[str, Any] | None, log: Log
) -> dict[str, Any]:
    """The run.json of the whole study."""
    return {
        "program": "isoem",
        "command": "joint",
        "version": __version__,
        "inputs": [sheet],
        "samples": names,
        "annotation_digest": digest,
        "coverage": coverage,
        "warnings": log.warnings,
        "notes": log.notes,
    }
