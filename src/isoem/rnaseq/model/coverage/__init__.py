"""The coverage model: an intensity for each short bin of the genome, which multiplies the weight of its fragments.

Each sample learns its own. `isoem joint` first learns what many samples share, which `--coverage-model` uses again.
`bins.py` lays out the bins, `anchors.py` puts fragments in them, `profile.py` applies intensities to one sample,
`learning.py` fits them, and `stored.py` is the file.
"""
