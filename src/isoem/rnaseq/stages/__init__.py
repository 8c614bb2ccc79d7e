"""The stages of one sample. Each is a function from one frozen value to the next.

    reading.py     alignments ► Reading ► Evidence
    matching.py    ► Trained ► Matched
    estimating.py  ► FitSample ► Study ► Fitted ► Assigned ► Solution
    results.py     ► Quantification

These are the only modules of `rnaseq` that hold all the options. They hand each step the few values that it needs.
`../steps.py` runs them from end to end. `joint`, `assemble` and the baselines put steps of their own between them.
"""
