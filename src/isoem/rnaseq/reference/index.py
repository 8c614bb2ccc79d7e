"""The `TranscriptIndex`: all that later stages need of the annotation, the genome and the repeats.

It is built in memory for each run, while the alignments are being read. There is no index file.
"""

from concurrent.futures import Future
from copy import copy
from typing import NamedTuple

import numpy as np

from isoem.errors import IsoemError
from isoem.formats.alignments.reading import Header
from isoem.formats.annotation.kept_rows import KeptRows
from isoem.formats.annotation.reading import read_annotation
from isoem.formats.annotation.repeats import read_repeats
from isoem.formats.annotation.transcripts import Annotation, Isoforms
from isoem.formats.io.names import match_chromosomes
from isoem.formats.io.streams import display_name
from isoem.formats.sequences.fasta import Sequences
from isoem.log import Log
from isoem.rnaseq.reference.a_runs import GenomeRuns, find_a_runs
from isoem.rnaseq.reference.bases import BaseSource
from isoem.rnaseq.reference.matching import Reference, match_reference, reference_from_header
from isoem.rnaseq.reference.pre_mrna import intron_shares, pre_mrnas_of
from isoem.rnaseq.reference.proteins import Proteins, proteins_of
from isoem.rnaseq.reference.repeats import Intervals, repeats_on_chromosomes
from isoem.rnaseq.reference.sequences import TargetSequences, locate_in_fasta
from isoem.rnaseq.reference.targets import Targets, lay_out, with_flanks
from isoem.runtime.workers import Workers

_OPEN_FLANK = 500  # bases past an open end; a fragment whose middle is inside reaches no further
_OPERON_GAP = 100  # bases; genes on one strand that lie closer than this are mostly transcribed together


class TranscriptIndex(NamedTuple):
    """The targets in each of the forms that later stages use. All number them alike: isoforms, then pre-mRNAs."""

    reference: Reference
    molecules: Isoforms  # as exon chains, each with the transcript that it is reported under
    targets: Targets  # laid out on the line
    swept_targets: Targets  # the same for the line sweep: with any flanks
    sequences: TargetSequences  # for the model
    repeats: Intervals | None  # on the chromosomes
    base_source: BaseSource | None = None  # only with a FASTA file
    genome_runs: GenomeRuns | None = None  # of A; only for a 3' library with a genome
    proteins: Proteins | None = None  # only if the annotation has CDS rows

    def for_contigs(self, of_contig: np.ndarray) -> "TranscriptIndex":
        """The same index for a sample whose header numbers the contigs in another way."""
        return self._replace(reference=self.reference._replace(of_contig=of_contig))

    def with_closed_ends(self) -> "TranscriptIndex":
        """The same index in which genes without UTRs end where they are annotated to, and so can get real ends."""
        if not self.targets.table["has_open_ends"].any():
            return self
        table = self.targets.table.copy()
        table["has_open_ends"] = 0
        targets = self.targets._replace(table=table)
        sequences = self.sequences._replace(table=table, n_close_neighbours=np.zeros(0, np.int64))
        return self._replace(targets=targets, swept_targets=targets, sequences=sequences)


class IndexSettings(NamedTuple):
    """What goes into an index."""

    gtf: str | None = None
    gene_map: str | None = None
    fasta: str | None = None  # the genome or the transcripts
    repeats: str | None = None
    polya: int = 0  # bases of tail on each isoform
    with_pre_mrna: bool = True
    with_bases: bool = True  # only the bias models need them
    with_open_ends: bool = True
    keeps_rows: bool = False  # of the annotation, to be written again


