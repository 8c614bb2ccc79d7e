"""A fragmented library's biases as curves for the report."""

import numpy as np

from isoem.rnaseq.model.chains import END, START
from isoem.rnaseq.model.charts import Charts
from isoem.rnaseq.model.short_reads import contexts
from isoem.rnaseq.model.short_reads.curves import FURTHEST, N_PLACES, Curves

_N_DISTANCES = 60  # points on a curve of distance
_PLACE_STEP = 8  # entries of the table of relative place from one point to the next
_LEAST_SHOWN = 0.1  # nats from its lowest to its highest factor; a flatter curve is applied, but is not worth a plot


def bias_charts(curves: Curves, log_contexts: np.ndarray) -> Charts:
    """The factors of each bias that was found."""
    distances = np.unique(np.geomspace(1, FURTHEST, _N_DISTANCES).astype(int) - 1)
    places = np.arange(_PLACE_STEP // 2, N_PLACES, _PLACE_STEP)
    possible = {
        "bias_from_5_prime": (distances, curves.by_distance[START, distances]),
        "bias_from_3_prime": (distances, curves.by_distance[END, distances]),
        "bias_relative": ((100 * places / N_PLACES).round(1), curves.relative[places]),
        "bias_gc": (np.arange(len(curves.gc)), curves.gc),
    }
    found = {name: curve for name, curve in possible.items() if _is_felt(curve)}
    preferences = _base_preferences(log_contexts)
    return found | (preferences if any(map(_is_felt, preferences.values())) else {})


def _is_felt(curve: tuple[np.ndarray, np.ndarray]) -> bool:
    return bool(np.ptp(np.log(curve[1])) > _LEAST_SHOWN)


def _base_preferences(log_factors: np.ndarray) -> Charts:
    """The mean effect of each base, by its place in a read from that end: 0 is the read's first base."""
    preferences = {}
    for side, end in ((START, "5_prime"), (END, "3_prime")):
        effect = np.zeros((contexts.OUTSIDE + contexts.INSIDE, 4))  # by place and base
        for number, triplet in enumerate(log_factors[side]):
            cube = triplet.reshape(4, 4, 4).T
            for within in range(3):
                effect[2 * number + within] += np.moveaxis(cube, within, 0).mean(axis=(1, 2)) - cube.mean()
        if side == END:  # a read from there is the reverse complement
            effect = effect[::-1, ::-1]
        for base, values in zip("ACGT", np.exp(effect).T, strict=True):
            preferences[f"bias_{end}_{base}"] = (np.arange(-contexts.OUTSIDE, contexts.INSIDE), values)
    return preferences
