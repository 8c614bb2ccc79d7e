"""The BAM decoder: uncompressed records in, rows and tallies out.

`alignments` calls `whole_records` and then `decode` on each group of inflated blocks. The steps for one record are in
`bam_fields` (finding its parts), `read_names`, `bam_mates`, `bam_cigar`, `bam_scores`, `mismatches` and `hexamers`,
and are all inlined into one kernel.
Kernels do not check bounds, so every length from the file is checked before it is used.
"""

from typing import NamedTuple

import numpy as np

from isoem.formats.alignments import bam_fields as bam
from isoem.formats.alignments import read_names, rows
from isoem.formats.alignments.bam_cigar import read_cigar
from isoem.formats.alignments.bam_mates import link_mates
from isoem.formats.alignments.bam_scores import add_score
from isoem.formats.alignments.bam_status import BAD_FIELDS, BAD_REFERENCE, BAD_SIZE, MAX_RECORD, NO_NAME, OK
from isoem.formats.alignments.hexamers import N_HEXAMERS, count_hexamers
from isoem.formats.alignments.mismatches import MOST_MISMATCHES, add_mismatch_count, add_mismatches
from isoem.formats.alignments.rows import ROW, Rows
from isoem.formats.sequences.fasta import BASE_C, BASE_G, Bases, base_at
from isoem.runtime.bits import load_i32, load_u8, load_u16, prefetch
from isoem.runtime.jit import inline, kernel

# The tallies are an int64 array of what the decoder counts, and these are its indices.
# The first six count records, and TALLIES has their names in run.json.
TALLIES = ("total", "unmapped", "secondary", "supplementary", "failed_qc", "duplicate")
RECORDS = 0
UNMAPPED = 1
SECONDARY = 2
SUPPLEMENTARY = 3
FAILED_QC = 4
DUPLICATE = 5
# The others are over primary, aligned records only.
SINGLE_READS = 6  # reads with no aligned mate on their contig
SINGLE_BASES = 7  # their aligned bases
PAIRED_READS = 8  # each mate counts
PAIRED_BASES = 9
MATES_ON_ONE_STRAND = 10  # paired reads on the same strand as their mate
MISMATCHES_UNKNOWN = 11  # reads whose number of mismatches is not known
LOOKS_SENSE = 12  # spliced reads whose bases at a junction hint that read 1 is sense
LOOKS_ANTISENSE = 13
SPLICED = 14  # reads with an intron
TIED = 15  # reads whose tags say that they align as well somewhere else
ALONE = 16  # reads that are not flagged as paired
ALONE_MARKED_1 = 17  # those of them whose name has a mate mark such as /1
ALONE_MARKED_2 = 18
ALONE_OTHER_DIGIT = 19
SINGLE_GAPS = 20  # the insertions and deletions in reads that are not flagged as paired
SINGLE_MISMATCHES = 21
VERY_LONG = 22  # single reads of at least VERY_LONG_BASES
HEXAMERS = 23  # from here on, the (2, N_HEXAMERS) counts of `count_hexamers`
N_TALLIES = HEXAMERS + 2 * N_HEXAMERS

VERY_LONG_BASES = 700  # aligned; more than two merged mates can have
_PREFETCH_DISTANCE = 1024  # bytes: a round figure that is a few records of short reads
_CACHE_LINE = 64  # bytes
_TIED_QUALITY = 3  # the highest mapping quality that aligners give a read with two equal placements
_LOWEST_SCORE = -(2**15)  # a row's `score` is an int16
_HIGHEST_SCORE = 2**15 - 1


class Context(NamedTuple):
    """What the decoder needs to know of one input file."""

    contigs: np.ndarray  # for each reference sequence in this file's header, its number over all input files
    genome: Bases  # in the order of this file's header; may be empty
    file_number: int  # among the input files, from 0
    with_hexamers: bool = False  # whether to count hexamers and fill in each row's `hexamer`


class Decoded(NamedTuple):
    """What `decode` made of a run of records. It stops at the first faulty one."""

    status: int  # see bam_status
    rows: Rows
    tallies: np.ndarray  # (N_TALLIES,)


@kernel
def whole_records(data: np.ndarray, at: int) -> tuple[int, int, int]:
    """A status, the number of records that lie whole in data[at:], and the offset at which they end."""
    n_records = 0
    while at + bam.SIZE_BYTES <= len(data):
        # For speed: each record's place is known only from the one before, so the bytes ahead are fetched early.
        prefetch(data, at + _PREFETCH_DISTANCE)
        prefetch(data, at + _PREFETCH_DISTANCE + _CACHE_LINE)
        size = bam.SIZE_BYTES + load_i32(data, at)
        if size < bam.NAME or size > MAX_RECORD:  # the fixed fields end at bam.NAME
            return BAD_SIZE, n_records, at
        if at + size > len(data):
            break
        n_records += 1
        at += size
    return OK, n_records, at


