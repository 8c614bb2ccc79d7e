"""New isoforms from short reads, which show junctions but not whole chains. `steps` runs these:

junctions    first pass: the real junctions, and the odds of each new one
loci         second pass: the read classes of each known gene; `nascent` gives their background
library      the fragment lengths, 3' bias and roughness, from the deepest loci
edits        the candidates, which are small changes to expressed isoforms; `prior` has their odds
likelihood   how well a set of isoforms explains a locus; `newton` finds its maximum
trials       what one more isoform gains
search       which candidates are kept, and how surely
"""
