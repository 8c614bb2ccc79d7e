"""Telling what a file is from its first bytes, to choose a parser or to say what was given by mistake.

`text` and `alignments` call `kind_of` on each file that they open. A file's name plays no part. A format is known
by its whole signature, since a table may begin with any name: CRAMP1 is a gene.
"""

import re
from enum import Enum
from itertools import islice

from isoem.errors import IsoemError

HEAD_SIZE = 1 << 16  # bytes searched for a first line of data; a round figure that leaves room for comments
_BINARY_TEST_SIZE = 4096  # bytes searched for a zero, which text does not have
_LINES_TO_JUDGE = 50  # a round figure, within which FASTA and FASTQ have a line of bases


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


# Patterns for the first bytes of a binary file. Each holds a byte that text does not have.
_KIND_OF_MAGIC = {
    rb"BAM\x01": Kind.BAM,
    rb"CRAM[\x01-\x04]": Kind.CRAM,  # with the major version
    rb"(BAI|CSI|TBI)\x01": Kind.INDEX,
    rb"PK\x03\x04": Kind.ARCHIVE,  # zip, which includes .xlsx
    rb"\xd0\xcf\x11\xe0": Kind.ARCHIVE,  # .xls
    rb"(?s).{257}ustar(  )?\x00": Kind.ARCHIVE,  # tar, as POSIX or GNU writes it
}
_SAM_HEADER_START = re.compile(rb"@(HD|SQ|RG|PG|CO)\t")
_SAM_HEADER_FIELD = re.compile(rb"^@(HD|SQ|RG|PG)\t\w\w:", re.MULTILINE)
_KIND_OF_RECORD_MARK = {b"@": Kind.FASTQ, b">": Kind.FASTA}
_SEVERAL_CELLS = re.compile(rb"[\t,; ]")
_SPACED_BASES = re.compile(rb"(?i)[ACGTUN]{3}[ACGTUN\s]*")
# Chromosome, source, type, start, end, score, strand
_GFF_LINE = rb"[^\t]+\t[^\t]*\t[^\t]+\t-?\d+\t-?\d+\t[^\t]*\t[-+.?]\t"
_SPACED_GFF_LINE = rb"\S+\s+\S+\s+\S+\s+\d+\s+\d+\s+\S+\s+[-+.?]\s"  # with spaces for tabs, which the parser reports
# Nine columns with a start and an end, whatever the others hold. A number for the type would make it BED.
_NINE_COLUMNS = rb"[^\t]+\t[^\t]*\t(?!\d+\t)[^\t]*\t *-?\d+ *\t *-?\d+ *(\t[^\t]*){4}$"
# Patterns for the start of the first line of data, without its quotes. The first that matches decides.
_KIND_OF_FIRST_LINE = {
    rb"(?i)<(!doctype +\w|\?xml +version|(html|head|body)(>(?![\t,;])| +[\w:-]+(=|>)|$))": Kind.HTML,
    # Read name, flag, reference, position, mapping quality, CIGAR
    rb"[^\t]+\t\d+\t[^\t]+\t\d+\t\d+\t(\*|(\d+[MIDNSHP=X])+)\t": Kind.HEADLESS_SAM,
    # Perhaps a bin, two or three names, strand, five numbers, exon starts, exon ends
    rb"(\d+\t)?[^\t]+\t[^\t]+\t([^\t]+\t)?[-+.]\t(\d+\t){5}[\d,]+\t[\d,]+": Kind.GENEPRED,
    _GFF_LINE: Kind.GFF,
    _NINE_COLUMNS: Kind.GFF,
    # Chromosome, start, end
    rb"\S+\s+\d+\s+\d+(\s|$)": Kind.BED,
    _SPACED_GFF_LINE: Kind.GFF,
}
# A line for a genome browser. One that goes on with a start and an end is of a chromosome with that name.
_BROWSER_SETTING = re.compile(rb"(track|browser)[ \t](?!(.*\t)?\d+\s+\d+(\s|$))")
_REMEDIES = {
    Kind.EMPTY: "Check the step that made it.",
    Kind.HTML: "Download the file itself again.",
    Kind.ARCHIVE: "Unpack it, or save it as text.",
}
_USUAL_REMEDY = "Check the path and the order of the arguments."


def is_comment(line: bytes) -> bool:
    """Whether a stripped line is blank or a comment, which a spreadsheet may have put in quotes."""
    return not line or line.startswith((b"#", b'"#'))


def is_remark(line: bytes) -> bool:
    """Whether a stripped line of an annotation is blank, a comment or a genome browser's setting."""
    return is_comment(line) or _BROWSER_SETTING.match(line) is not None


def kind_of(head: bytes) -> Kind:
    """The kind of a file that begins with these bytes, after decompression and any change of encoding."""
    head = head[:HEAD_SIZE]
    for magic, kind in _KIND_OF_MAGIC.items():
        if re.match(magic, head):
            return kind
    if b"\0" in head[:_BINARY_TEST_SIZE]:
        return Kind.BINARY
    lines = _first_lines(head)
    if not lines:
        is_whole_file = len(head) < HEAD_SIZE  # otherwise data may follow the comments
        is_empty = is_whole_file and all(is_comment(line.strip()) for line in head.split(b"\n"))
        return Kind.EMPTY if is_empty else Kind.TEXT
    if _SAM_HEADER_START.match(lines[0]) and _SAM_HEADER_FIELD.search(head):
        return Kind.SAM
    mark = lines[0][:1]
    if mark in _KIND_OF_RECORD_MARK and not _are_rows(lines):
        return _KIND_OF_RECORD_MARK[mark]
    return _kind_of_line(lines[0])


def may_be_table(kind: Kind, head: bytes) -> bool:
    """Whether a file of this kind, which begins with these bytes, can be read as a table.

    A name and two whole numbers look like BED, and a table of nine columns may look like GFF but for the strand.
    """
    if kind is Kind.GFF:
        line = _unquoted(_first_lines(head[:HEAD_SIZE])[0])
        return not re.match(_GFF_LINE, line) and not re.match(_SPACED_GFF_LINE, line)
    return kind in (Kind.TEXT, Kind.BED)


def _first_lines(head: bytes) -> list[bytes]:
    """The first lines of data, stripped."""
    lines = (line for line in map(bytes.strip, head.split(b"\n")) if not is_remark(line))
    return list(islice(lines, _LINES_TO_JUDGE))


def _are_rows(lines: list[bytes]) -> bool:
    """Whether lines that begin like a record of FASTA or FASTQ go on as a table: with cells, and without bases."""
    judged = lines[1:] or lines
    return all(_SEVERAL_CELLS.search(line) and not _SPACED_BASES.fullmatch(line) for line in judged)


def _kind_of_line(line: bytes) -> Kind:
    line = _unquoted(line)
    for pattern, kind in _KIND_OF_FIRST_LINE.items():
        if re.match(pattern, line):
            return kind
    return Kind.TEXT


def _unquoted(line: bytes) -> bytes:
    return line.replace(b'"', b"")


def wrong_kind(name: str, found: Kind, wanted: str) -> IsoemError:
    """An error, for the caller to raise, that the file `name` is not of the kind that `wanted` describes."""
    remedy = _REMEDIES.get(found, _USUAL_REMEDY)
    return IsoemError(f"{name}: expected {wanted}, but this looks like {found.value}. {remedy}")
