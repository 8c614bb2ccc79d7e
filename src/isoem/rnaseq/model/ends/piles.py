"""The signal of long reads (see `signal.py`): many reach their molecule's end, so their own ends pile up there."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from isoem.formats.annotation import MINUS
from isoem.rnaseq.model.ends.batch import Batch, locus_side_of
from isoem.rnaseq.model.ends.layout import EndLayout
from isoem.rnaseq.model.ends.mixture import ANNOTATED
from isoem.rnaseq.model.ends.signal import LEAST_MOVE, Entries, Molecules, Sides
from isoem.rnaseq.model.ends.step_signal import SideEnds, StepSignal
from isoem.rnaseq.model.ends.steps import Steps
from isoem.rnaseq.model.read_ends import ReadEnds, Spans
from isoem.rnaseq.reference.ends import LEFT, RIGHT, SIDES

_SHORTEST = 100  # bases; shorter reads are mostly filtered out
_CELL_EDGES = np.array([-25, -6, 0, 10, 27, 70, 150])  # offsets from an option, between which the chances are alike
# Reads also pile up where a polymerase stalls or a primer finds a run of A. So a pile must hold about this share of the
# reads that get as far, however many those are.
_LEAST_PILE_SHARE = 0.02
_PILE_DEPTH = 50  # bases inside a step


@dataclass(frozen=True)
class Piles(StepSignal):
    read_ends: ReadEnds

    shows_both_ends = True
    has_bumps = False
    fewest_fragments = 3

    @classmethod
    def pooled(cls, signals: Sequence[Self]) -> Self:
        tables = zip(*(signal.read_ends for signal in signals), strict=True)
        return cls(ReadEnds._make(np.mean(table, axis=0) for table in tables))

    @property
    def shortest(self) -> int:
        return _SHORTEST

    @property
    def log_pair_lengths(self) -> np.ndarray:
        return np.zeros(0)  # pairs are no long reads, and show nothing

    def side_ends(self, sides: Sides) -> SideEnds:
        """No rise is a sign of other RNA, since each pile is one."""
        return SideEnds(
            ends=np.concatenate([sides.batch.places(side) for side in SIDES]),
            steep_rise=np.inf,
            are_own=np.ones(len(sides.is_5_prime), bool),
            unread=np.where(sides.is_5_prime, self.read_ends.pile_edge(True), self.read_ends.pile_edge(False)),
            blur=np.full(len(sides.is_5_prime), LEAST_MOVE),
        )

    def inflation(self, steps: Steps, ends: np.ndarray, is_5_prime: np.ndarray, dispersion: float) -> np.ndarray:
        end_of_side = np.searchsorted(locus_side_of(ends), locus_side_of(steps.position), "right")
        return 1 + _LEAST_PILE_SHARE * (end_of_side - np.searchsorted(ends, steps.position - _PILE_DEPTH))

    def cells(self, batch: Batch, side: int, options: np.ndarray) -> np.ndarray:
        return np.searchsorted(np.sort(options[:, None] - _CELL_EDGES, axis=None), batch.places(side))

    def fits(self, entries: Entries, layout: EndLayout) -> tuple[np.ndarray, np.ndarray]:
        """The chance of the read's end under each option, over that under the best; and the product of those bests."""
        target = entries.target
        table = layout.stretched.table[target]
        left = layout.bases_from_left(target, -entries.fragments["ends"][:, LEFT])
        right = layout.bases_from_left(target, entries.fragments["ends"][:, RIGHT])
        offsets = np.stack([left, table["length"] - right], axis=1)[:, :, None] - entries.cut_off

        # From here on, the first side is the 5' end.
        is_minus = (table["strand"] == MINUS)[:, None, None]
        offsets = _swap_sides(offsets, is_minus)
        cut_off = _swap_sides(entries.cut_off, is_minus)
        length = np.maximum((table["length"] - cut_off[:, 0, ANNOTATED])[:, None] - cut_off[:, 1], _SHORTEST)
        spans = Spans(offsets[:, 0], offsets[:, 1], (right - left)[:, None], length)
        chances = np.stack(self.read_ends.chances(spans, (target >= layout.n_isoforms)[:, None]), axis=1)
        chances = _swap_sides(chances, is_minus)
        best = chances.max(axis=2, keepdims=True)
        return (chances / best).astype(np.float32), best.prod(axis=(1, 2))

    def effective_lengths(self, molecules: Molecules, layout: EndLayout) -> np.ndarray:
        return np.ones(molecules.lengths.shape)


def _swap_sides(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Values by entry and side, with the two sides of some entries exchanged."""
    return np.where(where, values[:, ::-1], values)