def decode(data: np.ndarray, at: int, n_records: int, context: Context) -> Decoded:
    """The rows and tallies of the records that `whole_records` has counted from `at` on.

    The rows are in the order of the records. A supplementary record is tallied, but gives no row.
    """
    most_introns = (len(data) - at) // bam.OPERATION_BYTES  # each takes a CIGAR operation
    out = Rows(rows=np.zeros(n_records, ROW), introns=np.empty((most_introns, rows.INTRON_COLUMNS), np.int32))
    tallies = np.zeros(N_TALLIES, np.int64)
    mismatch_places = np.empty(MOST_MISMATCHES, np.int64)
    status, n_rows, n_introns = _decode(data, at, n_records, context, mismatch_places, out, tallies)
    filled = Rows(rows=out.rows[:n_rows], introns=out.introns[:n_introns])
    return Decoded(status=status, rows=filled, tallies=tallies)


@kernel
def _decode(
    data: np.ndarray,
    at: int,
    n_records: int,
    context: Context,
    mismatch_places: np.ndarray,
    out: Rows,
    tallies: np.ndarray,
) -> tuple[int, int, int]:
    """Fill `out`, whose rows must be zeroed, and `tallies`. Returns a status and the numbers of rows and introns.

    `mismatch_places` is scratch for `add_mismatches`.
    """
    n_rows = 0
    n_introns = 0
    for _ in range(n_records):
        end = bam.record_end(data, at)
        record = bam.parse_record(data, at, end)
        flag = load_u16(data, at + bam.FLAG)
        reference = load_i32(data, at + bam.REFERENCE)
        mate_reference = load_i32(data, at + bam.MATE_REFERENCE)
        if not record.tags.valid:
            return BAD_FIELDS, n_rows, n_introns
        if min(reference, mate_reference) < -1 or max(reference, mate_reference) >= len(context.contigs):
            return BAD_REFERENCE, n_rows, n_introns

        if not flag & bam.SUPPLEMENTARY:
            row = out.rows[n_rows]
            row["flags"] = _row_flags(flag, context.file_number) | rows.REPLACED * record.tags.is_duplex_parent
            mark = read_names.read_name(data, at, flag, record.tags, row)
            if mark == read_names.NO_NAME:
                return NO_NAME, n_rows, n_introns
            row["start"] = load_i32(data, at + bam.POSITION)
            if flag & bam.UNMAPPED or reference < 0 or row["start"] < 0:
                row["flags"] |= rows.UNMAPPED
            else:
                row["contig"] = context.contigs[reference]
                is_single = not flag & bam.PAIRED
                cigar = read_cigar(data, record, is_single, row, out.introns, n_introns)
                if cigar.status != OK:
                    return cigar.status, n_rows, n_introns
                n_aligned = cigar.n_aligned
                if n_aligned:
                    if not is_single:
                        link_mates(data, at, record.tags, context.contigs, row)
                    n_wrong = add_mismatches(data, record, n_aligned, context.genome, reference, mismatch_places, row)
                    if n_wrong < 0:
                        n_wrong = add_mismatch_count(record.tags, cigar.gap_bases, row)
                    if is_single:
                        add_score(cigar, n_wrong, record.tags, row)
                        tallies[SINGLE_GAPS] += 0 if flag & bam.SECONDARY else cigar.n_gaps
                        tallies[SINGLE_MISMATCHES] += 0 if flag & bam.SECONDARY else max(n_wrong, 0)
                    _read_score(record.tags, row)
                    _read_strand(record.tags, row)
                    if context.with_hexamers:
                        row["hexamer"] = count_hexamers(data, record, flag, tallies[HEXAMERS:])
                    if not flag & bam.SECONDARY:
                        _tally_read(flag, n_aligned, row, tallies)
                        _tally_mark(flag, mark, tallies)
                        tallies[TIED] += _is_tied(record.tags, flag, load_u8(data, at + bam.MAPPING_QUALITY))
                        _tally_splice_hint(data, record, row, tallies)
            tallies[UNMAPPED] += row["flags"] & rows.UNMAPPED != 0
            n_rows += 1
            n_introns += row["n_introns"]

        _tally_record(flag, tallies)
        at = end
    return OK, n_rows, n_introns


