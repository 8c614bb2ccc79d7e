"""The curves of a whole library: of the distance from each end of the molecule, of relative place, and of GC.

Their logs are linear in a few coefficients. Those are learned by a regression of the cells' counts, in which the local
factors are the noise. Each group of coefficients has a normal prior whose width is itself averaged over its posterior,
so a curve that the sample does not show stays level.
"""

from functools import cached_property

import numpy as np

from isoem.rnaseq.model.chains import END, SIDES, START
from isoem.runtime.jit import kernel

PILE = 28  # bases inside a molecule's end, within which fragments pile up; cells are cut there too
FURTHEST = 1 << 14  # bases; few transcripts are longer, so the curves of distance are level beyond
N_PLACES = 256  # steps from 5' to 3' in the table of relative place
_PILE_EDGES = np.array([0, PILE, 64, 128, 256])  # bases from an end; within each step the curve has its own level
_FAR_KNOTS = np.r_[0, 256 << np.arange(7)]  # between two, it runs straight
_GC_KNOTS = np.arange(20, 81, 10)  # percent
_MIDDLE_GC = 50

# The groups of coefficients.
_SIZES = [len(_PILE_EDGES) - 1] * 2 + [len(_FAR_KNOTS) - 1] * 2 + [2, len(_GC_KNOTS) - 1, 2, 2]
_GROUPS = np.split(np.arange(sum(_SIZES)), np.cumsum(_SIZES)[:-1])
PILES = _GROUPS[0:2]  # by side, as is the next
FAR = _GROUPS[2:4]
RELATIVE, GC = _GROUPS[4:6]
LENGTHS = _GROUPS[6]  # the logs by which single reads' mean and spread differ from a guess
CONTEXTS = _GROUPS[7]  # by which the contexts' powers differ from `contexts.USUAL_POWERS`
LEVEL = np.zeros(sum(_SIZES))
_LEARNED_GROUPS = (np.concatenate(PILES), FAR[END], GC, FAR[START], RELATIVE)  # each has one width, which is learned

_WIDTHS = np.r_[0, 0.02 * 2.0 ** np.arange(7)]  # nats: those that a group's prior may have
_WIDTH_PRIOR = np.r_[len(_WIDTHS) - 1, np.ones(len(_WIDTHS) - 1)]  # half of the libraries are taken to lack a curve
# Twice the rate at the very end: less than on spike-ins, since cells blur ends.
_USUAL_PILES = np.array([0.7, 0.2, 0, 0])
_USUAL_PILE_WIDTH = 0.3
_PILES_ALIKE = 0.7  # the correlation of the two ends, which lets one stand in for the other that single reads miss
_SLOPES_ALIKE = 0.9  # the correlation of a curve's slopes from one knot to the next, which makes it smooth
_FAR_WIDTHS = 4 * np.diff(-np.exp(-_FAR_KNOTS / 4000))  # relative; as if molecules broke every few kb
_PILE_WIDTHS = np.array([1, 0.5, 0.3, 0.3])  # relative; piles are highest at the very end
_LENGTH_WIDTHS = np.array([0.4, 0.2])  # nats; libraries have means from 100 to 400, and a spread of about a third
_CONTEXT_WIDTHS = np.array([0.3, 0.3])  # the powers lie between 0 and 1
_LONGEST_STEP = 1.0  # nats by which a coefficient may change in one turn
_ROUNDS = 3  # over the groups' widths, each of which is found given the others'