class IndexBuilder:
    """Reads a run's reference files once, and builds the index for each of its samples."""

    def __init__(self, settings: IndexSettings, workers: Workers, log: Log) -> None:
        """One thread starts on the annotation, while the caller goes on."""
        self._settings = settings
        self._workers = workers
        self._log = log  # of the whole run, since what is wrong with the reference files concerns every sample
        self.known_rows = KeptRows() if settings.keeps_rows else None
        self.annotation: Future[Annotation | None] = workers.submit(
            lambda: read_annotation(settings.gtf, settings.gene_map, log, self.known_rows) if settings.gtf else None
        )
        self.fasta = Sequences(settings.fasta, log, workers) if settings.fasta else None
        self._repeats = read_repeats(settings.repeats, log) if settings.repeats else None
        self._first_index: TranscriptIndex | None = None

    def for_annotation(self, annotation: Annotation) -> "IndexBuilder":
        """A builder with the same files, and an annotation that extends this one's."""
        other = copy(self)
        other.annotation = self._workers.submit(lambda: annotation)
        other._first_index = None
        return other

    def reference_for(self, header: Header, source: str, log: Log) -> Reference:
        """The annotation matched to the header of the alignment file `source`."""
        annotation = self.annotation.result()
        if annotation is None:
            return reference_from_header(header, source, self._settings.gene_map, log)
        annotation_name = display_name(self._settings.gtf or "")
        return match_reference(header, source, annotation, annotation_name, self._settings.polya, log)

    def index_for(self, header: Header, source: str, log: Log) -> TranscriptIndex:
        """The index for a sample with this header. Later samples of a run share what was built for the first."""
        reference = self.reference_for(header, source, log)
        if self._first_index is None:
            self._first_index = self.build(reference, self._log)._replace(proteins=self._proteins(reference))
        if not _have_same_isoforms(reference, self._first_index.reference):
            raise IsoemError(f"{source}: it is on other sequences than the first sample. Align all to one reference.")
        return self._first_index.for_contigs(reference.of_contig)

    def _proteins(self, reference: Reference) -> Proteins | None:
        annotation = self.annotation.result()
        if not annotation or reference.catalogue.coding is None or not len(annotation.isoforms.strand):
            return None
        chromosome = match_chromosomes(annotation.chromosomes, self.fasta.names if self.fasta else [])
        genome = self.fasta.bases.take(chromosome) if self.fasta and (chromosome >= 0).any() else None
        return proteins_of(annotation.catalogue, annotation.isoforms, genome)

    def use_a_runs(self) -> TranscriptIndex:
        """Add the genome's runs of A to the run's index, if there is a genome, and return it."""
        assert self._first_index
        reference = self._first_index.reference
        if self.fasta and self._first_index.genome_runs is None:
            chromosome = match_chromosomes(reference.chromosomes, self.fasta.names)
            if (chromosome >= 0).any():
                runs = find_a_runs(self.fasta.bases.take(chromosome), reference.isoforms, self._workers)
                self._first_index = self._first_index._replace(genome_runs=runs)
        return self._first_index

    def build(self, reference: Reference, log: Log, with_bases: bool = True) -> TranscriptIndex:
        """A new index of the reference's isoforms."""
        isoforms = reference.isoforms
        n_isoforms = len(isoforms.transcript)
        with_pre_mrna = self._settings.with_pre_mrna and not reference.on_transcripts
        molecules = isoforms.joined(pre_mrnas_of(isoforms)) if with_pre_mrna else isoforms
        targets = lay_out(molecules, len(reference.chromosomes), reference.tail_lengths(self._settings.polya))

        sequences = TargetSequences(targets.table, n_isoforms, _loci(reference, molecules))
        swept_targets = targets
        lacks_utrs = reference.catalogue.lacks_utrs
        if lacks_utrs is not None and self._settings.with_open_ends and not reference.on_transcripts:
            targets.table["has_open_ends"][:n_isoforms] = lacks_utrs[isoforms.transcript]
            flanks = np.where(targets.table["has_open_ends"], _OPEN_FLANK, 0)
            swept_targets = with_flanks(targets, molecules, flanks, flanks)
            sequences = sequences._replace(n_close_neighbours=_close_neighbours(molecules, flanks > 0))

        if with_pre_mrna:
            sequences = sequences._replace(intron_shares=intron_shares(targets, n_isoforms))
        base_source = None
        if self.fasta and with_bases and self._settings.with_bases:
            base_source = locate_in_fasta(self.fasta, reference, molecules, log)
        repeats = repeats_on_chromosomes(self._repeats, reference.chromosomes) if self._repeats else None
        return TranscriptIndex(reference, molecules, targets, swept_targets, sequences, repeats, base_source)


def _loci(reference: Reference, molecules: Isoforms) -> np.ndarray:
    """Each target's gene. The mitochondrion's genes are transcribed as one, and get one number past the last gene."""
    locus = reference.catalogue.gene[molecules.transcript]
    mitochondrion = match_chromosomes(["MT"], reference.chromosomes)[0]
    return np.where(molecules.chromosome == mitochondrion, len(reference.catalogue.gene_ids), locus).astype(np.int32)


def _close_neighbours(molecules: Isoforms, is_open: np.ndarray) -> np.ndarray:
    """For each target with open ends, at how many of them another such target follows closely on the same strand."""
    order = np.lexsort((molecules.ends, molecules.starts, molecules.strand, molecules.chromosome))
    order = order[is_open[order]]
    left = order[:-1]
    right = order[1:]
    is_close = molecules.starts[right] - molecules.ends[left] < _OPERON_GAP
    is_close &= molecules.chromosome[left] == molecules.chromosome[right]
    is_close &= molecules.strand[left] == molecules.strand[right]
    return np.bincount(np.r_[left[is_close], right[is_close]], minlength=len(is_open))


def _have_same_isoforms(one: Reference, other: Reference) -> bool:
    return (
        one.digest == other.digest
        and one.on_transcripts == other.on_transcripts
        and all(map(np.array_equal, one.isoforms, other.isoforms))
    )
