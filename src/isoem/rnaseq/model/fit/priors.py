"""What is expected of isoforms and of their ends before the reads are seen.

A share s of the molecules costs `strength · log(1 + s / scale)` nats. That is steep at first, so a share that the reads
hardly ask for stays near 0. It then levels off, so a share that they do ask for is hardly lowered.

- An isoform pays for its share of its gene, once for each of its *flaws*: an end that lies in another isoform's inner
  exon, or a junction that no read has though its rivals have many. Bumps cannot pay that, but a junction, an exon or a
  sharp end of its own can.
- A site pays once for all siblings and samples that use it: its share is the root of the sum of their squared shares.
  So the second to use it pays less, and where the reads leave it open they use it alike.
- An exon pays a little for each option that it uses, and more for one far past its annotated end.

The scale for ends follows the share of molecules that end elsewhere than annotated, which is learned from the sample.
"""

from collections.abc import Iterable

import numpy as np

from isoem.rnaseq.model.fit.problem import Layout, Priors, Problem
from isoem.runtime.jit import inline

USUAL_MOVED_SHARE = 0.2  # of the molecules, in a usual tissue under a usual annotation
_FLAW_STRENGTH = 2.0  # with the next, a third of a gene costs 3 nats: what a bump gives by chance once in fifty
_FLAW_SCALE = 0.1
_SITE_STRENGTH = 1.5  # with the next two, a whole move costs 9 nats at the usual moved share
_OPTION_STRENGTH = 0.5
_MOVE_SCALE = 0.05  # times the moved share
_EXTENSION_LENGTH = 330  # bases; the mean of an exponential prior on how far a molecule runs past its annotated end
_USUAL_SHARE_WEIGHT = 2  # exons' worth of trust in the usual moved share
_TELLING_FRAGMENTS = 100  # of an exon's isoforms, with which it counts half toward the moved share


def priors_of(on_isoforms: bool, moved_share: float, least_length: float) -> Priors:
    return Priors(bool(on_isoforms), _SITE_STRENGTH, _MOVE_SCALE * float(moved_share), float(least_length))


@inline
def flaw_cost(priors: Priors, flaws: float, share: float) -> tuple[float, float]:
    """What an isoform's share of its gene costs, and the slope of that."""
    return _cost(_FLAW_STRENGTH * priors.on_isoforms * flaws, _FLAW_SCALE, share)


@inline
def site_cost(priors: Priors, use: float) -> tuple[float, float]:
    """The same for a site, where `use` is the root of the sum of its squared shares."""
    return _cost(priors.site_strength, priors.move_scale, use)


@inline
def option_cost(priors: Priors, extension: float, share: float) -> tuple[float, float]:
    """The same for an exon's share at an option that lies so many bases past its annotated end."""
    cost, slope = _cost(_OPTION_STRENGTH, priors.move_scale, share)
    return cost + share * extension / _EXTENSION_LENGTH, slope + extension / _EXTENSION_LENGTH


@inline
def _cost(strength: float, scale: float, share: float) -> tuple[float, float]:
    return strength * np.log1p(share / scale), strength / (scale + share)


def with_slopes(problem: Problem, rates: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Per member, the effective length under which plain EM has the fixed point that the flaws' costs give."""
    gene = problem.layout.gene
    molecules = np.bincount(gene, rates)[gene]
    share = rates / molecules
    slope = _FLAW_STRENGTH * problem.priors.on_isoforms * problem.layout.flaws / (_FLAW_SCALE + share)
    fragments = molecules * lengths + 1  # the 1 keeps the lengths of a silent gene finite
    return lengths * (fragments + slope) / (fragments + np.bincount(gene, share * slope)[gene])


def moved_share_in(fits: Iterable[tuple[Layout, np.ndarray, np.ndarray]]) -> float:
    """The mean over exons, from each batch's layout, its members' counts and its options' shares."""
    moved = _USUAL_SHARE_WEIGHT * USUAL_MOVED_SHARE
    total = float(_USUAL_SHARE_WEIGHT)
    for layout, counts, shares in fits:
        of_exons = layout.per_exon(counts)
        weight = of_exons / (of_exons + _TELLING_FRAGMENTS)
        moved += (weight * (1 - shares[layout.option_bounds[:-1]])).sum()
        total += weight.sum()
    return moved / total
