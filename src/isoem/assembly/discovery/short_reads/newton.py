"""The maximum of a locus's `likelihood`: Newton's method, with no rate below 0."""

import numpy as np

from isoem.assembly.discovery.short_reads.likelihood import SPARSITY, Model, Work, log_likelihood
from isoem.runtime.jit import allocating_subroutine, subroutine

_MOST_STEPS = 30  # a step can only double a rate that is far too low
_TOLERANCE = 0.02  # nats, which move a probability by half a point


@subroutine
def pull_and_push(model: Model, row: int, rate: float, work: Work) -> tuple[float, float]:
    """The two parts of the slope of the log-likelihood by one rate. The slope is the first less the second."""
    pull = np.float32(0)
    for at in range(np.uint64(model.class_range[row, 0]), np.uint64(model.class_range[row, 1])):
        pull += model.weights[row, at] * work.ratios[at]
    push = 1e-9 + SPARSITY / (rate + model.small_rate)
    for segment in range(len(work.factors)):
        push += model.places[row, segment] * work.factors[segment]
    return float(pull), push


@subroutine
def find_directions(model: Model, rates: np.ndarray, work: Work, out: np.ndarray) -> None:
    """For each component with a rate, the change that it makes in the classes: orthonormal, by the curvature there."""
    for row in range(len(rates)):
        if rates[row]:
            scale = np.float32(1 / np.sqrt(_own_part(model, rates, work, row, out)))
            for at in range(out.shape[1]):
                out[row, at] *= scale


@subroutine
def own_curvature(model: Model, rates: np.ndarray, work: Work, directions: np.ndarray) -> float:
    """The curvature by the last component's rate, where the others make room for it."""
    return _own_part(model, rates, work, len(rates) - 1, directions)


@subroutine
def _own_part(model: Model, rates: np.ndarray, work: Work, row: int, directions: np.ndarray) -> float:
    """Write a component's change less what the earlier ones can make (Gram and Schmidt). Returns its squared length."""
    n_classes = len(work.ratios)
    for at in range(n_classes):
        directions[row, at] = model.weights[row, at] * np.sqrt(work.ratios[at] / work.expected[at])
    for other in range(row):
        if rates[other]:
            shared = np.float32(0)
            for at in range(n_classes):
                shared += directions[row, at] * directions[other, at]
            for at in range(n_classes):
                directions[row, at] -= shared * directions[other, at]
    length = np.float32(0)
    for at in range(n_classes):
        length += directions[row, at] ** 2
    return float(length) + 1e-9


@allocating_subroutine
def maximise(model: Model, rates: np.ndarray, work: Work) -> float:
    """Raise the likelihood to its maximum by changing the rates in place, and return its log."""
    value = log_likelihood(model, rates, work)
    tried = rates.copy()
    for _ in range(_MOST_STEPS):
        step = _newton_step(model, rates, work)
        gain = -1.0
        for halvings in range(4):
            for row in range(len(rates)):
                tried[row] = max(rates[row] + step[row] / 4**halvings, 0)
            gain = log_likelihood(model, tried, work) - value
            if gain > -_TOLERANCE:
                break
        if gain <= 0:
            return log_likelihood(model, rates, work)
        value += gain
        rates[:] = tried
        if gain < _TOLERANCE:
            break
    return value


@allocating_subroutine
def _newton_step(model: Model, rates: np.ndarray, work: Work) -> np.ndarray:
    """The change of the rates to the maximum of a quadratic likelihood, where none is below 0."""
    rows = np.empty(len(rates), np.int64)
    slopes = np.empty(len(rates))
    n_rows = 0
    for row in range(len(rates)):
        if not model.class_range[row, 1]:
            continue
        pull, push = pull_and_push(model, row, rates[row], work)
        rows[n_rows] = row
        slopes[n_rows] = pull - push
        n_rows += rates[row] > 0 or pull > push

    curvature = np.empty((n_rows, n_rows))
    scaled = np.empty(len(work.ratios), np.float32)
    for i in range(n_rows):
        low, high = model.class_range[rows[i]]
        for at in range(np.uint64(low), np.uint64(high)):
            scaled[at] = model.weights[rows[i], at] * work.ratios[at] / work.expected[at]
        for k in range(i + 1):
            total = np.float32(0)
            other_low, other_high = model.class_range[rows[k]]
            for at in range(np.uint64(max(low, other_low)), np.uint64(min(high, other_high))):
                total += scaled[at] * model.weights[rows[k], at]
            curvature[i, k] = curvature[k, i] = total
        curvature[i, i] = curvature[i, i] * 1.0001 + 1e-9  # so that twins have a solution

    step = np.zeros(len(rates))
    is_free = np.ones(n_rows, np.bool_)
    for _ in range(n_rows):
        change = _solved(curvature, slopes, is_free)
        worst = -1
        lowest = 1.0
        for i in range(n_rows):
            if is_free[i]:
                step[rows[i]] = change[i]
                if change[i] < 0 and rates[rows[i]] / -change[i] < lowest:
                    worst = i
                    lowest = rates[rows[i]] / -change[i]
        if worst < 0:
            break
        is_free[worst] = False
        step[rows[worst]] = -rates[rows[worst]]
        for i in range(n_rows):
            slopes[i] += curvature[i, worst] * rates[rows[worst]]
    return step


@allocating_subroutine
def _solved(matrix: np.ndarray, right: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """The solution of the free rows and columns of a positive definite system, by Gauss's elimination."""
    size = len(is_free)
    upper = matrix.copy()
    out = right[:size].copy()
    for i in range(size):
        if is_free[i]:
            for k in range(i + 1, size):
                factor = upper[i, k] / upper[i, i]
                out[k] -= factor * out[i]
                for column in range(k, size):
                    upper[k, column] -= factor * upper[i, column]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            out[i] -= upper[i, k] * out[k]
        out[i] = out[i] / upper[i, i] if is_free[i] else 0.0
    return out
