"""The pipeline of RNA-Seq: read ► find copies ► find real ends ► train ► assign ► solve ► results.

This is the only place that wires the stages. It holds all the options, and hands each step the few values that it
needs. `steps.py` runs it from end to end. `joint`, `assemble` and the baselines use the same `Pipeline`, and put steps
of their own between its stages.
"""

from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from isoem.errors import IsoemError
from isoem.formats.bam_writing import RecordSpool
from isoem.inference import em
from isoem.inference.classes import ReadClasses
from isoem.inference.fixed_items import split_fixed_items
from isoem.log import Log
from isoem.memory import release_free_memory
from isoem.results.estimates import TableRows, quantification_of
from isoem.results.expression import Curve, Plate, Quantification
from isoem.results.junction_use import junction_fit
from isoem.results.summary import summary_of
from isoem.rnaseq import qc
from isoem.rnaseq.compatibility.blocks import Geometry
from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.compatibility.sample import Sample, SweptBatch
from isoem.rnaseq.compatibility.training_sample import TrainingSample, take_training_sample
from isoem.rnaseq.curves import report_curves
from isoem.rnaseq.depths import DepthTally, ReadProfile, profile_of
from isoem.rnaseq.end_support import end_table
from isoem.rnaseq.junctions import JunctionTally
from isoem.rnaseq.model.assignment import Assignment, assign_fragments
from isoem.rnaseq.model.background.fitting import BackgroundModel, has_background
from isoem.rnaseq.model.background.outcome import Background, origins_without_background
from isoem.rnaseq.model.coverage import profile as coverage
from isoem.rnaseq.model.coverage.anchors import Anchoring, anchoring_of
from isoem.rnaseq.model.coverage.bins import CoverageBins
from isoem.rnaseq.model.coverage.learning import Prior, learn_coverage
from isoem.rnaseq.model.coverage.profile import CoverageFit, CoverageProfile
from isoem.rnaseq.model.ends.evidence import library_of
from isoem.rnaseq.model.ends.finding import EndFinder
from isoem.rnaseq.model.ends.layout import end_layout
from isoem.rnaseq.model.molecules.counting import ByGene, Copies, find_copies
from isoem.rnaseq.model.pre_mrna import with_pre_mrna_ceilings
from isoem.rnaseq.model.protocols.choice import choose_protocol, with_3_prime_model
from isoem.rnaseq.model.protocols.fragmented import FragmentedModel
from isoem.rnaseq.model.protocols.interface import LibraryModel, TrainingSettings
from isoem.rnaseq.model.protocols.long_reads import LongReadModel
from isoem.rnaseq.model.protocols.recognition import peaked_genes
from isoem.rnaseq.model.protocols.three_prime import ThreePrimeModel
from isoem.rnaseq.model.strandedness import ALLOWED_SIDES, SENSE_SHARE, Strandedness, detect_strandedness
from isoem.rnaseq.model.weighing import Weigher
from isoem.rnaseq.model.wells import WellTally
from isoem.rnaseq.options import Options
from isoem.rnaseq.polya_sites import site_table
from isoem.rnaseq.posteriors import posterior_records
from isoem.rnaseq.reads.filters import Filters
from isoem.rnaseq.reads.hexamers import hexamer_weights
from isoem.rnaseq.reads.partitions import Partitions
from isoem.rnaseq.reads.reading import InputSummary
from isoem.rnaseq.reference.index import TranscriptIndex
from isoem.rnaseq.reference.repeats import RepeatMask, repeats_on_targets
from isoem.rnaseq.reference.sequences import TargetSequences
from isoem.rnaseq.umi_report import saturation_curve, umi_summary
from isoem.workers import Workers


