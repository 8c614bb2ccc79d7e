"""The samples of an assembly: each read once into its evidence, and then quantified against any set of isoforms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from isoem.assembly.graph import Graph, length_weights_of
from isoem.assembly.junctions import Guides
from isoem.assembly.mixture import PathModel
from isoem.assembly.nodes import Nodes
from isoem.assembly.reads import Reads
from isoem.errors import IsoemError
from isoem.formats.annotation.transcripts import Annotation, catalogue_of, single_exons
from isoem.formats.io.names import match_chromosomes
from isoem.formats.io.streams import display_name, refuse_duplicate_paths
from isoem.formats.sequences.transcriptome import genome_bases
from isoem.log import Log
from isoem.rnaseq.compatibility.blocks import Geometry
from isoem.rnaseq.compatibility.sample import HeldRows
from isoem.rnaseq.evidence.intervals import TRACK
from isoem.rnaseq.evidence.sweeping import training_sample
from isoem.rnaseq.model.background.fitting import BackgroundModel
from isoem.rnaseq.model.chains import END
from isoem.rnaseq.model.long_reads.model import LongReadModel
from isoem.rnaseq.model.short_reads.curves import FURTHEST
from isoem.rnaseq.model.short_reads.model import FragmentedModel
from isoem.rnaseq.model.strandedness import FEWEST_FRAGMENTS
from isoem.rnaseq.options import Options
from isoem.rnaseq.reads.partitions import Partitions
from isoem.rnaseq.reads.reading import InputSummary, read_alignments
from isoem.rnaseq.reference.index import TranscriptIndex
from isoem.rnaseq.reference.matching import Reference
from isoem.rnaseq.stages.estimating import assign, fit_if_asked, guess, learn, solve
from isoem.rnaseq.stages.matching import Matched, match, strandedness_of, train
from isoem.rnaseq.stages.reading import Reading, evidence_of
from isoem.rnaseq.stages.results import results
from isoem.rnaseq.stages.run import Protocol, Run
from isoem.runtime.workers import Workers

_LEVEL_NEAR_END = 300  # bases; so near, a draft's ends say more than the library's bias does
_SHORTEST_EFFECTIVE = 0.25  # of the mean fragment length, so that a very short path cannot explain reads cheaply
_SLIGHT_DECAY = 0.01  # a 3' bias with a smaller range is taken for none


class Expression(NamedTuple):
    """Per transcript."""

    count: np.ndarray  # type: ignore[assignment]  # hides tuple.count
    tpm: np.ndarray
    fpkm: np.ndarray


class Samples:
    """All samples, on one list of chromosomes: the annotation's, and then by name those that only alignments have."""

    def __init__(self, paths: list[str], options: Options, workers: Workers, log: Log) -> None:
        """Read one file a sample."""
        refuse_duplicate_paths(paths)
        self._builder = Run(options, workers, log).index_builder(keeps_rows=True)
        self._options = options
        self._workers = workers
        sizes: dict[str, int] = {}
        self.all = [self._read(path, sizes, display_name(paths[0]), log) for path in paths]

        chromosomes = list(sizes)
        self.sizes = np.array(list(sizes.values()))  # of the chromosomes
        self.empty = _empty_annotation(chromosomes)
        self.known = (self._builder.annotation.result() or self.empty)._replace(chromosomes=chromosomes)
        fasta = self._builder.fasta
        genome = genome_bases(fasta, self.known, display_name(paths[0]), Log()) if fasta else None
        self.guides = Guides.of(self.known, genome)
        self.known_rows = self._builder.known_rows
        by_length = {reads.evidence.has_long_reads: reads.sample.input.name for reads in self.all}
        if len(by_length) > 1:
            raise IsoemError(
                f"{by_length[True]} has long reads, but {by_length[False]} has short ones. Assemble the long ones "
                "first, and give that GTF as -G with the short ones."
            )
        self.has_long_reads = True in by_length

    def _read(self, path: str, sizes: dict[str, int], first_source: str, log: Log) -> Reads:
        """The one pass over a file. Its chromosomes are added to `sizes`."""
        run = self._run(None)
        with Partitions(self._workers) as rows:
            summary = read_alignments([path], self._builder.fasta, rows, self._workers, log)
            annotation = self._builder.annotation.result()  # not sooner, so that both are read at once
            if annotation and not sizes:
                sizes |= dict.fromkeys(annotation.chromosomes, 0)
            if annotation and self._builder.reference_for(summary.header, summary.name, log).on_transcripts:
                raise IsoemError(f"{summary.name}: the reads are aligned to transcripts. Align them to the genome.")
            _add_chromosomes(summary, sizes, first_source)
            protocol = _protocol(bool(summary.sign_of_long_reads))
            # Long reads learn from the known splice sites how far theirs are off.
            known = annotation if annotation and protocol.has_long_reads else _empty_annotation([])
            index = self._index(known._replace(chromosomes=list(sizes)), with_bases=False)
            index = index.for_contigs(match_chromosomes(summary.header.ids, list(sizes)))
            sample = run.sample(summary, index, protocol, Geometry())
            sample = replace(sample, geometry=protocol.geometry_for(HeldRows(sample, rows)))
            evidence = evidence_of(Reading(HeldRows(sample, rows)), run)
        if not evidence.reads.n_fragments:
            raise IsoemError(f"{summary.name}: there are no aligned reads. Check the alignment step.")
        return Reads(evidence, sample, sample.chromosome_of)

    def strandedness_by_known(self, reads: Reads) -> str | None:
        """The strandedness that the reads in known exons show, if there are enough of them."""
        if not len(self.guides.known.strand):
            return None
        index = self._index(self.known, with_bases=False).for_contigs(reads.sample.chromosome_of)
        parts = training_sample(reads.evidence, replace(reads.sample, index=index), self._workers)
        found = strandedness_of(parts, index, FragmentedModel, self._run(None))
        return found.type if found.sense + found.antisense >= FEWEST_FRAGMENTS else None

    def library(self, draft: Annotation, strandedness: list[str], graph: Graph) -> tuple[PathModel, np.ndarray]:
        """The samples' mean fragment lengths and 3' bias, and the sum of their nascent RNA and DNA in each segment.

        They come from the stage `learn` of `isoem quantify`, on a draft of the isoforms and without their sequence.
        """
        background = np.zeros(len(graph.nodes.start))  # fragments a base
        index = self._index(draft, with_bases=False)
        probability = np.zeros(FURTHEST)  # by fragment length
        decay = np.zeros(FURTHEST)  # by distance from the 3' end
        for reads, own_strandedness in zip(self.all, strandedness, strict=True):
            run = self._run(own_strandedness)
            matched = _matched(reads, index, run)
            sample = learn(matched, guess(matched, run), run).samples[0]
            if sample.background:
                background += _levels_in(graph.nodes, sample.background, "unstranded" not in strandedness)
            model = sample.model
            assert isinstance(model, FragmentedModel)
            own_probability = model.fragment_lengths.probability[:FURTHEST]
            probability[: len(own_probability)] += own_probability / len(self.all)
            curve = model.curves.by_distance[END, np.maximum(np.arange(FURTHEST), _LEVEL_NEAR_END)]
            decay += curve / curve[0] / len(self.all)

        # The effective length of each transcript length: without decay a running sum, and with it a convolution.
        fitting = np.cumsum(probability)
        decayed = np.fft.irfft(np.fft.rfft(fitting, 2 * FURTHEST) * np.fft.rfft(decay, 2 * FURTHEST))[:FURTHEST]
        mean_length = (probability * np.arange(FURTHEST)).sum()
        effective = np.maximum([np.cumsum(fitting), decayed], _SHORTEST_EFFECTIVE * mean_length)
        decay = decay if np.ptp(decay) > _SLIGHT_DECAY else decay[:1]
        return PathModel(length_weights_of(probability), decay, effective, graph.coverage.noise), background

    def quantified(self, annotation: Annotation, strandedness: Sequence[str | None], log: Log) -> Expression:
        """The expression of the annotation's transcripts, summed over the samples."""
        index = self._index(annotation, with_bases=True)
        sums = np.zeros((len(Expression._fields), len(annotation.catalogue.gene)))
        for reads, own_strandedness in zip(self.all, strandedness, strict=True):
            run = self._run(own_strandedness)
            matched = _matched(reads, index, run)
            assigned = assign(matched, fit_if_asked(matched, None, run), run)
            solution = solve(assigned, run)
            if solution.estimate.counts[: index.sequences.n_isoforms].sum() < 1:
                log.warn(f"{reads.sample.input.name}: none of its reads fits a transcript. Check the sample.")
                continue
            table = results(matched, assigned, solution, [], run).isoforms
            sums += np.array([table.count, table.tpm, table.fpkm])
        return Expression._make(sums)

    def _index(self, annotation: Annotation, with_bases: bool) -> TranscriptIndex:
        catalogue, chromosomes, isoforms = annotation
        no_contigs = np.zeros(0, np.int32)  # each sample brings its own
        reference = Reference(catalogue, chromosomes, isoforms, on_transcripts=False, of_contig=no_contigs, digest="")
        return self._builder.build(reference, Log(silent=True), with_bases)

    def _run(self, strandedness: str | None) -> Run:
        """A silent run: what it would say of a draft annotation is of no use to the user."""
        options = replace(self._options, library=strandedness, gtf=None)  # no moved ends, and no local factors
        return Run(options, self._workers, Log(silent=True))


