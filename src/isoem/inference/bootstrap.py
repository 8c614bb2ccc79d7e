"""Bootstraps of the estimated counts, by the Bayesian bootstrap (Rubin 1981).

They are drawn from a finished `em.Solution`, and `results` turns them into intervals.

Each read class's count is drawn from a gamma distribution, and EM is run again. That alone would leave an isoform at
zero in every bootstrap where its siblings can explain its reads, and would split identical isoforms evenly every time.
So each bootstrap also gives every target a random pseudo-count, and starts EM from a random point.
"""

from collections.abc import Iterator

import numpy as np

from isoem.inference import em
from isoem.runtime.workers import Workers

# Fragments: the mean pseudo-count of a target, which is also the shape of its gamma distribution.
_PSEUDO_COUNT = 0.2
# As em.TOLERANCE, in square roots of a count. That is the size of the noise that bootstraps show, so a twentieth of it
# is close enough.
_TOLERANCE = 0.05


def bootstrap_counts(solution: em.Solution, n: int, seed: int, workers: Workers) -> Iterator[np.ndarray]:
    """Yield `n` bootstraps in order, each an array with the count of every target.

    Each has its own random stream and runs on one thread, so the number of threads does not change the result.
    """
    return workers.map(lambda number: _one_bootstrap(solution, np.random.default_rng([seed, number])), range(n))


def _one_bootstrap(solution: em.Solution, rng: np.random.Generator) -> np.ndarray:
    classes = solution.classes
    members = classes.members

    class_counts = rng.standard_gamma(classes.counts)
    class_counts *= classes.counts.sum() / class_counts.sum()  # keeps the sample's number of fragments

    start = np.zeros(classes.n_targets)
    start[members] = solution.estimate.counts[members] * rng.exponential(size=len(members))
    start += 1  # EM must start above 0

    pseudo_counts = np.zeros(classes.n_targets)
    pseudo_counts[members] = rng.standard_gamma(_PSEUDO_COUNT, len(members))

    resampled = classes._replace(counts=class_counts)
    settings = em.Settings(prior=False, tolerance=_TOLERANCE)
    return em.estimate(
        resampled, solution.lengths, settings, workers=None, start=start, pseudo_counts=pseudo_counts
    ).counts
