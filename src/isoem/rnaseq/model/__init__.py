"""The model of a library: what each compatibility weighs, and each target's effective length.

docs/method.md has its formula, and docs/architecture.md the module of each term.

library.py          what a protocol must answer; `protocols.py` lists them and picks a sample's, by `recognition.py`
short_reads/, long_reads/, three_prime/    each protocol, with all that is its own
whole_molecules.py  what the last two share in the fit
fit/                the likelihood of a locus as arrays, and its maximum
ends/               where molecules may really begin and end
background/         nascent RNA and DNA in short reads; `pre_mrna.py` is for the other protocols
weights.py          the published weight of a fragment: its alignment, its length and its strand
assignment.py       weighs all paths into read classes
stored.py           the file of a study's ends and local factors
"""