def _levels_in(nodes: Nodes, background: BackgroundModel, are_stranded: bool) -> np.ndarray:
    """One sample's background in the middle of each segment, in fragments a base."""
    line = background.reads.segments.line
    track, position = np.divmod((nodes.start + nodes.end) // 2, TRACK)
    on_line = line.chromosome_bounds[track // 2] + position
    origins = [line.minus_origin * (track % 2)] if are_stranded else {0, line.minus_origin}
    is_on_line = on_line < line.chromosome_bounds[track // 2 + 1]  # which ends with the chromosome's last isoform
    levels = np.zeros(len(track))
    for origin in origins:
        places = np.searchsorted(line.segments.edges, (origin + on_line)[is_on_line], "right") - 1
        levels[is_on_line] += background.levels.at(places).total
    return levels


def _protocol(has_long_reads: bool) -> Protocol:
    return LongReadModel if has_long_reads else FragmentedModel


def _matched(reads: Reads, index: TranscriptIndex, run: Run) -> Matched:
    index = index.for_contigs(reads.sample.chromosome_of)
    return match(reads.evidence, train(reads.evidence, index, _protocol(reads.evidence.has_long_reads), run), run)


def _add_chromosomes(summary: InputSummary, sizes: dict[str, int], first_source: str) -> None:
    """Add a header's chromosomes to `sizes`, in order of name. A size of 0 there is not yet known."""
    header = summary.header
    known = list(sizes)
    numbers = match_chromosomes(header.ids, known)
    for name, size, number in sorted(zip(header.ids, header.lengths, numbers, strict=True)):
        chromosome = known[number] if number >= 0 else name
        if sizes.get(chromosome) not in (None, 0, size):
            raise IsoemError(
                f"{summary.name}: sequence {name} has another length than in {first_source}. Use one genome."
            )
        sizes[chromosome] = size


def _empty_annotation(chromosomes: list[str]) -> Annotation:
    none = np.zeros(0, np.int64)
    return Annotation(catalogue_of([], none, [], []), chromosomes, single_exons(none, none, none, none, none))
