"""File formats: bytes in, arrays out. Nothing here knows of the models.

Every input is opened by `streams`, and `sniff` tells what kind of file it is. Text files then pass through `text`.

- Annotations: `genes.read_annotation` picks a parser (`gff` or `ucsc`), and `features` turns what the parser found into
  the arrays of `annotation`. `repeats` reads annotated repeats.
- Sequences: `sequences` reads FASTA, and `transcriptome` pairs transcripts with their bases.
- Reads: `alignments` reads SAM, BAM and CRAM, and `tags` reads DGE tags.
- Small tables: `tables` splits them into cells, for gene maps, sample sheets, `abundances` and `tag_tables`.

`names` matches the chromosome and transcript names of one file to those of another.
"""
