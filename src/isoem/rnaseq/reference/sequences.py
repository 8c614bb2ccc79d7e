"""The targets as the model sees them: molecules from 5' to 3', with their lengths, repeats and runs of A."""

from typing import NamedTuple

import numpy as np

from isoem.errors import IsoemError, examples
from isoem.formats.annotation.aliases import places_of_transcripts
from isoem.formats.annotation.transcripts import PLUS, Annotation, Isoforms, single_exons
from isoem.formats.io.names import match_chromosomes
from isoem.formats.sequences.fasta import Sequences
from isoem.formats.sequences.transcriptome import report_chromosomes
from isoem.log import Log
from isoem.rnaseq.reference.a_runs import ARuns, no_a_runs
from isoem.rnaseq.reference.bases import BaseSource
from isoem.rnaseq.reference.matching import Reference
from isoem.rnaseq.reference.repeats import RepeatMask

_WITHOUT_BASES = "get no correction for their sequence"


class TargetSequences(NamedTuple):
    """What weights and effective lengths need to know of the targets."""

    table: np.ndarray  # TARGET; the isoforms, then the pre-mRNAs
    n_isoforms: int
    locus: np.ndarray = np.zeros(0, np.int32)  # per target: its gene, but one number for all of the mitochondrion
    mask: RepeatMask | None = None  # only with --repeats
    intron_shares: np.ndarray = np.zeros(0)  # per pre-mRNA
    n_close_neighbours: np.ndarray = np.zeros(0, np.int64)  # per target, from 0 to 2; only where ends are open
    a_runs: ARuns | None = None  # only for a 3' library with a genome; those in the flanks too

    @property
    def runs_of_a(self) -> ARuns:
        return self.a_runs or no_a_runs(len(self.table))

    @property
    def has_pre_mrna(self) -> bool:
        return len(self.table) > self.n_isoforms


def locate_in_fasta(fasta: Sequences, reference: Reference, molecules: Isoforms, log: Log) -> BaseSource:
    """The FASTA file's sequences, and where each target's exons are in them. It holds the genome or the transcripts."""
    n_isoforms = len(reference.isoforms.transcript)
    chromosome = match_chromosomes(reference.chromosomes, fasta.names)
    n_on_genome = (chromosome[reference.isoforms.chromosome] >= 0).sum()
    if n_on_genome < n_isoforms:
        record = _own_records(fasta, reference, molecules)
        if (record >= 0).sum() > n_on_genome:
            _warn_of_missing(fasta, reference, record[:n_isoforms] < 0, log)
            each = np.arange(len(record))
            whole = single_exons(each, each, np.full(len(each), PLUS), np.zeros(len(each)), molecules.lengths)
            return BaseSource(fasta.bases.take(record), whole, is_genome=False)
    if not n_on_genome:
        raise IsoemError(
            f"{fasta.name} has {examples(fasta.names)}, and none of the sequences that the transcripts are on "
            f"({examples(reference.chromosomes)}). Give the FASTA file that the reads were aligned to."
        )
    annotation = Annotation(reference.catalogue, reference.chromosomes, reference.isoforms)
    report_chromosomes(fasta.names, fasta.bases.lengths, fasta.name, annotation, "the annotation", log, _WITHOUT_BASES)
    return BaseSource(fasta.bases.take(chromosome), molecules, is_genome=True)


def _own_records(fasta: Sequences, reference: Reference, molecules: Isoforms) -> np.ndarray:
    """For each target, the FASTA record with its transcript's name and length, or -1. A pre-mRNA has none."""
    record = places_of_transcripts(reference.catalogue, fasta.names)[molecules.transcript]
    record[fasta.bases.lengths[record] != molecules.lengths] = -1
    record[len(reference.isoforms.transcript) :] = -1
    return record


def _warn_of_missing(fasta: Sequences, reference: Reference, is_missing: np.ndarray, log: Log) -> None:
    missing = [reference.catalogue.transcript_ids[i] for i in reference.isoforms.transcript[is_missing]]
    if missing:
        log.warn(
            f"{fasta.name}: {len(missing):,} of {len(is_missing):,} transcripts are missing or have another "
            f"length ({examples(missing)}), and {_WITHOUT_BASES}. Give the FASTA that the reads were aligned to."
        )
