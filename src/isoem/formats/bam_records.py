"""The BAM decoder: uncompressed records in, rows out. It checks every length before it uses it."""

from typing import NamedTuple

import numpy as np

from isoem.bits import hash_bytes, is_digit, load_i32, load_u8, load_u16, mix, prefetch
from isoem.formats import bam_fields as bam
from isoem.formats import rows
from isoem.formats.annotation import MAX_COORDINATE
from isoem.formats.hexamers import N_HEXAMERS, first_hexamer
from isoem.formats.mismatches import MOST_MISMATCHES, add_mismatches
from isoem.formats.rows import N_BUCKETS, ROW, PartitionedRows, Rows
from isoem.formats.sequences import Bases, base_at
from isoem.jit import inline, kernel

_C, _G = 2, 4
MAX_RECORD = 1 << 26
MAX_INTRONS = 2**16 - 1
INTRON_DELETION = 40  # bases from which a deletion is an intron, as BBMap writes them

OK, BAD_SIZE, BAD_FIELDS, BAD_REFERENCE, BAD_CIGAR, TOO_FAR, TOO_MANY_INTRONS, NO_NAME = range(8)
PROBLEMS = {
    BAD_SIZE: f"its size is impossible, or past the limit of {MAX_RECORD >> 20} MB",
    BAD_FIELDS: "its fields do not add up to its size",
    BAD_REFERENCE: "its reference sequence is not in the header",
    BAD_CIGAR: "its CIGAR does not describe its bases",
    TOO_FAR: f"it ends past the limit of {MAX_COORDINATE:,} bases",
    TOO_MANY_INTRONS: f"it has more than the limit of {MAX_INTRONS:,} introns",
    NO_NAME: "it has no read name, so its mate and its other alignments cannot be found",
}

# What the decoder counts. From SINGLE_READS on they are over primary, aligned records.
TALLIES = ("total", "unmapped", "secondary", "supplementary", "failed_qc", "duplicate")
RECORDS, UNMAPPED, SECONDARY, SUPPLEMENTARY, FAILED_QC, DUPLICATE = range(6)
SINGLE_READS, SINGLE_BASES, PAIRED_READS, PAIRED_BASES, MATES_ON_ONE_STRAND, UNSCORED = range(6, 12)
LOOKS_SENSE, LOOKS_ANTISENSE, HEXAMERS = range(12, 15)
N_TALLIES = HEXAMERS + 2 * N_HEXAMERS  # the counts of formats.hexamers come last


class Context(NamedTuple):
    """What the decoder needs to know of one input file."""

    contigs: np.ndarray  # the run's number for each reference in the file's header
    genome: Bases  # by the file's own numbers; may be empty
    file_number: int
    with_hexamers: bool = False


class Decoded(NamedTuple):
    status: int
    rows: Rows  # up to the first faulty record
    tallies: np.ndarray


@kernel
def whole_records(data: np.ndarray, at: int) -> tuple[int, int, int]:
    """From `at` on: a status, the number of records that are whole, and where they end."""
    n = 0
    while at + 4 <= len(data):
        prefetch(data, at + 1024)
        prefetch(data, at + 1088)
        size = load_i32(data, at) + 4
        if size < bam.NAME or size > MAX_RECORD:
            return BAD_SIZE, n, at
        if at + size > len(data):
            break
        n, at = n + 1, at + size
    return OK, n, at


