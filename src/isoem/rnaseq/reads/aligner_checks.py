"""Warnings for alignments that cannot give a right answer, however they are counted. `qc.py` calls them."""

from isoem.formats.alignments import bam_records
from isoem.log import Log
from isoem.rnaseq.reads.reading import InputSummary

_FEWEST_READS = 10  # to warn of
_MANY_TIED = 0.05  # of the reads; fewer move few counts
_FEW_OTHERS = 0.05  # other placements for each tied read; a BAM that was cut to some regions still has more
_MANY_PIECES = 0.02  # supplementary records for each read; chimeras are far rarer, and junction reads are not
_FEW_SPLICED = 0.1  # spliced reads for each of those


def warn_of_lost_placements(reads: InputSummary, n_twice_primary: int, on_transcripts: bool, log: Log) -> None:
    """Warn if the aligner, or a later filter, kept only one of a read's equally good placements.

    `n_twice_primary` are the fragments with several primary records, which is how some aligners write them all.
    """
    n_tied = reads.tallies[bam_records.TIED]
    n_others = reads.tallies[bam_records.SECONDARY] + n_twice_primary
    if n_tied >= max(_FEWEST_READS, _MANY_TIED * reads.n_reads) and n_others < _FEW_OTHERS * n_tied:
        log.warn(
            f"{n_tied / reads.n_reads:.0%} of the reads align equally well in several places, but {reads.name} has "
            "only one of them, so similar isoforms and genes get each other's reads. Keep the secondary alignments: "
            "give Bowtie 2 -k 200 or -a, BWA -a -P, HISAT2 -k 20, minimap2 -N 100 --secondary=yes, or STAR "
            "--outSAMmultNmax -1, and do not filter them out. pbmm2 writes none, so use minimap2 in its place."
        )
        return
    if on_transcripts and reads.signs.bowtie_kept_one and not n_others:
        log.warn(
            f"{reads.name}: Bowtie kept only one of the places in which a read aligns equally well, so similar "
            "isoforms get each other's reads. Align again with -a or -k 200."
        )


def warn_of_split_reads(reads: InputSummary, log: Log) -> None:
    """Warn if reads across junctions are in pieces, which hides the junctions that tell isoforms apart."""
    n_pieces = reads.tallies[bam_records.SUPPLEMENTARY]
    n_spliced = reads.tallies[bam_records.SPLICED]
    if reads.signs.was_split_at_junctions and not n_spliced:
        log.warn(
            f"{reads.name}: its reads were split at their junctions for variant calling, so isoforms cannot be told "
            "apart. Use the BAM from before GATK's SplitNCigarReads."
        )
    elif n_pieces >= max(_FEWEST_READS, _MANY_PIECES * reads.n_reads) and n_spliced < _FEW_SPLICED * n_pieces:
        log.warn(
            f"{reads.name}: many reads are split into pieces and hardly any is spliced, so isoforms cannot be told "
            "apart. Use the BAM from before GATK's SplitNCigarReads, or align with a spliced aligner such as STAR."
        )
