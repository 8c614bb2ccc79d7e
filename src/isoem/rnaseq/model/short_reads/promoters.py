"""GC-rich promoters. PCR loses many of their fragments, so coverage falls before them as it does at a real 5' end."""

import numpy as np

from isoem.rnaseq.model.chains import START
from isoem.rnaseq.model.fit.sample import Molecules
from isoem.runtime.arrays import bounds_of, row_of_each

GC_OF_CODE = np.array([0, 2, 2, 0, 1], np.uint8)  # in halves; an unknown base counts as one
_WINDOW = 200  # bases; about a fragment
_GC_SHARES = (0.6, 0.7)  # between which PCR goes from losing few fragments to losing most
_VARIANCES = (0, 3)  # of the log of the loss, at those shares; at the last, a thirtyfold loss is two deviations


def bumps_before(molecules: Molecules, targets: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """For each site, the variance of log coverage that GC adds in the bases that it would cut off a 5' end."""
    bumps = np.zeros(len(keys))
    reach = molecules.reach
    if not (molecules.base_source and len(targets)):
        return bumps
    targets = targets[np.argsort(reach.annotated[START, targets])]
    target = targets[np.searchsorted(reach.annotated[START, targets], keys).clip(0, len(targets) - 1)]
    cut = reach.annotated[START, target] - keys
    site = np.flatnonzero((cut > 0) & (cut <= reach.inward[START, target]))
    target = target[site]
    size = np.minimum(cut[site], _WINDOW)
    place = cut[site] - size

    chains = molecules.chains
    position = chains.start[chains.bounds[target]] + place
    coordinate = np.where(chains.track[target] % 2, -position - size, position)
    halves = GC_OF_CODE[molecules.base_source.codes(target, place, coordinate, size)]
    gc_share = np.bincount(row_of_each(bounds_of(size)), halves, len(site)) / 2 / size
    bumps[site] = np.interp(gc_share, _GC_SHARES, _VARIANCES)
    return bumps
