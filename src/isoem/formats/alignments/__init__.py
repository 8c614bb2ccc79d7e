"""Alignments. `reading` opens SAM, BAM and CRAM, and `bam_records` decodes each record into one of the `rows`."""
