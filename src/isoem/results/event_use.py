"""A study's splicing events, and each sample's use of their two sides. They come from its folders' profiles.

Ψ is from the isoforms' TPM, which uses all of a gene's reads and is freed of unspliced RNA. An event with an
unannotated junction has no such isoforms, and takes it from the junction reads.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from isoem.formats.annotation.transcripts import Isoforms, exons_before_introns
from isoem.results.profile import Profile
from isoem.runtime.arrays import bounds_of, row_of_each, run_starts
from isoem.splicing.annotated import GeneSplicing
from isoem.splicing.events import RETAINED, Event, Intron
from isoem.splicing.unannotated import unannotated_events

_FEWEST_UNANNOTATED = 10  # reads over all samples
_LEAST_UNANNOTATED_SHARE = 0.02  # of its gene's best junction; the rarer ones are noise of splicing, and very many


class JunctionCounts:
    """The reads across each intron in each sample, gathered a profile at a time. Places are on the first one's line."""

    def __init__(self, first: Profile) -> None:
        self._origins = dict(zip(first.chromosome_names, first.line_bounds.tolist(), strict=False))
        isoforms = first.isoforms
        isoform = row_of_each(isoforms.exon_bounds)
        before = exons_before_introns(isoform)
        origin = first.line_bounds[isoforms.chromosome[isoform[before]]]
        self._sites = [
            np.unique(origin + isoforms.exon_end[before]),
            np.unique(origin + isoforms.exon_start[before + 1]),
        ]
        self._samples: list[tuple[np.ndarray, np.ndarray]] = []

    def of_profile(self, profile: Profile | None) -> tuple[np.ndarray, np.ndarray]:
        """The keys and reads of the junctions that have an annotated site. Any thread may call it."""
        if not profile:
            return np.zeros(0, np.complex128), np.zeros(0, np.float32)
        chromosome = np.searchsorted(profile.line_bounds, profile.junction_start, "right") - 1
        origin = np.array([self._origins.get(name, -1) for name in profile.chromosome_names])[chromosome]
        start = profile.junction_start - profile.line_bounds[chromosome] + origin
        end = start + profile.junction_size
        is_kept = (origin >= 0) & (_is_in(self._sites[0], start) | _is_in(self._sites[1], end))
        return (start + 1j * end)[is_kept], profile.junction_reads[is_kept].astype(np.float32)

    def add(self, sample: tuple[np.ndarray, np.ndarray]) -> None:
        self._samples.append(sample)

    def key(self, chromosome: str, intron: Intron) -> complex:
        """A key is a complex number, since numpy sorts those as pairs."""
        return complex(self._origins[chromosome] + intron[0], self._origins[chromosome] + intron[1])

    def pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """All keys in order, and their reads over all samples."""
        keys = np.zeros(0, np.complex128)
        reads = np.zeros(0)
        for own_keys, own_reads in self._samples:
            is_new = ~_is_in(keys, own_keys)
            at = np.searchsorted(keys, added := np.sort(own_keys[is_new]))
            keys, reads = np.insert(keys, at, added), np.insert(reads, at, 0)
            reads[np.searchsorted(keys, own_keys)] += own_reads
        return keys, reads

    def reads(self, keys: np.ndarray) -> np.ndarray:
        """Of shape (keys, samples). The keys are distinct and in order."""
        reads = np.zeros((len(keys), len(self._samples)), np.float32)
        for sample, (own_keys, own_reads) in enumerate(self._samples):
            is_wanted = _is_in(keys, own_keys)
            reads[np.searchsorted(keys, own_keys[is_wanted]), sample] = own_reads[is_wanted]
        return reads


