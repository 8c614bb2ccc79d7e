"""The steps of `isoem joint`.

The samples are read once to find their real ends together. Each then goes through the pipeline (`rnaseq/pipeline.py`)
as far as its read classes. The coverage model is learned from all of them, and each is then solved under it.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from isoem import __version__
from isoem.errors import IsoemError
from isoem.inference import em
from isoem.joint.loci import locus_table
from isoem.joint.profile_store import ProfileStore
from isoem.joint.sheet import read_sheet
from isoem.log import Log
from isoem.results.folder import MANIFEST, OutputFolder
from isoem.results.merging import MATRIX_FILES, matrix_files
from isoem.results.writing import MAIN_FILES, result_files
from isoem.rnaseq.model.coverage import stored
from isoem.rnaseq.model.coverage.bins import CoverageBins, coverage_bins
from isoem.rnaseq.model.coverage.learning import Learned, learn_coverage
from isoem.rnaseq.model.coverage.profile import CoverageFit, CoverageProfile
from isoem.rnaseq.model.ends.finding import EndFinder
from isoem.rnaseq.options import Options
from isoem.rnaseq.pipeline import Pipeline
from isoem.rnaseq.reference.index import IndexBuilder
from isoem.rnaseq.steps import index_builder, read_sample
from isoem.workers import Workers

OWN_FILES = (*MATRIX_FILES, "loci.tsv", stored.FILE_NAME)
# A sample is named as odd if its dispersion is past this multiple of the others' median, plus the margin.
_ODD_TIMES = 3
_ODD_MARGIN = 0.03  # a relative error of 17%, so that no sample stands out where all are fitted well


def quantify_jointly(sheet: str, output: Path, options: Options, java_layout: bool, log: Log) -> None:
    """Quantify the sheet's samples into one folder each, with matrices of all and the coverage model beside them."""
    samples = read_sheet(sheet, (*OWN_FILES, MANIFEST), bool(options.gtf), log)
    outputs = [*OWN_FILES, *(f"{name}/{file}" for name in samples for file in (*MAIN_FILES, MANIFEST))]
    inputs = [sheet, *(path for paths in samples.values() for path in paths), *options.files]
    with (
        OutputFolder(output, outputs, inputs, "joint") as folder,
        Workers(options.threads) as workers,
        ProfileStore() as store,
    ):
        builder = index_builder(options, workers, log)
        builder.annotation.result()  # so that each sample's log starts with the annotation's warnings
        _find_real_ends(samples, builder, options, workers, log)
        bins, pipelines = _read_all(samples, builder, store, options, workers, log)
        runs = []

        def write_sample(name: str, solution: em.Solution, fit: CoverageFit | None) -> None:
            result = pipelines[name].results(solution, samples[name], fit)
            folder.write_run(name, result_files(result, name, java_layout), result.run)
            runs.append(result.run)

        if bins:
            coverage = _solve_under_shared_coverage(pipelines, store, bins, options, write_sample, folder, workers, log)
        else:
            _write_only_ends(next(iter(pipelines.values())), options, folder, log)
            coverage = None
            for number, (name, pipeline) in enumerate(pipelines.items()):
                write_sample(name, pipeline.solve(store[number].classes), None)
        for name, parts in matrix_files(list(samples), [folder.staged(name) for name in samples], runs, log):
            folder.write(name, parts)
        folder.commit(_run_summary(sheet, list(samples), runs[0]["annotation_digest"], coverage, log))


def _solve_under_shared_coverage(
    pipelines: dict[str, Pipeline],
    store: ProfileStore,
    bins: CoverageBins,
    options: Options,
    write_sample: Callable[[str, em.Solution, CoverageFit | None], None],
    folder: OutputFolder,
    workers: Workers,
    log: Log,
) -> dict[str, Any]:
    """Learn the coverage model, and write it and each sample under it. Returns the `coverage` of run.json."""
    index = next(iter(pipelines.values())).sample.index
    learned = learn_coverage(store, bins, np.ones(len(bins.keys) + 1), workers, log)
    _tell_of_odd_samples(learned, pipelines, log)
    model = stored.coverage_model_of(index, bins, learned.log_intensity, options.coverage_settings)
    intensity = model.intensities(index.reference, bins)  # as stored, so that a later run gives the same

    fit_sums = np.zeros((len(CoverageFit._fields), len(bins.keys)))
    for number, (name, pipeline) in enumerate(pipelines.items()):
        solution, fit = pipeline.solve_with_coverage(store[number], intensity)
        write_sample(name, solution, fit)
        fit_sums += np.array(fit)
    total_fit = CoverageFit._make(fit_sums)
    folder.write("loci.tsv", locus_table(index, bins, total_fit))
    folder.write(stored.FILE_NAME, [stored.coverage_model_bytes(model)])
    n_bins = max(total_fit.is_used.sum(), 1)
    log.say(
        f"Misfit of coverage (chi-squared per region; 1 is ideal): {total_fit.chi2_uniform.sum() / n_bins:.2f} "
        f"uniform, {total_fit.chi2_learned.sum() / n_bins:.2f} learned"
    )
    dispersions = dict(zip(pipelines, learned.dispersions.round(4).tolist(), strict=True))
    return learned.prior.summary() | {"dispersions": dispersions}


