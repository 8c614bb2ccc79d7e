"""What can be wrong with a BAM record: the decoder's limits, its status codes, and a message for each.

The kernels of `bam_records` and `bam_cigar` return a status, and `alignments` turns it into an error that names the
file and the record.
"""

from isoem.formats.annotation.transcripts import MAX_COORDINATE

MAX_RECORD = 1 << 26  # bytes (64 MB): a round figure that keeps a damaged size from filling the memory
MAX_INTRONS = 2**16 - 1  # the most that a row's `n_introns` holds

OK = 0
BAD_SIZE = 1
BAD_FIELDS = 2
BAD_REFERENCE = 3
BAD_CIGAR = 4
TOO_FAR = 5
TOO_MANY_INTRONS = 6
NO_NAME = 7

PROBLEMS = {
    BAD_SIZE: f"its size is impossible, or past the limit of {MAX_RECORD >> 20} MB",
    BAD_FIELDS: "its fields do not add up to its size",
    BAD_REFERENCE: "its reference sequence is not in the header",
    BAD_CIGAR: "its CIGAR does not describe its bases",
    TOO_FAR: f"it ends past the limit of {MAX_COORDINATE:,} bases",
    TOO_MANY_INTRONS: f"it has more than the limit of {MAX_INTRONS:,} introns",
    NO_NAME: "it has no read name, so its mate and its other alignments cannot be found",
}
