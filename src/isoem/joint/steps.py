"""The steps of `isoem joint`.

Each sample's evidence is read or found (`sources.py`), and set against the annotation. The real ends and the local
factors are fitted to all samples together, a batch of loci at a time. Each is then fitted under those, as
`--coverage-model` would. Long and short reads share only the isoforms that `--discover` finds.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from isoem import __version__
from isoem.errors import IsoemError, examples
from isoem.joint.loci import MisfitSums
from isoem.joint.protocol import study_protocols
from isoem.joint.sheet import read_sheet
from isoem.joint.sources import KEYS, Source, Store
from isoem.log import Log
from isoem.results.folder import MANIFEST, OutputFolder
from isoem.results.merging import MATRIX_FILES, PSI_FILE, matrix_files
from isoem.results.writing import DISCOVERY_FILES, EVIDENCE_FILE, MAIN_FILES, discovery_files, result_files
from isoem.rnaseq.model import stored
from isoem.rnaseq.model.ends.change_points import EVEN
from isoem.rnaseq.model.ends.options import Sites, joined_sites
from isoem.rnaseq.model.fit import fitting
from isoem.rnaseq.model.fit.sample import FitSample, Switches, molecules_of
from isoem.rnaseq.options import Options
from isoem.rnaseq.reference.index import IndexBuilder
from isoem.rnaseq.stages.discovering import Discovered, Discovering
from isoem.rnaseq.stages.estimating import adopt, assign, fit, guess, learn, solve
from isoem.rnaseq.stages.matching import MapsByKind, Matched, index_for, match, train
from isoem.rnaseq.stages.results import results
from isoem.rnaseq.stages.run import Protocol, Run
from isoem.runtime.workers import Workers

OWN_FILES = (*MATRIX_FILES, PSI_FILE, "loci.tsv", stored.FILE_NAME)
_SLIGHT_BUMPS = 0.05**2  # a variance; such bumps are applied, but are not worth speaking of
_ODD_SHARE = 0.5  # of the shared bumps; a sample that is left with more is as near to even coverage as to the pattern
_TELLING_GENES = 5  # with that many fragments each; fewer differ by their isoforms as much as by any protocol
_TELLING_FRAGMENTS = 100
_ODD_MARGIN = 0.03  # a relative error of 17%, so that no sample stands out where all are fitted well


class _Sample(NamedTuple):
    """One sample of the study, on its way."""

    name: str
    source: Source
    run: Run  # with its own log
    matched: Matched
    learned: FitSample
    sites: Sites  # the real ends that it suggests alone

    @property
    def has_long_reads(self) -> bool:
        return self.matched.model.has_long_reads


def quantify_jointly(sheet: str, output: Path, options: Options, java_layout: bool, log: Log) -> None:
    """Quantify the sheet's samples into one folder each, with matrices of all and the coverage model beside them."""
    files, individuals = read_sheet(sheet, (*OWN_FILES, MANIFEST), bool(options.gtf), bool(options.variants), log)
    if individuals and options.individual:
        raise IsoemError(f"{sheet}: it names each sample's individual. Leave out --individual.")
    outputs = [*OWN_FILES, *(f"{name}/{file}" for name in files for file in (*MAIN_FILES, EVIDENCE_FILE, MANIFEST))]
    outputs += DISCOVERY_FILES * options.discover
    inputs = [sheet, *(path for paths in files.values() for path in paths), *options.files]
    with (
        OutputFolder(output, outputs, inputs, "joint") as folder,
        Store(output).kept_if_stopped() as store,
        Workers(options.threads) as workers,
    ):
        run = Run(options, workers, log)
        samples, discovered = _matched_samples(files, individuals, store, run)
        keys = {name: sample.source.key for name, sample in samples.items() if sample.source.key}
        by_length: dict[bool, list[_Sample]] = {}
        for name in sorted(samples):  # so that the order of the sheet's rows rounds no sum
            by_length.setdefault(samples[name].has_long_reads, []).append(samples[name])
        models = {has_long_reads: _shared_model(own, run) for has_long_reads, own in by_length.items()}
        first = by_length[min(by_length)][0].matched  # of short reads, if there are any
        del by_length
        model_bytes = workers.submit(partial(stored.coverage_model_bytes, models[False])) if False in models else None

        new_isoforms = discovered and discovered.table
        runs = []
        misfits = MisfitSums()
        dispersions = {}
        in_turn = (samples.pop(name) for name in files)  # so that a sample's arrays go once it is written
        for sample, fitted in workers.map_aside(partial(_fitted_under, models), in_turn):
            name, source, own_run, matched, *_ = sample
            model = models[sample.has_long_reads]
            if roughness := fitted.sample.model.local_roughness:
                dispersions[name] = roughness.of_bumps
                locus = matched.model.sequences.locus
                if (np.bincount(locus, fitted.counts[: len(locus)]) >= _TELLING_FRAGMENTS).sum() >= _TELLING_GENES:
                    _warn_if_odd(name, dispersions[name], model, own_run.log, log)
            assigned = assign(matched, fitted, own_run)
            result = results(matched, assigned, solve(assigned, own_run), files[name], own_run)
            result = replace(result, evidence=np.memmap(source.path, np.uint8, "r"))
            folder.write_run(name, result_files(result, name, java_layout), result.run)
            runs.append(result.run)
            misfits.add(fitted.misfit)
            new_isoforms = new_isoforms and new_isoforms.with_sample(result.isoforms)
            del fitted, assigned, result

        if discovered and new_isoforms:
            for name, parts in discovery_files(new_isoforms, discovered.gtf()):
                folder.write(name, parts)
        model = models[first.model.has_long_reads]
        if model_bytes:
            folder.write(stored.FILE_NAME, [model_bytes.result()])
            folder.write("loci.tsv", misfits.table(first.sample.index))
        coverage = _coverage_summary(model, dispersions, misfits, log) if first.model.has_coverage_model else None
        for name, parts in matrix_files(list(files), [folder.staged(name) for name in files], runs, log):
            folder.write(name, parts)
        folder.commit(_run_summary(sheet, list(files), runs[0]["annotation_digest"], coverage, log) | {KEYS: keys})


