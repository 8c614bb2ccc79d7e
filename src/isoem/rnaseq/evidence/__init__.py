"""A sample's evidence, which one pass over its fragments leaves, and what the line sweep makes of it.

evidence.py    the evidence: the fragments along the genome, without names or bases, and the fates of the rest
shapes.py      one fragment, as it is held
chunks.py      many, sorted and compressed
alleles.py     with --variants, the fragments at heterozygous sites, with their bases there
collecting.py  the pass
stored.py      the file

sweeping.py    sets the evidence against the targets, and shows it to the tallies
operons.py     cuts the long reads that span several genes
routes.py      finds the fragments that the sweep can take as one
paths.py       the result: each fragment's compatibilities, as a path and a place on it
intervals.py   sums by interval of the genome
junctions.py   the reads across each intron
"""
