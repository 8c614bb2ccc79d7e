"""Real ends: where a sample's molecules begin and end, short of the annotation or past it.

    change_points.py  finds the candidates of fragments and long reads, where the reads' own ends thin out
    options.py        gives each first and last exon its options: the annotated end, and every candidate along it
    variants.py       lists each isoform with each pair of ends that is in use, for the files that report them

3' libraries find their candidates in `three_prime/polya_peaks.py`. Nothing here decides on an end: the fit (`fit/`)
gives each option a share of its exon's molecules.
"""
