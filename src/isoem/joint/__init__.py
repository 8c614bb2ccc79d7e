"""`isoem joint`: learning each locus's coverage from many samples (after Sequgio, Suo and others 2014).

`steps.py` shows the flow. The model itself is in `rnaseq/model/`.
"""
