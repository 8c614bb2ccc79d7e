"""What was learned of a library, as the curves of curves.tsv and the report. Nothing here changes an estimate."""

import numpy as np

from isoem.results.expression import Curve
from isoem.rnaseq.model.bias import factors
from isoem.rnaseq.model.bias.fitting import PlacedFragments
from isoem.rnaseq.model.priming import DISTANCES
from isoem.rnaseq.model.protocols.fragmented import FragmentedModel
from isoem.rnaseq.model.protocols.interface import Trained
from isoem.rnaseq.model.protocols.long_reads import LongReadModel
from isoem.rnaseq.model.protocols.three_prime import ThreePrimeModel
from isoem.rnaseq.reference.bases import CONTEXT_INSIDE, CONTEXT_OUTSIDE
from isoem.rnaseq.reference.sequences import TargetSequences

_LONGEST_SHOWN = 0.999  # the quantile at which the curve of fragment lengths ends
_FURTHEST_SITE_SHOWN = 0.99  # the same for the distances from poly(A) sites
_COVERAGE_BINS = 25  # from 5' to 3'
_SHORTEST_COVERED = 1000  # bases; on shorter isoforms the fall at both ends hides the shape of coverage
_N_DISTANCES = 60  # points on a curve of distance
_PLACE_STEP = 8  # entries of the table of relative place from one point to the next
_READ_LENGTH_STEP = 50  # bases
_LONGEST_READ_SHOWN = 0.995  # a quantile, since a few reads are far longer than the rest


def report_curves(trained: Trained) -> dict[str, Curve]:
    """What was learned of the library, as the curves of curves.tsv."""
    model = trained.model
    curves = {}
    if isinstance(model, FragmentedModel):
        probability = model.fragment_lengths.probability
        shown = np.arange(1, np.searchsorted(np.cumsum(probability), _LONGEST_SHOWN) + 1)
        curves["fragment_length"] = Curve(shown, probability[shown])
    if isinstance(model, ThreePrimeModel):
        shown = np.arange(np.searchsorted(model.priming.cumulative[model.usual_anchor], _FURTHEST_SITE_SHOWN) + 1)
        curves["site_distance"] = Curve(DISTANCES[shown], model.priming.density[model.usual_anchor, shown])
    if isinstance(model, LongReadModel):
        return _long_read_curves(trained.placed, model) if trained.placed and len(trained.placed.target) else {}
    if trained.placed:
        curves |= _coverage_curve(trained.placed, model.sequences)
    if isinstance(model, FragmentedModel):
        curves |= _bias_curves(model)
    return curves


def _long_read_curves(placed: PlacedFragments, model: LongReadModel) -> dict[str, Curve]:
    """The bases of its isoform that a read covers, and the share of an isoform's reads that cover each part of it."""
    spans = model.spans(placed)
    density = np.bincount(spans.size // _READ_LENGTH_STEP) / len(spans.size) / _READ_LENGTH_STEP
    shown = np.arange(int(np.quantile(spans.size, _LONGEST_READ_SHOWN)) // _READ_LENGTH_STEP + 1)
    places = (np.arange(_COVERAGE_BINS) + 0.5) / _COVERAGE_BINS
    weight = np.bincount(placed.target)[placed.target] ** -0.5  # as for short reads
    start = placed.start / spans.length
    end = placed.end / spans.length
    depth = np.array([weight[(start <= place) & (place < end)].sum() for place in places])
    return {
        "read_length": Curve(shown * _READ_LENGTH_STEP + _READ_LENGTH_STEP // 2, density[shown]),
        "coverage": Curve(100 * places, depth / (depth.mean() or 1)),
    }


def _coverage_curve(placed: PlacedFragments, sequences: TargetSequences) -> dict[str, Curve]:
    """Fragment middles along long isoforms from 5' to 3', with a mean of 1; nothing if there are none.

    Each isoform weighs the root of its count, so that a few abundant ones do not set the curve.
    """
    extent = sequences.table["extent"][placed.target]
    is_kept = (placed.target < sequences.n_isoforms) & (extent >= _SHORTEST_COVERED)
    if not is_kept.any():
        return {}
    target = placed.target[is_kept]
    place = ((placed.start + placed.end) / 2 / extent)[is_kept]
    mass = np.bincount((place * _COVERAGE_BINS).astype(int), np.bincount(target)[target] ** -0.5, _COVERAGE_BINS)
    return {"coverage": Curve((np.arange(_COVERAGE_BINS) + 0.5) * 100 / _COVERAGE_BINS, mass / mass.mean())}


def _bias_curves(model: FragmentedModel) -> dict[str, Curve]:
    """The factors of each bias that was found."""
    bias = model.tables.bias
    distances = np.unique(np.geomspace(1, factors.FURTHEST + 1, _N_DISTANCES).astype(int) - 1)
    n_places = bias.relative.shape[1]
    places = np.arange(_PLACE_STEP // 2, n_places, _PLACE_STEP)
    percent = (100 * places / n_places).round(1)
    possible = {
        factors.FROM_START: Curve(distances, bias.from_start[distances]),
        factors.FROM_END: Curve(distances, bias.from_end[distances]),
        factors.RELATIVE: Curve(percent, bias.relative[0, places]),
        factors.IN_PRE_MRNA: Curve(percent, bias.relative[1, places]),
        factors.GC: Curve(np.arange(len(bias.gc)), bias.gc),
    }
    curves = {f"bias_{name}": curve for name, curve in possible.items() if name in model.curves}
    return curves | (_base_preferences(model.curves) if bias.has_ends else {})


def _base_preferences(curves: factors.Curves) -> dict[str, Curve]:
    """The mean effect of each base, by its place in a read from that end: 0 is the read's first base."""
    preferences = {}
    for end, names in zip(("5_prime", "3_prime"), factors.TRIPLETS, strict=True):
        effect = np.zeros((CONTEXT_OUTSIDE + CONTEXT_INSIDE, 4))  # by place and base
        for number, name in enumerate(names):
            cube = curves.get(name, np.zeros(factors.N_TRIPLET_VALUES)).reshape(4, 4, 4).T
            for within in range(3):
                effect[2 * number + within] += np.moveaxis(cube, within, 0).mean(axis=(1, 2)) - cube.mean()
        if end == "3_prime":  # a read from there is the reverse complement
            effect = effect[::-1, ::-1]
        for base, values in zip("ACGT", np.exp(effect).T, strict=True):
            preferences[f"bias_{end}_{base}"] = Curve(np.arange(-CONTEXT_OUTSIDE, CONTEXT_INSIDE), values)
    return preferences
