"""`isoem assemble`: isoforms from spliced alignments (after IsoLasso, CEM and ISP; Wei Li 2012).

`steps` runs the modules in this order, on the evidence that `samples` holds. Long reads go to `discovery/` instead.

    survey      first pass over the fragments: what they cover, their ends and their junctions
    junctions   which junctions are real, and their strands
    nodes       the covered segments, cut at splice sites and at steps in coverage
    graph       second pass: the splice graph of each locus, and its read classes
    paths       candidate isoforms, as paths through a locus
    selection   runs one method on every locus: `cem` (with `mixture`, `scoring` and `variants`), `lasso` or `isp`
    naming      gene and transcript ids, and the GTF

A *place* is one int64 for a chromosome, a track and a zero-based position: (2 * chromosome + track) << 32 | position.
So one sorted array can hold the whole genome. In a stranded library the *track* is the transcript's strand, 1 for
minus. In an unstranded one everything is on track 0. Intervals are half-open, and left and right are the genome's.
"""
