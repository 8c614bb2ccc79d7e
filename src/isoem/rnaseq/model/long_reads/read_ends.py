"""Where a long read begins and ends on its molecule. The chances sum to 1 over each isoform.

- Its 3' end is at the tail, give or take a learned offset. Or else it is anywhere, as after priming on a run of A.
- From there it runs towards the 5' end, and may stop at each base, at a rate that depends on how far it has come.
- If it gets to the 5' end, it ends there, give or take another learned offset.

So a read that is cut short is about as likely on any isoform that holds it, and one that ends where an isoform does
speaks for that isoform. An offset counts inward: it is negative for a read that runs past the end.
"""

from typing import NamedTuple

import numpy as np

from isoem.rnaseq.compatibility.long_reads import LONGEST_OVERHANG

_OUTSIDE_EDGES = (-LONGEST_OVERHANG, -1000, -300, -100, -50, -25, -12, -6, -3)  # bases; finest where the reads pile up
_INSIDE_EDGES = (0, 3, 6, 10, 15, 20, 27, 35, 50, 70, 100, 150)
_OFFSET_EDGES = np.array(_OUTSIDE_EDGES + _INSIDE_EDGES)
_OFFSET_WIDTHS = np.diff(_OFFSET_EDGES)
_OFFSETS = np.arange(_OFFSET_EDGES[0], _OFFSET_EDGES[-1])
_LENGTH_EDGES = np.r_[0, np.geomspace(100, 25_600, 17).round().astype(int)]  # bases; the last rate holds from there on
_LENGTH_WIDTHS = np.diff(_LENGTH_EDGES)

# What is assumed before any read is seen, and under --bias none.
_GUESSED_AT_TAIL = 0.8
_GUESSED_OFFSET = 15  # bases; the scale of a heavy-tailed distribution
_GUESSED_OVERHANG_SHARE = 0.15
_GUESSED_STOP_RATE = 1 / 1500  # a base
_GUESS_WEIGHT = 20  # reads' worth of trust in the offsets
_RATE_GUESS_WEIGHT = 2  # stops' worth of trust in each rate
_TAILED = 0.1  # of the reads of unspliced RNA; most are of nascent molecules, and begin anywhere
_ROUNDS = 15  # of EM, to part reads at an end from those that stop near it by chance


class Spans(NamedTuple):
    """Reads on targets. The arrays have one shape."""

    from_5_prime: np.ndarray  # the offset of the read's 5' end
    from_3_prime: np.ndarray
    size: np.ndarray  # the bases of the target that the read covers
    length: np.ndarray  # the target's


