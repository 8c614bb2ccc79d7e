"""The one pass over the input: any number of alignment files are decoded (`formats/`) into one sample's partitions."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from isoem.errors import IsoemError
from isoem.formats.alignments import bam_records
from isoem.formats.alignments.bam_writing import RecordSpool
from isoem.formats.alignments.reading import Header, open_alignments
from isoem.formats.io.names import match_chromosomes, match_transcripts
from isoem.formats.io.streams import refuse_duplicate_paths, total_size
from isoem.formats.sequences.fasta import NO_BASES, Bases, Sequences
from isoem.log import Log
from isoem.rnaseq.reads import mate_marks
from isoem.rnaseq.reads.labels import Labeller
from isoem.rnaseq.reads.partitions import Partitions
from isoem.rnaseq.reads.site_bases import SiteBases
from isoem.runtime.paging import release_pages
from isoem.runtime.workers import Workers

_LONG_READ = 400  # bases; single reads that are longer on average are beyond short-read machines
_SHORTEST_LONG_READ = 160  # bases on average; up to here they are Illumina's, whatever aligned them
_MANY_GAPS = 0.005  # a base; Illumina has a hundred times fewer
_MANY_ERRORS = 0.015  # a base, gaps and mismatches together; Ion Torrent has as many gaps, but fewer errors in all
_LONG_READ_HEADER = re.compile(
    rb"(?im)^@RG\t.*\bPL:(ONT|NANOPORE|PACBIO)"
    rb"|^@PG\t.*\b(PN|ID):(pbmm2|dorado|guppy|desalt|ultra|isoseq)"
    rb"|^@PG\t.*\bminimap2?\b.*x ?(splice(?!:sr)|map-(ont|pb|hifi)|lr:hq|cdna)"
)
_BOWTIE_1 = re.compile(rb"(?m)^@PG\t.*\bID:Bowtie\t.*\bCL:.*$")
_BOWTIE_REPORTS_ALL = re.compile(rb"\s(-[a-zA-Z]*a|--all|-k\s*(?!1\b)\d+)\b")
_MOSTLY_ONE_STRAND = 0.9  # of the paired reads; a few pairs lie on one strand in any library


class HeaderSigns(NamedTuple):
    """What the text of a sample's headers says of how its reads were made and aligned."""

    names_long_read_tool: bool
    bowtie_kept_one: bool  # of each read's placements
    was_split_at_junctions: bool  # by GATK

    @classmethod
    def of(cls, text: bytes) -> "HeaderSigns":
        bowtie = _BOWTIE_1.search(text)
        return cls(
            names_long_read_tool=bool(_LONG_READ_HEADER.search(text)),
            bowtie_kept_one=bool(bowtie and not _BOWTIE_REPORTS_ALL.search(bowtie[0])),
            was_split_at_junctions=b"SplitNCigarReads" in text,
        )


class InputSummary(NamedTuple):
    """What is known of a sample's input besides its rows."""

    name: str  # for messages
    header: Header  # the contigs of all its files, and their SAM headers one after another
    tallies: np.ndarray  # what the decoder counted, indexed by the constants of `bam_records`
    signs: HeaderSigns
    sign_of_umis: str | None = None  # the value of --umi that the records seem to call for

    @property
    def sign_of_long_reads(self) -> str | None:
        """Why the reads seem to be from Nanopore or PacBio, as words for the user; or None if they do not."""
        if self.tallies[bam_records.SINGLE_READS] <= self.tallies[bam_records.PAIRED_READS]:
            return None
        n_bases = self.tallies[bam_records.SINGLE_BASES]
        mean_length = n_bases / self.tallies[bam_records.SINGLE_READS]
        if mean_length > _LONG_READ:
            return f"they have {mean_length:,.0f} bases on average"
        if mean_length < _SHORTEST_LONG_READ:
            return None
        gap_rate = self.tallies[bam_records.SINGLE_GAPS] / n_bases
        error_rate = gap_rate + self.tallies[bam_records.SINGLE_MISMATCHES] / n_bases
        if gap_rate >= _MANY_GAPS and error_rate >= _MANY_ERRORS:
            return f"they have an insertion or a deletion in every {1 / gap_rate:.0f} bases"
        if self.signs.names_long_read_tool:
            return "the file's header names an aligner or a machine for long reads"
        return None

    @property
    def very_long_share(self) -> float:
        """The share of the reads that are too long for any short-read machine."""
        return float(self.tallies[bam_records.VERY_LONG] / max(self.n_reads, 1))

    @property
    def has_mates_on_one_strand(self) -> bool:
        n_paired = self.tallies[bam_records.PAIRED_READS]
        return bool(self.tallies[bam_records.MATES_ON_ONE_STRAND] > _MOSTLY_ONE_STRAND * n_paired)

    @property
    def n_reads(self) -> int:
        """The aligned reads. Each mate counts."""
        return int(self.tallies[bam_records.SINGLE_READS] + self.tallies[bam_records.PAIRED_READS])

    @property
    def single_reads_are_mates(self) -> bool:
        """Whether mates were aligned one at a time, and only their names say so."""
        return mate_marks.single_reads_are_mates(self.tallies)

    @property
    def read_length(self) -> int:
        """The mean number of aligned bases in a read."""
        n_bases = self.tallies[bam_records.SINGLE_BASES] + self.tallies[bam_records.PAIRED_BASES]
        return round(n_bases / max(self.n_reads, 1))

    @property
    def paired_share(self) -> float:
        """The share of the fragments that have both mates aligned."""
        n_pairs = self.tallies[bam_records.PAIRED_READS] / 2
        return float(n_pairs / max(n_pairs + self.tallies[bam_records.SINGLE_READS], 1))

    @property
    def n_mismatches_unknown(self) -> int:
        """The reads whose number of mismatches is unknown."""
        return int(self.tallies[bam_records.MISMATCHES_UNKNOWN])

    @property
    def splice_hints(self) -> tuple[int, int]:
        """The spliced reads whose own bases at a junction suggest that read 1 is sense, and that it is antisense."""
        return int(self.tallies[bam_records.LOOKS_SENSE]), int(self.tallies[bam_records.LOOKS_ANTISENSE])

    @property
    def hexamers(self) -> np.ndarray:
        """The counts of each hexamer at the start and in the middle of reads, (2, 4096); only if asked for."""
        return self.tallies[bam_records.HEXAMERS :].reshape(2, -1)

    def record_counts(self) -> dict[str, int]:
        """The `records` of run.json."""
        return dict(zip(bam_records.TALLIES, self.tallies.tolist(), strict=False))


