"""Learning the `Library` from how the known isoforms fit the deepest loci."""

import numpy as np

from isoem.assembly.discovery.short_reads.likelihood import DECAY_STEP, Library, weigh_chain
from isoem.assembly.discovery.short_reads.loci import Locus
from isoem.assembly.discovery.short_reads.trials import known_fit
from isoem.runtime.jit import allocating
from isoem.runtime.workers import Workers

LEARNING_LOCI = 300  # give the decay to a few percent
_KNOTS = np.array([0, 400, 800, 1500, 2500, 4000, 6500, 10_000]) / DECAY_STEP  # between which log decay is straight
_LEVEL_WEIGHT = 5.0  # the precision of the prior that it is the same from one to the next
_ROUNDS = 3  # of fitting the loci and the library in turn
_RUN = 300  # bases, to which neighbouring segments are joined
_USUAL_ROUGHNESS = 30.0  # bases: bumps of 30%, each 300 bases wide
_TRIED_ROUGHNESS = np.geomspace(4, 400, 50)
_CHI_SQUARED_MEDIAN = 0.455  # with one degree of freedom
_TELLING = 20  # fragments in a segment, and segments in all, from which they say as much as the prior


def learned_library(length_probability: np.ndarray, spans: np.ndarray, loci: list[Locus], workers: Workers) -> Library:
    weights = np.append(np.trim_zeros(length_probability, "b"), 0) / length_probability.max()
    distances = np.arange(_KNOTS[-1] + 1)
    library = Library(weights, spans, int(spans.mean()), np.ones(len(distances)), _USUAL_ROUGHNESS)
    log_decay = np.zeros(len(_KNOTS))
    for _ in range(_ROUNDS if loci else 0):
        parts = list(workers.map(lambda locus: _fit_by_segment(locus, library), loci))  # noqa: B023
        log_decay += _decay_step(parts, log_decay, library.roughness)
        decay = np.exp(np.interp(distances, _KNOTS, log_decay - log_decay.max()))
        library = library._replace(decay=decay, roughness=_roughness(np.concatenate(parts)))
    return library


@allocating
def _fit_by_segment(locus: Locus, library: Library) -> np.ndarray:
    """For each segment that is mostly the main isoform's: fragments seen and expected, bases, steps from its 3' end."""
    fit = known_fit(locus, library, 0)
    model, work, path, rates = fit.model, fit.work, fit.path, fit.rates
    main = int(np.argmax(rates[1:-1]))
    weigh_chain(
        model, main + 1, locus.known[main], locus.known_ends[main], locus.known_strand[main], locus, library, path
    )
    out = np.zeros((len(locus.start), 4))
    size = 0
    for segment in range(len(locus.start)):
        if locus.is_exonic[segment] and 2 * rates[main + 1] * model.places[main + 1, segment] > work.starts[segment]:
            size -= size > 0 and out[size - 1, 2] < _RUN
            out[size, 0] += model.totals[segment] / model.trust[segment]
            out[size, 1] += work.starts[segment] / model.trust[segment]
            out[size, 2] += locus.end[segment] - locus.start[segment]
            out[size, 3] = path.from_3_prime[segment]
            size += 1
    return out[:size]


def _decay_step(parts: list[np.ndarray], log_decay: np.ndarray, roughness: float) -> np.ndarray:
    """By least squares, with a level of its own for each locus."""
    changes = np.diff(np.eye(len(_KNOTS)), axis=0)
    normal = _LEVEL_WEIGHT * changes.T @ changes
    right = -normal @ log_decay
    for seen, expected, size, distance in (part.T for part in parts if len(part)):
        weight = 1 / (1 / expected + roughness / size)
        basis = np.array([np.interp(distance, _KNOTS, own) for own in np.eye(len(_KNOTS))])
        basis -= (basis @ weight / weight.sum())[:, None]
        normal += basis * weight @ basis.T
        right += basis * weight @ (2 * (seen - expected) / (seen + expected))
    return np.linalg.solve(normal + 1, right)  # the 1 holds their mean at 0


def _roughness(segments: np.ndarray) -> float:
    """That at which the median misfit is as chance has it. Unknown isoforms are in the tail."""
    seen, expected, size, _ = segments[segments[:, 1] >= _TELLING].T
    if not len(seen):
        return _USUAL_ROUGHNESS
    misfits = np.median((seen - expected) ** 2 / (expected + expected**2 * _TRIED_ROUGHNESS[:, None] / size), axis=1)
    own = np.interp(-_CHI_SQUARED_MEDIAN, -misfits, _TRIED_ROUGHNESS)
    return float((len(seen) * own + _TELLING * _USUAL_ROUGHNESS) / (len(seen) + _TELLING))
