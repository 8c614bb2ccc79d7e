"""The pass over all of a sample's fragments: each batch is swept, weighed and added to the read classes."""

import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from isoem.inference.classes import ReadClasses
from isoem.log import Log
from isoem.memory import release_free_memory
from isoem.rnaseq.compatibility.sample import Sample, SweptBatch
from isoem.rnaseq.model.weighing import Weigher
from isoem.rnaseq.model.wells import WellTally
from isoem.rnaseq.reads import fates, name_anomalies
from isoem.rnaseq.reads.fragments import Fragments
from isoem.rnaseq.reads.hexamers import multiplicities
from isoem.workers import Workers


class Assignment(NamedTuple):
    """What became of a sample's fragments."""

    classes: ReadClasses
    fate_counts: np.ndarray
    name_anomalies: np.ndarray
    in_bins: np.ndarray  # per bin of a coverage model, the fragments whose classes do not say so
    background_in_bins: np.ndarray = np.zeros(0)  # per bin, the fragments expected of the background once it is fitted


def assign_fragments(
    sample: Sample,
    already_swept: dict[range, SweptBatch],
    weigher: Weigher,
    observers: Sequence[Callable[[Fragments], None]],
    hexamer_weights: np.ndarray | None,
    wells: WellTally | None,
    workers: Workers,
    log: Log,
) -> Assignment:
    """Weigh every fragment into read classes. Batches are taken out of `already_swept` as they are used.

    The `observers` are shown each batch, on any thread.
    """
    table = weigher.new_table()
    n_bins = len(weigher.bins.keys) if weigher.bins else 0
    in_bins = np.zeros(n_bins + 1, np.int64)  # the last is the neutral bin
    lock = threading.Lock()

    def add_batch(batch: range) -> tuple[np.ndarray, np.ndarray]:
        fragments, parts = already_swept.pop(batch) if batch in already_swept else sample.sweep_batch(batch)
        multiplicity = None if hexamer_weights is None else multiplicities(fragments, hexamer_weights)
        for part in parts:
            weights, part_fates, shared_bin = weigher.for_classes(part)
            if multiplicity is not None:
                weights = weights._replace(multiplicity=multiplicity[part.fragment])
            read_class = table.add(weights)
            if wells:
                wells.add_classes(fragments.labels["well"][part.fragment], weights, read_class)
            fragments.fates[part.fragment] = part_fates
            if len(shared_bin):
                with lock:
                    np.add.at(in_bins, shared_bin, weights.multiplicity)
        for observe in observers:
            observe(fragments)
        return fates.count_fates(fragments.fates), fragments.name_anomalies

    batches = sample.partitions.batches()
    fate_counts = np.zeros(len(fates.NAMES), np.int64)
    anomalies = np.zeros(name_anomalies.N_KINDS, np.int64)
    with log.progress("Assigning", len(batches), "batch") as advance:
        for batch_fates, batch_anomalies in workers.map(add_batch, batches):
            fate_counts += batch_fates
            anomalies += batch_anomalies
            advance(1)

    release_free_memory()
    classes, place = table.placed_classes()
    if wells:
        wells.renumber(place)
    scale = 1.0
    if hexamer_weights is not None and len(classes.counts):  # the weights move counts, and keep their sum
        scale = fate_counts[fates.ASSIGNED] / classes.counts.sum()
        classes = classes._replace(counts=classes.counts * scale)
    return Assignment(classes, fate_counts, anomalies, in_bins[:-1] * scale)
