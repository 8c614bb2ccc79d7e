"""The events that a gene's unannotated junctions make with its annotated introns."""

from collections.abc import Iterator

from isoem.splicing.annotated import GeneSplicing
from isoem.splicing.events import COMPLEX, SITE_KINDS, SKIPPED, Event, Intron, by_end

_LONGEST_NEW_EXON = 500  # bases, as 99% of inner exons are; so far can an exon also reach past its annotated site


def unannotated_events(
    gene: GeneSplicing, new: list[Intron], reads: dict[Intron, float], strand: int
) -> Iterator[Event]:
    """Each of the `new` has a splice site of the gene. Its rival is the annotated way with most `reads`."""
    paired = set()
    for intron in sorted(new):
        start, end = intron
        ways = []
        for chain in set(gene.chains):
            way = tuple(own for own in chain if start <= own[0] and own[1] <= end)
            if way and way[0][0] == start and way[-1][1] == end:
                ways.append(way)
        if ways:
            best = max(sorted(ways), key=lambda way: min(reads[own] for own in way))
            yield gene.event(SKIPPED, best, (intron,))
            continue

        rivals = [*gene.at_site[0].get(start, ()), *gene.at_site[1].get(end, ())]
        rival = max(rivals, key=reads.__getitem__)
        partners = [own for own in new if own[1] == rival[1] and 0 < own[0] - end <= _LONGEST_NEW_EXON]
        if rival[0] == start and partners:
            partner = max(sorted(partners), key=reads.__getitem__)
            paired.add(partner)
            yield gene.event(SKIPPED, (intron, partner), (rival,))
        elif intron not in paired:
            is_left = rival[1] == end
            short, long = sorted((intron, rival), key=lambda own: own[1] - own[0])
            site, annotated = (start, rival[0]) if is_left else (end, rival[1])
            is_in_exon = gene.reach[rival][0] < site < gene.reach[rival][1]
            if is_in_exon and (long == intron or abs(site - annotated) <= _LONGEST_NEW_EXON):
                yield gene.event(by_end(SITE_KINDS, is_left, strand), (short,), (long,))
            else:
                yield gene.event(COMPLEX, (long,), (short,))
