"""`--discover`: the isoforms that the annotation lacks, from the evidence of one or many samples.

`steps` runs these, and gives the extended annotation that the samples are then quantified against:

    long_reads    counts whole chains of junctions, and tells those of isoforms from those of cut and unspliced RNA
    short_reads   edits the known and those isoforms, and keeps the edits that the likelihood supports
    novelty       what is new in each, against the nearest known isoform

Both kinds take their `junctions`, and the `odds` that a count is no noise, from here, and give `proposals`. A *chain*
is an isoform's junctions, whatever its ends. Coordinates are places, as the parent package defines them.
"""
