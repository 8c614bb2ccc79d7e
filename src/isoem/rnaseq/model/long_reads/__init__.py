"""Nanopore and PacBio reads.

model.py             the protocol
junction_offsets.py  what a splice site that is off costs
read_ends.py         the chance of a read's two ends on its molecule
terms.py             its terms in the fit
"""
