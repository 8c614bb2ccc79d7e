"""An `Event`: two ways to splice one part of a gene. Its Ψ is the share of the molecules that take the first."""

import re
from typing import NamedTuple

from isoem.formats.annotation.transcripts import MINUS, SIGN_OF_STRAND, STRANDS

Intron = tuple[int, int]
Introns = tuple[Intron, ...]  # from left to right
Edges = tuple[int, ...]  # of an isoform: the start and end of each exon, from left to right

SKIPPED = "skipped_exon"
EXCLUSIVE = "mutually_exclusive_exons"
RETAINED = "retained_intron"
COMPLEX = "complex"
SITE_KINDS = ("other_5_prime_site", "other_3_prime_site")
END_KINDS = ("other_first_exon", "other_last_exon")
CODES = {  # in ids; the usual ones, as in SUPPA
    SKIPPED: "SE",
    EXCLUSIVE: "MX",
    SITE_KINDS[0]: "A5",
    SITE_KINDS[1]: "A3",
    RETAINED: "RI",
    END_KINDS[0]: "AF",
    END_KINDS[1]: "AL",
    COMPLEX: "CX",
}
_SPANS = r"\d{1,10}-\d{1,10}(?:_\d{1,10}-\d{1,10})*"
_ID = re.compile(rf"({'|'.join(CODES.values())}):(.+):([-+.]):({_SPANS}|):({_SPANS})")


class Event(NamedTuple):
    """A side is the isoforms with all of its introns. One without introns is those with an exon across the other's."""

    kind: str
    chromosome: str
    strand: int
    introns_in: Introns  # of the side with more exon, or with the exon that lies further out or more 5'
    introns_out: Introns

    @property
    def id(self) -> str:
        """Such as SE:chr1:+:101-200_301-400:101-400."""
        sides = (spans(self.introns_in, "_"), spans(self.introns_out, "_"))
        return ":".join((CODES[self.kind], self.chromosome, SIGN_OF_STRAND[self.strand], *sides))

    @property
    def span(self) -> Intron:
        introns = self.introns_in + self.introns_out
        return min(start for start, _ in introns), max(end for _, end in introns)

    def side_of(self, isoform: Edges) -> int | None:
        """0 for an isoform that is in, 1 for one that is out, and None for any other."""
        own = set(introns_of(isoform))
        if own.issuperset(self.introns_out):
            return 1
        is_in = own.issuperset(self.introns_in) if self.introns_in else holds(isoform, self.introns_out[0])
        return 0 if is_in else None


def event_of_id(text: str) -> Event | None:
    """None if the text is no event's id."""
    found = _ID.fullmatch(text.strip())
    if not found:
        return None
    code, chromosome, sign, *sides = found.groups()
    inside, outside = (
        tuple((int(first) - 1, int(last)) for first, last in re.findall(r"(\d+)-(\d+)", own)) for own in sides
    )
    kind = next(kind for kind, own in CODES.items() if own == code)
    return Event(kind, chromosome, STRANDS[sign], inside, outside)


def spans(introns: Introns, separator: str) -> str:
    """Each from its first base to its last, counted from 1."""
    return separator.join(f"{start + 1}-{end}" for start, end in introns)


def introns_of(isoform: Edges) -> Introns:
    return tuple(zip(isoform[1:-1:2], isoform[2::2], strict=True))


def holds(isoform: Edges, intron: Intron) -> bool:
    """Whether one of its exons lies across the intron."""
    return any(start < intron[0] and intron[1] < end for start, end in zip(isoform[::2], isoform[1::2], strict=True))


def by_end(kinds: tuple[str, str], is_left: bool, strand: int) -> str:
    """Of SITE_KINDS or END_KINDS, the one for introns that differ on their left side, or else on their right."""
    return kinds[is_left == (strand == MINUS)]
