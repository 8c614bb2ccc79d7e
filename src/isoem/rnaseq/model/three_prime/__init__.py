"""3' libraries.

model.py        the protocol
priming.py      the chance of a read's place, given where its molecule can be primed; `priming_fit.py` learns it
polya_peaks.py  the candidates for poly(A) sites, under peaks of reads
terms.py        its terms in the fit
"""