class Pipeline:
    """One sample on its way from rows to results. Its methods are the stages, and are called in their order."""

    _training_sample: TrainingSample | None = None  # kept between the stages that need it
    wells: dict[str, int] | None = None  # of a pooled plate: their numbers by name
    _copies: Copies | None = None
    # Set by `train`.
    strandedness: Strandedness
    model: LibraryModel
    _curves: dict[str, Curve]
    _already_swept: dict[range, SweptBatch]
    _training_counts: np.ndarray | None = None  # per target; only if the sample has a background
    # Set by `assign`.
    _weigher: Weigher | None = None
    _background: Background | None = None
    _lengths: np.ndarray
    _fate_counts: np.ndarray
    _bins: CoverageBins | None = None
    _junctions: JunctionTally
    _profile: Future[ReadProfile]
    _well_tally: WellTally | None = None
    # Set by `solve_with_coverage`.
    _intensity: np.ndarray
    _own_coverage: Prior | None = None

    def __init__(
        self,
        summary: InputSummary,
        partitions: Partitions,
        index: TranscriptIndex,
        options: Options,
        workers: Workers,
        log: Log,
    ) -> None:
        self.log = log
        self._options = options
        self._workers = workers
        self.protocol = choose_protocol(
            summary, options.protocol, options.endseq, options.fragment_mean is not None, log
        )
        geometry = Geometry(options.mate_pairs or summary.has_mates_on_one_strand)
        if index.reference.on_transcripts:
            geometry = geometry._replace(most_stray=0)
        filters = Filters(
            ignore_duplicates=options.ignore_duplicates,
            max_mismatches=options.max_mismatches,
            repeats=index.repeats,
            repeat_threshold=options.repeat_threshold,
            needs_umi=bool(options.umi),
            needs_well=bool(options.sample_tag),
            unplaced_tail=options.polya if options.bias != "none" else 0,
        )
        sample = Sample(summary, partitions, index, filters, geometry, self.protocol.fit_rule)
        self.sample = replace(sample, geometry=self.protocol.geometry_for(sample))

    @property
    def has_long_reads(self) -> bool:
        return issubclass(self.protocol, LongReadModel)

    @property
    def has_priming(self) -> bool:
        return issubclass(self.protocol, ThreePrimeModel)

    @property
    def has_own_coverage(self) -> bool:
        is_on_genome = self.sample.index.reference.is_mostly_on_genome
        return self._options.learns_coverage and is_on_genome and not self.protocol.counts_molecules

    @property
    def has_real_ends(self) -> bool:
        return self._options.moves_ends and self.protocol.shows_ends

    @property
    def _looks_for_background(self) -> bool:
        is_on_genome = not self.sample.index.reference.on_transcripts
        return self._options.unspliced and is_on_genome and not self.protocol.counts_molecules

    @property
    def _same_molecule(self) -> str:
        """What copies share besides their UMI. Whole molecules and 3' ends are amplified before any cutting."""
        if self._options.same_molecule != "auto":
            return self._options.same_molecule
        return "gene" if self.protocol.counts_molecules else "position"

    def recognise_3_prime_ends(self, needs_coverage: bool, like: "Pipeline | None") -> None:
        """Settle the protocol, now that the reads can be set against the annotation. See `steps.read_sample`."""
        options = self._options
        if like and like.has_priming and not self.has_long_reads:
            if self.protocol is FragmentedModel and peaked_genes(self.sample).is_fragmented:
                self.log.warn(
                    "This is no 3' library, but is counted as one, as the first sample is. Quantify it alone."
                )
            self.protocol = like.protocol
            return
        may_detect = options.protocol == "auto" and not like
        may_learn_priming = options.bias != "none" and not needs_coverage
        self.protocol = with_3_prime_model(self.protocol, self.sample, may_detect, may_learn_priming, self.log)

    def find_copies(self) -> None:
        """With UMIs: mark the PCR copies, so that all later stages see one read of each molecule."""
        by_gene = None
        if self._same_molecule == "gene":
            strandedness = self._detect_strandedness(self._take_training_sample().parts, Log(silent=True)).type
            self._training_sample = None
            by_gene = ByGene(end_layout(self.sample.index, self.has_real_ends), ALLOWED_SIDES[strandedness])
        self._copies = find_copies(self.sample, by_gene, self._workers, self.log)
        self.sample = replace(self.sample, copies=self._copies.is_copy)

    def show_ends(self, finder: EndFinder) -> None:
        """Stage 2, optional: add the sample's fragments to the evidence for real ends."""
        parts = self._take_training_sample().parts
        strandedness = self._detect_strandedness(parts, Log(silent=True)).type  # `train` says the same again
        sequences = self.sample.index.sequences
        signal = self.protocol.end_signal(parts, strandedness, sequences, self._training_settings(), self._workers)
        finder.add(self.sample, library_of(parts, strandedness, signal, finder.layout))

    def use_index(self, index: TranscriptIndex) -> None:
        """Go on with an index that has the real ends."""
        if index.targets is not self.sample.index.targets:
            self._training_sample = None
        self.sample = replace(self.sample, index=index)

    def let_go_of_training_sample(self) -> None:
        """Free it before an index with real ends takes its memory, since it is then taken again."""
        self._training_sample = None

    def train(self) -> None:
        """Stage 3: learn the strandedness and the protocol's model from the training sample."""
        training_sample = self._take_training_sample()
        parts = training_sample.parts
        self._already_swept = training_sample.swept
        self._training_sample = None
        self.strandedness = self._detect_strandedness(parts, self.log)
        qc.tell_of_input(self.sample, self._options.mate_pairs, self.log)
        settings = self._training_settings()
        sequences = self._sequences_for_model()
        trained = self.protocol.train(parts, self.strandedness.type, sequences, settings, self._workers, self.log)
        self.model = trained.model
        self._curves = report_curves(trained)
        if self._looks_for_background and trained.placed:
            counts = np.bincount(trained.placed.target, minlength=len(sequences.table))
            if has_background(training_sample, counts, sequences.n_isoforms):
                self._training_counts = counts
                self.model = replace(self._short_read_model(), has_background=True)

    def assign(self, bins: CoverageBins | None = None) -> Assignment:
        """Stage 4: weigh all fragments into read classes. Those are over targets, or over their pieces in `bins`."""
        sample = self.sample
        self._bins = bins
        coming_depths = self._workers.submit(lambda: DepthTally(sample, self.strandedness.type))
        coming_junctions = self._workers.submit(
            lambda: JunctionTally(sample.index.reference.isoforms, sample.chromosome_of)
        )
        observers = []
        if self.wells:
            self._well_tally = WellTally()
            observers.append(self._well_tally.add_fates)
        background = None
        if self._training_counts is not None:
            n_items = len(bins.piece_bin if bins else sample.index.targets.table)
            background = BackgroundModel(sample, self._short_read_model(), self._training_counts, n_items)
            observers.append(background.tally.add)
        self._junctions = coming_junctions.result()
        depths = coming_depths.result()
        observers += [self._junctions.add, depths.add]
        self._weigher = Weigher(self.model, bins, self._anchoring() if bins else None, background)
        by_hexamer = None
        if self._options.hexamer_weights and self.has_long_reads:
            self.log.note("-b is for reads from random primers, and is not used for long reads.")
        elif self._options.hexamer_weights:
            by_hexamer = hexamer_weights(sample.input.hexamers)
        assigned = assign_fragments(
            sample, self._already_swept, self._weigher, observers, by_hexamer, self._well_tally, self._workers, self.log
        )
        self._fate_counts = assigned.fate_counts
        self._profile = self._workers.submit(partial(depths.profile, self._junctions))
        del depths, coming_depths, observers  # the profile is far smaller
        qc.warn_of_input(sample, assigned, self.log)
        self._lengths = self.model.effective_lengths(self._workers)
        if not background:
            classes = with_pre_mrna_ceilings(assigned.classes, sample.index.sequences.intron_shares)
            return assigned._replace(classes=classes)
        classes, entries = split_fixed_items(assigned.classes, background.places.first_item)
        assigned = assigned._replace(classes=classes)  # frees the whole ones
        release_free_memory()
        classes, self._background = background.fit(classes, entries, self._lengths, self._workers)
        return assigned._replace(classes=classes, background_in_bins=background.in_bins(bins) if bins else np.zeros(0))

    def let_go_of_rows(self) -> None:
        """Free what only a pass over the rows needs. `joint` keeps the rest for each of its samples."""
        self._weigher = None

    def solve(self, classes: ReadClasses) -> em.Solution:
        """Stage 5: run EM, with the model's effective lengths."""
        estimate = em.estimate(classes, self._lengths, em.Settings(self._options.prior), self._workers)
        return em.Solution(classes, self._lengths, estimate)

    def coverage_profile(self, assigned: Assignment) -> CoverageProfile:
        """What `solve_with_coverage` needs, from fragments that were assigned to bins."""
        assert self._bins
        model = self._short_read_model()
        qc.require_assigned(self._fate_counts, self.sample.input.name)
        return coverage.profile_of(assigned, model, self._lengths, self._bins, self._anchoring(), self._workers)

    def solve_with_coverage(
        self, profile: CoverageProfile, shared: np.ndarray | None
    ) -> tuple[em.Solution, CoverageFit | None]:
        """Stage 5 with bins: run EM under the `shared` intensities, if any, times those that the sample itself shows.

        Also returns how well the shared ones fit.
        """
        assert self._bins
        bins = self._bins
        intensity = np.ones(len(bins.keys) + 1) if shared is None else shared.copy()
        if self.has_own_coverage:
            learned = learn_coverage([profile], bins, intensity, self._workers, self.log)
            intensity[:-1] *= np.exp(learned.log_intensity)
            self._own_coverage = learned.prior if learned.log_intensity.any() else None
        self._intensity = intensity
        solution = coverage.solve_under(profile, bins, intensity, em.Settings(self._options.prior), self._workers)
        return solution, None if shared is None else coverage.coverage_fit(solution, profile, bins, shared)

    def results(self, solution: em.Solution, inputs: list[str], fit: CoverageFit | None = None) -> Quantification:
        """Stage 6: the tables, with bootstraps if asked for, and the run's summary. `inputs` are listed in it."""
        options = self._options
        index = self.sample.index
        catalogue = index.reference.catalogue
        n_isoforms = index.sequences.n_isoforms
        transcript = index.molecules.transcript
        gene = catalogue.gene[transcript]
        counts = solution.estimate.counts
        if self._background:
            origins = self._background.origins(counts[:n_isoforms], gene[:n_isoforms])
        else:
            origins = origins_without_background(counts, gene, n_isoforms, len(catalogue.gene_ids))

        dna_share = qc.dna_share(origins.all_dna, self._fate_counts, self.log) if self._looks_for_background else None
        fragments = qc.final_fates(self._fate_counts, origins, self.sample, self.log)
        details = qc.run_details(self.sample, self.strandedness, self.model, fragments)
        details["dna_share"] = dna_share
        details["local_coverage"] = self._own_coverage and self._own_coverage.summary()
        curves = self._curves
        if self._copies:
            details["umi"] = umi_summary(self._copies, self._same_molecule, self._fate_counts, self.log)
            curves = curves | {"saturation": saturation_curve(self._copies, details["umi"])}
        if self.wells:
            details["samples"] = list(self.wells)
        if fit:
            details["coverage_fit"] = qc.coverage_fit_summary(fit, self.log)
        settings = options.as_recorded(self._workers.threads)
        run = summary_of("isoem", inputs, settings, fragments, details, solution, self.log)

        fallback_lengths = self.model.plain_lengths(catalogue.lengths)
        lengths = self._reported_lengths(solution)
        rows = TableRows(catalogue, transcript[:n_isoforms], lengths, fallback_lengths, origins.kept)
        result = quantification_of(
            solution, rows, run, options.bootstrap_plan, self._workers, self.log, not options.is_baseline
        )
        genes = replace(result.genes, unspliced_count=origins.unspliced)
        junctions = None
        # Long reads misplace junctions too often, and 3' reads cross them by their distance from the tail.
        if not self.has_long_reads and not self.has_priming:
            junctions = self._junctions.table(index.reference, result.isoforms)
        run["junction_fit"] = junction_fit(junctions) if junctions else None
        if run["junction_fit"] and not options.is_baseline:
            qc.warn_of_junction_gap(run["junction_fit"], self.log)
        ends = end_table(index.variants, index.reference, solution.estimate) if index.variants else None
        run["real_ends"] = None if ends is None else len(ends.position)
        sites = site_table(index, counts[:n_isoforms], lengths) if self.has_priming and options.gtf else None
        profile = profile_of(self._profile.result(), index, counts[:n_isoforms] * origins.kept)
        plate = self._plate(solution, rows, run) if self.wells else None
        return replace(
            result,
            genes=genes,
            curves=curves,
            junctions=junctions,
            ends=ends,
            polya_sites=sites,
            plate=plate,
            profile=profile,
        )

    def _plate(self, solution: em.Solution, rows: TableRows, run: dict[str, Any]) -> Plate:
        from isoem.rnaseq.plate import Pool, plate_of  # it loads scipy

        assert self.wells
        assert self._well_tally
        intron_shares = np.zeros(0) if self._background else self.sample.index.sequences.intron_shares
        pool = Pool(solution, rows, intron_shares, em.Settings(self._options.prior), run)
        return plate_of(pool, self._well_tally, self.wells, self._workers, self.log)

    def posterior_records(self, solution: em.Solution, spool: RecordSpool) -> Iterator[bytes]:
        """The bytes of the BAM file for --posterior-bam. The sample's rows must still be held."""
        weigher = self._weigher
        assert weigher
        rates = solution.estimate.rates
        if self._bins:
            rates = rates[self._bins.piece_target] * self._intensity[self._bins.piece_bin]
        rates = weigher.with_background_rates(rates)
        return posterior_records(self.sample, lambda found: weigher.posteriors(found, rates), spool, self._workers)

    def _anchoring(self) -> Anchoring:
        reads = self.sample.input
        mean_length = self._short_read_model().fragment_lengths.mean
        return anchoring_of(reads.read_length, mean_length, reads.paired_share, SENSE_SHARE[self.strandedness.type])

    def _take_training_sample(self) -> TrainingSample:
        self._training_sample = self._training_sample or take_training_sample(self.sample, self._workers)
        return self._training_sample

    def _detect_strandedness(self, parts: list[Compatibilities], log: Log) -> Strandedness:
        stated = None if self._options.library == "auto" else self._options.library
        return detect_strandedness(parts, self.sample.index.sequences, stated, self.protocol.stranded_share, log)

    def _training_settings(self) -> TrainingSettings:
        options = self._options
        return TrainingSettings(
            fragment_mean=options.fragment_mean,
            fragment_std_dev=options.fragment_std_dev,
            read_length=self.sample.input.read_length,
            with_bias=options.bias != "none",
            with_end_sequences=not options.hexamer_weights,
        )

    def _short_read_model(self) -> FragmentedModel:
        """The model, if it is of a kind that can have a coverage model."""
        if not isinstance(self.model, FragmentedModel):
            raise IsoemError(
                f"{self.sample.input.name}: coverage models are for short reads. Quantify this sample alone."
            )
        return self.model

    def _sequences_for_model(self) -> TargetSequences:
        """The targets, with their bases if a bias may need them, and the repeats that this sample is dropped in."""
        index = self.sample.index
        sequences = index.sequences
        if index.base_source and issubclass(self.protocol, FragmentedModel):
            sequences = sequences._replace(bases=index.base_source.of_all(self._workers))
        if not index.repeats:
            return sequences
        mask = RepeatMask(
            repeats=repeats_on_targets(index.repeats, index.targets),
            threshold=self._options.repeat_threshold,
            read_length=self.sample.input.read_length,
            paired_share=self.sample.input.paired_share,
            sense_share=SENSE_SHARE[self.strandedness.type],
        )
        return sequences._replace(mask=mask)

    def _reported_lengths(self, solution: em.Solution) -> np.ndarray:
        """The effective length of each isoform in the tables, which its count is divided by for TPM."""
        sequences = self.model.sequences
        if self.model.counts_molecules:
            return self.model.molecule_lengths()
        plain = self.model.plain_lengths(sequences.table["extent"][: sequences.n_isoforms])
        effective = solution.lengths[: sequences.n_isoforms]
        if not (self.model.is_biased or self._bins):
            return effective
        # A bias has no scale of its own, so the sample keeps the number of molecules that it would have had without.
        counts = solution.estimate.counts[: sequences.n_isoforms]
        return effective * ((counts / effective).sum() / (counts / plain).sum())
