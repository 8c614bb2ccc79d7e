"""DGE-EM (Nicolae and Măndoiu 2011): expression from digital gene expression (DGE) tags.

A tag is a short read that starts at a site of the anchoring enzyme. `quantify` wires these steps:

    collapse    reads -> distinct reads with their counts
    layout      which enzyme made the tags, and how long they are
    sites       transcripts -> the enzyme's sites, and the error-free tag of each
    index       distinct reads -> the reference tags within a few mismatches
    weights     matches and base qualities -> read classes over sites
    checks      what became of the reads, and warnings if few match
    digestion   read classes -> the cut probability and the isoforms' counts, by EM

`planning` uses the same sites to compare enzymes before an assay.
"""
