"""The events among one gene's isoforms on one strand of one chromosome."""

from bisect import bisect
from collections import defaultdict
from collections.abc import Iterator
from functools import reduce
from itertools import combinations
from operator import and_

from isoem.formats.annotation.transcripts import MINUS
from isoem.splicing.events import (
    COMPLEX,
    END_KINDS,
    EXCLUSIVE,
    RETAINED,
    SITE_KINDS,
    SKIPPED,
    Edges,
    Event,
    Intron,
    Introns,
    by_end,
    introns_of,
)


class GeneSplicing:
    """A set of isoforms is an int, with the bit of each one's number."""

    def __init__(self, isoforms: list[Edges], chromosome: str, strand: int) -> None:
        self._place = (chromosome, strand)
        self._strand = strand
        self.chains = [introns_of(own) for own in isoforms]
        self.having: dict[Intron, int] = defaultdict(int)
        self._exons: dict[Intron, int] = defaultdict(int)
        self._outermost: list[dict[Intron, int]] = [defaultdict(int), defaultdict(int)]  # on the left, and the right
        self.reach: dict[Intron, tuple[int, int]] = {}  # the furthest edges of the exons on its two sides
        for number, (edges, chain) in enumerate(zip(isoforms, self.chains, strict=True)):
            bit = 1 << number
            for at, intron in enumerate(chain):
                self.having[intron] |= bit
                left, right = self.reach.get(intron, intron)
                self.reach[intron] = (min(left, edges[2 * at]), max(right, edges[2 * at + 3]))
            for exon in zip(edges[::2], edges[1::2], strict=True):
                self._exons[exon] |= bit
            if chain:
                self._outermost[0][chain[0]] |= bit
                self._outermost[1][chain[-1]] |= bit
        self.at_site: tuple[dict[int, list[Intron]], dict[int, list[Intron]]] = (defaultdict(list), defaultdict(list))
        for intron in sorted(self.having):
            for side in range(2):
                self.at_site[side][intron[side]].append(intron)

    def event(self, kind: str, introns_in: Introns, introns_out: Introns) -> Event:
        return Event(kind, *self._place, introns_in, introns_out)

    def members(self, introns: Introns) -> int:
        """The isoforms with all of these introns."""
        return reduce(and_, (self.having.get(intron, 0) for intron in introns))

    def events(self) -> Iterator[tuple[Event, int, int]]:
        """Each event, with the isoforms that are in and those that are out."""
        told: set[tuple[Intron, Intron]] = set()  # the rivals that begin or end the two sides of a larger event
        for kind, inside, outside in (*self._skips(), *self._exclusive_exons()):
            told.update((min(pair), max(pair)) for pair in ((inside[0], outside[0]), (inside[-1], outside[-1])))
            if kind:
                yield self.event(kind, inside, outside), self.members(inside), self.members(outside)
        for shared in range(2):
            for rivals in self.at_site[shared].values():
                for pair in combinations(rivals, 2):
                    if pair not in told:
                        event = self._of_rivals(pair, is_left=shared == 1)
                        yield event, self.members(event.introns_in), self.members(event.introns_out)
        for intron, holders in self._retained().items():
            yield self.event(RETAINED, (), (intron,)), holders, self.having[intron]

    def _skips(self) -> list[tuple[str, Introns, Introns]]:
        skips = set()
        for chain in set(self.chains):
            place_of_end = {end: at for at, (_, end) in enumerate(chain)}
            for first, (start, _) in enumerate(chain):
                for rival in self.at_site[0][start]:
                    if place_of_end.get(rival[1], first) > first:
                        skips.add((chain[first : place_of_end[rival[1]] + 1], (rival,)))
        return [(SKIPPED, *sides) for sides in sorted(skips)]

    def _exclusive_exons(self) -> Iterator[tuple[str, Introns, Introns]]:
        """Two exons between the same two sites. The kind is "" if some isoform has both: each is then skipped."""
        between: dict[Intron, set[Introns]] = defaultdict(set)
        for chain in set(self.chains):
            for at in range(len(chain) - 1):
                between[chain[at][0], chain[at + 1][1]].add(chain[at : at + 2])
        for _, ways in sorted(between.items()):
            for left, right in combinations(sorted(ways), 2):
                if left[1][0] <= right[0][1]:
                    has_both = self._exons[left[0][1], left[1][0]] & self._exons[right[0][1], right[1][0]]
                    yield ("" if has_both else EXCLUSIVE), *((right, left) if self._strand == MINUS else (left, right))

    def _of_rivals(self, pair: tuple[Intron, Intron], is_left: bool) -> Event:
        """Two introns with one site in common, which differ on their left side or else on their right."""
        short, long = sorted(pair, key=lambda intron: intron[1] - intron[0])
        do_exons_overlap = self.reach[short][0] < long[0] if is_left else self.reach[short][1] > long[1]
        if do_exons_overlap:
            return self.event(by_end(SITE_KINDS, is_left, self._strand), (short,), (long,))
        outermost = self._outermost[not is_left]
        is_terminal = any(outermost.get(intron) == self.having[intron] for intron in pair)
        return self.event(by_end(END_KINDS, is_left, self._strand) if is_terminal else COMPLEX, (long,), (short,))

    def _retained(self) -> dict[Intron, int]:
        """The introns that lie in an exon, each with the isoforms that have such an exon."""
        introns = sorted(self.having)
        retained: dict[Intron, int] = defaultdict(int)
        for (start, end), isoforms in self._exons.items():
            for intron in introns[bisect(introns, (start + 1, 0)) : bisect(introns, (end, 0))]:
                if intron[1] < end:
                    retained[intron] |= isoforms
        return retained
