"""From reads to molecules, by their UMIs: one read stands for each molecule, and the others are its PCR copies.

    places.py    gives each read a key for every place or gene that it may be from
    collapse.py  counts the molecules of one key, allowing for errors in UMIs and for collisions
    counting.py  brings the reads of each key together, learns what `collapse` needs, and marks the copies

A read is a copy if it loses under any of its keys. The one that is left keeps all of its alignments, so that a molecule
which maps to several places is counted once. All later stages see only those reads.
"""
