"""The signal of short fragments (see `signal.py`): they lie all along a molecule, and coverage falls where it ends."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from isoem.arrays import joint_keys
from isoem.rnaseq.model.ends.batch import Batch
from isoem.rnaseq.model.ends.layout import EndLayout
from isoem.rnaseq.model.ends.signal import LEAST_MOVE, Entries, Molecules, Sides
from isoem.rnaseq.model.ends.step_signal import SideEnds, StepSignal
from isoem.rnaseq.model.ends.steps import WINDOW, Steps
from isoem.rnaseq.model.fragment_lengths import FragmentLengths
from isoem.rnaseq.reference.ends import LEFT, OUTWARD, RIGHT, SIDES

_SHORTEST = 1.5  # mean fragment lengths; a shorter variant would be a way to fit one bump, at a huge TPM
_LEAST_KNOWN_SHARE = 0.3  # of the fragments, which must have their own end read on a side for those alone to be used
_READ_CELL = 32  # bases; single reads that start this near each other share a row
_STEEP_RISE = 3.0  # times; more than bumps usually give
_STEEP_RISE_ON_ONE_STRAND = 30.0  # where an unknown gene is far less likely to lie, it takes a plain gap
_WORST_BUMPS = 1.5  # times the dispersion; that is of a median bump, and the ones that pass for ends are far larger
# Decay and GC-rich promoters thin out 5' ends without ending them. So at a 5' end, the reads that go on past a step
# raise its charge this many times as much as those inside it.
_PAST_5_PRIME_STEP = 50


@dataclass(frozen=True)
class Slopes(StepSignal):
    lengths: FragmentLengths
    read_length: int
    is_unstranded: bool

    shows_both_ends = False
    has_bumps = True
    fewest_fragments = 8

    @classmethod
    def pooled(cls, signals: Sequence[Self]) -> Self:
        probability = np.zeros(max(len(signal.lengths.probability) for signal in signals))
        for signal in signals:
            own = signal.lengths.probability
            probability[: len(own)] += own / len(signals)
        return cls(
            lengths=signals[0].lengths._replace(probability=probability),
            read_length=round(float(np.mean([signal.read_length for signal in signals]))),
            is_unstranded=any(signal.is_unstranded for signal in signals),
        )

    @cached_property
    def shortest(self) -> int:
        return round(_SHORTEST * self.lengths.mean)

    @property
    def log_pair_lengths(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.lengths.probability)

    def side_ends(self, sides: Sides) -> SideEnds:
        """A single read's far end lies short of its fragment's, and so shows an end early and blurred."""
        batch = sides.batch
        are_own = np.empty((batch.n_loci, len(SIDES)), bool)
        ends = []
        for side in SIDES:
            is_known = batch.fragments["known"] >> side & 1 > 0
            n_known = np.add.reduceat(is_known, batch.bounds[:-1], dtype=np.int64)
            are_own[:, side] = n_known >= _LEAST_KNOWN_SHARE * np.diff(batch.bounds)
            ends.append(batch.places(side)[is_known | ~are_own[:, side][batch.locus]])
        unread = max(round(self.lengths.mean) - self.read_length, 0)
        blur = round(self.lengths.std_dev * (2 if self.lengths.source == "default" else 1))
        return SideEnds(
            ends=np.concatenate(ends),
            steep_rise=_STEEP_RISE if self.is_unstranded else _STEEP_RISE_ON_ONE_STRAND,
            are_own=are_own.ravel(),
            unread=unread * ~are_own.ravel(),
            blur=LEAST_MOVE + blur * ~are_own.ravel(),
        )

    def inflation(self, steps: Steps, ends: np.ndarray, is_5_prime: np.ndarray, dispersion: float) -> np.ndarray:
        """As in a quasi-likelihood."""
        density = steps.inside + _PAST_5_PRIME_STEP * is_5_prime * steps.outside
        return 1 + _WORST_BUMPS * dispersion * density * WINDOW

    def cells(self, batch: Batch, side: int, options: np.ndarray) -> np.ndarray:
        places = batch.places(side)
        cell = np.searchsorted(options, places)
        is_single = batch.fragments["known"] != (1 << LEFT | 1 << RIGHT)
        if side == LEFT or not is_single.any():
            return cell
        first_place = np.minimum.reduceat(places, batch.bounds[:-1])
        return joint_keys(cell, (places - first_place[batch.locus]) // _READ_CELL * is_single)

    def fits(self, entries: Entries, layout: EndLayout) -> tuple[np.ndarray, float]:
        """The chance that the fragment lies inside each option."""
        fragments = entries.fragments
        fits = (fragments["ends"][:, :, None] <= entries.position).astype(np.float32)
        cumulative = np.cumsum(self.lengths.probability)
        for side in SIDES:
            unknown = np.flatnonzero(fragments["known"] >> side & 1 == 0)
            if not len(unknown):  # pairs then need no kernel compiled
                continue
            target = entries.target[unknown]
            from_left = layout.bases_from_left(target, OUTWARD[1 - side] * fragments["ends"][unknown, 1 - side])
            to_flank_end = from_left if side == LEFT else layout.stretched.table["length"][target] - from_left
            room = to_flank_end[:, None] - entries.cut_off[unknown, side]
            fits[unknown, side] *= cumulative[np.clip(room, 0, len(cumulative) - 1)]
        return fits, 1.0

    def effective_lengths(self, molecules: Molecules, layout: EndLayout) -> np.ndarray:
        lengths = molecules.lengths
        longest_listed = len(self._listed_lengths) - 1
        return self._listed_lengths[np.minimum(lengths, longest_listed)] + np.maximum(lengths - longest_listed, 0)

    @cached_property
    def _listed_lengths(self) -> np.ndarray:
        """The effective lengths of molecules up to the longest fragment."""
        return self.lengths.effective_lengths(np.arange(len(self.lengths.probability)))