def decode(data: np.ndarray, at: int, n_records: int, context: Context) -> Decoded:
    """Decode records that `whole_records` has counted. Supplementary ones give no row."""
    out = Rows(np.zeros(n_records, ROW), np.empty(((len(data) - at) // 4, 2), np.int32))
    tallies = np.zeros(N_TALLIES, np.int64)
    status, n, n_introns = _decode(data, at, n_records, context, np.empty(MOST_MISMATCHES, np.int64), out, tallies)
    return Decoded(status, Rows(out.rows[:n], out.introns[:n_introns]), tallies)


def partition(source: Rows) -> PartitionedRows:
    dealt = PartitionedRows(
        np.empty_like(source.rows), np.empty_like(source.introns), np.zeros((N_BUCKETS + 1, 2), np.int64)
    )
    _deal(source, dealt, np.empty_like(dealt.bounds))
    return dealt


@kernel
def _deal(source: Rows, out: PartitionedRows, cursors: np.ndarray) -> None:
    for row in source.rows:
        bucket = row["name"] & (N_BUCKETS - 1)
        out.bounds[bucket + 1, 0] += 1
        out.bounds[bucket + 1, 1] += row["n_introns"]
    for bucket in range(N_BUCKETS):
        for column in range(2):
            cursors[bucket, column] = out.bounds[bucket, column]
            out.bounds[bucket + 1, column] += out.bounds[bucket, column]
    intron = 0
    for row in source.rows:
        bucket = row["name"] & (N_BUCKETS - 1)
        out.rows[cursors[bucket, 0]] = row
        cursors[bucket, 0] += 1
        for _ in range(row["n_introns"]):
            to = cursors[bucket, 1]
            out.introns[to, 0], out.introns[to, 1] = source.introns[intron, 0], source.introns[intron, 1]
            cursors[bucket, 1], intron = to + 1, intron + 1


@kernel
def _decode(
    data: np.ndarray, at: int, n_records: int, context: Context, scratch: np.ndarray, out: Rows, tallies: np.ndarray
) -> tuple[int, int, int]:
    n = n_introns = 0
    for _ in range(n_records):
        end = at + 4 + load_i32(data, at)
        record = bam.parse_record(data, at, end)
        flag, reference = load_u16(data, at + bam.FLAG), load_i32(data, at + bam.REFERENCE)
        mate_reference = load_i32(data, at + bam.MATE_REFERENCE)
        if not record.tags.valid:
            return BAD_FIELDS, n, n_introns
        if min(reference, mate_reference) < -1 or max(reference, mate_reference) >= len(context.contigs):
            return BAD_REFERENCE, n, n_introns
        if not flag & bam.SUPPLEMENTARY:
            row = out.rows[n]
            row["flags"] = _flags(flag) | (context.file_number & 15) << rows.FILE_SHIFT
            if not _read_name(data, at, flag, row):
                return NO_NAME, n, n_introns
            row["start"] = load_i32(data, at + bam.POSITION)
            if flag & bam.UNMAPPED or reference < 0 or row["start"] < 0:
                row["flags"] |= rows.UNMAPPED
            else:
                row["contig"] = context.contigs[reference]
                status, aligned, gap_bases = _read_cigar(data, record, row, out.introns, n_introns)
                if status != OK:
                    return status, n, n_introns
                if aligned:
                    _link_mates(data, at, record.tags, context.contigs, row)
                    if not add_mismatches(data, record, aligned, context.genome, reference, scratch, row):
                        _count_mismatches(record.tags, gap_bases, row)
                    _read_score(record.tags, row)
                    _read_strand(record.tags, row)
                    if context.with_hexamers:
                        row["hexamer"] = first_hexamer(data, record, flag, tallies[HEXAMERS:])
                    _tally_read(flag, aligned, row, tallies)
                    if row["n_introns"] and record.n_bases and not flag & bam.SECONDARY:
                        _tally_splice_hint(data, record, row, tallies)
            tallies[UNMAPPED] += row["flags"] & rows.UNMAPPED != 0
            n, n_introns = n + 1, n_introns + row["n_introns"]
        _tally_record(flag, tallies)
        at = end
    return OK, n, n_introns


@inline
def _flags(flag: int) -> int:
    paired = flag & bam.PAIRED != 0  # without this bit the other bits about the mate mean nothing
    return (
        rows.REVERSE * (flag & bam.REVERSE != 0)
        | rows.SECOND_MATE * (paired and flag & (bam.FIRST | bam.LAST) == bam.LAST)
        | rows.HAS_MATE * (paired and not flag & bam.MATE_UNMAPPED)
        | rows.SECONDARY * (flag & bam.SECONDARY != 0)
        | rows.FAILED_QC * (flag & bam.FAILED_QC != 0)
        | rows.DUPLICATE * (flag & bam.DUPLICATE != 0)
    )


@inline
def _read_name(data: np.ndarray, at: int, flag: int, row: np.void) -> bool:
    """Hash the name, without the ending that tells the mates of a pair apart. False if there is no name."""
    start = at + bam.NAME
    end = start + load_u8(data, at + bam.NAME_SIZE) - 1
    if end - start > 2 and ord("1") <= load_u8(data, end - 1) <= ord("2"):
        mark = load_u8(data, end - 2)
        if mark == ord("/") or (mark == ord(".") and _is_archive_spot(data, start, end - 2)):
            if flag & bam.PAIRED:
                end -= 2
            elif load_u8(data, end - 1) == ord("2"):  # an orphan that was aligned as a single read
                row["flags"] |= rows.SECOND_MATE
    row["name"] = hash_bytes(data, start, end)
    return end > start + 1 or (end > start and load_u8(data, start) != ord("*"))


@inline
def _is_archive_spot(data: np.ndarray, start: int, end: int) -> bool:
    """Whether the text is like SRR123.45, to which `fastq-dump -I` adds .1 and .2."""
    if end - start < 6 or load_u8(data, start + 1) != ord("R") or load_u8(data, start + 2) != ord("R"):
        return False
    dots = others = 0
    for at in range(start + 3, end):
        dots += load_u8(data, at) == ord(".")
        others += not is_digit(load_u8(data, at))
    return dots == 1 and others == 1


@inline
def _read_cigar(
    data: np.ndarray, record: bam.Record, row: np.void, introns: np.ndarray, first: int
) -> tuple[int, int, int]:
    """Set the row's end, clips, gaps and introns. Returns a status, the aligned bases and the bases in gaps."""
    at = block_start = start = int(row["start"])
    n = aligned = query = gaps = gap_bases = left_clip = right_clip = 0
    for i in range(record.n_operations):
        operation, size = bam.operation_at(data, record, i)
        if bam.is_aligned(operation):
            at, aligned, query, right_clip = at + size, aligned + size, query + size, 0
        elif operation == bam.SKIP or (operation == bam.DELETION and size >= INTRON_DELETION):
            gap_bases += size if operation == bam.DELETION else 0
            if at > block_start and size:
                introns[first + n, 0] = at
                n += 1
            at += size
            block_start = at if size else block_start
            if n == 0:
                start = block_start
            elif size:
                introns[first + n - 1, 1] = at
        elif operation == bam.SOFT_CLIP or operation == bam.HARD_CLIP:
            query += size if operation == bam.SOFT_CLIP else 0
            left_clip, right_clip = (left_clip, right_clip + size) if aligned else (left_clip + size, 0)
        elif operation == bam.INSERTION or operation == bam.DELETION:
            at, query = (at, query + size) if operation == bam.INSERTION else (at + size, query)
            gaps, gap_bases = gaps + 1, gap_bases + size
        elif operation != bam.PADDING:
            return BAD_CIGAR, 0, 0
    if record.n_bases and record.n_operations and query != record.n_bases:
        return BAD_CIGAR, 0, 0
    if at > MAX_COORDINATE or n > MAX_INTRONS:
        return (TOO_FAR if at > MAX_COORDINATE else TOO_MANY_INTRONS), 0, 0
    if not aligned:
        row["flags"] |= rows.UNMAPPED
        return OK, 0, 0
    if at == block_start:  # the CIGAR ends in an intron
        n -= 1
        at = introns[first + n, 0]
    row["start"], row["end"], row["n_introns"], row["gaps"] = start, at, n, min(gaps, 255)
    row["left_clip"], row["right_clip"] = min(left_clip, 2**16 - 1), min(right_clip, 2**16 - 1)
    return OK, aligned, gap_bases


@inline
def _link_mates(data: np.ndarray, at: int, tags: bam.Tags, contigs: np.ndarray, row: np.void) -> None:
    """Give the row the link that its mate will get: from both their positions, or else from HI."""
    own, other = load_i32(data, at + bam.POSITION), load_i32(data, at + bam.MATE_POSITION)
    mate_reference = load_i32(data, at + bam.MATE_REFERENCE)
    if mate_reference >= 0 and contigs[mate_reference] != row["contig"]:
        row["flags"] &= ~rows.HAS_MATE
    if mate_reference < 0 or other < 0:
        positions = -1 - (tags.hit_index & 0xFFFFFFFF)
    else:
        positions = other << 32 | own if row["flags"] & rows.SECOND_MATE else own << 32 | other
    row["link"] = mix(mix(0, row["contig"]), positions) & 0x7FFFFFFF
    rank = abs(load_i32(data, at + bam.TEMPLATE_LENGTH)) if tags.hit_index == bam.ABSENT else tags.hit_index
    row["rank"] = rank & rows.BY_HIT_INDEX - 1 | (0 if tags.hit_index == bam.ABSENT else rows.BY_HIT_INDEX)


@inline
def _count_mismatches(tags: bam.Tags, gap_bases: int, row: np.void) -> None:
    if tags.edits >= 0:
        count = max(tags.edits - gap_bases, 0)
    elif tags.pair_mismatches >= 0:  # STAR's nM is for both mates together
        first = row["flags"] & rows.SECOND_MATE == 0
        count = (tags.pair_mismatches + first) // 2 if row["flags"] & rows.HAS_MATE else tags.pair_mismatches
    else:
        return
    row["mismatches"] = min(count, MOST_MISMATCHES)
    row["flags"] |= rows.HAS_MISMATCHES


@inline
def _read_score(tags: bam.Tags, row: np.void) -> None:
    if tags.score != bam.ABSENT:
        row["score"] = max(-(2**15), min(tags.score, 2**15 - 1))
        row["flags"] |= rows.HAS_SCORE


@inline
def _read_strand(tags: bam.Tags, row: np.void) -> None:
    if tags.strand:
        flipped = tags.strand_by_read and row["flags"] & rows.REVERSE != 0
        row["flags"] |= rows.FROM_PLUS if (tags.strand > 0) != flipped else rows.FROM_MINUS


@inline
def _tally_read(flag: int, aligned: int, row: np.void, tallies: np.ndarray) -> None:
    if flag & bam.SECONDARY:
        return
    tallies[UNSCORED] += row["flags"] & rows.HAS_MISMATCHES == 0
    if row["flags"] & rows.HAS_MATE:
        tallies[PAIRED_READS] += 1
        tallies[PAIRED_BASES] += aligned
        tallies[MATES_ON_ONE_STRAND] += (flag & bam.REVERSE != 0) == (flag & bam.MATE_REVERSE != 0)
    else:
        tallies[SINGLE_READS] += 1
        tallies[SINGLE_BASES] += aligned


@inline
def _tally_splice_hint(data: np.ndarray, record: bam.Record, row: np.void, tallies: np.ndarray) -> None:
    """An exon mostly ends in G, so a G before a junction hints at the plus strand and a C after it at the minus."""
    operation, size = bam.operation_at(data, record, 0)
    if bam.is_aligned(operation) and 0 < size < record.n_bases and bam.operation_at(data, record, 1)[0] == bam.SKIP:
        plus, minus = base_at(data, record.bases, size - 1) == _G, base_at(data, record.bases, size) == _C
        is_reverse = (row["flags"] & rows.REVERSE != 0) != (row["flags"] & rows.SECOND_MATE != 0)
        tallies[LOOKS_SENSE if plus != is_reverse else LOOKS_ANTISENSE] += plus != minus


@inline
def _tally_record(flag: int, tallies: np.ndarray) -> None:
    tallies[RECORDS] += 1
    tallies[SECONDARY] += flag & bam.SECONDARY != 0
    tallies[SUPPLEMENTARY] += flag & bam.SUPPLEMENTARY != 0
    tallies[FAILED_QC] += flag & bam.FAILED_QC != 0
    tallies[DUPLICATE] += flag & bam.DUPLICATE != 0
