"""Weighing all of a sample's paths into read classes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from isoem.inference import em
from isoem.inference.classes import ClassTable, ReadClasses
from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.evidence.paths import Paths
from isoem.rnaseq.model.background.fitting import BackgroundModel
from isoem.rnaseq.model.fit.rows import fragments_alike
from isoem.rnaseq.model.fit.terms import FittedWeights
from isoem.rnaseq.model.weights import Weighed
from isoem.rnaseq.model.wells import WellTally
from isoem.rnaseq.reads import fates
from isoem.runtime.arrays import row_of_each
from isoem.runtime.paging import release_free_memory, release_pages
from isoem.runtime.workers import Workers


class Weigher(NamedTuple):
    """From compatibilities to what EM sees: the weights on the targets, and the background's entries."""

    weights: FittedWeights
    background: BackgroundModel | None

    def new_table(self) -> ClassTable:
        return ClassTable(len(self.weights.log_bias), None, self.background.places.n_places if self.background else 0)

    def for_classes(self, found: Compatibilities) -> Weighed:
        weighed = self.weights.weigh(found)
        if not self.background:
            return weighed
        with_background = self.background.add_entries(found, weighed.weights, self.weights.log_bias)
        return weighed._replace(weights=with_background.weights)

    def posteriors_at(self, rates: np.ndarray) -> Callable[[Compatibilities], np.ndarray]:
        """The function that gives each entry's probability within its fragment, as float32. `rates` is per target.

        The background's share goes to the entry whose path it takes, which is a pre-mRNA's where there is one.
        """
        background = self.background
        all_rates = np.concatenate([rates, background.rates]) if background else rates

        def posteriors(found: Compatibilities) -> np.ndarray:
            weights = self.weights.weigh(found).weights
            if not background:
                return em.posteriors(weights, all_rates)
            weights, source = background.add_entries(found, weights, self.weights.log_bias)
            return np.bincount(source, em.posteriors(weights, all_rates), len(found.entries)).astype(np.float32)

        return posteriors

    def chances_at(self, rates: np.ndarray, kept: np.ndarray) -> Callable[[Compatibilities], tuple]:
        """The function that gives fragments, isoforms, and the chance that the one is mature RNA of the other.

        `rates` is per target. `kept` is per isoform: the share of its count that is mature RNA.
        """
        all_rates = np.concatenate([rates, self.background.rates]) if self.background else rates

        def chances(found: Compatibilities) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            weights = self.for_classes(found).weights
            is_isoform = weights.items < len(kept)
            isoform = weights.items[is_isoform]
            return (
                row_of_each(weights.bounds)[is_isoform],
                isoform,
                em.posteriors(weights, all_rates)[is_isoform] * kept[isoform],
            )

        return chances


class Assignment(NamedTuple):
    """What became of a sample's fragments."""

    classes: ReadClasses
    fate_counts: np.ndarray  # (wells + 1, fates)
    wells: WellTally | None
    past_ends: np.ndarray  # per target: the fragments that fit nothing, since they run on past its real ends


def assigned_paths(paths: Paths, other_fates: np.ndarray, weigher: Weigher, workers: Workers) -> Assignment:
    """`other_fates` are the counts of the fragments that are on no path."""
    table = weigher.new_table()
    wells = WellTally() if len(other_fates) > 1 else None

    past_ends = np.zeros(len(weigher.weights.log_bias), np.int64)

    def add_part(part: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        fragments = fragments_alike(paths, part, weigher.weights.edges)
        found = paths.compatibilities(fragments)
        weights, own_fates = weigher.for_classes(found)
        unfit = np.flatnonzero(own_fates == fates.NO_FITTING_ISOFORM)
        weights = weights._replace(multiplicity=fragments.copies * paths.multiplicity[fragments.path])
        read_class = table.add(weights)
        well = paths.well[fragments.path]
        if wells:
            wells.add_classes(well, weights, read_class)
        release_pages()
        own_counts = fates.count_by_well(own_fates, well, fragments.copies, len(other_fates))
        return own_counts, found.entries["target"][found.bounds[unfit]], fragments.copies[unfit]

    fate_counts = other_fates.copy()
    for own_counts, targets, copies in workers.map(add_part, paths.parts()):
        fate_counts += own_counts
        np.add.at(past_ends, targets, copies)
    release_free_memory()
    classes, place = table.placed_classes()
    if wells:
        wells.renumber(place)
    if len(classes.counts):  # hexamers' weights move counts, and keep their sum
        classes = classes._replace(
            counts=classes.counts * (fate_counts[:, fates.ASSIGNED].sum() / classes.counts.sum())
        )
    return Assignment(classes, fate_counts, wells, past_ends)
