"""Finding the real ends of all loci, and learning from the samples how readily to believe in one.

A survey of the deepest loci comes first. It measures how bumpy coverage is and how many annotated ends are wrong, and
those set the charge for a new end. Where it finds next to nothing, the rest of a sample is not looked at.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from isoem.arrays import bounds_of, run_starts
from isoem.rnaseq.compatibility.sample import Sample
from isoem.rnaseq.compatibility.training_sample import ENOUGH_FRAGMENTS
from isoem.rnaseq.model.ends.batch import batch_of
from isoem.rnaseq.model.ends.bumps import dispersion_of
from isoem.rnaseq.model.ends.evidence import Evidence, Library, Limits, LocusFragments
from isoem.rnaseq.model.ends.fitting import BatchEnds, batch_ends
from isoem.rnaseq.model.ends.layout import EndLayout, end_layout
from isoem.rnaseq.model.ends.offers import Settings
from isoem.rnaseq.reference.ends import NO_REAL_ENDS, RealEnds
from isoem.rnaseq.reference.index import TranscriptIndex
from isoem.workers import Workers

_STRICT_CHARGE = 9.0  # nats, at which chance alone moves about one end in thousands
_LEAST_CHARGE = 1.0  # nats, however many ends are wrong
_MOST_SURVEYED = 200  # loci, which measure the share of wrong ends to a few percent
_FEWEST_SURVEYED = 100  # fragments in one of those
_FEW_MOVED = 0.01  # of the surveyed ends; with fewer, and even coverage, a sample obeys its annotation
_MOVED_BY_BUMPS = 0.02  # of the surveyed ends, which seem to move in a bumpy sample that obeys its annotation
_EVEN_DISPERSION = 0.012  # bumps of 11%; real libraries have 20 to 30%, and wrong ends alone give a few
_MOST_PER_EVEN_LOCUS = 30_000  # fragments, which place its ends to a base or two
_MOST_PER_BUMPY_LOCUS = 3000  # the same where bumps, and not counts, limit what can be seen
_MOST_FRAGMENTS = 10_000_000  # over all samples, which bounds the memory
_MANY_MULTI_MAPPED = 0.1  # of the fragments on an isoform without introns, from which its ends stay as annotated
_BATCH_ENTRIES = 200_000  # of its fragments; enough that little time goes to Python, in some tens of MB


class _Survey(NamedTuple):
    """What the deepest loci show under the strict charge."""

    dispersion: float | None  # the squared relative size of the bumps of coverage; None if there is too little to tell
    moved_share: float  # of the well covered terminal exons
    found: list[BatchEnds]

    @property
    def is_even(self) -> bool:
        return self.dispersion is not None and self.dispersion < _EVEN_DISPERSION


class EndFinder:
    """Finds the real ends of one or more samples together. Call `add` for each, and then `real_ends`."""

    def __init__(self, index: TranscriptIndex, n_samples: int, workers: Workers) -> None:
        self._layout = workers.submit(lambda: end_layout(index))  # while the caller takes its training sample
        self._n_samples = n_samples
        self._workers = workers
        self._libraries: list[Library] = []
        self._survey: _Survey | None = None
        self._is_settled = False

    @property
    def layout(self) -> EndLayout:
        return self._layout.result()

    @cached_property
    def _evidence(self) -> Evidence:
        return Evidence(self.layout)

    @property
    def has_even_coverage(self) -> bool:
        """Whether the first sample has been seen to have no bumps that are worth a model."""
        return self._survey is not None and self._survey.is_even

    def add(self, sample: Sample, library: Library) -> None:
        self._libraries.append(library)
        batches = sample.partitions.batches()
        if self._survey is None:
            limits = Limits(_MOST_PER_EVEN_LOCUS, ENOUGH_FRAGMENTS)
            batches = batches[self._evidence.add(sample, library, batches, limits, self._workers) :]
            self._survey = self._surveyed()
            is_as_annotated = self._survey.is_even and self._survey.moved_share < _FEW_MOVED
            self._is_settled = is_as_annotated and self._n_samples == 1 and bool(batches)
        if not self._is_settled:
            per_locus = _MOST_PER_EVEN_LOCUS if self._survey.is_even else _MOST_PER_BUMPY_LOCUS
            limits = Limits(per_locus // self._n_samples + 1, _MOST_FRAGMENTS // self._n_samples)
            self._evidence.add(sample, library, batches, limits, self._workers)

    def real_ends(self) -> RealEnds:
        survey = self._surveyed() if self._n_samples > 1 else self._survey
        assert survey
        found = survey.found
        by_bumps = _MOVED_BY_BUMPS if survey.dispersion and not survey.is_even else 0
        log_odds = -np.log(max(survey.moved_share - by_bumps, 0) + np.exp(-_STRICT_CHARGE))
        settings = self._settings(survey.dispersion, min(_LEAST_CHARGE + log_odds, _STRICT_CHARGE))
        if not self._is_settled:
            held = self._evidence.by_locus()
            found = self._fit(held, np.flatnonzero(np.diff(held.bounds) >= settings.signal.fewest_fragments), settings)
        parts = [NO_REAL_ENDS, *(batch.real_ends for batch in found)]
        exon = np.concatenate([part.exon for part in parts])
        return RealEnds(exon, np.concatenate([part.position for part in parts]), settings.signal.shortest)

    def _surveyed(self) -> _Survey:
        held = self._evidence.by_locus()
        n_fragments = np.diff(held.bounds)
        loci = np.argsort(-n_fragments, kind="stable")[:_MOST_SURVEYED]
        loci = np.sort(loci[n_fragments[loci] >= _FEWEST_SURVEYED])
        dispersion = dispersion_of(held, loci, self.layout) if self._libraries[0].signal.has_bumps else None
        found = self._fit(held, loci, self._settings(dispersion, _STRICT_CHARGE))
        n_moved = sum(batch.n_moved for batch in found)
        n_well_covered = sum(batch.n_well_covered for batch in found)
        return _Survey(dispersion, n_moved / max(n_well_covered, 1), found)

    def _settings(self, dispersion: float | None, charge: float) -> Settings:
        signals = [library.signal for library in self._libraries]
        return Settings(type(signals[0]).pooled(signals), dispersion or 0.0, charge)

    def _fit(self, held: LocusFragments, loci: np.ndarray, settings: Settings) -> list[BatchEnds]:
        # Aligners give a processed pseudogene those reads of its parent that match it, which lie in patches.
        table = self.layout.stretched.table
        is_fixed = (table["first_exon"] == table["last_exon"]) & (held.multi_mapped_share > _MANY_MULTI_MAPPED)

        def fit_batch(own_loci: np.ndarray) -> BatchEnds:
            batch = batch_of(held.fragments, held.bounds, own_loci, held.classes, self.layout.locus)
            return batch_ends(batch, held.classes, is_fixed, self.layout, settings)

        classes = held.classes
        locus_of_class = self.layout.locus[classes.items[classes.bounds[:-1]]]
        n_entries = np.bincount(locus_of_class, classes.counts * np.diff(classes.bounds), self.layout.n_loci)
        n_before = bounds_of(n_entries[loci].astype(np.int64))[:-1]
        firsts = np.flatnonzero(run_starts(n_before // _BATCH_ENTRIES))
        return list(self._workers.map(fit_batch, np.split(loci, firsts)[1:]))
