"""The targets as chains of exons from 5' to 3', so that one code serves both strands.

A *position* counts along the genome in the direction of transcription: it is the coordinate on the plus strand, and its
negative on the minus strand. A *place* counts a target's own bases from its annotated 5' end. A *track* is one strand
of one chromosome. A *side* is START for the 5' end, of a molecule or a fragment, and END for the 3' end.
"""

from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import MINUS
from isoem.rnaseq.reference.targets import Targets
from isoem.runtime.arrays import row_of_each
from isoem.runtime.jit import inline

START = 0
END = 1
SIDES = (START, END)
OUTWARD = (-1, 1)  # by side: the direction away from the molecule
_POSITION_BITS = 34  # of a key: room for a coordinate of either sign, with a tail or a flank
_ORIGIN = 1 << _POSITION_BITS - 1


class Chains(NamedTuple):
    """A poly(A) tail counts as part of the last exon."""

    bounds: np.ndarray  # per target, in the exons
    start: np.ndarray  # per exon, as are the next two; a position, as is the end
    end: np.ndarray
    place: np.ndarray  # of its first base
    track: np.ndarray  # per target, as is the next
    lengths: np.ndarray

    def terminal_exons(self, side: int) -> np.ndarray:
        return self.bounds[1:] - 1 if side == END else self.bounds[:-1]

    def outward_edges(self, side: int) -> tuple[np.ndarray, np.ndarray]:
        """Each exon's inner and outer edge on this side: positions, with the sign that makes outward larger."""
        return (self.start, self.end) if side == END else (-self.end, -self.start)


def chains_of(targets: Targets) -> Chains:
    table = targets.table
    bounds = np.append(table["first_exon"], len(targets.exons)).astype(np.int64)
    target = row_of_each(bounds)
    is_minus = (table["strand"] == MINUS)[target]
    number = np.arange(len(target))
    exons = targets.exons.take(np.where(is_minus, bounds[target] + bounds[target + 1] - 1 - number, number))
    start = np.where(is_minus, -exons["end"], exons["start"]).astype(np.int64)
    end = start + exons["end"] - exons["start"]
    place = np.where(is_minus, table["length"][target] - exons["offset"] - (end - start), exons["offset"])
    end[bounds[1:] - 1] += table["extent"] - table["length"]
    track = 2 * table["chromosome"].astype(np.int64) + (table["strand"] == MINUS)
    last = bounds[1:] - 1
    return Chains(bounds, start, end, place, track, place[last] + end[last] - start[last])


def keys_of(line: np.ndarray, position: np.ndarray) -> np.ndarray:
    """One int64 for each position on some numbered line, such as a track. They sort by line and then by position."""
    return (np.asarray(line, np.int64) << _POSITION_BITS) + _ORIGIN + position


def split_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The line and the position of each key."""
    return keys >> _POSITION_BITS, (keys & 2 * _ORIGIN - 1) - _ORIGIN


@inline
def position_at(chains: Chains, target: int, place: int) -> int:
    """The position of a target's base. Before its first exon and past its last, that exon is taken to go on."""
    exon = chains.bounds[target + 1] - 1
    while exon > chains.bounds[target] and chains.place[exon] > place:
        exon -= 1
    return chains.start[exon] + place - chains.place[exon]
