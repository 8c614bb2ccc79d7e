"""Transcripts with their sequences: from a FASTA file of them, or from an annotation and its genome."""

from typing import NamedTuple

import numpy as np

from isoem.errors import IsoemError, examples
from isoem.formats.annotation import Annotation, Catalogue, Isoforms, annotation_of_sequences
from isoem.formats.genes import catalogue_of_headers, read_annotation, regrouped
from isoem.formats.names import match_chromosomes
from isoem.formats.sequences import Bases, Sequences
from isoem.formats.streams import display_name
from isoem.log import Log

LONGEST_TRANSCRIPT = 500_000  # a longer sequence is taken for a chromosome
_BASES_AT_ONCE = 1 << 22


class Transcriptome(NamedTuple):
    catalogue: Catalogue
    chromosomes: list[str]
    isoforms: Isoforms
    bases: Bases  # by chromosome
    source: Sequences

    @property
    def annotation(self) -> Annotation:
        return Annotation(self.catalogue, self.chromosomes, self.isoforms)


def read_transcriptome(
    transcripts: str | None, gtf: str | None, genome: str | None, gene_map: str | None, log: Log
) -> Transcriptome:
    """With `transcripts`, an annotation only says which gene each is in."""
    if transcripts and genome:
        raise IsoemError("--transcripts and --genome both give the sequences. Give only one.")
    if transcripts:
        return _from_fasta(Sequences(transcripts), gtf, gene_map, log)
    if not (gtf and genome):
        raise IsoemError("The transcripts' sequences are needed. Give --transcripts, or both -G and --genome.")
    annotation, sequences = read_annotation(gtf, gene_map, log), Sequences(genome)
    return Transcriptome(*annotation, genome_bases(sequences, annotation, display_name(gtf), log), sequences)


def genome_bases(genome: Sequences, annotation: Annotation, annotation_name: str, log: Log) -> Bases:
    """The sequence of each of the annotation's chromosomes."""
    found = match_chromosomes(annotation.chromosomes, genome.names)
    if (found < 0).all():
        raise IsoemError(
            f"{genome.name} and {annotation_name} have no sequence name in common: {examples(genome.names)} against "
            f"{examples(annotation.chromosomes)}. Give the annotation's own genome; transcripts go to --transcripts."
        )
    report_chromosomes(genome.names, genome.bases.lengths, genome.name, annotation, annotation_name, log)
    return genome.bases.take(found)


def report_chromosomes(
    names: list[str],
    lengths: np.ndarray,
    source: str,
    annotation: Annotation,
    annotation_name: str,
    log: Log,
    outcome: str = "get rows of zeros",
) -> None:
    """Tell of the annotation's chromosomes that `source` spells differently, lacks or has too short."""
    chromosomes, isoforms = annotation.chromosomes, annotation.isoforms
    found = match_chromosomes(chromosomes, names)
    pairs = [(names[at], known) for known, at in zip(chromosomes, found.tolist(), strict=True) if at >= 0]
    if respelled := [f"{name} = {known}" for name, known in pairs if name != known]:
        log.note(f"{source} and {annotation_name} spell sequence names differently; taking {examples(respelled)}.")
    room = np.append(lengths, -1)[found][isoforms.chromosome]
    if (absent := room < 0).any():
        lacking = [chromosomes[i] for i in np.unique(isoforms.chromosome[absent])]
        log.warn(
            f"{absent.sum():,} of {len(room):,} transcripts in {annotation_name} lie on {len(lacking):,} sequences "
            f"that {source} lacks ({examples(lacking)}), and {outcome}."
        )
    if (beyond := ~absent & (isoforms.ends > room)).any():
        i = beyond.argmax()
        log.warn(
            f"{annotation_name} may be for another assembly than {source}: {beyond.sum():,} transcripts end past their "
            f"sequence, such as {annotation.catalogue.transcript_ids[isoforms.transcript[i]]} at {isoforms.ends[i]:,} "
            f"on {chromosomes[isoforms.chromosome[i]]}, which has a length of {room[i]:,}."
        )


def chunks_of_sequences(lengths: np.ndarray) -> list[np.ndarray]:
    """The numbers of sequences with these lengths, in runs of a few million bases."""
    lot = (np.cumsum(lengths) - lengths) // _BASES_AT_ONCE
    return np.split(np.arange(len(lengths)), np.flatnonzero(np.diff(lot)) + 1)


def _from_fasta(sequences: Sequences, gtf: str | None, gene_map: str | None, log: Log) -> Transcriptome:
    lengths = sequences.bases.lengths
    if not lengths.any():
        raise IsoemError(f"{sequences.name}: it has no bases. Check the step that made it.")
    if lengths.max() > LONGEST_TRANSCRIPT:
        raise IsoemError(
            f"{sequences.name}: this looks like a genome ({sequences.names[lengths.argmax()]} has {lengths.max():,} "
            "bases), not like transcripts. Give it as --genome, with its annotation as -G."
        )
    catalogue = catalogue_of_headers(sequences.headers, lengths, gene_map, Log() if gtf and not gene_map else log)
    if gtf and not gene_map:
        known = read_annotation(gtf, None, log).catalogue
        genes = [(known.gene_ids[gene], known.gene_names[gene]) for gene in known.gene.tolist()]
        catalogue = regrouped(catalogue, dict(zip(known.transcript_ids, genes, strict=True)), display_name(gtf), log)
    return Transcriptome(*annotation_of_sequences(catalogue), sequences.bases, sequences)
