"""How likely a new isoform is before its reads are seen.

It is expected to be an abundant template with few changes. So its prior is the sum over the templates of their weights,
times a small chance for each place at which it differs from that one.
"""

import numpy as np

from isoem.assembly.discovery.junctions import ANY_GENE
from isoem.assembly.discovery.short_reads.edits import Graph
from isoem.assembly.discovery.short_reads.loci import Locus
from isoem.runtime.jit import inline, subroutine

# In nats. A gene has about one expressed isoform in ten that is not annotated, among some hundred candidates.
_ISOFORM_COST = 6.0
_CHANGE_COST = 3.0  # for each place at which it differs from a template other than by a new junction
_CUT_COST = 2.0  # for ending before the template does, anywhere; three ends in ten of GENCODE's do
_NEW_EXON_COST = 1.0  # for an exon that joins two known junctions as no isoform does
_RETENTION_COST = 2.0  # for an intron that is kept, since unspliced RNA looks much the same


@subroutine
def log_prior(
    chain: np.ndarray, templates: np.ndarray, weights: np.ndarray, is_held: np.ndarray, graph: Graph, locus: Locus
) -> float:
    """The log prior, given that the chain's own junctions are real: those that no template `is_held` by.

    It is minus infinity for a template, and for a chain of two genes.
    """
    cost = _ISOFORM_COST
    has_own = False
    genes = ANY_GENE
    before = -1
    for junction in range(len(chain)):
        if chain[junction]:
            genes &= locus.genes[junction]
            cost -= _ISOFORM_COST * (not has_own and not is_held[junction])
            has_own |= not is_held[junction]
            if before >= 0 and not graph.is_known_exon[before, junction]:
                cost += _NEW_EXON_COST * (locus.is_known[before] & locus.is_known[junction])
                cost += _RETENTION_COST * _holds_intron(locus, before, junction)
            before = junction
    if not genes or before < 0:
        return -np.inf
    chance = 0.0
    for row, template in enumerate(templates):
        if not weights[row]:  # room for one that is not yet accepted
            continue
        if _are_equal(chain, template):
            return -np.inf
        chance += weights[row] * np.exp(-_cost_of_changes(chain, template, is_held))
    return np.log(chance) - cost


@inline
def _are_equal(one: np.ndarray, other: np.ndarray) -> bool:
    n_different = 0
    for at in range(len(one)):
        n_different += one[at] != other[at]
    return n_different == 0


@inline
def _holds_intron(locus: Locus, left: int, right: int) -> bool:
    """Whether a known intron lies in the exon between two junctions."""
    for junction in range(left + 1, right):
        if (
            locus.is_known[junction]
            and locus.tail[junction] >= locus.head[left]
            and locus.head[junction] <= locus.tail[right]
        ):
            return True
    return False


@inline
def _cost_of_changes(chain: np.ndarray, template: np.ndarray, is_held: np.ndarray) -> float:
    """Over the stretches between shared junctions in which the two differ. One with only its own junctions is free."""
    n_junctions = 0
    for own in template:
        n_junctions += own
    cost_of_cut = _CUT_COST + np.log(max(n_junctions - 1, 1))
    cost = 0.0
    n_shared = n_own = 0
    has_other = has_own = lacks = False
    for junction in range(len(chain) + 1):
        if junction == len(chain) or chain[junction] & template[junction]:
            is_outer = not n_shared or junction == len(chain)
            if has_other or (lacks and not has_own):
                cost += cost_of_cut if is_outer and not has_other else _CHANGE_COST
            n_own += has_own
            n_shared += junction < len(chain)
            has_other = has_own = lacks = False
        elif chain[junction]:
            has_other |= is_held[junction]
            has_own |= not is_held[junction]
        else:
            lacks |= template[junction] > 0
    return cost + _CHANGE_COST * max(n_own - 1, 0) + cost_of_cut * (not n_shared and n_junctions > 1)
