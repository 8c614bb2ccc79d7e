"""Which targets each fragment is compatible with, and where on them it lies.

    sweep (the exons under each placement) ► fitting (by a rule: short_reads or long_reads) ► compatibilities

`sample.py` holds what this needs to know of a sample.
"""
