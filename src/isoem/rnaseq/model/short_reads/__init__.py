"""Libraries of fragments, read singly or in pairs.

model.py             the protocol; `endseq.py` is the published variant for 3' libraries
fragment_lengths.py  the chance of each length
curves.py            the factors of distance from a molecule's ends, place and GC; `learning.py` fits them
contexts.py          the factors of the bases around a fragment's ends, and how they are learned
cells.py             cuts the exons into cells, each with its local factors, and the isoforms into pieces on those
roughness.py         learns how much the local factors vary
pairs.py             sums all those over the pieces
locating.py          finds a fragment's pieces
terms.py             puts them together for the fit
"""
