"""The terms of the protocols in which a molecule gives one read, however long it is: long reads and 3' libraries.

There are no local factors. Each row's entry is a piece of its own, whose `near` is the chance of the read's end under
each option. One more piece for each member holds what a molecule yields under each option.
"""

from abc import abstractmethod
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple, Self

import numpy as np

from isoem.rnaseq.compatibility.compatibilities import ENTRY, SPLICED, Compatibilities
from isoem.rnaseq.model.chains import END, SIDES, START
from isoem.rnaseq.model.ends.options import Sites
from isoem.rnaseq.model.fit.loci import Batch
from isoem.rnaseq.model.fit.priors import priors_of
from isoem.rnaseq.model.fit.problem import BOTH_ENDS, ROW_ENTRY, Cells, Pieces, Problem
from isoem.rnaseq.model.fit.rows import joined_rows, kept_rows, no_pieces, rows_of
from isoem.rnaseq.model.fit.solver import Fit
from isoem.rnaseq.model.fit.terms import FittedWeights, Study, Terms
from isoem.rnaseq.model.library import PlacedFragments, WholeMoleculeModel
from isoem.rnaseq.model.weights import Weighed, with_fates
from isoem.runtime.arrays import bounds_of, joined_records, row_of_each, take_rows
from isoem.runtime.workers import Workers

_LEAST_POSTERIOR = 0.02  # of a read, for its place on a molecule to be learned from


class _Choices(NamedTuple):
    """Each of some entries with each option of its target's exon on one side."""

    entry: np.ndarray
    option: np.ndarray


