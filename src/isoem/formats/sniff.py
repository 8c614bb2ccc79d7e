"""Telling what a file is from its first bytes, to choose a parser or to say what was given by mistake.

`text` and `alignments` call `kind_of` on each file that they open. A file's name plays no part.
"""

import re
from enum import Enum

from isoem.errors import IsoemError

HEAD_SIZE = 1 << 16  # bytes searched for a first line of data; a round figure that leaves room for comments
_BINARY_TEST_SIZE = 4096  # bytes searched for a zero, which text does not have
_MAGIC_SIZE = 4  # bytes
_TAR_MAGIC = b"ustar"
_TAR_MAGIC_OFFSET = 257  # bytes into a tar header


class Kind(Enum):
    """What a file is. Each value is how a message describes it."""

    EMPTY = "an empty file"
    BAM = "a BAM file"
    CRAM = "a CRAM file"
    SAM = "a SAM file"
    HEADLESS_SAM = "a SAM file without its header (samtools view needs -h)"
    FASTQ = "a FASTQ file"
    FASTA = "a FASTA file"
    GFF = "a GTF or GFF3 annotation"
    BED = "a BED file"
    GENEPRED = "a genePred annotation"
    HTML = "an HTML page"
    INDEX = "an index file"
    ARCHIVE = "an archive or a spreadsheet workbook"
    BINARY = "binary data"
    TEXT = "plain text or a table"


_KIND_OF_MAGIC = {
    b"BAM\1": Kind.BAM,
    b"CRAM": Kind.CRAM,
    b"BAI\1": Kind.INDEX,
    b"CSI\1": Kind.INDEX,
    b"TBI\1": Kind.INDEX,
    b"PK\3\4": Kind.ARCHIVE,  # zip, which includes .xlsx
    b"\xd0\xcf\x11\xe0": Kind.ARCHIVE,  # .xls
}
# Patterns for the start of the first line of data. The first that matches decides.
_KIND_OF_FIRST_LINE = {
    rb"@(HD|SQ|RG|PG|CO)\t": Kind.SAM,
    rb"@": Kind.FASTQ,
    rb">": Kind.FASTA,
    rb"(?i)<(!doctype|html|\?xml|head|body)": Kind.HTML,
    # Read name, flag, reference, position, mapping quality, CIGAR
    rb"[^\t]+\t\d+\t[^\t]+\t\d+\t\d+\t(\*|(\d+[MIDNSHP=X])+)\t": Kind.HEADLESS_SAM,
    # Perhaps a bin, two or three names, strand, five numbers, exon starts, exon ends
    rb"(\d+\t)?[^\t]+\t[^\t]+\t([^\t]+\t)?[-+.]\t(\d+\t){5}[\d,]+\t[\d,]+": Kind.GENEPRED,
    # Chromosome, source, type, start, end, score, strand
    rb"[^\t]+\t[^\t]*\t[^\t]+\t-?\d+\t-?\d+\t[^\t]*\t[-+.?]\t": Kind.GFF,
    # Chromosome, start, end
    rb"\S+\s+\d+\s+\d+(\s|$)": Kind.BED,
    rb"\S+\s+\S+\s+\S+\s+\d+\s+\d+\s+\S+\s+[-+.?]\s": Kind.GFF,  # with spaces for tabs, which the parser reports
}
_REMEDIES = {
    Kind.EMPTY: "Check the step that made it.",
    Kind.HTML: "Download the file itself again.",
    Kind.ARCHIVE: "Unpack it, or save it as text.",
}
_USUAL_REMEDY = "Check the path and the order of the arguments."


def is_remark(line: bytes) -> bool:
    """Whether a stripped line is blank, a comment or a genome browser's setting."""
    return not line or line.startswith((b"#", b"track ", b"track\t", b"browser "))


def kind_of(head: bytes) -> Kind:
    """The kind of a file that begins with these bytes, after decompression and any change of encoding."""
    head = head[:HEAD_SIZE]
    magic = head[:_MAGIC_SIZE]
    if magic in _KIND_OF_MAGIC:
        return _KIND_OF_MAGIC[magic]
    if head.startswith(_TAR_MAGIC, _TAR_MAGIC_OFFSET):
        return Kind.ARCHIVE
    if b"\0" in head[:_BINARY_TEST_SIZE]:
        return Kind.BINARY
    for line in map(bytes.strip, head.split(b"\n")):
        if not is_remark(line):
            return _kind_of_line(line)
    is_whole_file = len(head) < HEAD_SIZE  # otherwise data may follow the comments
    return Kind.EMPTY if is_whole_file else Kind.TEXT


def _kind_of_line(line: bytes) -> Kind:
    for pattern, kind in _KIND_OF_FIRST_LINE.items():
        if re.match(pattern, line):
            return kind
    return Kind.TEXT


def wrong_kind(name: str, found: Kind, wanted: str) -> IsoemError:
    """An error, for the caller to raise, that the file `name` is not of the kind that `wanted` describes."""
    remedy = _REMEDIES.get(found, _USUAL_REMEDY)
    return IsoemError(f"{name}: expected {wanted}, but this looks like {found.value}. {remedy}")
