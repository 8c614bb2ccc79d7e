"""A BAM record's mismatches, and what they cost by base quality. A step of the decoder, `bam_records`.

Their places come from the MD tag, or else the genome, or else a CIGAR written with `=` and `X`. Failing those, only
their number is taken, from NM or nM. A mismatch's place counts the aligned bases to its left: clips, gaps and introns
do not count. The weights of `rnaseq` and `dge` use `mismatch_cost` too.
"""

import numpy as np

from isoem.formats.alignments import bam_fields as bam
from isoem.formats.alignments.rows import COST_UNIT, EDGE_BASES, HAS_MATE, HAS_MISMATCHES, HAS_QUALITIES, SECOND_MATE
from isoem.formats.sequences.fasta import UNKNOWN_BASE, Bases, base_at
from isoem.runtime.bits import is_digit, load_u8
from isoem.runtime.jit import inline

MOST_MISMATCHES = 255  # the most that a row's `mismatches` holds; of further ones, only the number is kept
VARIANT_RATE = 1e-3  # added to each base's error rate: the sample differs from the reference too
_RANDOM_ERROR_RATE = 0.75  # that of a base drawn at random, for which a mismatch is as likely as a match
_NOT_FOUND = -1  # in the place of a number of mismatches: this source cannot tell


def mismatch_cost(phred: np.ndarray | float, variant_rate: float = VARIANT_RATE) -> np.ndarray:
    """What a mismatch costs at a base of this Phred quality, in nats.

    With error rate ε, this is -log of a mismatch's likelihood relative to a match: ε/3 against 1 - ε.
    """
    sequencing_error = 10 ** (-np.asarray(phred) / 10)
    error = np.minimum(sequencing_error + variant_rate, _RANDOM_ERROR_RATE)
    return -np.log(error / 3 / (1 - error))


_COST_BY_QUALITY = np.round(mismatch_cost(np.arange(256)) / COST_UNIT).astype(np.int64)  # in COST_UNITs


@inline
def add_mismatches(
    data: np.ndarray,
    record: bam.Record,
    n_aligned: int,
    genome: Bases,
    reference: int,
    places: np.ndarray,
    row: np.void,
) -> int:
    """Fill in the row's mismatch fields, and return their number. It is negative if their places cannot be found.

    The row's start and end must be set. `reference` is the record's sequence in `genome`, and `places` is scratch for
    MOST_MISMATCHES integers. An N in the read is no mismatch.
    """
    n_found = _NOT_FOUND
    if record.tags.md >= 0:
        n_found = _places_from_md(data, record.tags.md, n_aligned, places)
    if n_found < 0 and record.n_bases and reference < len(genome.lengths) and row["end"] <= genome.lengths[reference]:
        n_found = _places_from_genome(data, record, genome.packed, genome.first[reference] + row["start"], places)
    if n_found < 0:
        n_found = _places_from_cigar(data, record, places)
    if n_found < 0:
        return _NOT_FOUND

    has_qualities = record.n_bases > 0 and load_u8(data, record.qualities) != bam.NO_QUALITY
    row["flags"] |= HAS_MISMATCHES | (HAS_QUALITIES if has_qualities else 0)

    # The places ascend, so one walk along the CIGAR finds all their bases in the read.
    next_operation = 0
    aligned_so_far = 0
    unaligned_so_far = 0  # bases of the read that are inserted or soft-clipped
    for i in range(min(n_found, MOST_MISMATCHES)):
        place = places[i]
        while aligned_so_far <= place:
            operation, size = bam.operation_at(data, record, next_operation)
            aligned_so_far += size if bam.is_aligned(operation) else 0
            unaligned_so_far += size if operation == bam.INSERTION or operation == bam.SOFT_CLIP else 0
            next_operation += 1
        in_read = place + unaligned_so_far
        if record.n_bases and base_at(data, record.bases, in_read) == UNKNOWN_BASE:
            continue
        row["mismatches"] += 1
        if has_qualities:
            row["mismatch_cost"] += _COST_BY_QUALITY[load_u8(data, record.qualities + in_read)]
        if place < EDGE_BASES:
            row["left_mismatches"] |= 1 << place
        from_right = n_aligned - 1 - place
        if from_right < EDGE_BASES:
            row["right_mismatches"] |= 1 << from_right
    return n_found


