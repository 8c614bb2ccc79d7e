"""New isoforms from long reads, which show whole chains. `steps` runs these:

molecules   each read's ends and introns, at its one best placement
junctions   first pass: which junctions are real, and which of those a misaligned one stands for
chains      second pass: the reads of each chain of real junctions, with their ends
ends        whether reads stop where their molecules do
nascent     how much of each locus is pre-mRNA
isoforms    the chains that no known isoform explains, made whole
unspliced   new genes of one exon
"""
