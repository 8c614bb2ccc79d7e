"""The samples of an assembly: read once, and then quantified against any set of isoforms."""

from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from isoem.assembly.junctions import Guides
from isoem.assembly.mixture import Library
from isoem.assembly.survey import TRIM
from isoem.errors import IsoemError
from isoem.formats.annotation import EITHER, Annotation, catalogue_of, single_exons
from isoem.formats.names import match_chromosomes
from isoem.formats.streams import display_name, refuse_repeats
from isoem.formats.transcriptome import genome_bases
from isoem.log import Log
from isoem.results.expression import Quantification
from isoem.rnaseq import partitions
from isoem.rnaseq.bias.model import FROM_END, FURTHEST
from isoem.rnaseq.fit import Geometry
from isoem.rnaseq.fragments import Fragments, group_fragments
from isoem.rnaseq.library import FEWEST_FRAGMENTS, library_of
from isoem.rnaseq.options import Options
from isoem.rnaseq.preview import first_hits
from isoem.rnaseq.quantify import assign, finish, solve, study_sample
from isoem.rnaseq.reading import Input, read_alignments
from isoem.rnaseq.reference import Reference, reference_for
from isoem.rnaseq.sample import Ground, Sample, Sources
from isoem.workers import Workers

_LEVEL_NEAR_END = 300  # bases; so near, a draft's ends say more than the library's bias does


class Reads(NamedTuple):
    input: Input
    partitions: partitions.Partitions
    chromosome_of: np.ndarray  # for each contig of its header

    @property
    def geometry(self) -> Geometry:
        return Geometry(self.input.has_mates_on_one_strand, False, TRIM)

    def fragments(self, buckets: range) -> Fragments:
        return group_fragments(self.partitions.load(buckets), False, self.input.name)


class Samples:
    """Chromosomes are the annotation's, and then by name those that only the alignments have."""

    def __init__(self, paths: list[str], options: Options, held: ExitStack, workers: Workers, log: Log) -> None:
        refuse_repeats(paths)
        self._sources, self._options, self._workers = Sources(options, workers, log), options, workers
        stores = [held.enter_context(partitions.Partitions(partitions.MEMORY_BUDGET // len(paths))) for _ in paths]
        inputs = [
            read_alignments([path], self._sources.sequences, store, workers, log)
            for path, store in zip(paths, stores, strict=True)
        ]
        known, none = self._sources.annotation.result(), np.zeros(0, np.int64)
        sizes = dict.fromkeys(known.chromosomes if known else [], 0)
        for found in inputs:
            if found.has_long_reads:
                raise IsoemError(f"{found.name}: these are long reads. Assemble them with a tool made for them.")
            if (
                known
                and reference_for(
                    found.header, found.name, known, display_name(options.gtf or ""), options, log
                ).on_transcripts
            ):
                raise IsoemError(f"{found.name}: the reads are aligned to transcripts. Align them to the genome.")
            names = list(sizes)
            for name, size, at in sorted(
                zip(*found.header[:2], match_chromosomes(found.header.names, names), strict=True)
            ):
                own = names[at] if at >= 0 else name.split()[0]
                if sizes.get(own) not in (None, 0, size):
                    raise IsoemError(
                        f"{found.name}: {name} has another length than in {inputs[0].name}. Use one genome."
                    )
                sizes[own] = size
        names, self.sizes = list(sizes), np.array(list(sizes.values()))
        self.unknown = Annotation(catalogue_of([], none, [], []), names, single_exons(none, none, none, none, none))
        known = known or self.unknown
        self.known = known._replace(chromosomes=names)
        self.all = [
            Reads(found, store, match_chromosomes(found.header.names, names))
            for found, store in zip(inputs, stores, strict=True)
        ]
        sequences = self._sources.sequences
        genome = genome_bases(sequences, self.known, inputs[0].name, Log()) if sequences else None
        self.guides = Guides(known.isoforms.take(np.flatnonzero(known.isoforms.strand != EITHER)), genome)

    def type_by_known(self, reads: Reads) -> str | None:
        """The library type that the reads in known exons show, if there are enough of them."""
        if not len(self.guides.known.strand):
            return None
        hits, _ = first_hits(self._sample(reads, self._ground(self.known, with_bases=False)), self._workers)
        library = library_of(hits, len(self.known.isoforms.strand), None, Log(silent=True))
        return library.type if library.sense + library.antisense >= FEWEST_FRAGMENTS else None

    def library(self, draft: Annotation, types: list[str], dispersion: float, log: Log) -> Library:
        """The mean of the samples' fragment lengths and 3' bias, learned on a first guess at the isoforms."""
        ground, probability, decay = self._ground(draft, with_bases=False), np.zeros(FURTHEST), np.zeros(FURTHEST)
        for reads, kind in zip(self.all, types, strict=True):
            options = replace(self._options, library=kind)
            model = study_sample(self._sample(reads, ground), options, self._workers, Log(silent=True)).model
            assert model.lengths
            probability[: len(model.lengths.probability)] += model.lengths.probability[:FURTHEST] / len(types)
            curve = model.tables.bias.from_end[np.maximum(np.arange(FURTHEST), _LEVEL_NEAR_END)]
            decay += (curve / curve[0] if FROM_END in model.curves else 1) / len(types)
        fitting = np.cumsum(probability)
        decayed = np.fft.irfft(np.fft.rfft(fitting, 2 * FURTHEST) * np.fft.rfft(decay, 2 * FURTHEST))[:FURTHEST]
        effective = np.maximum([np.cumsum(fitting), decayed], 0.25 * (probability * np.arange(FURTHEST)).sum())
        weights = np.append(np.trim_zeros(probability, "b"), 0) / probability.max()
        return Library(weights, decay if np.ptp(decay) > 0.01 else decay[:1], effective, dispersion)

    def quantified(
        self, annotation: Annotation, types: list[str], warnings: Log
    ) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each sample's counts, TPM and FPKM."""
        ground, log, results = self._ground(annotation, with_bases=True), Log(silent=True), []
        for reads, kind in zip(self.all, types, strict=True):
            sample, options = self._sample(reads, ground), replace(self._options, library=kind)
            study = study_sample(sample, options, self._workers, log)
            assigned = assign(sample, study, options, self._workers, log)
            solution = solve(assigned, study, options, self._workers)
            if solution.estimate.counts[: study.templates.n_isoforms].sum() < 1:
                warnings.warn(f"{reads.input.name}: none of its reads fits a transcript. Check the sample.")
                results.append((none := np.zeros(len(annotation.catalogue.gene)), none, none))
                continue
            result: Quantification = finish([], sample, study, assigned, solution, options, self._workers, log)
            results.append((result.isoforms.count, result.isoforms.tpm, result.isoforms.fpkm))
        return results

    def _ground(self, annotation: Annotation, with_bases: bool) -> Ground:
        reference = Reference(*annotation, on_transcripts=False, of_contig=np.zeros(0, np.int32), digest="")
        return self._sources.lay_out(reference, Log(silent=True), with_bases)

    def _sample(self, reads: Reads, ground: Ground) -> Sample:
        own = ground._replace(reference=ground.reference._replace(of_contig=reads.chromosome_of))
        return Sample(reads.input, reads.partitions, own, Geometry(reads.input.has_mates_on_one_strand))
