"""From a sample's `Evidence` to its `Matched` paths and tallies, by way of a first model of its library."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.compatibility.sample import Sample
from isoem.rnaseq.evidence.alleles import AllelicReads
from isoem.rnaseq.evidence.evidence import Evidence
from isoem.rnaseq.evidence.junctions import AnnotatedIntrons, JunctionReads, JunctionTally, annotated_introns
from isoem.rnaseq.evidence.operons import Pieces
from isoem.rnaseq.evidence.paths import Paths
from isoem.rnaseq.evidence.routes import RouteMap, route_map
from isoem.rnaseq.evidence.sweeping import Unfit, swept_evidence, training_sample
from isoem.rnaseq.model.background.fitting import BackgroundReads, background_reads, background_segments
from isoem.rnaseq.model.background.tally import Tally
from isoem.rnaseq.model.background.tracks import GeneSegments
from isoem.rnaseq.model.charts import Charts
from isoem.rnaseq.model.library import LibraryModel, TrainingSettings
from isoem.rnaseq.model.strandedness import SENSE_SHARE, Strandedness, detect_strandedness
from isoem.rnaseq.reference.a_runs import a_runs_on
from isoem.rnaseq.reference.flanks import flanked
from isoem.rnaseq.reference.index import IndexBuilder, TranscriptIndex
from isoem.rnaseq.reference.repeats import RepeatMask, repeats_on_targets
from isoem.rnaseq.reference.sequences import TargetSequences
from isoem.rnaseq.reporting import qc
from isoem.rnaseq.reporting.depths import DepthTally, Points, ReadProfile, points_of
from isoem.rnaseq.reporting.quality import QualityTally, ReadQuality, Regions, regions_of
from isoem.rnaseq.stages.run import Protocol, Run
from isoem.rnaseq.umis.counting import Copies
from isoem.runtime.paging import on_disk, release_free_memory


class Maps(NamedTuple):
    """The annotation as the sweep and the tallies need it. Samples of one kind can share it."""

    flanked: TranscriptIndex
    routes: RouteMap
    introns: AnnotatedIntrons
    points: Points
    regions: Regions
    background: GeneSegments | None  # None if nascent RNA and DNA are not looked for


MapsByKind = dict[tuple[bool, bool], Maps]  # by whether the library is stranded, and whether that tells genes apart


class Trained(NamedTuple):
    """A sample with the plain model of its library."""

    sample: Sample  # its index has the flanks
    strandedness: Strandedness
    model: LibraryModel
    charts: Charts  # of how its reads lie
    maps: Maps


class Matched(NamedTuple):
    """A sample whose evidence has been set against the targets. Its large arrays wait on disk."""

    sample: Sample
    strandedness: Strandedness
    model: LibraryModel
    charts: Charts
    paths: Paths
    other_fates: np.ndarray  # (wells + 1, fates): the counts of the fragments that are on no path
    unfit: Unfit
    pieces: Pieces  # of the long reads that span several genes
    junctions: JunctionReads
    profile: ReadProfile
    quality: ReadQuality
    background: BackgroundReads | None
    copies: Copies | None
    wells: list[str]
    allelic: AllelicReads | None


def index_for(evidence: Evidence, builder: IndexBuilder, protocol: Protocol, run: Run) -> TranscriptIndex:
    """The index, with all that the protocol needs of the genome."""
    index = builder.index_for(evidence.input.header, evidence.input.name, run.log)
    if not protocol.is_primed_on_a:
        return index
    return builder.use_a_runs().with_closed_ends().for_contigs(index.reference.of_contig)


def train(
    evidence: Evidence, index: TranscriptIndex, protocol: Protocol, run: Run, known: MapsByKind | None = None
) -> Trained:
    """Learn the strandedness and the plain model from a part of the evidence. New maps are added to `known`."""
    options, workers, log = run
    sample = run.sample(evidence.input, index, protocol, evidence.geometry)
    parts = training_sample(evidence, sample, workers)
    strandedness = strandedness_of(parts, index, protocol, run)
    qc.tell_of_input(sample, options.mate_pairs, log)
    if options.hexamer_weights and protocol.has_long_reads:
        log.note("-b is for reads from random primers, and is not used for long reads.")

    known = {} if known is None else known
    kind = (strandedness.type != "unstranded", strandedness.tells_genes_apart)
    if kind not in known:
        known[kind] = _maps(index, protocol, *kind, run)
        release_free_memory()
    sample = replace(sample, index=index._replace(swept_targets=known[kind].flanked.swept_targets))
    settings = TrainingSettings(options.fragment_mean, options.fragment_std_dev, options.bias != "none")
    sequences = _sequences_for_model(sample, strandedness)
    model, placed = protocol.train(parts, strandedness.type, sequences, settings, workers, log)
    return Trained(sample, strandedness, model, model.read_curves(placed), known[kind])


def match(evidence: Evidence, trained: Trained, run: Run) -> Matched:
    """Sweep all of the evidence, and count it across junctions, along the genome and outside exons."""
    sample, strandedness, model, charts, maps = trained
    junction_tally = JunctionTally(maps.introns, sample.chromosome_of, sample.geometry)
    depths = DepthTally(maps.points, sample, strandedness.type)
    outside = maps.background and Tally(sample, maps.background.line, strandedness.type)
    quality = QualityTally(maps.regions, sample, evidence.reads.n_fragments)
    tallies = [tally.add for tally in (junction_tally, depths, outside, quality) if tally]
    swept = swept_evidence(evidence, sample, strandedness.type, maps.routes, tallies, run.workers, run.log)
    release_free_memory()
    qc.warn_of_input(sample, evidence.reads, run.log)
    if n_genes := len(np.unique(swept.pieces.gene)):
        run.log.note(f"Some reads span several genes, {n_genes:,} in all, and count as one fragment of each.")

    junctions = junction_tally.result()
    coming_profile = run.workers.submit(lambda: on_disk(depths.profile(junctions)))
    background = None
    if outside and maps.background:
        background = background_reads(outside, maps.background, sample.index, model)
    release_free_memory()
    return Matched(
        sample=sample,
        strandedness=strandedness,
        model=model,
        charts=charts,
        paths=swept.paths,
        other_fates=swept.other_fates,
        unfit=swept.unfit,
        pieces=swept.pieces,
        junctions=on_disk(junctions),
        profile=coming_profile.result(),
        quality=quality.result,
        background=background,
        copies=evidence.copies,
        wells=evidence.wells,
        allelic=evidence.reads.allelic and on_disk(evidence.reads.allelic),
    )


def strandedness_of(parts: list[Compatibilities], index: TranscriptIndex, protocol: Protocol, run: Run) -> Strandedness:
    stated = None if run.options.library == "auto" else run.options.library
    return detect_strandedness(parts, index.sequences, stated, protocol.stranded_share, run.log)


def with_flanks(index: TranscriptIndex, protocol: Protocol, tells_genes_apart: bool, run: Run) -> TranscriptIndex:
    """The index with the flanks in which real ends are looked for, if they are."""
    if not run.switches(index, protocol).real_ends:
        return index
    return flanked(index, tells_genes_apart, protocol.shows_5_prime_ends)


def _maps(index: TranscriptIndex, protocol: Protocol, is_stranded: bool, tells_genes_apart: bool, run: Run) -> Maps:
    workers = run.workers
    # Two at a time, since each takes much memory while it is made.
    tallied = workers.submit(
        lambda: (on_disk(annotated_introns(index.reference.isoforms)), on_disk(points_of(index, is_stranded)))
    )
    swept = with_flanks(index, protocol, tells_genes_apart, run)
    introns, points = tallied.result()
    release_free_memory()
    routes = workers.submit(lambda: on_disk(route_map(swept)))
    regions = workers.submit(lambda: regions_of(index.reference.isoforms))
    background = None
    if run.options.unspliced and not index.reference.on_transcripts and not protocol.counts_molecules:
        background = background_segments(swept, is_stranded)
    return Maps(swept, routes.result(), introns, points, regions.result(), background)


def _sequences_for_model(sample: Sample, strandedness: Strandedness) -> TargetSequences:
    """The targets, with any runs of A, and the repeats that this sample is dropped in."""
    index = sample.index
    sequences = index.sequences
    if index.genome_runs:
        sequences = sequences._replace(a_runs=a_runs_on(index.swept_targets, index.genome_runs))
    if not index.repeats:
        return sequences
    mask = RepeatMask(
        repeats=repeats_on_targets(index.repeats, index.targets),
        threshold=sample.filters.repeat_threshold,
        read_length=sample.input.read_length,
        paired_share=sample.input.paired_share,
        sense_share=SENSE_SHARE[strandedness.type],
    )
    return sequences._replace(mask=mask)
