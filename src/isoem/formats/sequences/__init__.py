"""Sequences. `fasta` reads them, `transcriptome` pairs transcripts with their bases, and `tags` reads DGE tags."""