def _ramps(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    return np.clip((values - knots[:-1, None]) / np.diff(knots)[:, None], 0, 1)


_PLACES = (np.arange(N_PLACES) + 0.5) / N_PLACES * 2 - 1
_RELATIVE_BASIS = np.array([_PLACES, _PLACES**2 - 1 / 3])
_GC_BASIS = _ramps(np.arange(101), _GC_KNOTS) - _ramps(np.array([_MIDDLE_GC]), _GC_KNOTS)


class Curves:
    """The curves as tables of factors, each made when it is first needed."""

    def __init__(self, coefficients: np.ndarray) -> None:
        self._coefficients = coefficients

    @cached_property
    def sums(self) -> np.ndarray:
        """(2, FURTHEST + 1): the running sums of `by_distance`."""
        return self._along_distances(is_summed=True)

    @cached_property
    def by_distance(self) -> np.ndarray:
        """(2, FURTHEST), by side and by the bases between the fragment and that end of its molecule."""
        return self._along_distances(is_summed=False)[:, 1:]

    @cached_property
    def relative(self) -> np.ndarray:
        """By relative place on the isoform. Each end of a fragment gets the root of it."""
        return np.exp(np.einsum("k,kd->d", self._coefficients[RELATIVE], _RELATIVE_BASIS))

    @cached_property
    def gc(self) -> np.ndarray:
        """By whole percent."""
        return np.exp(np.einsum("k,kd->d", self._coefficients[GC], _GC_BASIS))

    def _along_distances(self, is_summed: bool) -> np.ndarray:
        out = np.empty((len(SIDES), FURTHEST + 1))
        for side in SIDES:
            _fill_curve(self._coefficients[PILES[side]], self._coefficients[FAR[side]], is_summed, out[side])
        return out


@kernel
def _fill_curve(piles: np.ndarray, far: np.ndarray, is_summed: bool, out: np.ndarray) -> None:
    """Write a 0, and then one side's factor at each distance or the sum of those so far."""
    factor = 1.0
    total = 0.0
    pile = 0
    out[0] = 0
    for knot in range(len(far)):
        per_base = np.exp(far[knot] / (_FAR_KNOTS[knot + 1] - _FAR_KNOTS[knot]))
        for distance in range(_FAR_KNOTS[knot], _FAR_KNOTS[knot + 1]):
            if pile <= len(piles) and distance == _PILE_EDGES[pile]:
                factor *= np.exp((piles[pile] if pile < len(piles) else 0.0) - (piles[pile - 1] if pile else 0.0))
                pile += 1
            total += factor
            out[np.uint64(distance + 1)] = total if is_summed else factor
            factor *= per_base


def improved(
    coefficients: np.ndarray, information: np.ndarray, score: np.ndarray, is_free: np.ndarray, spikiness: float
) -> np.ndarray:
    """One Newton step for the free coefficients, from the information and the slope of the likelihood.

    Whatever makes single bases differ also makes piles at the ends, so their prior grows with `spikiness`, from 0 to 1.
    Coverage alone cannot tell a rise from one end from a fall from the other, though they give long isoforms other
    levels. Molecules only lose their far parts, so a far curve may only fall.
    """
    usual = LEVEL.copy()
    usual[np.concatenate(PILES)] = spikiness * np.tile(_USUAL_PILES, len(SIDES))
    pull = score + information @ (coefficients - usual)
    is_free = is_free.copy()
    far = np.concatenate(FAR)
    least_widths = np.zeros(len(LEVEL))
    least_widths[np.concatenate(PILES)] = spikiness * _USUAL_PILE_WIDTH
    widths = least_widths.copy()
    widths[np.r_[LENGTHS, CONTEXTS]] = 1
    while True:
        root = _ROOT * is_free[:, None]
        own_information = root.T @ information @ root
        own_pull = root.T @ pull
        for group in _LEARNED_GROUPS * _ROUNDS:
            widths[group] = _mean_width(own_information, own_pull, widths, group, least_widths[group[0]])
        best = usual + root @ _posterior_mean(own_information, own_pull[:, None], widths)[:, 0]
        rising = far[(best[far] > 0) & is_free[far]]
        if not len(rising):
            break
        is_free[rising[best[rising].argmax()]] = False
    step = best - coefficients
    return coefficients + step * min(1, _LONGEST_STEP / (np.abs(step).max() + 1e-100))


def _mean_width(
    information: np.ndarray, pull: np.ndarray, widths: np.ndarray, group: np.ndarray, least_width: float
) -> float:
    """The posterior mean of one group's width, given the others'. The first three are as for `_posterior_mean`."""
    of_others = widths.copy()
    of_others[group] = 0
    given = np.column_stack([information[:, group], pull])
    left = given[group] - information[group] @ _posterior_mean(information, given, of_others)
    tried = least_width + _WIDTHS
    evidence = _log_evidence(left[:, :-1], left[:, -1], tried)
    posterior = _WIDTH_PRIOR * np.exp(evidence - evidence.max())
    return posterior @ tried / posterior.sum()


def _posterior_mean(information: np.ndarray, pulls: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """That for each column of `pulls`, of coefficients whose priors are independent with these standard deviations."""
    scale = widths[:, None]
    return scale * np.linalg.solve(np.eye(len(widths)) + scale * information * widths, scale * pulls)


def _log_evidence(information: np.ndarray, pull: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """For each width: the log marginal likelihood, if the coefficients are independent with that standard deviation."""
    curvatures, directions = np.linalg.eigh(information)
    variances = widths[:, None] ** 2
    shrinkage = 1 + variances * curvatures
    return (variances * (pull @ directions) ** 2 / shrinkage - np.log(shrinkage)).sum(axis=1) / 2


def _alike(widths: np.ndarray, correlation: float) -> np.ndarray:
    """The root of a covariance with these standard deviations, in which neighbours have this correlation."""
    numbers = np.arange(len(widths))
    return widths[:, None] * np.linalg.cholesky(correlation ** np.abs(numbers[:, None] - numbers))


def _prior_root() -> np.ndarray:
    """The root of the prior's covariance, at a width of 1 for the groups whose width is learned."""
    blocks = (
        np.kron(_alike(np.ones(len(SIDES)), _PILES_ALIKE), np.diag(_PILE_WIDTHS)),
        _alike(_FAR_WIDTHS, _SLOPES_ALIKE),
        _alike(np.ones(len(GC)), _SLOPES_ALIKE),
        _alike(_FAR_WIDTHS, _SLOPES_ALIKE),
        np.eye(len(RELATIVE)),
        np.diag(_LENGTH_WIDTHS),
        np.diag(_CONTEXT_WIDTHS),
    )
    root = np.zeros((len(LEVEL), len(LEVEL)))
    for group, block in zip((*_LEARNED_GROUPS, LENGTHS, CONTEXTS), blocks, strict=True):
        root[np.ix_(group, group)] = block
    return root


_ROOT = _prior_root()
