"""Weighing all of a sample's fragments into read classes: from its evidence, or in a pass over its reads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from isoem.inference import em
from isoem.inference.classes import ClassTable, ReadClasses
from isoem.log import Log
from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.compatibility.sample import Sample
from isoem.rnaseq.evidence.collecting import Tallies, sweep_all
from isoem.rnaseq.evidence.paths import Evidence
from isoem.rnaseq.model.background.fitting import BackgroundModel
from isoem.rnaseq.model.weights import Weighed
from isoem.rnaseq.model.wells import WellTally
from isoem.rnaseq.reads import fates
from isoem.rnaseq.reads.fragments import Fragments
from isoem.rnaseq.reads.hexamers import multiplicities
from isoem.workers import Workers


@dataclass(frozen=True)
class Weigher:
    """From compatibilities to what EM sees: the weights on the targets, and the background's entries."""

    weigh: Callable[[Compatibilities], Weighed]
    log_bias: np.ndarray  # per target; see `fit.terms.FittedWeights`
    background: BackgroundModel | None

    def new_table(self) -> ClassTable:
        return ClassTable(len(self.log_bias), None, self.background.places.n_places if self.background else 0)

    def for_classes(self, found: Compatibilities) -> Weighed:
        weighed = self.weigh(found)
        if not self.background:
            return weighed
        return weighed._replace(weights=self.background.add_entries(found, weighed.weights, self.log_bias).weights)

    def posteriors(self, found: Compatibilities, rates: np.ndarray) -> np.ndarray:
        """Each entry's probability within its fragment, as float32. `rates` is per item, with the background's.

        The background's share goes to the entry whose path it takes, which is a pre-mRNA's where there is one.
        """
        weights = self.weigh(found).weights
        if not self.background:
            return em.posteriors(weights, rates)
        weights, source = self.background.add_entries(found, weights, self.log_bias)
        return np.bincount(source, em.posteriors(weights, rates), len(found.entries)).astype(np.float32)


class Assignment(NamedTuple):
    """What became of a sample's fragments."""

    classes: ReadClasses
    tallies: Tallies


def assign_evidence(evidence: Evidence, tallies: Tallies, weigher: Weigher, workers: Workers) -> Assignment:
    """`tallies` are those of the pass that collected it, in which all of the evidence counted as assigned."""
    table = weigher.new_table()

    def add_part(part: range) -> np.ndarray:
        fragments = evidence.fragments_in(part)
        weights, own_fates = weigher.for_classes(evidence.compatibilities(fragments))
        table.add(weights._replace(multiplicity=fragments.copies))
        return np.bincount(own_fates, fragments.copies, len(fates.NAMES)).astype(np.int64)

    fate_counts = tallies.fate_counts.copy()
    fate_counts[fates.ASSIGNED] = 0
    for own_counts in workers.map(add_part, evidence.parts()):
        fate_counts += own_counts
    return Assignment(table.classes(), tallies._replace(fate_counts=fate_counts))


def assign_reads(
    sample: Sample,
    weigher: Weigher,
    observers: Sequence[Callable[[Fragments], None]],
    hexamer_weights: np.ndarray | None,
    wells: WellTally | None,
    workers: Workers,
    log: Log,
) -> Assignment:
    """The same in a pass over the reads, which can also weigh each by its hexamer, or count it for its well."""
    table = weigher.new_table()

    def take(fragments: Fragments, part: Compatibilities) -> np.ndarray:
        weights, own_fates = weigher.for_classes(part)
        if hexamer_weights is not None:
            weights = weights._replace(multiplicity=multiplicities(fragments, hexamer_weights)[part.fragment])
        read_class = table.add(weights)
        if wells:
            wells.add_classes(fragments.labels["well"][part.fragment], weights, read_class)
        return own_fates

    tallies = sweep_all(sample, take, [*observers, wells.add_fates] if wells else observers, workers, log)
    classes, place = table.placed_classes()
    if wells:
        wells.renumber(place)
    if hexamer_weights is not None and len(classes.counts):  # the weights move counts, and keep their sum
        classes = classes._replace(counts=classes.counts * (tallies.fate_counts[fates.ASSIGNED] / classes.counts.sum()))
    return Assignment(classes, tallies)
