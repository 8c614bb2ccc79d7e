"""Real ends: where a sample's first and last exons begin and end, short of the annotation or past it.

    layout.py    stretches each isoform by two flanks, so that the sweep finds the reads past its ends
    evidence.py  keeps, for the fragments of one or more samples, their two ends and the isoforms that they fit
    signal.py    says what a protocol's fragments show of an end: `slopes.py` for short ones, `piles.py` for long
                 reads, and `peaks.py` for 3' libraries
    bumps.py     measures how uneven coverage is, which a step must stand out from
    steps.py     finds where the fragments' ends thin out: the candidates of slopes and piles (`step_signal.py`)
    sites.py     finds the poly(A) sites under peaks of reads: the candidates of peaks
    offers.py    offers each terminal exon the candidates that could be its end, each at a charge
    mixture.py   fits a locus's isoforms and ends together, and drops each end that does not earn its charge
    batch.py     puts many loci on one line, so that each of those steps is done for all of them at once
    fitting.py   takes one batch from its fragments to its real ends
    finding.py   does so for all loci, and learns how often the annotation is wrong

The result is a `RealEnds` (`reference/ends.py`), with which the pipeline builds the index again.
"""