class ReadEnds(NamedTuple):
    """The model. The first two are densities by offset, from -LONGEST_OVERHANG on, and the others by read length."""

    at_tail: np.ndarray  # sums to the share of reads that begin at the tail
    at_5_prime: np.ndarray  # sums to 1
    gets_so_far: np.ndarray  # the chance that a read is at least so long, if its molecule is
    stops_there: np.ndarray  # the chance that it is just so long

    def chances_of_3_prime(self, offset: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chance of a 3' end at this offset: from the tail, and from anywhere."""
        return _by_offset(self.at_tail, offset), (offset >= 0) * (1 - self.at_tail.sum()) / length

    def chances_of_5_prime(self, offset: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chance of a 5' end at this offset, given the 3' end: by reaching the molecule's, and by stopping."""
        size = np.clip(size, 0, len(self.gets_so_far) - 1)
        return self.gets_so_far[size] * _by_offset(self.at_5_prime, offset), (offset >= 0) * self.stops_there[size]

    def chances(self, spans: Spans, is_pre_mrna: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chances of each read's 5' end and of its 3' end. Only some unspliced RNA has a tail."""
        of_5_prime = np.add(*self.chances_of_5_prime(spans.from_5_prime, spans.size))
        of_3_prime = np.add(*self.chances_of_3_prime(spans.from_3_prime, spans.length))
        return of_5_prime, np.where(is_pre_mrna, _TAILED * of_3_prime + (1 - _TAILED) / spans.length, of_3_prime)

    def chances_at_ends(self, spans: Spans) -> tuple[np.ndarray, np.ndarray]:
        """For each read, the probability that it reaches its molecule's 5' end, and that it begins at the tail."""
        reaches, stops = self.chances_of_5_prime(spans.from_5_prime, spans.size)
        at_tail, anywhere = self.chances_of_3_prime(spans.from_3_prime, spans.length)
        return reaches / (reaches + stops), at_tail / (at_tail + anywhere)


def guessed_read_ends() -> ReadEnds:
    shares = _guessed_offset_shares()
    return _read_ends(_GUESSED_AT_TAIL * shares, shares, np.full(len(_LENGTH_WIDTHS), _GUESSED_STOP_RATE))


def fitted_read_ends(model: ReadEnds, spans: Spans, weight: np.ndarray) -> ReadEnds:
    """The model that fits these reads on isoforms, each of some weight, by EM from the given one."""
    guessed = _GUESS_WEIGHT * _guessed_offset_shares()
    bin_5_prime = _bin_of(spans.from_5_prime, _OFFSET_EDGES)
    bin_3_prime = _bin_of(spans.from_3_prime, _OFFSET_EDGES)
    length_bin = _bin_of(spans.size, _LENGTH_EDGES)
    n_lengths = len(_LENGTH_WIDTHS)
    ending = np.bincount(length_bin, weight, n_lengths)
    bases_at_risk = (weight.sum() - np.cumsum(ending)) * _LENGTH_WIDTHS
    bases_at_risk += np.bincount(length_bin, weight * (spans.size - _LENGTH_EDGES[length_bin]), n_lengths)

    for _ in range(_ROUNDS):
        is_whole, is_at_tail = model.chances_at_ends(spans)
        at_5_prime = np.bincount(bin_5_prime, weight * is_whole, len(guessed)) + guessed
        at_tail = np.bincount(bin_3_prime, weight * is_at_tail, len(guessed)) + _GUESSED_AT_TAIL * guessed
        stops = np.bincount(length_bin, weight * (1 - is_whole), n_lengths)
        usual_rate = (stops.sum() + _RATE_GUESS_WEIGHT) / (
            bases_at_risk.sum() + _RATE_GUESS_WEIGHT / _GUESSED_STOP_RATE
        )
        rates = (stops + _RATE_GUESS_WEIGHT) / (bases_at_risk + _RATE_GUESS_WEIGHT / usual_rate)
        model = _read_ends(at_tail / (weight.sum() + _GUESS_WEIGHT), at_5_prime / at_5_prime.sum(), rates)
    return model


def _read_ends(at_tail: np.ndarray, at_5_prime: np.ndarray, stop_rates: np.ndarray) -> ReadEnds:
    """The model from its shares and rates by bin."""
    rate = np.repeat(stop_rates, _LENGTH_WIDTHS)
    gets_so_far = np.exp(rate - np.cumsum(rate))
    return ReadEnds(
        at_tail=np.repeat(at_tail / _OFFSET_WIDTHS, _OFFSET_WIDTHS),
        at_5_prime=np.repeat(at_5_prime / _OFFSET_WIDTHS, _OFFSET_WIDTHS),
        gets_so_far=gets_so_far,
        stops_there=gets_so_far * -np.expm1(-rate),
    )


def _guessed_offset_shares() -> np.ndarray:
    beyond = 1 / (1 + np.abs(_OFFSET_EDGES) / _GUESSED_OFFSET)
    side = np.where(_OFFSET_EDGES[:-1] < 0, _GUESSED_OVERHANG_SHARE, 1 - _GUESSED_OVERHANG_SHARE)
    shares = side * np.abs(np.diff(beyond))
    return shares / shares.sum()


def _bin_of(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.clip(np.searchsorted(edges, values, "right") - 1, 0, len(edges) - 2)


def _by_offset(density: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The density at each offset. It is 0 far inside, and keeps its last value far outside."""
    return density[np.clip(offset - _OFFSETS[0], 0, len(density) - 1)] * (offset <= _OFFSETS[-1])