@inline
def add_mismatch_count(tags: bam.Tags, gap_bases: int, row: np.void) -> int:
    """Set the row's number of mismatches from NM or nM, and return it. It is negative if the record has neither."""
    if tags.edits >= 0:
        count = max(tags.edits - gap_bases, 0)  # NM counts inserted and deleted bases too
    elif tags.pair_mismatches < 0:
        return _NOT_FOUND
    elif row["flags"] & HAS_MATE:  # STAR's nM is for both mates together: each takes half, and read 1 the odd one
        is_read_1 = row["flags"] & SECOND_MATE == 0
        count = (tags.pair_mismatches + is_read_1) // 2
    else:
        count = tags.pair_mismatches
    row["mismatches"] = min(count, MOST_MISMATCHES)
    row["flags"] |= HAS_MISMATCHES
    return count


@inline
def _append_place(places: np.ndarray, n_found: int, place: int) -> int:
    """Add a place after the `n_found` so far, if there is room, and return their new number."""
    if n_found < MOST_MISMATCHES:
        places[n_found] = place
    return n_found + 1


@inline
def _places_from_md(data: np.ndarray, at: int, n_aligned: int, places: np.ndarray) -> int:
    """Fill `places` from the MD text at `at`. Returns their number, or _NOT_FOUND if MD does not fit this alignment.

    In 10A5^AC6, a number is a run of matches, a letter is a mismatch, and letters after ^ are deleted bases.
    """
    n_found = 0
    place = 0
    n_matches = 0  # the number that is being read, digit by digit
    in_deletion = False
    while load_u8(data, at) and place + n_matches <= n_aligned:  # the text ends in a NUL
        character = load_u8(data, at)
        if is_digit(character):
            n_matches = n_matches * 10 + character - ord("0")
            in_deletion = False
        else:
            place += n_matches
            n_matches = 0
            in_deletion |= character == ord("^")
            if not in_deletion:
                n_found = _append_place(places, n_found, place)
                place += 1
        at += 1
    return n_found if place + n_matches == n_aligned else _NOT_FOUND


@inline
def _places_from_genome(
    data: np.ndarray, record: bam.Record, genome: np.ndarray, in_genome: int, places: np.ndarray
) -> int:
    """Fill `places` by comparing the read with the packed genome from base `in_genome` on. Returns their number."""
    n_found = 0
    place = 0
    in_read = 0
    for i in range(record.n_operations):
        operation, size = bam.operation_at(data, record, i)
        if bam.is_aligned(operation):
            for k in range(size):
                base = base_at(data, record.bases, in_read + k)
                if base != bam.SAME_AS_REFERENCE and base != base_at(genome, 0, in_genome + k):
                    n_found = _append_place(places, n_found, place + k)
            place += size
            in_read += size
            in_genome += size
        elif operation == bam.INSERTION or operation == bam.SOFT_CLIP:
            in_read += size
        elif operation == bam.DELETION or operation == bam.SKIP:
            in_genome += size
    return n_found


@inline
def _places_from_cigar(data: np.ndarray, record: bam.Record, places: np.ndarray) -> int:
    """Fill `places` from a CIGAR written with `=` and `X`. Returns their number, or _NOT_FOUND if it has an `M`."""
    n_found = 0
    place = 0
    for i in range(record.n_operations):
        operation, size = bam.operation_at(data, record, i)
        if operation == bam.MATCH:
            return _NOT_FOUND
        if operation == bam.DIFFERENT:
            for k in range(min(size, MOST_MISMATCHES)):
                n_found = _append_place(places, n_found, place + k)
            n_found += max(size - MOST_MISMATCHES, 0)
        place += size if bam.is_aligned(operation) else 0
    return n_found
