"""What was learned of a library, as the curves of curves.tsv and the report. Nothing here changes an estimate."""

import numpy as np

from isoem.results.expression import Curve
from isoem.rnaseq.model.chains import END, START
from isoem.rnaseq.model.priming import DISTANCES
from isoem.rnaseq.model.protocols.fragmented import FragmentedModel
from isoem.rnaseq.model.protocols.interface import LibraryModel, PlacedFragments
from isoem.rnaseq.model.protocols.long_reads import LongReadModel
from isoem.rnaseq.model.protocols.three_prime import ThreePrimeModel
from isoem.rnaseq.model.short_reads import contexts
from isoem.rnaseq.model.short_reads.curves import FURTHEST, N_PLACES
from isoem.rnaseq.reference.sequences import TargetSequences

_LONGEST_SHOWN = 0.999  # the quantile at which the curve of fragment lengths ends
_FURTHEST_SITE_SHOWN = 0.99  # the same for the distances from poly(A) sites
_COVERAGE_BINS = 25  # from 5' to 3'
_SHORTEST_COVERED = 1000  # bases; on shorter isoforms the fall at both ends hides the shape of coverage
_N_DISTANCES = 60  # points on a curve of distance
_PLACE_STEP = 8  # entries of the table of relative place from one point to the next
_READ_LENGTH_STEP = 50  # bases
_LEAST_SHOWN = 0.1  # nats from its lowest to its highest factor; a flatter curve is applied, but is not worth a plot
_LONGEST_READ_SHOWN = 0.995  # a quantile, since a few reads are far longer than the rest


def model_curves(model: LibraryModel) -> dict[str, Curve]:
    """What was learned of the library."""
    if isinstance(model, FragmentedModel):
        shown = np.arange(1, model.fragment_lengths.quantile(_LONGEST_SHOWN) + 1)
        return {"fragment_length": Curve(shown, model.fragment_lengths.probability[shown])} | _bias_curves(model)
    if isinstance(model, ThreePrimeModel):
        shown = np.arange(np.searchsorted(model.priming.cumulative[model.usual_anchor], _FURTHEST_SITE_SHOWN) + 1)
        return {"site_distance": Curve(DISTANCES[shown], model.priming.density[model.usual_anchor, shown])}
    return {}


def read_curves(model: LibraryModel, placed: PlacedFragments) -> dict[str, Curve]:
    """How the training sample lies on its isoforms."""
    if not len(placed.target):
        return {}
    return (
        _long_read_curves(placed, model)
        if isinstance(model, LongReadModel)
        else _coverage_curve(placed, model.sequences)
    )


def _long_read_curves(placed: PlacedFragments, model: LongReadModel) -> dict[str, Curve]:
    """The bases of its isoform that a read covers, and the share of an isoform's reads that cover each part of it."""
    spans = model.spans(placed)
    shares = np.bincount(spans.size // _READ_LENGTH_STEP, placed.weight) / placed.weight.sum()
    shown = np.arange(np.searchsorted(np.cumsum(shares), _LONGEST_READ_SHOWN) + 1)
    places = (np.arange(_COVERAGE_BINS) + 0.5) / _COVERAGE_BINS
    weight = _tempered(placed)
    start = placed.start / spans.length
    end = placed.end / spans.length
    depth = np.array([weight[(start <= place) & (place < end)].sum() for place in places])
    return {
        "read_length": Curve(shown * _READ_LENGTH_STEP + _READ_LENGTH_STEP // 2, shares[shown] / _READ_LENGTH_STEP),
        "coverage": Curve(100 * places, depth / (depth.mean() or 1)),
    }


def _coverage_curve(placed: PlacedFragments, sequences: TargetSequences) -> dict[str, Curve]:
    """Fragment middles along long isoforms from 5' to 3', with a mean of 1; nothing if there are none."""
    extent = sequences.table["extent"][placed.target]
    is_kept = (placed.target < sequences.n_isoforms) & (extent >= _SHORTEST_COVERED)
    if not is_kept.any():
        return {}
    place = ((placed.start + placed.end) / 2 / extent)[is_kept]
    mass = np.bincount((place * _COVERAGE_BINS).astype(int), _tempered(placed)[is_kept], _COVERAGE_BINS)
    return {"coverage": Curve((np.arange(_COVERAGE_BINS) + 0.5) * 100 / _COVERAGE_BINS, mass / mass.mean())}


def _tempered(placed: PlacedFragments) -> np.ndarray:
    """Weights under which each isoform weighs the root of its count, so that a few abundant ones set no curve."""
    return placed.weight / np.sqrt(np.bincount(placed.target, placed.weight)[placed.target] + 1)


def _bias_curves(model: FragmentedModel) -> dict[str, Curve]:
    """The factors of each bias that was found."""
    curves = model.curves
    distances = np.unique(np.geomspace(1, FURTHEST, _N_DISTANCES).astype(int) - 1)
    places = np.arange(_PLACE_STEP // 2, N_PLACES, _PLACE_STEP)
    possible = {
        "bias_from_5_prime": Curve(distances, curves.by_distance[START, distances]),
        "bias_from_3_prime": Curve(distances, curves.by_distance[END, distances]),
        "bias_relative": Curve((100 * places / N_PLACES).round(1), curves.relative[places]),
        "bias_gc": Curve(np.arange(len(curves.gc)), curves.gc),
    }
    found = {name: curve for name, curve in possible.items() if _is_felt(curve)}
    preferences = _base_preferences(model.contexts)
    return found | (preferences if any(map(_is_felt, preferences.values())) else {})


def _is_felt(curve: Curve) -> bool:
    return bool(np.ptp(np.log(curve.y)) > _LEAST_SHOWN)


def _base_preferences(log_factors: np.ndarray) -> dict[str, Curve]:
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
            preferences[f"bias_{end}_{base}"] = Curve(np.arange(-contexts.OUTSIDE, contexts.INSIDE), values)
    return preferences