def read_alignments(
    paths: list[str],
    fasta: Sequences | None,
    partitions: Partitions,
    workers: Workers,
    log: Log,
    on_progress: Callable[[InputSummary], None] = lambda _: None,
    with_hexamers: bool = False,
    spool: RecordSpool | None = None,
    labeller: Labeller | None = None,
    site_bases: SiteBases | None = None,
) -> InputSummary:
    """Read all files into the partitions, and return what was seen of them.

    `on_progress` is called often with what is known so far, so that a doomed run can stop early. The `spool` keeps the
    whole records for --posterior-bam.
    """
    refuse_duplicate_paths(paths)
    contig_lengths: dict[str, int] = {}  # of all files so far, in the order of their numbers
    header_text = b""
    tallies = np.zeros(bam_records.N_TALLIES, np.int64)
    labels_of = labeller.labels if labeller else None
    sign_of_umis = None
    with log.progress("Reading", total_size(paths), "B") as advance:
        for file_number, path in enumerate(paths):
            with open_alignments(path, fasta) as file:
                contigs = _add_contigs(file.header, contig_lengths, file.name)
                header_text += file.header.text
                summary = InputSummary(
                    name=file.name if len(paths) == 1 else f"{paths[0]} and the other files",
                    header=Header(list(contig_lengths), np.array(list(contig_lengths.values())), header_text),
                    tallies=tallies,
                    signs=HeaderSigns.of(header_text),
                )
                genome = _contig_bases(file.header, file.name, fasta)
                context = bam_records.Context(contigs, genome, file_number, bool(with_hexamers))
                keep_records = spool.begin(file.header, contigs) if spool else None
                find = site_bases.finder(file.header, file.name) if site_bases else None
                bytes_shown = 0
                for rows, new_tallies, records, seen in file.rows(context, workers, keep_records, labels_of, find):
                    partitions.add(rows)
                    tallies += new_tallies
                    if spool:
                        spool.add(records)
                    if site_bases and seen is not None:
                        site_bases.add(seen)
                    on_progress(summary)
                    advance(file.position - bytes_shown)
                    bytes_shown = file.position
                    if fasta:
                        release_pages()
                sign_of_umis = sign_of_umis or file.sign_of_umis
    if labeller and summary.n_reads:
        labeller.require_labels(summary.name, sign_of_umis)
    return summary._replace(sign_of_umis=sign_of_umis)


def _add_contigs(header: Header, contig_lengths: dict[str, int], source: str) -> np.ndarray:
    """Add a header's new contigs to those of earlier files, and return the sample's number for each of its contigs."""
    known = list(contig_lengths)
    numbers = match_chromosomes(header.names, known) if known else np.full(len(header.names), -1, np.int32)
    for i, (name, length) in enumerate(zip(header.names, header.lengths.tolist(), strict=True)):
        if numbers[i] < 0:
            numbers[i] = len(contig_lengths)
            contig_lengths[name] = length
            continue
        earlier_length = contig_lengths[known[numbers[i]]]
        if earlier_length != length:
            raise IsoemError(
                f"{source}: sequence {name} has {length:,} bases here but {earlier_length:,} in an earlier file. "
                "Align all files of a sample to one reference."
            )
    return numbers


def _contig_bases(header: Header, source: str, fasta: Sequences | None) -> Bases:
    """The sequence of each contig, where the FASTA file has one of that name."""
    if not fasta:
        return NO_BASES
    record = match_chromosomes(header.names, fasta.names)
    if (record < 0).all():
        record = match_transcripts(header.names, fasta.names)
    bases = fasta.bases.take(record)
    differs = (record >= 0) & (bases.lengths != header.lengths)
    if differs.any():
        i = differs.argmax()
        raise IsoemError(
            f"{source}: sequence {header.names[i]} has {header.lengths[i]:,} bases here but {bases.lengths[i]:,} in "
            f"{fasta.name}, which seems to be another assembly. Give the FASTA file that the reads were aligned to."
        )
    return bases
