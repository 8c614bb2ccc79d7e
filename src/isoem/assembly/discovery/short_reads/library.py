"""Learning the `Library` from how the known isoforms fit the deepest loci."""

import numpy as np

from isoem.assembly.discovery.short_reads.likelihood import DECAY_STEP, Library, weigh_chain
from isoem.assembly.discovery.short_reads.loci import Locus
from isoem.assembly.discovery.short_reads.trials import known_fit
from isoem.assembly.nodes import USUAL_NOISE, noise_in
from isoem.rnaseq.model.ends.change_points import Noise
from isoem.rnaseq.model.short_reads.roughness import CellCounts
from isoem.runtime.jit import allocating
from isoem.runtime.workers import Workers

LEARNING_LOCI = 300  # give the decay to a few percent
_KNOTS = np.array([0, 400, 800, 1500, 2500, 4000, 6500, 10_000]) / DECAY_STEP  # between which log decay is straight
_LEVEL_WEIGHT = 5.0  # the precision of the prior that it is the same from one to the next
_ROUNDS = 3  # of fitting the loci and the library in turn
_OWN_ERROR = 5.0  # added to `Noise.per_base` even where coverage is even, since the search moves no known end


def learned_library(length_weights: np.ndarray, spans: np.ndarray, loci: list[Locus], workers: Workers) -> Library:
    distances = np.arange(_KNOTS[-1] + 1)
    library = Library(length_weights, spans, int(spans.mean()), np.ones(len(distances)), USUAL_NOISE)
    log_decay = np.zeros(len(_KNOTS))
    for _ in range(_ROUNDS if loci else 0):
        parts = list(workers.map(lambda locus: _fit_by_segment(locus, library), loci))  # noqa: B023
        log_decay += _decay_step(parts, log_decay, library.roughness)
        decay = np.exp(np.interp(distances, _KNOTS, log_decay - log_decay.max()))
        library = library._replace(decay=decay, roughness=_roughness(parts))
    return library


@allocating
def _fit_by_segment(locus: Locus, library: Library) -> np.ndarray:
    """For each segment that is mostly the main isoform's: fragments seen and expected, bases, steps from its 3' end."""
    fit = known_fit(locus, library, 0)
    model, work, path, rates = fit.model, fit.work, fit.path, fit.rates
    main = int(np.argmax(rates[:-1]))
    weigh_chain(model, main, locus.known[main], locus.known_ends[main], locus.known_strand[main], locus, library, path)
    out = np.zeros((len(locus.start), 4))
    size = 0
    for segment in range(len(locus.start)):
        if locus.is_exonic[segment] and 2 * rates[main] * model.places[main, segment] > work.starts[segment]:
            out[size, 0] = model.totals[segment] / model.trust[segment]
            out[size, 1] = work.starts[segment] / model.trust[segment]
            out[size, 2] = locus.end[segment] - locus.start[segment]
            out[size, 3] = path.from_3_prime[segment]
            size += 1
    return out[:size]


def _decay_step(parts: list[np.ndarray], log_decay: np.ndarray, roughness: Noise) -> np.ndarray:
    """By least squares, with a level of its own for each locus."""
    changes = np.diff(np.eye(len(_KNOTS)), axis=0)
    normal = _LEVEL_WEIGHT * changes.T @ changes
    right = -normal @ log_decay
    for seen, expected, size, distance in (part.T for part in parts if len(part)):
        weight = 1 / (1 / expected + roughness.of_level(size))
        basis = np.array([np.interp(distance, _KNOTS, own) for own in np.eye(len(_KNOTS))])
        basis -= (basis @ weight / weight.sum())[:, None]
        normal += basis * weight @ basis.T
        right += basis * weight @ (2 * (seen - expected) / (seen + expected))
    return np.linalg.solve(normal + 1, right)  # the 1 holds their mean at 0


def _roughness(parts: list[np.ndarray]) -> Noise:
    seen, expected, size, _ = np.concatenate(parts).T
    locus = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    noise = noise_in(CellCounts(seen, expected, size, locus))
    return noise._replace(per_base=noise.per_base + _OWN_ERROR)
