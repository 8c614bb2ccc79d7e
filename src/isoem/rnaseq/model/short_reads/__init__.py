"""The terms of fragmented libraries.

cells.py      cuts the exons into cells, each with its local factors, and the isoforms into pieces on those
curves.py     the factors of distance from a molecule's ends, of relative place and of GC, and how they are learned
contexts.py   the factors of the bases around a fragment's ends, and how they are learned
roughness.py  learns how much the local factors vary
pairs.py      sums all those over the pieces
terms.py      puts them together for the fit
"""
