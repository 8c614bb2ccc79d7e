"""`isoem evaluate`: how close estimates are to a known truth.

`comparison` lines the tables up, `measures` scores them, and `output` makes the table and the plot of the scores.
"""