def _matched_samples(
    files: dict[str, list[str]], individuals: dict[str, str], store: Store, run: Run
) -> tuple[dict[str, _Sample], Discovered | None]:
    """Take each sample as far as its learned model. What is large waits on disk."""
    builder = run.index_builder()
    builder.annotation.result()  # so that each sample's log starts with the annotation's warnings
    runs = {name: run._replace(log=run.log.for_sample(name)) for name in files}
    for name, individual in individuals.items():
        runs[name] = runs[name]._replace(options=replace(run.options, individual=individual))
    sources = {name: store.source_of(name, paths, builder, runs[name]) for name, paths in files.items()}
    kept = [name for name, source in sources.items() if source.key and not source.was_read]
    if kept:
        run.log.say(f"{len(kept):,} of {len(files):,} samples are unchanged, and are not read again: {examples(kept)}")
    protocols = study_protocols(sources, runs)
    for name, paths in files.items():
        sources[name] = _suited(name, paths, sources[name], protocols[name], store, builder, runs[name])

    discovered = None
    if run.options.discover:
        from isoem.assembly.discovery.steps import discover  # so that other runs do not load its kernels

        discovered = discover([Discovering(own.load, protocols[name]) for name, own in sources.items()], builder, run)
        builder = discovered.builder

    maps: dict[Protocol, MapsByKind] = {protocol: {} for protocol in protocols.values()}

    def guessed(name: str) -> tuple[str, Matched, FitSample]:
        evidence = sources[name].load()
        protocol = protocols[name]
        index = index_for(evidence, builder, protocol, runs[name])
        matched = match(evidence, train(evidence, index, protocol, runs[name], maps[protocol]), runs[name])
        return name, matched, guess(matched, runs[name])

    def learned(so_far: tuple[str, Matched, FitSample]) -> _Sample:
        name, matched, first_guess = so_far
        study = learn(matched, first_guess, runs[name], _switches(matched, run))
        return _Sample(name, sources[name], runs[name], matched, study.samples[0], study.sites)

    return {own.name: own for own in run.workers.map_aside(learned, map(guessed, sources))}, discovered


