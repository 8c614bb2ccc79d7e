"""The coverage model: an intensity for each short bin of the genome, which multiplies the weight of its fragments.

`isoem joint` learns one from many samples, and `isoem quantify --coverage-model` uses it again. `bins.py` lays out the
bins, `profile.py` applies the intensities to one sample, and `stored.py` is the file.
"""
