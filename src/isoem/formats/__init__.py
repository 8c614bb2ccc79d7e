"""File formats: bytes in, arrays out. Nothing here knows of the models.

Each folder imports only those before it:

    io/          opening, decompressing and recognising any file
    tables/      small tables, such as sample sheets
    annotation/  genes, transcripts and repeats
    sequences/   FASTA, and the reads of tags
    alignments/  SAM, BAM and CRAM
"""