class WholeMoleculeTerms(Terms):
    fits_pre_mrnas = True

    def __init__(self, study: Study, batch: Batch) -> None:
        super().__init__(study, batch)
        layout = batch.layout
        n_members = len(batch.target)
        n_targets = len(study.molecules.gene)
        samples = [
            rows_of(sample, number, study.loci, batch.loci, no_pieces(n_targets))
            for number, sample in enumerate(study.samples)
        ]
        kept = [(own.weights.log_weights > -np.inf) & _is_within_reach(own.found.entries, study) for own in samples]
        read = [own.found.entries.take(np.flatnonzero(is_kept)) for own, is_kept in zip(samples, kept, strict=True)]
        whole = np.zeros(n_members, ENTRY)
        whole["target"] = batch.target
        owners = [batch.members_of(number, n_targets)[own["target"]] for number, own in enumerate(read)]
        member = np.concatenate([*owners, np.arange(n_members)])
        order = np.argsort(member, kind="stable")
        piece = np.empty(len(order), np.int64)
        piece[order] = np.arange(len(order))
        self._member = member[order]  # per piece, as is the next
        self._entries = joined_records([*read, whole]).take(order)

        parts = []
        for own, is_kept, own_pieces in zip(
            samples, kept, np.split(piece, np.cumsum(list(map(len, read)))), strict=False
        ):
            entries = np.zeros(len(own_pieces), ROW_ENTRY)
            entries["start"] = entries["end"] = own_pieces
            entries["weight"] = np.exp(own.weights.log_weights[is_kept])
            entries["kind"] = BOTH_ENDS
            parts.append(kept_rows(own, is_kept, entries, np.zeros(len(own.counts))))
        layout.loci["row"], self._rows = joined_rows(parts, len(batch.loci))
        layout.loci["cell"] = np.arange(len(layout.loci))
        self.use(study)

    def use(self, study: Study) -> None:
        self.study = study
        models = _models_of(study)
        no_variance = np.zeros(len(self.batch.loci))
        priors = priors_of(study.molecules.switches.prior, fmean(model.moved_share for model in models), 0)
        self.problem = Problem(
            self.batch.layout, self._pieces(models), self._rows, Cells(no_variance, no_variance, 0.0), priors
        )

    @classmethod
    @abstractmethod
    def candidates(cls, study: Study, chosen: np.ndarray) -> Sites: ...

    @classmethod
    def learned(cls, fits: Sequence[tuple[Self, Fit]], turn: int, workers: Workers) -> WholeMoleculeModel:
        placed, shifts = zip(*workers.map(lambda own: own[0]._placed(own[1]), fits), strict=True)
        all_placed = PlacedFragments._make(map(np.concatenate, zip(*placed, strict=True)))
        return _models_of(fits[0][0].study)[0].refitted(all_placed, np.hstack(shifts))

    def kept(self, fit: Fit) -> None:
        """The shares are all that is needed."""

    @classmethod
    def fitted_weights(cls, study: Study, shares: np.ndarray, kept: None) -> FittedWeights:
        model = _models_of(study)[0]
        ends = study.ends

        def weigh(found: Compatibilities) -> Weighed:
            weighed = model.weigh_alignments(found)
            log_weights = weighed.weights.log_weights
            log_weights[~_is_within_reach(found.entries, study)] = -np.inf
            for side in SIDES:
                entry, option = _choices(ends.option_bounds, ends.exon[side, found.entries["target"]])
                chances = model.end_chances(side, found.entries.take(entry), ends.shift[option])
                log_weights += np.log(np.bincount(entry, shares[option] * chances, len(log_weights)))
            return with_fates(weighed, found, model.sequences.table)

        return FittedWeights(weigh, np.zeros(len(study.molecules.gene), np.float32))

    def _pieces(self, models: list[WholeMoleculeModel]) -> Pieces:
        batch = self.batch
        layout = batch.layout
        bounds = bounds_of(np.bincount(self._member))
        is_whole = np.zeros(len(self._member), bool)
        is_whole[bounds[1:] - 1] = True
        near = []
        for side in SIDES:
            member, option = _choices(layout.option_bounds, layout.exon[side])
            option_bounds, piece = take_rows(bounds, member)
            shift = np.repeat(self.study.ends.shift[batch.option[option]], np.diff(option_bounds))
            values = np.ones(len(piece), np.float32)
            for number, model in enumerate(models):
                is_own = batch.sample[self._member[piece]] == number
                reads = np.flatnonzero(is_own & ~is_whole[piece])
                values[reads] = model.end_chances(side, self._entries.take(piece[reads]), shift[reads])
                if side == END:
                    wholes = np.flatnonzero(is_own & is_whole[piece])
                    values[wholes] = model.yields(self._entries["target"][piece[wholes]], shift[wholes])
            near.append(values)
        sizes = np.diff(layout.option_bounds)[layout.exon] * np.diff(bounds)
        return Pieces(
            bounds=bounds,
            cell=batch.locus[self._member].astype(np.uint32),
            pair_bounds=bounds_of(is_whole),
            pairs=np.ones(len(batch.target), np.float32),
            near_first=bounds_of(sizes.ravel())[:-1].reshape(len(SIDES), -1),
            near=np.concatenate(near),
        )

    def _placed(self, fit: Fit) -> tuple[PlacedFragments, np.ndarray]:
        """The reads on each pair of ends that they may have come from, and (2, those) the shifts of the ends."""
        batch = self.batch
        layout = batch.layout
        pieces = self.problem.pieces
        now = fit.expectation
        piece = np.flatnonzero(now.given[START] > _LEAST_POSTERIOR)
        weight = now.given[START, piece]
        shifts = np.zeros((0, len(piece)), np.int64)
        for side in SIDES:
            member = self._member[piece]
            exon = layout.exon[side, member]
            entry, option = _choices(layout.option_bounds, exon)
            piece, member = piece[entry], member[entry]
            first = (
                pieces.near_first[side, member]
                + (option - layout.option_bounds[exon[entry]]) * np.diff(pieces.bounds)[member]
            )
            near = pieces.near[first + piece - pieces.bounds[member]]
            weight = weight[entry] * fit.parameters.shares[option] * near / now.ending[side, piece]
            shifts = np.vstack([shifts[:, entry], self.study.ends.shift[batch.option[option]]])
            is_kept = weight > _LEAST_POSTERIOR
            piece, weight, shifts = piece[is_kept], weight[is_kept], shifts[:, is_kept]
        return PlacedFragments.of(self._entries.take(piece), weight), shifts


def _models_of(study: Study) -> list[WholeMoleculeModel]:
    return [sample.model for sample in study.samples if isinstance(sample.model, WholeMoleculeModel)]


def _choices(option_bounds: np.ndarray, exon: np.ndarray) -> _Choices:
    bounds, option = take_rows(option_bounds, exon)
    return _Choices(row_of_each(bounds), option)


def _is_within_reach(entries: np.ndarray, study: Study) -> np.ndarray:
    """Whether a junction vouches for each entry, or half of it lies between its target's outermost ends."""
    target = entries["target"]
    furthest = study.ends.furthest[:, target]
    table = study.samples[0].model.sequences.table
    inside = np.minimum(entries["end"], table["extent"][target] + furthest[END]) - np.maximum(
        entries["start"], -furthest[START]
    )
    is_open = table["has_open_ends"][target] > 0
    return (entries["flags"] & SPLICED != 0) | is_open | (2 * inside >= entries["end"] - entries["start"])