def _is_in(ascending: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.append(ascending, -1)[np.searchsorted(ascending, values)] == values


class EventUse(NamedTuple):
    """The events in order along the genome. A pair of arrays has the side that is in, and the one that is out."""

    events: list[Event]
    transcript: np.ndarray  # per event: one of its gene's
    is_annotated: np.ndarray
    members: tuple[sparse.csr_array, sparse.csr_array]  # (events, transcripts)
    reads: np.ndarray  # (2, events, samples): the mean of a side's outer junctions; NaN for a retained intron

    def psi(self, tpm: np.ndarray) -> np.ndarray:
        """Of shape (events, samples), from `tpm` of shape (transcripts, samples). NaN where neither side has any."""
        inside, outside = (own @ tpm for own in self.members)
        inside[~self.is_annotated], outside[~self.is_annotated] = self.reads[:, ~self.is_annotated]
        outside += inside
        outside[outside <= 0] = np.nan
        return np.divide(inside, outside, out=inside)


class _Found(NamedTuple):
    """One event, as the fields of `EventUse` have it."""

    transcript: int
    inside: list[int]
    outside: list[int]
    is_annotated: bool


def event_use(
    profile: Profile, gene: np.ndarray, counts: np.ndarray, junctions: JunctionCounts, least: float, with_new: bool
) -> EventUse:
    """The events whose two sides each have the `least` of the `counts`, which are per transcript, as `gene` is.

    Genes without any count have none. `with_new` adds the events of unannotated junctions.
    """
    isoforms = profile.isoforms
    keys, pooled = junctions.pooled()
    names = profile.chromosome_names
    found: dict[Event, _Found] = {}
    for own in _genes(isoforms, gene, counts):
        chromosome = names[isoforms.chromosome[own[0]]]
        strand = int(isoforms.strand[own[0]])
        splicing = GeneSplicing([isoforms.edges(isoform) for isoform in own], chromosome, strand)
        transcripts = isoforms.transcript[own].tolist()
        own_counts = dict(zip(transcripts, counts[transcripts].tolist(), strict=True))
        for event, *sides in splicing.events():
            inside, outside = (_listed(transcripts, side) for side in sides)
            if min(sum(map(own_counts.__getitem__, side)) for side in (inside, outside)) >= least:
                found.setdefault(event, _Found(transcripts[0], inside, outside, True))
        if with_new and splicing.having:
            new, reads = _new_junctions(splicing, junctions.key(chromosome, (0, 0)), keys, pooled)
            for event in unannotated_events(splicing, new, reads, strand):
                inside, outside = (_listed(transcripts, splicing.members(side)) for side in event[-2:])
                found.setdefault(event, _Found(transcripts[0], inside, outside, False))

    events = sorted(found, key=lambda event: (event.chromosome, event.span, event))
    rows = [found[event] for event in events]
    return EventUse(
        events=events,
        transcript=np.array([row.transcript for row in rows], np.int64),
        is_annotated=np.array([row.is_annotated for row in rows], bool),
        members=(_matrix([row.inside for row in rows], len(gene)), _matrix([row.outside for row in rows], len(gene))),
        reads=_side_reads(events, junctions),
    )


def _genes(isoforms: Isoforms, gene: np.ndarray, counts: np.ndarray) -> Iterator[list[int]]:
    """The isoforms of each expressed gene on each strand of each chromosome, the genes with most reads first."""
    of_isoform = gene[isoforms.transcript]
    gene_counts = np.bincount(gene, counts)[of_isoform]
    order = np.lexsort((isoforms.strand, isoforms.chromosome, of_isoform, -gene_counts))
    order = order[gene_counts[order] > 0]
    is_first = run_starts(of_isoform[order], isoforms.chromosome[order], isoforms.strand[order])
    return (own.tolist() for own in np.split(order, np.flatnonzero(is_first))[1:])


def _listed(transcripts: list[int], bits: int) -> list[int]:
    listed = []
    while bits:
        lowest = bits & -bits
        listed.append(transcripts[lowest.bit_length() - 1])
        bits ^= lowest
    return listed


def _new_junctions(
    gene: GeneSplicing, origin: complex, keys: np.ndarray, pooled: np.ndarray
) -> tuple[list[Intron], dict[Intron, float]]:
    """The gene's unannotated junctions that have enough reads and stay within it, and the reads of all."""
    left = min(own[0] for own in gene.reach.values())
    right = max(own[1] for own in gene.reach.values())
    near = slice(*np.searchsorted(keys, [origin.real + left, origin.real + right]))
    introns = ((int(key.real), int(key.imag)) for key in (keys[near] - origin).tolist())
    reads: dict[Intron, float] = defaultdict(float, zip(introns, pooled[near].tolist(), strict=True))
    least = max(_FEWEST_UNANNOTATED, _LEAST_UNANNOTATED_SHARE * max(reads[own] for own in gene.having))
    new = [own for own, n_reads in reads.items() if n_reads >= least and own not in gene.having and own[1] < right]
    return [own for own in new if own[0] in gene.at_site[0] or own[1] in gene.at_site[1]], reads


def _matrix(rows: list[list[int]], n_transcripts: int) -> sparse.csr_array:
    columns = np.array([transcript for row in rows for transcript in row], np.int64)
    bounds = bounds_of(np.array(list(map(len, rows)), np.int64))
    return sparse.csr_array((np.ones(len(columns), np.float32), columns, bounds), (len(rows), n_transcripts))


def _side_reads(events: list[Event], junctions: JunctionCounts) -> np.ndarray:
    outer = [
        [junctions.key(event.chromosome, (side or event.introns_out)[at]) for side in event[-2:] for at in (0, -1)]
        for event in events
    ]
    keys, row = np.unique(np.array(outer, np.complex128).ravel(), return_inverse=True)
    of_keys = junctions.reads(keys)
    reads = np.array([(of_keys[row[first::4]] + of_keys[row[first + 1 :: 4]]) / 2 for first in (0, 2)])
    reads[0, [event.kind == RETAINED for event in events]] = np.nan
    return reads
