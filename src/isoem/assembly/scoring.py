"""What a component of a `mixture` costs, and how much of its gain in likelihood is believed. All in nats.

`cem` keeps a component if its credited gain pays its cost, and `variants` ranks proposals by the same rules.
"""

import numpy as np

from isoem.assembly.graph import Locus
from isoem.assembly.mixture import NEW, Mixture, PathModel, Tuning, weigh_path
from isoem.assembly.paths import MIXED, NO_SEGMENT, Flow, outline, strand_of
from isoem.rnaseq.model.ends.change_points import clumping
from isoem.runtime.jit import allocating_subroutine, subroutine

# The sides of a path, on the genome.
LEFT = 0
RIGHT = 1
ONLY_NOISE = 1.5  # times the noise: a read class expected at a lower rate has next to nothing else to explain it


@allocating_subroutine
def end_costs_of(locus: Locus, flow: Flow, tuning: Tuning) -> np.ndarray:
    """(2, segments): the cost of an isoform whose outer exon, on the LEFT or RIGHT, runs outward from a segment.

    It is minus the log of the chance that the reads, followed outward from there, end before they are spliced. It is
    capped at `tuning.inner_end_cost`.
    """
    n_segments = len(locus.start)
    chance = np.empty((2, n_segments))
    for segment in range(n_segments):
        chance[LEFT, segment] = flow.starts[segment]
        chance[RIGHT, segment] = flow.stops[segment]
    for i in range(len(locus.edges)):
        edge = locus.edges[i]
        if not edge["is_junction"]:
            chance[LEFT, edge["head"]] += flow.backward[i] * chance[LEFT, edge["tail"]]
    for i in range(len(locus.edges) - 1, -1, -1):
        edge = locus.edges[i]
        if not edge["is_junction"]:
            chance[RIGHT, edge["tail"]] += flow.forward[i] * chance[RIGHT, edge["head"]]

    costs = np.empty((2, n_segments))
    for side in range(2):
        for segment in range(n_segments):
            costs[side, segment] = min(-np.log(chance[side, segment] + 1e-30), tuning.inner_end_cost)
    return costs


@subroutine
def set_up_component(
    mixture: Mixture, row: int, kind: int, locus: Locus, library: PathModel, end_costs: np.ndarray, tuning: Tuning
) -> bool:
    """Make the path in a row a component, with weights and a cost. False if it is a new isoform that mixes strands."""
    path = mixture.paths[row]
    if kind == NEW and strand_of(locus, path) == MIXED:
        return False
    weigh_path(mixture, row, kind, locus, library)
    component = mixture.components[row]
    if kind == NEW:
        ends = outline(locus, path)
        is_spliced = ends.before_introns != NO_SEGMENT
        left = ends.before_introns if is_spliced else ends.first
        right = ends.after_introns if is_spliced else ends.last
        component["cost"] = tuning.isoform_cost + (end_costs[LEFT, left] + end_costs[RIGHT, right])
    else:
        component["cost"] = 0.0
    component["needs_variants"] = 1
    return True


@subroutine
def inflation_and_unique(
    mixture: Mixture, row: int, count: float, locus: Locus, library: PathModel
) -> tuple[float, float]:
    """The two figures that `credited_gain` needs, for a component with `count` fragments.

    The inflation is the factor by which uneven coverage inflates a gain in likelihood, at the depth where the
    component lies. Its unique fragments are the spliced ones that no other component explains.
    """
    component = mixture.components[row]
    rate = count / component["effective_length"]
    assigned = 1e-9  # its fragments; not 0, since it is a divisor
    depth_sum = 0.0  # over its fragments, of the rate of all components there
    unique = 0.0
    for at in range(component["low"], component["high"]):
        share = rate * mixture.weights[row, at] / mixture.expected[at]
        assigned += mixture.observed[at] * share
        depth_sum += mixture.observed[at] * share * mixture.expected[at]
        if locus.read_classes[at]["is_spliced"] and mixture.expected[at] * (1 - share) < ONLY_NOISE * mixture.noise[0]:
            unique += mixture.observed[at] * share
    inflation = 1 + clumping(library.roughness) * depth_sum / assigned
    return inflation, unique


@subroutine
def credited_gain(gain: float, inflation: float, unique: float, tuning: Tuning) -> float:
    """The part of a gain in log-likelihood that is believed.

    A gain from coverage alone is divided by the inflation. One that unique spliced fragments account for is not.
    """
    from_coverage = gain / inflation
    from_junctions = min(gain, unique * tuning.unique_gain)
    return max(from_coverage, from_junctions)
