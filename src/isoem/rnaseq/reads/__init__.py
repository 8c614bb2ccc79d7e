"""From alignment files to fragments, each with its placements on the genome.

    reading ► partitions ► fragments (with mates) ► tails and lift, if aligned to transcripts ► filters

A row is one alignment record (`alignments/rows.py`). A fragment is one read or pair, with all the rows of its name. A
placement is one alignment of a fragment: one row, or the rows of both mates.
"""
