"""The terms of a fragmented library in one batch of loci, and what is learned of the library from their fit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from statistics import fmean
from typing import NamedTuple, Self

import numpy as np

from isoem.formats.sequences.fasta import NO_BASE
from isoem.formats.sequences.transcriptome import LONGEST_TRANSCRIPT
from isoem.rnaseq.compatibility.compatibilities import CROSSES_END, Compatibilities
from isoem.rnaseq.model.chains import END, SIDES, START, split_keys
from isoem.rnaseq.model.ends.change_points import EVEN, Noise, steps_down, stretches_of
from isoem.rnaseq.model.ends.options import Sites, site_keys
from isoem.rnaseq.model.fit.loci import Batch
from isoem.rnaseq.model.fit.priors import priors_of
from isoem.rnaseq.model.fit.problem import BOTH_ENDS, ONLY_END, Cells, Pieces, Problem, Rows
from isoem.rnaseq.model.fit.rows import PieceEdges, joined_rows, kept_rows, rows_of
from isoem.rnaseq.model.fit.solver import Fit
from isoem.rnaseq.model.fit.tallies import LEAVE_OUT, tally_of
from isoem.rnaseq.model.fit.terms import FittedWeights, Study, Terms
from isoem.rnaseq.model.library import LibraryModel
from isoem.rnaseq.model.short_reads import contexts
from isoem.rnaseq.model.short_reads.cells import grid_of
from isoem.rnaseq.model.short_reads.curves import CONTEXTS
from isoem.rnaseq.model.short_reads.learning import BatchFit, learned_model
from isoem.rnaseq.model.short_reads.locating import NO_PIECE, add_factors, located
from isoem.rnaseq.model.short_reads.model import FragmentedModel
from isoem.rnaseq.model.short_reads.pairs import PairFactors, Stretches, fill_near, fill_pairs
from isoem.rnaseq.model.short_reads.promoters import GC_OF_CODE, bumps_before
from isoem.rnaseq.model.stored import SharedFactors
from isoem.rnaseq.model.weights import Weighed, with_fates
from isoem.runtime.arrays import bounds_of, counted_from, joined_records, row_of_each, take_rows
from isoem.runtime.paging import release_pages
from isoem.runtime.workers import Workers

_SETTLED = 0.03  # nats by which a turn may still change a coefficient; the next would change it by half of that
_LEAST_FACTOR = 1e-15  # keeps the product of two within float32


class _Kept(NamedTuple):
    target: np.ndarray  # per member, as are the next two
    n_pieces: np.ndarray
    log_bias: np.ndarray
    left: np.ndarray  # per piece, as are the next two
    right: np.ndarray
    factors: np.ndarray


class ShortReadTerms(Terms):
    fits_pre_mrnas = False
    learning_loci = 200  # which have some thousands of cells for each of the curves' coefficients
    turns = (1, 6)

    def __init__(self, study: Study, batch: Batch) -> None:
        super().__init__(study, batch)
        self._models = _models_of(study)
        self.grid = grid = grid_of(study, batch.loci)
        self._n_targets = len(study.molecules.gene)
        by_target = np.argsort(grid.targets)
        own_target = by_target[np.searchsorted(grid.targets, batch.target, sorter=by_target)]
        self._bounds, piece = take_rows(grid.piece_bounds, own_target)
        self._cell = grid.cell[piece].astype(np.uint32)
        left = grid.place[piece].astype(np.int32)
        right = (left + grid.size[self._cell]).astype(np.int32)
        gc, self.windows, self._base_bounds = self._sequence()
        lengths = study.molecules.chains.lengths[batch.target]
        self._stretches = Stretches(left, right, lengths, study.ends.shift[batch.option], gc)
        self._shared = study.shared.means(grid.track_keys, grid.size) if study.shared else 1.0

        loci = batch.layout.loci
        parts = [self._rows(number) for number in range(len(study.samples))]
        loci["row"], self._unscaled_rows = joined_rows(parts, len(batch.loci))
        loci["cell"] = bounds_of(np.bincount(grid.locus))
        self.use(study)

    def use(self, study: Study) -> None:
        self.study = study
        self._models = models = _models_of(study)
        layout = self.batch.layout
        pairs, self._bias = self._pairs(models, self._shared)
        pieces = self._empty_pieces._replace(pairs=pairs, near=self._near(models))
        rows = self._scaled_rows()
        least_length = min(model.fragment_lengths.bounded(np.zeros(1))[0] for model in models)
        priors = priors_of(study.molecules.switches.prior, fmean(model.moved_share for model in models), least_length)
        # Samples share what the model gets wrong, so many of them may bend the factors no further than one does. One
        # more is counted, since the most likely factors follow noise further than the average ones would.
        roughness = Noise._make(variance / (len(models) + 1) for variance in roughness_in(study))
        self.problem = Problem(layout, pieces, rows, self._cells(roughness), priors)

    @classmethod
    def candidates(cls, study: Study, chosen: np.ndarray) -> Sites:
        tally = tally_of(study, chosen, [_length_to_far_end(model) for model in _models_of(study)])
        targets = study.loci.targets_of(chosen)[0]
        stretches = stretches_of(study.molecules.chains, study.molecules.reach, targets)
        return steps_down(tally, *stretches, roughness_in(study), partial(bumps_before, study.molecules, targets))

    @classmethod
    def learned(cls, fits: Sequence[tuple[Self, Fit]], turn: int, workers: Workers) -> FragmentedModel:
        study = fits[0][0].study
        model = fits[0][0]._models[0]
        switches = study.molecules.switches
        batches = [
            BatchFit(terms.problem, terms.grid.size, terms._is_telling, terms.pieces_under, fit) for terms, fit in fits
        ]
        has_bases = study.molecules.base_source is not None
        model = learned_model(model, batches, turn, switches, has_bases, workers)
        if turn < 0 and has_bases and switches.contexts and not study.shared:
            windows, counts, sizes = zip(*workers.map(lambda own: own[0]._bases_and_ends(), fits), strict=True)
            cell = row_of_each(bounds_of(np.concatenate(sizes)))
            learned = contexts.learned_contexts(np.hstack(windows), cell, np.hstack(counts), workers)
            model = replace(model, contexts=learned)
        return model

    def kept(self, fit: Fit) -> _Kept:
        now = fit.expectation
        stretches = self._stretches
        member = row_of_each(self._bounds)
        rates = fit.parameters.rates[member]
        # The factors of the sequence at a read's own end are the same wherever it fits, and are left out.
        singles = now.factor * now.reach / (rates * self._exposure)
        factors = np.array([now.factor[START] / rates, now.factor[END], *singles], np.float32).clip(_LEAST_FACTOR)
        log_bias = np.log(self._bias[self.batch.locus])
        return _Kept(self.batch.target, np.diff(self._bounds), log_bias, stretches.left, stretches.right, factors.T)

    @classmethod
    def fitted_weights(cls, study: Study, shares: np.ndarray, kept: _Kept) -> FittedWeights:
        model = study.samples[0].model
        edges = _edges_of(kept.target, bounds_of(kept.n_pieces), kept.left, kept.right, len(study.molecules.gene))
        of_locus = np.zeros(len(study.loci.bounds) - 1, np.float32)
        of_locus[study.loci.of_target[kept.target]] = kept.log_bias

        def weigh(found: Compatibilities) -> Weighed:
            weighed = model.weigh_alignments(found)
            log_weights = weighed.weights.log_weights
            add_factors(located(found, log_weights, edges), kept.factors, log_weights)
            return with_fates(weighed, found, model.sequences.table)

        return FittedWeights(weigh, of_locus[study.loci.of_target], edges)

    @cached_property
    def without_shared_factors(self) -> Problem:
        if not self.study.shared:
            return self.problem
        return self.problem._replace(pieces=self.problem.pieces._replace(pairs=self._pairs(self._models, 1.0)[0]))

    @property
    def doubtful_cells(self) -> Cells:
        return self._cells(self._whole_roughness)

    def level_variances(self, lengths: np.ndarray) -> np.ndarray:
        return self._whole_roughness.of_level(lengths)

    @property
    def _whole_roughness(self) -> Noise:
        own = roughness_in(self.study)
        shared = self.study.shared.roughness if self.study.shared else EVEN
        return Noise(own.per_base + shared.per_base, own.smooth + shared.smooth)

    def local_factors(self, fit: Fit) -> SharedFactors:
        return SharedFactors(self.grid.track_keys, self.grid.size, fit.parameters.log_factors, roughness_in(self.study))

    def pieces_under(self, model: FragmentedModel, changes_pairs: bool, members: np.ndarray) -> Pieces:
        """The tables of some members of one sample, under a model that differs in its pairs or else in its ends."""
        pieces = self.problem.pieces
        if changes_pairs:
            pieces = pieces._replace(pairs=np.empty_like(pieces.pairs))
            factors = self._pair_factors(0, model, self._shared)
            fill_pairs(members, self._stretches, factors, pieces, np.empty((2, len(self.batch.target))))
        else:
            pieces = pieces._replace(near=np.empty_like(pieces.near))
            fill_near(members, self._stretches, model.curves.sums, model.curves.relative, self.batch.layout, pieces)
        return pieces

    @cached_property
    def _is_telling(self) -> np.ndarray:
        """See `learning.BatchFit`. A mate in a poly(A) tail has no place, and near an open end more RNA adds reads."""
        model = self._models[0]
        table = model.sequences.table.take(self.batch.target[row_of_each(self._bounds)])
        left, right = self._stretches[:2]
        tail = self.study.molecules.switches.tail
        is_telling = np.ones((len(SIDES), len(self.grid.size)), bool)
        is_telling[END, self._cell[(tail > 0) & (right > table["extent"] - tail)]] = False
        if model.places_across_ends is not None and model.fragment_lengths.source != "learned":
            is_near_end = np.minimum(left, table["length"] - right) < model.longest_fragment
            is_telling[:, self._cell[is_near_end & (table["has_open_ends"] > 0)]] = False
        return is_telling

    @classmethod
    def has_settled(cls, before: LibraryModel, after: LibraryModel) -> bool:
        assert isinstance(before, FragmentedModel)
        assert isinstance(after, FragmentedModel)
        return bool(np.abs(after.coefficients - before.coefficients).max() < _SETTLED)

    def _cells(self, roughness: Noise) -> Cells:
        return Cells(np.log1p(roughness.per_base / self.grid.size), self.grid.link, roughness.smooth)

    def _sequence(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cell's share of G and C, the contexts of the cells' bases, and where each cell's bases begin."""
        grid = self.grid
        source = self.study.molecules.base_source
        if not source:
            return np.full(len(grid.size), 0.5), np.zeros(0, np.int32), np.zeros(len(grid.size) + 1, np.int64)
        # A file of transcripts has only the annotated bases, so those pieces are written last.
        target = np.repeat(grid.targets, np.diff(grid.piece_bounds))
        length = self.study.molecules.chains.lengths[target]
        order = np.argsort((grid.place >= 0) & (grid.place < length), kind="stable")
        piece = np.empty(len(grid.size), np.int64)
        piece[grid.cell[order]] = order
        size = grid.size * (length[piece] <= LONGEST_TRANSCRIPT)
        position = split_keys(grid.keys)[1]
        coordinate = np.where(grid.track % 2, -position - grid.size, position)
        codes = source.codes(target[piece], grid.place[piece], coordinate, size)
        bounds = bounds_of(size)
        halves = np.add.reduceat(GC_OF_CODE[np.append(codes, np.uint8(NO_BASE))], bounds[:-1], dtype=np.int64)
        halves[-1] -= 1
        gc = np.where(size > 0, halves / 2 / grid.size, 0.5)
        return gc, contexts.windows_of(codes, bounds[:-1][grid.link == 0]), bounds

    @cached_property
    def _log_contexts(self) -> list[np.ndarray]:
        """Per sample, as from `contexts.by_scale`."""
        grid = self.grid
        return [
            contexts.by_scale(
                contexts.mean_factors(model.context_tables, self.windows, self._base_bounds), grid.size, grid.link
            )
            if model.contexts.any()
            else np.zeros((2, len(SIDES), len(grid.size)))
            for model in self._models
        ]

    def _context_factors(self, sample: int, model: FragmentedModel) -> np.ndarray:
        """(2, cells), by side."""
        powers = contexts.USUAL_POWERS + model.coefficients[CONTEXTS]
        return np.exp(np.einsum("k,ksc->sc", powers, self._log_contexts[sample]))

    @cached_property
    def _empty_pieces(self) -> Pieces:
        left, right = self._stretches[:2]
        longest = max(model.longest_fragment for model in self._models)
        member = row_of_each(self._bounds).astype(np.int64) << 33
        n_pairs = np.searchsorted(member + left, member + right + longest) - np.arange(len(left))
        layout = self.batch.layout
        near_bounds = bounds_of((np.diff(layout.option_bounds)[layout.exon] * np.diff(self._bounds)).ravel())
        pair_bounds = bounds_of(n_pairs)
        pairs, near = (np.empty(size, np.float32) for size in (pair_bounds[-1], near_bounds[-1]))
        return Pieces(self._bounds, self._cell, pair_bounds, pairs, near_bounds[:-1].reshape(len(SIDES), -1), near)

    def _pair_factors(self, sample: int, model: FragmentedModel, shared: np.ndarray | float) -> PairFactors:
        return PairFactors(
            model.fragment_lengths.places, self._context_factors(sample, model) * shared, model.curves.gc
        )

    def _pairs(self, models: list[FragmentedModel], shared: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The table `pairs`, and each locus's mean factor of the sequence."""
        batch = self.batch
        pieces = self._empty_pieces._replace(pairs=np.empty_like(self._empty_pieces.pairs))
        sums = np.empty((2, len(batch.target)))
        weight = np.empty(len(batch.target))
        for number, model in enumerate(models):
            members = np.flatnonzero(batch.sample == number)
            fill_pairs(members, self._stretches, self._pair_factors(number, model, shared), pieces, sums)
            weight[members] = self.study.samples[number].counts[batch.target[members]] + 1
        plain, with_sequence = sums + _LEAST_FACTOR
        return pieces.pairs, np.bincount(batch.locus, weight * with_sequence / plain) / np.bincount(batch.locus, weight)

    def _near(self, models: list[FragmentedModel]) -> np.ndarray:
        pieces = self._empty_pieces._replace(near=np.empty_like(self._empty_pieces.near))
        for number, model in enumerate(models):
            members = np.flatnonzero(self.batch.sample == number)
            fill_near(members, self._stretches, model.curves.sums, model.curves.relative, self.batch.layout, pieces)
        return pieces.near

    def _scaled_rows(self) -> Rows:
        """The rows in the units of the pieces' factors, which leave out the sequence at a fragment's own ends."""
        of_cell = np.array(
            [self._context_factors(*own) * self._shared * self.grid.size for own in enumerate(self._models)]
        )
        self._exposure = of_cell[np.repeat(self.batch.sample, np.diff(self._bounds)), :, self._cell].T  # (2, pieces)
        rows = self._unscaled_rows
        entries = joined_records([rows.entries])
        single = np.flatnonzero(entries["kind"] != BOTH_ENDS)
        side = entries["kind"][single]
        piece = np.where(side == ONLY_END, entries["end"][single], entries["start"][single])
        entries["weight"][single] /= self._exposure[side, piece]
        bias = np.repeat(self._bias, np.diff(self.batch.layout.loci["row"]))
        return rows._replace(entries=entries, fixed_mass=rows.fixed_mass / bias)

    def _rows(self, number: int) -> tuple[np.ndarray, Rows]:
        batch = self.batch
        sample = self.study.samples[number]
        members = np.flatnonzero(batch.sample == number)
        edges = _edges_of(batch.target, self._bounds, *self._stretches[:2], self._n_targets, members)
        own = rows_of(sample, number, self.study.loci, batch.loci, edges)
        release_pages()
        log_weights = own.weights.log_weights
        entries = located(own.found, log_weights, edges)
        is_kept = (entries["kind"] != NO_PIECE) & (own.found.entries["flags"] & CROSSES_END == 0)
        entries = entries.take(np.flatnonzero(is_kept))
        entries["weight"] = np.exp(log_weights[is_kept])
        fixed_mass = np.zeros(len(own.counts))
        if sample.background:
            fixed_mass = sample.background.masses(own.found, own.weights)
        return kept_rows(own, is_kept, entries, fixed_mass)

    def _bases_and_ends(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By side, each base's context and the fragments that were read to end in it; and each cell's bases."""
        grid = self.grid
        tally = tally_of(self.study, self.batch.loci, [LEAVE_OUT])
        cell = row_of_each(self._base_bounds)
        position = counted_from(split_keys(grid.keys)[1], self._base_bounds)
        counts = np.empty((len(SIDES), len(cell)))
        for side, outward in ((START, -position), (END, position + 1)):
            keys = site_keys(grid.track[cell], side, outward)
            at = np.searchsorted(tally.keys, keys)
            counts[side] = np.append(tally.counts, 0)[at] * (np.append(tally.keys, 0)[at] == keys)
        return contexts.both_sides(self.windows), counts, np.diff(self._base_bounds)


def roughness_in(study: Study) -> Noise:
    """That of the study's usual sample."""
    return Noise._make(np.median([model.roughness for model in _models_of(study)], axis=0).tolist())


def _length_to_far_end(model: FragmentedModel) -> int:
    """Stranded single reads all show one side of their fragments, so the other side's ends must be guessed."""
    shows_both_sides = model.strandedness == "unstranded" or model.fragment_lengths.source == "learned"
    return LEAVE_OUT if shows_both_sides else round(model.fragment_lengths.mean)


def _models_of(study: Study) -> list[FragmentedModel]:
    return [sample.model for sample in study.samples if isinstance(sample.model, FragmentedModel)]


def _edges_of(
    target: np.ndarray,
    bounds: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    n_targets: int,
    members: np.ndarray | slice = slice(None),
) -> PieceEdges:
    """The pieces of some of the members, by target. `target` and `bounds` are per member."""
    first, end = np.zeros((2, n_targets), np.int64)
    first[target[members]] = bounds[:-1][members]
    end[target[members]] = bounds[1:][members]
    return PieceEdges(first, end, left, right)
