"""New spliced isoforms: the chains that no isoform explains, the most read first, each made whole.

A chain whose reads are cut goes on as most of the longer reads do, and past those as the nearest isoform does. Its
probability is that of its junctions, times that of its ends, times that its reads are more than noise and pre-mRNA
give. A chain that is only a part of an isoform has nothing to show for itself but a pile at its own end.
"""

from bisect import bisect
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import reduce
from operator import and_
from typing import NamedTuple

import numpy as np

from isoem.assembly.discovery.long_reads.chains import Chains, Junctions, Observed, Template
from isoem.assembly.discovery.long_reads.ends import SLACK, End, Ends
from isoem.assembly.discovery.long_reads.junctions import Resolved
from isoem.assembly.discovery.long_reads.nascent import Retention
from isoem.assembly.discovery.odds import (
    LEAST_NOISE,
    LEFT,
    NOISE_SHARE,
    OUTWARD,
    RIGHT,
    probability_of,
    recurrence,
    surprise,
)
from isoem.assembly.discovery.proposals import Proposal, proposal_at
from isoem.formats.annotation.transcripts import MINUS, PLUS
from isoem.formats.sequences.fasta import Bases

_ISOFORM_COST = 3.5  # nats; more than one read gives
_PART_COST = 3.0  # nats, for a chain that is a part of another, since every gene has dozens of such
_UNREAD_WEIGHT = 0.5  # reads that each way to go on counts for, besides its own
_LEAST_PROBABILITY = 0.05  # below which a chain is not worth listing


class _Ending(NamedTuple):
    """How a chain ends on one side, past the last junction that its reads show."""

    beyond: Junctions
    position: int
    chance: float


