"""The signal of long reads (see `signal.py`): many reach their molecule's end, so their own ends pile up there."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from isoem.formats.annotation import MINUS
from isoem.rnaseq.model.ends.layout import EndLayout
from isoem.rnaseq.model.ends.mixture import ANNOTATED
from isoem.rnaseq.model.ends.signal import LEAST_MOVE, Entries, Molecules
from isoem.rnaseq.model.ends.step_signal import SideEnds, StepSignal
from isoem.rnaseq.model.ends.steps import Steps
from isoem.rnaseq.model.read_ends import ReadEnds, Spans
from isoem.rnaseq.reference.ends import LEFT, RIGHT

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

    def side_ends(self, fragments: np.ndarray, side: int, is_5_prime: bool) -> SideEnds:
        """No rise is a sign of other RNA, since each pile is one."""
        return SideEnds(fragments["ends"][:, side], True, self.read_ends.pile_edge(is_5_prime), LEAST_MOVE, np.inf)

    def inflation(self, steps: Steps, ends: np.ndarray, is_5_prime: bool, dispersion: float) -> np.ndarray:
        return 1 + _LEAST_PILE_SHARE * (len(ends) - np.searchsorted(ends, steps.position - _PILE_DEPTH))

    def cells(self, fragments: np.ndarray, side: int, options: np.ndarray) -> np.ndarray:
        return np.searchsorted(np.sort(options[:, None] - _CELL_EDGES, axis=None), fragments["ends"][:, side])

    def fits(self, entries: Entries, layout: EndLayout) -> tuple[np.ndarray, np.ndarray]:
        """The chance of the read's end under each option, over that under the best; and the product of those bests."""
        target = entries.target
        table = layout.stretched.table[target]
        left = layout.bases_from_left(target, -entries.fragments["ends"][:, LEFT])
        right = layout.bases_from_left(target, entries.fragments["ends"][:, RIGHT])
        offsets = np.stack([left, table["length"] - right], axis=1)[:, :, None] - entries.cut_off

        # A locus has one strand. From here on, the first side is the 5' end.
        sides = slice(None, None, -1 if table["strand"][0] == MINUS else 1)
        offsets = offsets[:, sides]
        cut_off = entries.cut_off[:, sides]
        length = np.maximum((table["length"] - cut_off[:, 0, ANNOTATED])[:, None] - cut_off[:, 1], _SHORTEST)
        spans = Spans(offsets[:, 0], offsets[:, 1], (right - left)[:, None], length)
        chances = np.stack(self.read_ends.chances(spans, (target >= layout.n_isoforms)[:, None]), axis=1)[:, sides]
        best = chances.max(axis=2, keepdims=True)
        return (chances / best).astype(np.float32), best.prod(axis=(1, 2))

    def effective_lengths(self, molecules: Molecules, layout: EndLayout) -> np.ndarray:
        return np.ones(molecules.lengths.shape)
