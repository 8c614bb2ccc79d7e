"""The third stage: which targets each fragment is compatible with, and where on them it lies.

    sweep (the exons under each placement) ► fitting (by a rule: short_reads or long_reads) ► compatibilities

`sample.py` runs this batch by batch, and `training_sample.py` takes the first batches for the model to learn from.
"""
