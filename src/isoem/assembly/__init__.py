"""`isoem assemble`: isoforms from spliced alignments (after IsoLasso, CEM and ISP; Wei Li 2012).

`steps` runs the modules in this order, on the evidence that `samples` holds. Long reads go to `discovery/` instead.

    survey      first pass over the fragments: what they cover, their ends and their junctions
    junctions   which junctions are real, and their strands
    nodes       the covered segments, cut at splice sites and at steps in coverage
    graph       second pass: the splice graph of each locus, and its read classes
    paths       candidate isoforms, as paths through a locus
    selection   runs one method on every locus: `cem` (with `mixture`, `scoring` and `variants`), `lasso` or `isp`
    naming      gene and transcript ids, and the GTF

Coordinates are *places* (`rnaseq/evidence/intervals.py`). In a stranded library the track is the transcript's strand.
Left and right are the genome's.
"""