class Finder:
    """The state of the search: the templates so far, and the reads that they leave unexplained."""

    def __init__(
        self,
        resolved: Resolved,
        chains: list[Observed],
        known: list[Template],
        retention: Retention,
        genome: Bases | None,
    ) -> None:
        self._judged = judged = resolved.judged
        self._neighbours = resolved.neighbours
        self._chains = chains
        sites = (judged.junctions.start.tolist(), judged.junctions.end.tolist())
        self._reads = Chains(*sites)
        self._templates = Chains(*sites)
        self._own_reads = {chain.junctions: int(chain.reads.sum()) for chain in chains}
        self._crossing = np.zeros(len(sites[0]))
        for chain in chains:
            self._reads.add(chain)
            self._crossing[list(chain.junctions)] += self._own_reads[chain.junctions]
        self._retention = retention
        self._ends = Ends(self._reads, self._templates, judged.junctions.strand.tolist(), genome)
        self._ends.learn_cuts(chains, self._crossing)
        self._taken: set[Junctions] = set()
        for template in known:
            self._accept(template)

    def proposals(self) -> Iterator[Proposal]:
        """Those that are more likely than not explain reads, and are templates for the later ones."""
        for seed in sorted(self._chains, key=lambda own: -own.unexplained.sum()):
            if seed.junctions not in self._taken and seed.unexplained.sum() > self._noise(seed.junctions):
                yield from self._made_whole(seed)
        for seed in sorted(self._chains, key=lambda own: -own.reads.sum()):
            if seed.junctions not in self._taken and seed.reads.sum() > 1 + self._noise(seed.junctions):
                yield from self._as_part(seed)

    def _made_whole(self, seed: Observed) -> Iterator[Proposal]:
        chain, left_end, left_share = self._along_reads(seed.junctions, LEFT)
        chain, right_end, right_share = self._along_reads(chain, RIGHT)
        left = self._ending(chain, LEFT, left_end)
        right = self._ending(chain, RIGHT, right_end)
        chain = left.beyond + chain + right.beyond
        if chain not in self._taken:
            isoform = Template(chain, (left.position, right.position))
            n_reads = sum(part.unexplained[fits].sum() for part, fits in self._fitting(chain))
            noise = self._noise(chain) + self._pre_mrna(isoform) + self._shifted(chain, n_reads)
            log_odds = surprise(n_reads, noise) + recurrence(seed.n_samples) - _ISOFORM_COST
            probability = left_share * left.chance * right_share * right.chance * probability_of(float(log_odds))
            yield from self._proposed(isoform, probability)

    def _as_part(self, seed: Observed) -> Iterator[Proposal]:
        """It is as sure as the weakest of the piles that tell it from the templates which hold it."""
        holders = [beyond for _, beyond in self._templates.around(seed.junctions)]
        if holders:
            ends = [self._ends.of_part(seed, side) for side in (LEFT, RIGHT)]
            piles = [end.log_odds if end.is_inner else -np.inf for end in ends]
            log_odds = min(max(piles[side] for side in (LEFT, RIGHT) if own[side]) for own in holders)
            probability = probability_of(log_odds - _PART_COST) * probability_of(min(end.log_odds for end in ends))
            yield from self._proposed(
                Template(seed.junctions, (ends[LEFT].position, ends[RIGHT].position)), probability
            )

    def _proposed(self, isoform: Template, probability: float) -> Iterator[Proposal]:
        """The isoform, unless it is a chimera or hardly possible. `probability` takes its junctions for real."""
        junctions, genes, junction_odds = self._judged
        rows = list(isoform.junctions)
        strands = set(junctions.strand[rows].tolist())
        for junction in rows:
            if not self._templates.across(junction):
                probability *= probability_of(junction_odds[junction])
        if probability < _LEAST_PROBABILITY or not reduce(and_, genes[rows].tolist()) or {PLUS, MINUS} <= strands:
            return
        self._taken.add(isoform.junctions)
        if probability >= 0.5:
            self._accept(isoform)
        sites = np.c_[junctions.start[rows], junctions.end[rows]].ravel().tolist()
        left, right = isoform.ends
        yield proposal_at([left, *sites, right], int(np.sign(sum(strands))), probability)

    def _accept(self, template: Template) -> None:
        self._templates.add(template)
        self._taken.add(template.junctions)
        for chain, fits in self._fitting(template.junctions):
            chain.unexplained[fits] = 0

    def _fitting(self, chain: Junctions) -> Iterator[tuple[Observed, np.ndarray]]:
        """The observed parts of a chain that have unexplained reads, and which of their rows stay in its exons."""
        for part, beyond in self._reads.within(chain):
            if part.unexplained.any():
                fits = part.ends[:, LEFT] >= self._reads.edge(beyond[LEFT], LEFT) - SLACK
                yield part, fits & (part.ends[:, RIGHT] <= self._reads.edge(beyond[RIGHT], RIGHT) + SLACK)

    def _noise(self, chain: Junctions) -> float:
        return LEAST_NOISE + NOISE_SHARE * self._crossing[list(chain)].max()

    def _shifted(self, chain: Junctions, n_reads: float) -> float:
        """The reads that it would get from better read chains which differ by one nearby junction."""
        noise = 0.0
        for at, junction in enumerate(chain):
            for other, share in self._neighbours.get(junction, ()):
                sibling = (*chain[:at], other, *chain[at + 1 :])
                n_others = sum(own.reads.sum() for own, _ in self._reads.around(sibling))
                if n_others > n_reads or any(self._templates.around(sibling)):
                    noise += share * (n_others + n_reads)
        return noise

    def _pre_mrna(self, isoform: Template) -> float:
        """The reads that would hold its new retained introns, were they as slow to go as its other introns are."""
        start, end = self._reads.sites
        chain = isoform.junctions
        lefts = [isoform.ends[LEFT], *(end[junction] for junction in chain)]
        rights = [*(start[junction] for junction in chain), isoform.ends[RIGHT]]
        most = 0.0
        for exon, (left, right) in enumerate(zip(lefts, rights, strict=True)):
            beside = chain[max(exon - 1, 0) : exon + 1]
            for held in range(bisect(start, left), bisect(start, right - 1)):
                if end[held] < right and not any(self._holds(own, held) for own, _ in self._templates.around(beside)):
                    most = max(most, self._crossing[held])
        most = min(most, self._crossing[list(chain)].min())
        return most * self._retention.ratio_in(chain)

    def _holds(self, template: Template, junction: int) -> bool:
        """Whether all of a junction's intron lies in one exon of the template."""
        start, end = self._reads.sites
        is_inside = template.ends[LEFT] < start[junction] and end[junction] < template.ends[RIGHT]
        return is_inside and all(end[own] < start[junction] or start[own] > end[junction] for own in template.junctions)

    def _along_reads(self, chain: Junctions, side: int) -> tuple[Junctions, End, float]:
        """A chain as far as its unexplained reads go on to one side; their end; and the chance that it goes on so."""
        chance = 1.0
        while True:
            end = self._ends.of_unexplained(chain, side)
            votes: Counter[int] = Counter()
            for own, beyond in self._reads.around(chain):
                if beyond[side]:
                    votes[beyond[side][-1 if side == LEFT else 0]] += own.unexplained.sum()
            if end and (end.log_odds > 0 or not end.is_inner or not votes.total()):
                return chain, end, chance
            junction = max(sorted(votes), key=votes.__getitem__)
            chance = min(chance, (votes[junction] + _UNREAD_WEIGHT) / (votes.total() + 2 * _UNREAD_WEIGHT))
            chain = (junction, *chain) if side == LEFT else (*chain, junction)

    def _ending(self, chain: Junctions, side: int, end: End) -> _Ending:
        """If the reads seem cut, the chain goes on as most molecules do that have its outermost junction and exon."""
        weights: dict[Junctions, float] = defaultdict(float)
        positions = {}
        for template, beyond in self._templates.around(chain[:1] if side == LEFT else chain[-1:]):
            if beyond[side] and OUTWARD[side] * (end.position - self._reads.edge(beyond[side], side)) <= SLACK:
                weights[beyond[side]] += self._own_reads.get(template.junctions, 0) + _UNREAD_WEIGHT
                positions[beyond[side]] = template.ends[side]
        if end.log_odds > 0 or not weights:
            return _Ending((), end.position, probability_of(end.log_odds))
        best = max(sorted(weights), key=weights.__getitem__)
        return _Ending(best, positions[best], probability_of(-end.log_odds) * weights[best] / sum(weights.values()))
