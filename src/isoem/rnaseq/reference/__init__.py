"""From the annotation and the alignments' header to the targets, bundled as a `TranscriptIndex`.

A target is a molecule that fragments can come from: an annotated isoform, or a pre-mRNA. Nothing here looks at reads.
"""
