"""Position, end-sequence and GC bias: the factor B of a weight.

`factors.py` is the model, `fitting.py` and `proportional_fitting.py` fit it to the training sample, and
`effective_lengths.py` sums it over each target.
"""
