"""What is new in an isoform, against the known one of its gene that is nearest to it."""

from itertools import pairwise

from isoem.formats.annotation.transcripts import MINUS

Edges = tuple[int, ...]  # the start and end of each exon, from left to right
Interval = tuple[int, int]

NEW_GENE = "new_gene"


def nearest(own: Edges, known: list[Edges]) -> int:
    """The first of those with the fewest other introns, and among such with the most bases in common."""
    introns = set(_introns(own))

    def distance(other: Edges) -> tuple[int, int]:
        return len(introns ^ set(_introns(other))), -sum(_shared(exon, _exons(other)) for exon in _exons(own))

    return min(range(len(known)), key=lambda number: distance(known[number]))


def changes(own: Edges, other: Edges, strand: int, known: list[Edges]) -> list[str]:
    """The kinds of difference from the `other`. `known` are all known isoforms of the gene."""
    if len(own) > 2 and not any(_holds(edges, own) for edges in known):
        known_parts = {part for edges in known for part in pairwise(edges[1:-1])}
        if known_parts.issuperset(pairwise(own[1:-1])):
            return ["new_combination"]

    kinds = set()
    exons, other_exons = _exons(own), _exons(other)
    for start, end in set(_introns(other)) - set(_introns(own)):
        if any(left < start and end < right for left, right in exons):
            kinds.add("retained_intron")
    for start, end in set(_introns(own)) - set(_introns(other)):
        if any(left < start and end < right for left, right in other_exons):
            kinds.add("new_intron")
    if _has_extra_exon(other_exons, exons):
        kinds.add("skipped_exon")
    if _has_extra_exon(exons, other_exons):
        kinds.add("new_exon")
    if _has_other_site(own, other) or _has_other_site(_mirrored(own), _mirrored(other)):
        kinds.add("other_splice_site")
    left, right = (
        ("other_last_exon", "other_first_exon") if strand == MINUS else ("other_first_exon", "other_last_exon")
    )
    if not _shared(exons[0], other_exons[:1]):
        kinds.add(left)
    if not _shared(exons[-1], other_exons[-1:]):
        kinds.add(right)
    return sorted(kinds) or ["new_combination"]


def _exons(edges: Edges) -> list[Interval]:
    return list(zip(edges[::2], edges[1::2], strict=True))


def _introns(edges: Edges) -> list[Interval]:
    return _exons(edges[1:-1])


def _mirrored(edges: Edges) -> Edges:
    return tuple(-edge for edge in reversed(edges))


def _shared(exon: Interval, others: list[Interval]) -> int:
    """Bases."""
    return sum(max(min(exon[1], end) - max(exon[0], start), 0) for start, end in others)


def _has_extra_exon(exons: list[Interval], others: list[Interval]) -> bool:
    """Whether an exon that overlaps none of the others lies between two that do."""
    overlapping = [number for number, exon in enumerate(exons) if _shared(exon, others)]
    return any(right - left > 1 for left, right in pairwise(overlapping))


def _holds(edges: Edges, part: Edges) -> bool:
    """Whether the introns of the part follow each other in the isoform."""
    sites = part[1:-1]
    return any(edges[first : first + len(sites)] == sites for first in range(1, len(edges) - len(sites), 2))


def _has_other_site(own: Edges, other: Edges) -> bool:
    """Whether two exons that overlap each other alone are spliced at different right edges."""
    exons, other_exons = _exons(own), _exons(other)
    for exon, following in pairwise(exons):
        for other_exon, other_following in pairwise(other_exons):
            is_last_overlap = not _shared(exon, [other_following]) and not _shared(other_exon, [following])
            if exon[1] != other_exon[1] and _shared(exon, [other_exon]) and is_last_overlap:
                return True
    return False