@inline
def _row_flags(flag: int, file_number: int) -> int:
    """A row's `flags`, as far as they follow from the SAM flag. Bits are multiplied by booleans to avoid branches."""
    paired = flag & bam.PAIRED != 0  # without this bit the other bits about the mate mean nothing
    return (
        rows.REVERSE * (flag & bam.REVERSE != 0)
        | rows.SECOND_MATE * (paired and flag & (bam.FIRST | bam.LAST) == bam.LAST)
        | rows.HAS_MATE * (paired and not flag & bam.MATE_UNMAPPED)
        | rows.SECONDARY * (flag & bam.SECONDARY != 0)
        | rows.FAILED_QC * (flag & bam.FAILED_QC != 0)
        | rows.DUPLICATE * (flag & bam.DUPLICATE != 0)
        | (file_number & rows.FILE_MASK) << rows.FILE_SHIFT
    )


@inline
def _read_score(tags: bam.Tags, row: np.void) -> None:
    """Copy the alignment score to the row, if the record has one."""
    if tags.score != bam.ABSENT:
        row["score"] = max(_LOWEST_SCORE, min(tags.score, _HIGHEST_SCORE))
        row["flags"] |= rows.HAS_SCORE


@inline
def _read_strand(tags: bam.Tags, row: np.void) -> None:
    """Flag the row with the transcript's strand on the genome, if the aligner gave one."""
    if tags.strand:
        flipped = tags.strand_by_read and row["flags"] & rows.REVERSE != 0
        is_plus = (tags.strand > 0) != flipped
        row["flags"] |= rows.FROM_PLUS if is_plus else rows.FROM_MINUS


@inline
def _tally_read(flag: int, n_aligned: int, row: np.void, tallies: np.ndarray) -> None:
    """Count a primary, aligned record and its aligned bases as single or paired."""
    tallies[MISMATCHES_UNKNOWN] += row["flags"] & rows.HAS_MISMATCHES == 0
    tallies[SPLICED] += row["n_introns"] > 0
    if row["flags"] & rows.HAS_MATE:
        tallies[PAIRED_READS] += 1
        tallies[PAIRED_BASES] += n_aligned
        tallies[MATES_ON_ONE_STRAND] += (flag & bam.REVERSE != 0) == (flag & bam.MATE_REVERSE != 0)
    else:
        tallies[SINGLE_READS] += 1
        tallies[SINGLE_BASES] += n_aligned
        tallies[VERY_LONG] += n_aligned >= VERY_LONG_BASES


@inline
def _tally_mark(flag: int, mark: int, tallies: np.ndarray) -> None:
    """Count a read that is not flagged as paired by the end of its name."""
    if not flag & bam.PAIRED:
        tallies[ALONE] += 1
        tallies[ALONE_MARKED_1] += mark == 1
        tallies[ALONE_MARKED_2] += mark == 2
        tallies[ALONE_OTHER_DIGIT] += mark > 2


@inline
def _is_tied(tags: bam.Tags, flag: int, mapping_quality: int) -> bool:
    """Whether the aligner says that the read has another placement as good. A mate can settle a tie of scores."""
    is_unsure = mapping_quality <= _TIED_QUALITY
    has_equal_score = tags.runner_up >= tags.score > bam.ABSENT
    if has_equal_score and (is_unsure or not flag & bam.PAIRED):
        return True
    return tags.n_hits > 1 or (tags.has_second_chain and mapping_quality == 0)


@inline
def _tally_splice_hint(data: np.ndarray, record: bam.Record, row: np.void, tallies: np.ndarray) -> None:
    """Count whether a spliced read looks sense or antisense, which hints at strandedness without an annotation.

    An exon mostly ends in G. So a G before the junction hints at a transcript on the plus strand, and a C after it at
    one on the minus strand. Only reads whose CIGAR begins with an aligned stretch and an intron are looked at.
    """
    if not row["n_introns"] or not record.n_bases:
        return
    first_operation, junction = bam.operation_at(data, record, 0)  # the junction's place in the read
    if not bam.is_aligned(first_operation) or not 0 < junction < record.n_bases:
        return
    second_operation, _ = bam.operation_at(data, record, 1)
    if second_operation != bam.SKIP:
        return
    looks_plus = base_at(data, record.bases, junction - 1) == BASE_G
    looks_minus = base_at(data, record.bases, junction) == BASE_C
    read_1_is_reverse = (row["flags"] & rows.REVERSE != 0) != (row["flags"] & rows.SECOND_MATE != 0)
    side = LOOKS_SENSE if looks_plus != read_1_is_reverse else LOOKS_ANTISENSE
    tallies[side] += looks_plus != looks_minus  # both hints, or neither, say nothing


@inline
def _tally_record(flag: int, tallies: np.ndarray) -> None:
    """Count any record by its SAM flag."""
    tallies[RECORDS] += 1
    tallies[SECONDARY] += flag & bam.SECONDARY != 0
    tallies[SUPPLEMENTARY] += flag & bam.SUPPLEMENTARY != 0
    tallies[FAILED_QC] += flag & bam.FAILED_QC != 0
    tallies[DUPLICATE] += flag & bam.DUPLICATE != 0