def _fitted_under(models: dict[bool, stored.CoverageModel], sample: _Sample) -> tuple[_Sample, fitting.Fitted]:
    """A sample with its own fit, under what those of its kind share."""
    _, _, run, matched, learned, _ = sample
    if run.options.bias == "none":  # its roughness was learned only for the shared factors
        learned = learned._replace(model=matched.model)
    return sample, fit(adopt(matched, learned, models[sample.has_long_reads], run), run)


def _suited(
    name: str, paths: list[str], source: Source, protocol: Protocol, store: Store, builder: IndexBuilder, run: Run
) -> Source:
    """A sample's evidence, once it is known to be of the study's annotation and rule for PCR copies."""
    evidence = source.load()
    if builder.reference_for(evidence.input.header, source.name, run.silently.log).digest != evidence.annotation_digest:
        raise IsoemError(
            f"{source.name}: it was quantified with another annotation or gene map. Give that one, or quantify it "
            "again."
        )
    if evidence.copies and evidence.copies.by_gene != run.copies_share_genes(protocol):
        return _with_the_studys_rule(name, paths, source, protocol, store, builder, run)
    return source


def _with_the_studys_rule(
    name: str, paths: list[str], source: Source, protocol: Protocol, store: Store, builder: IndexBuilder, run: Run
) -> Source:
    """Read a sample again whose PCR copies were told by another rule than the study's protocol has."""
    rule = "gene" if run.copies_share_genes(protocol) else "position"
    if not source.key:
        raise IsoemError(
            f"{source.name}: its UMIs were not counted by {rule}, like the study's. Give it --same-molecule {rule}."
        )
    return store.source_of(name, paths, builder, run._replace(options=replace(run.options, same_molecule=rule)))


def _switches(matched: Matched, run: Run) -> Switches:
    """A coverage model is what the user asks for here, so it is learned even without any other bias."""
    index = matched.sample.index
    has_factors = bool(run.options.gtf) and index.reference.is_mostly_on_genome
    return run.switches(index, type(matched.model))._replace(local_factors=has_factors)


def _shared_model(samples: list[_Sample], run: Run) -> stored.CoverageModel:
    """The real ends and the local factors of all samples of one kind together."""
    options, workers, log = run
    log.say("Fitting the samples together")
    first = samples[0].matched
    reference = first.sample.index.reference
    learned = [sample.learned for sample in samples]
    molecules = molecules_of(first.sample.index, learned, _switches(first, run), workers)
    sites = joined_sites([fitting.candidates(molecules, learned, workers), *(sample.sites for sample in samples)])
    sites, factors = fitting.shared_by(fitting.study_of(molecules, learned, sites, workers), workers)
    if not first.model.has_coverage_model:
        kind = "Long reads" if first.model.has_long_reads else "These reads"
        log.note(f"{kind} need no model of coverage, so their samples share only their transcripts' ends.")
    elif not factors or factors.roughness.of_bumps < _SLIGHT_BUMPS:
        log.note("The samples share no coverage pattern, so each gets only the one that it shows itself.")
    looked_for = sites if molecules.switches.real_ends else None
    return stored.CoverageModel(
        stored.FILE_NAME, reference.digest, reference.chromosomes, factors, looked_for, options.coverage_settings
    )


def _coverage_summary(
    model: stored.CoverageModel, dispersions: dict[str, float], misfits: MisfitSums, log: Log
) -> dict[str, Any]:
    """The `coverage` of run.json."""
    _, n_terms, uniform, learned = misfits.totals
    if n_terms:
        log.say(
            f"Misfit of coverage (chi-squared per region; 1 is ideal): {uniform / max(n_terms, 1):.2f} uniform, "
            f"{learned / max(n_terms, 1):.2f} learned"
        )
    dispersions = {name: round(own, 4) for name, own in dispersions.items()}
    return (model.factors.roughness if model.factors else EVEN).summary() | {"dispersions": dispersions}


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
