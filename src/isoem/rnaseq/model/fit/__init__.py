"""The fit of the likelihood (docs/method.md) to the evidence of one sample, or of several together.

fitting.py      the flow: learn the library on the deepest loci, find candidates for ends, and fit every locus
sample.py       a sample as the fit takes it, with a first guess at its counts
loci.py         the loci, which are fitted one by one, and their batches
rows.py         a batch's fragments, with those that lie alike taken together
tallies.py      where they begin and end, base by base
problem.py      the likelihood of a batch, as arrays
terms.py        what a protocol must give, to fill those in
priors.py       what is expected of isoforms and of their ends before the reads are seen
smoothing.py    the same for the local factors
expectation.py  the E-step
rounds.py       one round of EM, and the penalised likelihood
solver.py       repeats rounds up to the maximum, with the longer steps of `acceleration.py`
uncertainty.py  what the doubt about ends and factors adds to the variance of the counts
misfit.py       how well the factors of other samples fit
"""
