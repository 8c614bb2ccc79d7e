"""How well the factors of a coverage model fit a sample, as Pearson's chi-squared. It changes no estimate."""

from typing import NamedTuple

import numpy as np

from isoem.rnaseq.model.fit.expectation import expectation_of
from isoem.rnaseq.model.fit.problem import Expectation
from isoem.rnaseq.model.fit.solver import Fit
from isoem.rnaseq.model.fit.terms import Terms
from isoem.runtime.arrays import row_of_each

_FEWEST_EXPECTED = 5  # fragments in a cell, the usual rule for a chi-squared


class Misfit(NamedTuple):
    """All are per locus."""

    targets: np.ndarray  # of objects: an array of those that it has
    fragments: np.ndarray
    n_terms: np.ndarray
    chi2_uniform: np.ndarray
    chi2_learned: np.ndarray


def misfit_of(terms: Terms, fit: Fit, even: Expectation) -> Misfit:
    """`even` is what the fitted rates and ends would give without any local factors."""
    loci = terms.problem.layout.loci
    locus = row_of_each(loci["cell"])
    observed = fit.expectation.observed

    def per_locus(values: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(locus, own, len(loci) - 1) for own in values])

    def scaled(expected: np.ndarray) -> np.ndarray:
        return expected * (per_locus(observed) / (per_locus(expected) + 1e-100))[:, locus]

    uniform = scaled(even.expected)
    learned = scaled(expectation_of(terms.problem, fit.parameters.without_factors()).expected)
    is_used = uniform >= _FEWEST_EXPECTED
    chi2 = [per_locus(is_used * (observed - own) ** 2 / np.maximum(own, 1)).sum(axis=0) for own in (uniform, learned)]
    fragments = np.bincount(terms.batch.locus, fit.expectation.counts)
    targets = np.fromiter(np.split(terms.batch.target, loci["member"][1:-1]), object, len(fragments))
    return Misfit(targets, fragments, per_locus(is_used).sum(axis=0), *chi2)
