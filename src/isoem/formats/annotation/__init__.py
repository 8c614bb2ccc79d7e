"""Annotations. `reading` picks a parser (`gff` or `ucsc`), and `features` makes the arrays of `transcripts`."""
