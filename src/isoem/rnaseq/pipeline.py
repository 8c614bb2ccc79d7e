"""The pipeline of RNA-Seq: read ► find copies ► train ► collect ► learn ► fit ► assign ► solve ► results.

This is the only place that wires the stages. It holds all the options, and hands each step the few values that it
needs. `steps.py` runs it from end to end. `joint`, `assemble` and the baselines use the same `Pipeline`, and put steps
of their own between its stages.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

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
from isoem.rnaseq.compatibility.sample import Sample
from isoem.rnaseq.compatibility.training_sample import take_training_sample
from isoem.rnaseq.curves import model_curves, read_curves
from isoem.rnaseq.depths import DepthTally, ReadProfile, profile_of
from isoem.rnaseq.end_support import end_table
from isoem.rnaseq.evidence.collecting import Tallies, collect_evidence
from isoem.rnaseq.junctions import JunctionTally
from isoem.rnaseq.model.assignment import Weigher, assign_evidence, assign_reads
from isoem.rnaseq.model.background.fitting import BackgroundModel
from isoem.rnaseq.model.background.outcome import Background, origins_without_background
from isoem.rnaseq.model.chains import END
from isoem.rnaseq.model.ends.options import NO_SITES
from isoem.rnaseq.model.ends.variants import Variants, as_annotated
from isoem.rnaseq.model.fit import fitting
from isoem.rnaseq.model.fit.sample import FitSample, Switches, molecules_of, with_first_guess
from isoem.rnaseq.model.fit.terms import Study
from isoem.rnaseq.model.molecules.counting import ByGene, Copies, find_copies
from isoem.rnaseq.model.pre_mrna import with_pre_mrna_ceilings
from isoem.rnaseq.model.protocols.choice import choose_protocol, with_3_prime_model
from isoem.rnaseq.model.protocols.fragmented import FragmentedModel
from isoem.rnaseq.model.protocols.interface import LibraryModel, TrainingSettings
from isoem.rnaseq.model.protocols.long_reads import LongReadModel
from isoem.rnaseq.model.protocols.recognition import peaked_genes
from isoem.rnaseq.model.protocols.three_prime import ThreePrimeModel
from isoem.rnaseq.model.stored import CoverageModel
from isoem.rnaseq.model.strandedness import ALLOWED_SIDES, SENSE_SHARE, Strandedness, detect_strandedness
from isoem.rnaseq.model.wells import WellTally
from isoem.rnaseq.options import Options
from isoem.rnaseq.polya_sites import site_table
from isoem.rnaseq.posteriors import posterior_records
from isoem.rnaseq.reads.filters import Filters
from isoem.rnaseq.reads.fragments import Fragments
from isoem.rnaseq.reads.hexamers import hexamer_weights
from isoem.rnaseq.reads.partitions import Partitions
from isoem.rnaseq.reads.reading import InputSummary
from isoem.rnaseq.reference.a_runs import a_runs_on
from isoem.rnaseq.reference.flanks import flanked
from isoem.rnaseq.reference.index import TranscriptIndex
from isoem.rnaseq.reference.repeats import RepeatMask, repeats_on_targets
from isoem.rnaseq.reference.sequences import TargetSequences
from isoem.rnaseq.umi_report import saturation_curve, umi_summary
from isoem.workers import Workers


class Pipeline:
    """One sample on its way from rows to results. Its methods are the stages, and are called in their order."""

    wells: dict[str, int] | None = None  # of a pooled plate: their numbers by name
    _copies: Copies | None = None
    # Set by `train`.
    strandedness: Strandedness
    model: LibraryModel
    _curves: dict[str, Curve]
    # Set by the first pass over the reads, in `collect` or `assign`.
    collected: FitSample | None = None
    _tallies: Tallies
    _junctions: JunctionTally
    _profile: Future[ReadProfile]
    # Set by `learn` and `fit`.
    _study: Study
    fitted: fitting.Fitted | None = None
    # Set by `assign`.
    _weigher: Weigher | None = None
    _background: Background | None = None
    _lengths: np.ndarray
    _well_tally: WellTally | None = None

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
        geometry = Geometry(options.mate_pairs or summary.has_mates_on_one_strand, with_clips=options.bias == "none")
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
    def switches(self) -> Switches:
        options = self._options
        has_bias = options.bias != "none"
        is_on_genome = self.sample.index.reference.is_mostly_on_genome
        return Switches(
            bias=has_bias,
            contexts=not options.hexamer_weights,
            local_factors=options.learns_coverage and is_on_genome,
            real_ends=options.moves_ends and self.protocol.shows_ends,
            prior=options.prior,
            tail=options.polya,
        )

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

    def use_index(self, index: TranscriptIndex) -> None:
        self.sample = replace(self.sample, index=index)

    def find_copies(self) -> None:
        """With UMIs: mark the PCR copies, so that all later stages see one read of each molecule."""
        by_gene = None
        if self._same_molecule == "gene":
            parts = take_training_sample(self.sample, self._workers)
            strandedness = self._detect_strandedness(parts, Log(silent=True))
            by_gene = ByGene(self._with_flanks(strandedness), ALLOWED_SIDES[strandedness.type])
        self._copies = find_copies(self.sample, by_gene, self._workers, self.log)
        self.sample = replace(self.sample, copies=self._copies.is_copy)

    def train(self, like: "Pipeline | None" = None) -> None:
        """Stage 2: learn the strandedness and the published model from the training sample.

        Here and in `collect`, a sample shares what it can of the reference with the one that it is `like`.
        """
        options = self._options
        parts = take_training_sample(self.sample, self._workers)
        self.strandedness = self._detect_strandedness(parts, self.log)
        qc.tell_of_input(self.sample, options.mate_pairs, self.log)
        if like and like.strandedness.tells_genes_apart == self.strandedness.tells_genes_apart:
            self.use_index(self.sample.index._replace(swept_targets=like.sample.index.swept_targets))
        else:
            self.use_index(self._with_flanks(self.strandedness))
        settings = TrainingSettings(options.fragment_mean, options.fragment_std_dev, options.bias != "none")
        sequences = self._sequences_for_model()
        self.model, placed = self.protocol.train(
            parts, self.strandedness.type, sequences, settings, self._workers, self.log
        )
        self._curves = read_curves(self.model, placed)

    def collect(self, like: "Pipeline | None" = None) -> FitSample:
        """Stage 3: the pass over the reads that leaves the evidence, with a first guess at the counts."""
        background = None
        if self._looks_for_background and isinstance(self.model, FragmentedModel):
            background = BackgroundModel(
                self.sample, self.model, like.collected.background if like and like.collected else None
            )
        observers, finish = self._observers()
        if background:
            observers.append(background.tally.add)
        evidence, tallies = collect_evidence(self.sample, observers, self._workers, self.log)
        finish(tallies)
        unread = self._junctions.unread(self.sample.index.reference.isoforms)
        self.collected = with_first_guess(self.model, evidence, unread, self._workers)._replace(background=background)
        return self.collected

    def learn(self, saved: CoverageModel | None = None) -> LibraryModel:
        """Stage 4: learn the library's model, with the ends and the factors of a `saved` one if that is given."""
        workers = self._workers
        sample = self.collected or self.collect()
        molecules = molecules_of(self.sample.index, [sample], self.switches)
        shared = saved.factors if saved else None
        sample = fitting.prepared(molecules, sample, workers)
        sites = (saved.sites or NO_SITES) if saved else fitting.candidates(molecules, [sample], workers)
        self._study = fitting.trained(molecules, sample, sites, shared, workers)
        self.model = self._study.samples[0].model
        return self.model

    def fit(self) -> None:
        """Stage 5: fit the likelihood of every locus."""
        self.fitted = fitting.fitted(self._study, self._workers)
        if self.fitted.n_unconverged:
            self.log.note(
                f"The fit of ends and coverage reached its limit of rounds in {self.fitted.n_unconverged:,} loci."
            )

    def assign(self) -> ReadClasses:
        """Stage 6: weigh all fragments into read classes, under the fit if there is one."""
        workers = self._workers
        fitted = self.fitted
        if self._looks_for_background and not self.collected:
            self.collect()
        collected = self.collected
        background = collected.background if collected else None
        if fitted:
            self._weigher = Weigher(*fitted.weights, background)
            self._lengths = fitted.lengths * self.model.length_corrections(workers)
        else:
            self._weigher = Weigher(self.model.weigh, np.zeros(len(self.model.sequences.table), np.float32), background)
            self._lengths = self.model.effective_lengths(workers)
        if collected and background and not fitted:
            background.guess(collected.counts, self._variants)

        classes = self._read_classes(self._weigher)
        if not (collected and background):
            return with_pre_mrna_ceilings(classes, self.sample.index.sequences.intron_shares)
        classes, entries = split_fixed_items(classes, background.places.first_item)
        release_free_memory()
        counts = (fitted or collected).counts
        if not fitted:  # the first guess gave the isoforms all that is in their introns
            rough = background.fit(classes, entries, self._lengths, counts, self._variants, workers)[0]
            counts = self.solve(rough).estimate.counts
        classes, self._background = background.fit(classes, entries, self._lengths, counts, self._variants, workers)
        return classes

    def solve(self, classes: ReadClasses) -> em.Solution:
        """Stage 7: run EM on all read classes, with the model's effective lengths."""
        start = em.start_from(self.fitted.counts) if self.fitted else None
        estimate = em.estimate(classes, self._lengths, em.Settings(self._options.prior), self._workers, start)
        return em.Solution(classes, self._lengths, estimate)

    def results(self, solution: em.Solution, inputs: list[str]) -> Quantification:
        """Stage 8: the tables, with bootstraps if asked for, and the run's summary. `inputs` are listed in it."""
        options = self._options
        fitted = self.fitted
        fate_counts = self._tallies.fate_counts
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

        dna_share = qc.dna_share(origins.all_dna, fate_counts, self.log) if self._looks_for_background else None
        fragments = qc.final_fates(fate_counts, origins, self.sample, self.log)
        curves = model_curves(self.model) | self._curves
        details = qc.run_details(self.sample, self.strandedness, self.model, fragments, curves)
        details["dna_share"] = dna_share
        if self._copies:
            details["umi"] = umi_summary(self._copies, self._same_molecule, fate_counts, self.log)
            curves = curves | {"saturation": saturation_curve(self._copies, details["umi"])}
        if self.wells:
            details["samples"] = list(self.wells)
        if fitted and fitted.misfit:
            details["coverage_fit"] = qc.coverage_fit_summary(fitted.misfit, self.log)
        settings = options.as_recorded(self._workers.threads)
        run = summary_of("isoem", inputs, settings, fragments, details, solution, self.log)

        fallback_lengths = self.model.plain_lengths(catalogue.lengths)
        lengths = self._reported_lengths(solution)
        rows = TableRows(catalogue, transcript[:n_isoforms], lengths, fallback_lengths, origins.kept)
        if fitted:
            rows = rows._replace(doubt=fitted.doubt, level_variance=fitted.level_variances[:n_isoforms])
        result = quantification_of(
            solution, rows, run, options.bootstrap_plan, self._workers, self.log, not options.is_baseline
        )
        junctions = None
        # Long reads misplace junctions too often, and 3' reads cross them by their distance from the tail.
        if not self.has_long_reads and not self.has_priming:
            junctions = self._junctions.table(index.reference, result.isoforms)
        run["junction_fit"] = junction_fit(junctions) if junctions else None
        if run["junction_fit"] and not options.is_baseline:
            qc.warn_of_junction_gap(run["junction_fit"], self.log)
        variants = self._variants
        own_counts = counts[:n_isoforms] * origins.kept
        ends = None
        if fitted and self.switches.real_ends:
            ends = end_table(variants, fitted.shares, index.reference, own_counts)
        run["real_ends"] = None if ends is None else len(ends.position)
        return replace(
            result,
            genes=replace(result.genes, unspliced_count=origins.unspliced),
            curves=curves,
            junctions=junctions,
            ends=ends,
            polya_sites=site_table(index.reference, variants, own_counts, lengths)
            if self.has_priming and options.gtf
            else None,
            plate=self._plate(solution, rows, run) if self.wells else None,
            profile=profile_of(self._profile.result(), index.reference.isoforms, variants, own_counts),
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
        if weigher.background:
            rates = np.concatenate([rates, weigher.background.rates])
        return posterior_records(self.sample, lambda found: weigher.posteriors(found, rates), spool, self._workers)

    @property
    def needs_reads_to_assign(self) -> bool:
        """Whether the read classes need more of each read than the evidence holds."""
        return bool(self.wells) or (self._options.hexamer_weights and not self.has_long_reads)

    @property
    def _variants(self) -> Variants:
        return self.fitted.variants if self.fitted else as_annotated(self.sample.index.sequences.n_isoforms)

    def _observers(self) -> tuple[list[Callable[[Fragments], None]], Callable[[Tallies], None]]:
        """What counts the junctions and the depths in the first pass over the reads, and what to call after it."""
        sample = self.sample
        coming_depths = self._workers.submit(lambda: DepthTally(sample, self.strandedness.type))
        self._junctions = JunctionTally(sample.index.reference.isoforms, sample.chromosome_of)
        depths = coming_depths.result()

        def finish(tallies: Tallies) -> None:
            self._tallies = tallies
            self._profile = self._workers.submit(partial(depths.profile, self._junctions))
            qc.warn_of_input(sample, tallies, self.log)

        return [self._junctions.add, depths.add], finish

    def _read_classes(self, weigher: Weigher) -> ReadClasses:
        if self._options.hexamer_weights and self.has_long_reads:
            self.log.note("-b is for reads from random primers, and is not used for long reads.")
        if self.collected and not self.needs_reads_to_assign:
            classes, self._tallies = assign_evidence(self.collected.evidence, self._tallies, weigher, self._workers)
            return classes
        self._well_tally = WellTally() if self.wells else None
        with_hexamers = self._options.hexamer_weights and not self.has_long_reads
        by_hexamer = hexamer_weights(self.sample.input.hexamers) if with_hexamers else None
        observers, finish = ([], None) if self.collected else self._observers()
        classes, self._tallies = assign_reads(
            self.sample, weigher, observers, by_hexamer, self._well_tally, self._workers, self.log
        )
        if finish:
            finish(self._tallies)
        return classes

    def _with_flanks(self, strandedness: Strandedness) -> TranscriptIndex:
        index = self.sample.index
        if not self.switches.real_ends:
            return index
        return flanked(index, strandedness.tells_genes_apart, self.protocol.shows_5_prime_ends)

    def _detect_strandedness(self, parts: list[Compatibilities], log: Log) -> Strandedness:
        stated = None if self._options.library == "auto" else self._options.library
        return detect_strandedness(parts, self.sample.index.sequences, stated, self.protocol.stranded_share, log)

    def _sequences_for_model(self) -> TargetSequences:
        """The targets, with any runs of A, and the repeats that this sample is dropped in."""
        index = self.sample.index
        sequences = index.sequences
        if index.genome_runs:
            sequences = sequences._replace(a_runs=a_runs_on(index.swept_targets, index.genome_runs))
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
        model = self.model
        variants = self._variants
        isoforms = slice(model.sequences.n_isoforms)
        if model.counts_molecules:
            return variants.mean_of_each(model.molecule_lengths(variants.isoform, variants.shift[END]))
        if not self.fitted:
            return solution.lengths[isoforms]
        effective = (self.fitted.reported_lengths * self._lengths / self.fitted.lengths)[isoforms]
        extents = model.sequences.table["extent"][variants.isoform] + variants.shift.sum(axis=0)
        plain = (self._lengths / self.fitted.lengths)[isoforms] * variants.mean_of_each(model.plain_lengths(extents))
        # A bias has no scale of its own, so the sample keeps the number of molecules that it would have had without.
        counts = solution.estimate.counts[isoforms]
        return effective * ((counts / effective).sum() / (counts / plain).sum()) if counts.any() else effective