def _write_only_ends(first: Pipeline, options: Options, folder: OutputFolder, log: Log) -> None:
    """Say why there is no pattern of coverage. 3' libraries still get a model's files, which hold their ends."""
    kind = "3' libraries" if first.has_priming else "Long reads"
    log.note(f"{kind} need no model of coverage, so the samples share only their transcripts' ends.")
    if first.has_priming:
        index = first.sample.index
        bins = coverage_bins(index.targets)
        model = stored.coverage_model_of(index, bins, np.zeros(len(bins.keys)), options.coverage_settings)
        folder.write(stored.FILE_NAME, [stored.coverage_model_bytes(model)])
        no_fit = CoverageFit._make(np.zeros((len(CoverageFit._fields), len(bins.keys))))
        folder.write("loci.tsv", locus_table(index, bins, no_fit))


def _find_real_ends(
    samples: dict[str, list[str]], builder: IndexBuilder, options: Options, workers: Workers, log: Log
) -> None:
    """Give the builder's index the real ends that all samples show together, if their ends may move."""
    all_paths = [path for paths in samples.values() for path in paths]
    if not options.moves_ends:
        return
    if not all(Path(path).is_file() for path in all_paths):
        log.note("Some alignments come through pipes and cannot be read twice, so the annotated ends are used.")
        return
    finder = None
    first = None  # all samples are read again later, and then say what there is to say
    for number, (name, paths) in enumerate(samples.items(), start=1):
        log.say(f"Looking for transcript ends in {name} ({number} of {len(samples)})")
        with read_sample(paths, builder, options, workers, Log(silent=True), like=first) as pipeline:
            first = first or pipeline
            _require_alike(pipeline, first)
            if not pipeline.has_real_ends:
                return
            finder = finder or EndFinder(pipeline.sample.index, len(samples), workers)
            pipeline.show_ends(finder)
    assert finder
    builder.use_real_ends(finder.real_ends())


def _read_all(
    samples: dict[str, list[str]],
    builder: IndexBuilder,
    store: ProfileStore,
    options: Options,
    workers: Workers,
    log: Log,
) -> tuple[CoverageBins | None, dict[str, Pipeline]]:
    """Take each sample as far as its coverage profile, which goes to the store. Only one's rows are held at a time.

    Long reads and 3' libraries get no bins, and their profiles hold only their read classes.
    """
    bins = None
    pipelines: dict[str, Pipeline] = {}
    for name, paths in samples.items():
        log.say(f"Reading {name} ({len(pipelines) + 1} of {len(samples)})")
        first = next(iter(pipelines.values()), None)
        with read_sample(paths, builder, options, workers, log.for_sample(name), like=first) as pipeline:
            _require_alike(pipeline, first or pipeline)
            if not pipeline.has_long_reads and not pipeline.has_priming:
                bins = bins or coverage_bins(pipeline.sample.index.targets)
            pipeline.train()
            assigned = pipeline.assign(bins)
        nothing = np.zeros(0)
        store.add(pipeline.coverage_profile(assigned) if bins else CoverageProfile(assigned.classes, *[nothing] * 3))
        pipelines[name] = pipeline
    return bins, pipelines


def _require_alike(pipeline: Pipeline, first: Pipeline) -> None:
    if pipeline.has_long_reads != first.has_long_reads:
        long, short = (pipeline, first) if pipeline.has_long_reads else (first, pipeline)
        raise IsoemError(
            f"{long.sample.input.name} has long reads, but {short.sample.input.name} has short ones. Give each kind "
            "its own sheet, or give --protocol if they are of one kind."
        )


def _tell_of_odd_samples(learned: Learned, pipelines: dict[str, Pipeline], log: Log) -> None:
    """Say so if the samples share no coverage, and name any whose coverage is unlike the others'."""
    if not learned.log_intensity.any():
        log.note("The samples share no coverage pattern, so each gets only the one that it shows itself.")
        return
    for number, (name, pipeline) in enumerate(pipelines.items()):
        own = learned.dispersions[number]
        usual = float(np.median(np.delete(learned.dispersions, number)))
        if own > _ODD_TIMES * usual + _ODD_MARGIN:
            text = (
                f"The coverage of sample {name} disagrees with the others': it is off the shared pattern by "
                f"{np.sqrt(own):.0%}, against {np.sqrt(usual):.0%}. If it is of another protocol, quantify it alone."
            )
            log.warn(text)
            pipeline.log.warnings.append(text)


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
