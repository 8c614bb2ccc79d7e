"""The weight of each hit: w = Q F O B, for base quality, fragment length, orientation and bias."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from isoem.inference.classes import FragmentWeights
from isoem.inference.em import UNNORMALISED_LENGTH
from isoem.jit import inline, kernel
from isoem.rnaseq import fates
from isoem.rnaseq.bias.bases import TargetBases
from isoem.rnaseq.bias.effective import mean_factors
from isoem.rnaseq.bias.model import FROM_END, Bias, Curves, bias_of, position_factor, sequence_factor
from isoem.rnaseq.lengths import FragmentLengths
from isoem.rnaseq.library import STRANDS
from isoem.rnaseq.sweep import KNOWN_START, PAIRED, Hits
from isoem.rnaseq.templates import Templates
from isoem.workers import Workers

_TRUNCATION_SCALE = 100  # bases; a long read that misses this many of an isoform's end has half the weight
SPAN_HANDICAP = 1.03  # where the reads cannot tell unspliced RNA from an isoform, the isoform gets them
_QUANTILES = 1024
_NODES = 5  # lengths over which a single read's bias is averaged


class _Tables(NamedTuple):
    strands: int
    whole_molecules: bool
    log_density: np.ndarray
    cumulative: np.ndarray
    quantiles: np.ndarray  # lengths
    is_biased: bool
    bias: Bias


@dataclass(frozen=True)
class Model:
    library: str
    lengths: FragmentLengths | None  # None for long reads, which are whole molecules
    endseq: bool = False
    curves: Curves = field(default_factory=dict)

    @property
    def counts_molecules(self) -> bool:
        """Whether a molecule gives one fragment, however long it is."""
        return self.endseq or self.lengths is None

    @cached_property
    def tables(self) -> _Tables:
        probability = self.lengths.probability if self.lengths else np.ones(1)
        cumulative = np.cumsum(probability)
        quantiles = np.maximum(np.searchsorted(cumulative, (np.arange(_QUANTILES) + 0.5) / _QUANTILES), 1)
        with np.errstate(divide="ignore"):
            lengths = (np.log(probability), cumulative, quantiles)
        return _Tables(STRANDS[self.library], not self.lengths, *lengths, bool(self.curves), bias_of(self.curves))


def plain_lengths(model: Model, extents: np.ndarray) -> np.ndarray:
    """The effective lengths without bias and repeats."""
    if model.lengths is None or model.endseq:
        return np.full(len(extents), UNNORMALISED_LENGTH)
    return model.lengths.bounded(model.lengths.start_positions(extents))


def effective_lengths(
    model: Model, templates: Templates, workers: Workers, wanted: np.ndarray | None = None
) -> np.ndarray:
    """The sum of the weights of all fragments of each target. Only those `wanted` get bias and repeats allowed for."""
    extents = templates.table["extent"]
    if model.lengths is None:
        return plain_lengths(model, extents)
    if model.endseq and FROM_END not in model.curves:  # an isoform's fragments are at its end, a span's anywhere
        effective, spans = plain_lengths(model, extents), slice(templates.n_isoforms, None)
        effective[spans] *= SPAN_HANDICAP * np.maximum(extents[spans] / model.lengths.mean, 1)
        return effective
    effective = model.lengths.bounded(model.lengths.start_positions(extents))
    if model.curves or templates.mask:
        wanted = np.arange(len(extents)) if wanted is None else wanted
        effective[wanted] *= mean_factors(model.tables.bias, model.lengths, templates, wanted, workers)
    effective[templates.n_isoforms :] *= SPAN_HANDICAP
    return np.maximum(effective, 1e-6) if templates.mask is None else model.lengths.bounded(effective)


def weigh(hits: Hits, model: Model, templates: Templates) -> tuple[FragmentWeights, np.ndarray]:
    """The fragments' evidence and their fates."""
    n, n_hits = len(hits.fragment), len(hits.hits)
    evidence = FragmentWeights(
        hits.bounds, np.empty(n_hits, np.int32), np.empty(n_hits, np.float32), np.ones(n, np.int64)
    )
    fate = np.empty(n, np.uint8)
    _weigh(hits, model.tables, templates.table, templates.bases, evidence, fate)
    return evidence, fate


@kernel
def _weigh(
    hits: Hits, tables: _Tables, table: np.ndarray, bases: TargetBases, out: FragmentWeights, fate: np.ndarray
) -> None:
    for fragment in range(len(fate)):
        reached, first, end = fates.WRONG_STRAND, hits.bounds[fragment], hits.bounds[fragment + 1]
        for at in range(first, end):
            hit, weight = hits.hits[at], -np.inf
            if hit["flags"] & tables.strands:
                weight = _log_length_factor(hit, table[hit["target"]]["extent"], tables) - hit["cost"]
                reached = max(reached, fates.ASSIGNED if weight > -np.inf else fates.TOO_LONG)
            if tables.is_biased and end > first + 1 and weight > -np.inf:
                factor = _bias(hit, True, tables, table, bases)
                if table[hit["target"]]["is_span"] and (tables.bias.has_ends or tables.bias.has_gc):
                    like = _most_alike(hits.hits, first, end, at, table)
                    factor *= _bias(hits.hits[like], False, tables, table, bases)
                weight += np.log(np.float32(factor))
            out.items[at], out.log_weights[at] = hit["target"], weight
        fate[fragment] = reached


@inline
def _log_length_factor(hit: np.void, extent: int, tables: _Tables) -> float:
    if tables.whole_molecules:
        return -np.log((1 + hit["start"] / _TRUNCATION_SCALE) * (1 + (extent - hit["end"]) / _TRUNCATION_SCALE))
    if hit["flags"] & PAIRED == PAIRED:
        size = hit["end"] - hit["start"]
        return tables.log_density[size] if size < len(tables.log_density) else -np.inf
    return np.log(np.float32(tables.cumulative[min(_room(hit, extent), len(tables.cumulative) - 1)]))


@inline
def _room(hit: np.void, extent: int) -> int:
    """The longest fragment that a single read can be of."""
    return extent - hit["start"] if hit["flags"] & KNOWN_START else hit["end"]


@inline
def _bias(hit: np.void, with_position: bool, tables: _Tables, table: np.ndarray, bases: TargetBases) -> float:
    """B, which for a single read is the mean over the lengths that its fragment may have."""
    target, start, end = table[hit["target"]], hit["start"], hit["end"]
    n_nodes, room = 1 if hit["flags"] & PAIRED == PAIRED else _NODES, _room(hit, target["extent"])
    total = 0.0
    for node in range(n_nodes):
        if n_nodes > 1:
            share = tables.cumulative[min(room, len(tables.cumulative) - 1)] * (node + 0.5) / n_nodes
            size = min(tables.quantiles[int(share * _QUANTILES)], room)
            start, end = (start, start + size) if hit["flags"] & KNOWN_START else (end - size, end)
        factor = position_factor(tables.bias, target, start, end) if with_position else 1.0
        total += (
            factor if target["is_span"] else factor * sequence_factor(tables.bias, bases, hit["target"], start, end)
        )
    return total / n_nodes


@inline
def _most_alike(hits: np.ndarray, first: int, end: int, own: int, table: np.ndarray) -> int:
    """A span's bases are not at hand, so its hit borrows those of the isoform hit that is nearest in length."""
    best, least = own, 2**62
    for at in range(first, min(end, first + 64)):
        difference = abs(hits[at]["end"] - hits[at]["start"] - (hits[own]["end"] - hits[own]["start"]))
        if difference < least and not table[hits[at]["target"]]["is_span"]:
            best, least = at, difference
    return best
