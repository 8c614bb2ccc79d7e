"""Replicates of the estimate, by the Bayesian bootstrap (Rubin 1981).

Each class's count is drawn from a gamma distribution. That alone would leave an isoform at zero in every replicate
where its siblings can explain its reads, and would split identical isoforms evenly every time. So each replicate also
gives every target a random pseudo-count, and starts EM from a random point.
"""

from collections.abc import Iterator

import numpy as np

from isoem.inference import em
from isoem.workers import Workers

_PSEUDO_COUNT = 0.2  # the mean, and the shape of its gamma distribution
_TOLERANCE = 0.05  # in units of the noise that the replicates are to show


def bootstrap_counts(solution: em.Solution, n: int, seed: int, workers: Workers) -> Iterator[np.ndarray]:
    """The counts of all targets, replicate after replicate. Each has its own random stream and its own thread."""
    classes, lengths, estimate = solution

    def replicate(number: int) -> np.ndarray:
        rng = np.random.default_rng([seed, number])
        counts = rng.standard_gamma(classes.counts)
        start, extra = np.zeros((2, classes.n_targets))
        start[classes.members] = estimate.counts[classes.members] * rng.exponential(size=len(classes.members))
        extra[classes.members] = rng.standard_gamma(_PSEUDO_COUNT, len(classes.members))
        drawn = classes._replace(counts=counts * (classes.counts.sum() / counts.sum()))
        return em.estimate(drawn, lengths, em.Settings(False, _TOLERANCE), None, start + 1, extra).counts

    return workers.map(replicate, range(n))
