"""`isoem compare`: which genes and isoforms differ between groups of samples. `steps.py` shows the flow.

design.py          the sheet's groups and blocks, as a design matrix
study.py           the samples' counts, corrected for length, with their overdispersion
normalising.py     the filter of low counts, and TMM
linear_models.py   precision-weighted fits with moderated variances (voom)
changes.py         those fits as tests of levels and of switches
support.py         what can be said without replicates
sample_checks.py   PCA, and samples that look swapped or outlying
shares.py          tests of any share between 0 and 1
splicing.py        the samples' junction reads and 3' ends
switches.py, events.py, utrs.py   their tables
tables.py, page.py the results
"""
