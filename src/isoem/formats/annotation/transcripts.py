"""The annotation as arrays: transcripts, genes and exon chains, with the small tools that build them.

`features` makes an `Annotation` from a parsed file. Quantification, assembly and simulation all work from it.
Coordinates are zero-based and half-open.
"""

import hashlib
from typing import NamedTuple

import numpy as np

from isoem.errors import IsoemError
from isoem.runtime.arrays import bounds_of, merged, take_rows

COORDINATE_BITS = 31  # positions are held as int32, as they are in BAM
MAX_COORDINATE = 2**COORDINATE_BITS - 1
MAX_OVERLAPPING = 50_000  # transcripts over one position, each of which a read there is compared with
CODON = 3  # bases

# Strands
PLUS = 1
MINUS = -1
UNKNOWN_STRAND = 0  # not known
UNUSABLE = 2  # `?` or trans-spliced; such a transcript gets no isoform
STRANDS = {"+": PLUS, "-": MINUS, ".": UNKNOWN_STRAND, "?": UNUSABLE}
SIGN_OF_STRAND = {strand: sign for sign, strand in STRANDS.items()}

_DIGEST_LENGTH = 32  # hexadecimal digits


class Isoforms(NamedTuple):
    """Exon chains on the genome. A transcript has one isoform for each locus that it is annotated at.

    The exons of isoform i are those from exon_bounds[i] up to exon_bounds[i + 1]. They ascend along the chromosome on
    either strand, with gaps between them.
    """

    transcript: np.ndarray  # per isoform: its index in the catalogue, which is its output row
    chromosome: np.ndarray  # per isoform: an index into `Annotation.chromosomes`
    strand: np.ndarray  # per isoform: PLUS, MINUS or UNKNOWN_STRAND
    exon_bounds: np.ndarray  # one more than there are isoforms
    exon_start: np.ndarray  # per exon
    exon_end: np.ndarray  # per exon

    @property
    def lengths(self) -> np.ndarray:
        """The spliced length of each isoform, in bases."""
        bases_before_exon = bounds_of(self.exon_end - self.exon_start)
        return np.diff(bases_before_exon[self.exon_bounds])

    @property
    def starts(self) -> np.ndarray:
        """Where each isoform's leftmost exon starts on its chromosome."""
        return self.exon_start[self.exon_bounds[:-1]]

    @property
    def ends(self) -> np.ndarray:
        """Where each isoform's rightmost exon ends on its chromosome."""
        return self.exon_end[self.exon_bounds[1:] - 1]

    def edges(self, isoform: int) -> tuple[int, ...]:
        """The start and end of each exon of one isoform, from left to right."""
        exons = slice(*self.exon_bounds[isoform : isoform + 2].tolist())
        edges = [0] * (2 * (exons.stop - exons.start))
        edges[::2] = self.exon_start[exons].tolist()
        edges[1::2] = self.exon_end[exons].tolist()
        return tuple(edges)

    def take(self, chosen: np.ndarray) -> "Isoforms":
        """The isoforms with these indices, in that order."""
        exon_bounds, exons = take_rows(self.exon_bounds, chosen)
        return Isoforms(
            transcript=self.transcript[chosen],
            chromosome=self.chromosome[chosen],
            strand=self.strand[chosen],
            exon_bounds=exon_bounds,
            exon_start=self.exon_start[exons],
            exon_end=self.exon_end[exons],
        )

    def joined(self, other: "Isoforms") -> "Isoforms":
        """These isoforms, followed by the others."""
        other_bounds = other.exon_bounds[1:] + self.exon_bounds[-1]
        return Isoforms(
            transcript=np.concatenate((self.transcript, other.transcript)),
            chromosome=np.concatenate((self.chromosome, other.chromosome)),
            strand=np.concatenate((self.strand, other.strand)),
            exon_bounds=np.concatenate((self.exon_bounds, other_bounds)),
            exon_start=np.concatenate((self.exon_start, other.exon_start)),
            exon_end=np.concatenate((self.exon_end, other.exon_end)),
        )


class OtherNames(NamedTuple):
    """The values of one attribute that names transcripts, such as Name or locus_tag. See `aliases`."""

    transcript: np.ndarray  # per value: an index into the catalogue
    names: list[str]  # as written, so each may be "" or a list with commas


class Catalogue(NamedTuple):
    """The transcripts and genes that get a row in the output, in that order."""

    transcript_ids: list[str]
    lengths: np.ndarray  # per transcript, in bases
    gene: np.ndarray  # per transcript: an index into `gene_ids`
    gene_ids: list[str]
    gene_names: list[str]  # per gene
    # Per transcript; None if it holds for none.
    lacks_utrs: np.ndarray | None = None  # only its coding part is annotated, so its RNA may run on past both ends
    crosses_origin: np.ndarray | None = None  # of a circular chromosome: its coordinates count on past that one's end

    other_names: tuple[OtherNames, ...] = ()  # the surest kind first
    is_new: np.ndarray | None = None  # per transcript, whether --discover found it; None without that
    # Per transcript; None if the annotation has none.
    names: list[str] | None = None  # "" where it has none, as in the next
    biotypes: list[str] | None = None
    coding: np.ndarray | None = None  # (transcripts, 2): the start and end of its CDS rows; 0 and 0 without any


class Annotation(NamedTuple):
    """The transcripts and genes to report, and where they lie on the genome."""

    catalogue: Catalogue
    chromosomes: list[str]  # their names
    isoforms: Isoforms

    def digest(self) -> str:
        """A hash that is equal for annotations with the same transcripts, exons and genes in the same order."""
        catalogue = self.catalogue
        isoforms = self.isoforms
        ids = "\n".join(catalogue.transcript_ids + catalogue.gene_ids)
        state = hashlib.sha256(ids.encode(errors="replace"))
        for column in (
            catalogue.gene,
            catalogue.lengths,
            isoforms.transcript,
            isoforms.strand,
            isoforms.exon_start,
            isoforms.exon_end,
        ):
            state.update(column.astype("<i4").data)
        return state.hexdigest()[:_DIGEST_LENGTH]


def catalogue_of(transcript_ids: list[str], lengths: np.ndarray, genes: list[str], names: list[str]) -> Catalogue:
    """A catalogue from a gene id and a gene name for each transcript, either of which may be "".

    A transcript without a gene id is its own gene. A gene without a name is named by its id.
    """
    gene_ids, gene = numbered(first_nonempty(genes, transcript_ids))
    given_names = first_nonempty_by_owner(names, gene, len(gene_ids))
    return Catalogue(
        transcript_ids=transcript_ids,
        lengths=lengths,
        gene=gene,
        gene_ids=gene_ids,
        gene_names=first_nonempty(given_names, gene_ids),
    )


def single_exons(
    transcript: np.ndarray, chromosome: np.ndarray, strand: np.ndarray, start: np.ndarray, end: np.ndarray
) -> Isoforms:
    """Isoforms of one exon each. Every argument has one value per isoform."""
    return Isoforms(
        transcript=transcript.astype(np.int32),
        chromosome=chromosome.astype(np.int32),
        strand=strand.astype(np.int8),
        exon_bounds=np.arange(len(start) + 1),
        exon_start=start.astype(np.int32),
        exon_end=end.astype(np.int32),
    )


def annotation_of_sequences(catalogue: Catalogue) -> Annotation:
    """An annotation in which each transcript is a chromosome of its own, for references without a genome.

    A transcript of length 0 gets no isoform.
    """
    transcripts = np.flatnonzero(catalogue.lengths)
    isoforms = single_exons(
        transcript=transcripts,
        chromosome=transcripts,
        strand=np.full(len(transcripts), PLUS),
        start=np.zeros(len(transcripts)),
        end=catalogue.lengths[transcripts],
    )
    return Annotation(catalogue=catalogue, chromosomes=catalogue.transcript_ids, isoforms=isoforms)


def exons_before_introns(owner: np.ndarray) -> np.ndarray:
    """The exons that an intron follows, one for each intron. `owner` is the isoform of each exon, in runs."""
    return np.flatnonzero(owner[:-1] == owner[1:])


def merge_intervals(owner: np.ndarray, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, ...]:
    """The owner, start and end of the intervals left after merging those of one owner that overlap or touch.

    An owner is any number from 0 up, such as a locus or a chromosome. The result is sorted by owner, then start.
    """
    stride = int(end.max(initial=0)) + 1  # the owners lie end to end on one axis
    offset = owner.astype(np.int64) * stride
    start, past_end = merged(offset + start, offset + end + 1)
    merged_owner, end = np.divmod(past_end - 1, stride)
    return merged_owner.astype(owner.dtype), (start - merged_owner * stride).astype(np.int32), end.astype(np.int32)


def position_keys(chromosome: np.ndarray, position: np.ndarray) -> np.ndarray:
    """One int64 for each place on the genome, which sorts by chromosome and then by position."""
    return chromosome.astype(np.int64) << COORDINATE_BITS | position


def refuse_deep_loci(isoforms: Isoforms, chromosomes: list[str], source: str) -> None:
    """Raise an error if more than MAX_OVERLAPPING isoforms lie over one position.

    The isoforms must be in order of chromosome and start.
    """
    starts = position_keys(isoforms.chromosome, isoforms.starts)
    sorted_ends = np.sort(position_keys(isoforms.chromosome, isoforms.ends))
    n_started = np.arange(1, len(starts) + 1)
    n_ended = np.searchsorted(sorted_ends, starts, "right")
    depth = n_started - n_ended  # at the start of each isoform
    if depth.max(initial=0) > MAX_OVERLAPPING:
        deepest = depth.argmax()
        place = f"{chromosomes[isoforms.chromosome[deepest]]}:{isoforms.starts[deepest] + 1}"
        raise IsoemError(
            f"{source}: {depth[deepest]:,} transcripts overlap at {place}, past the limit of {MAX_OVERLAPPING:,}. "
            "Thin out that locus."
        )


def numbered(names: list[str]) -> tuple[list[str], np.ndarray]:
    """The distinct names in order of first use, and for each of `names` its index among them (int32)."""
    first_uses: dict[str, int] = {}
    # setdefault gives the place at which a name was first seen, and map calls it without a Python loop.
    first_use = np.fromiter(map(first_uses.setdefault, names, range(len(names))), np.int64, len(names))
    is_new = first_use == np.arange(len(names))
    latest_number = np.cumsum(is_new) - 1
    return list(first_uses), latest_number[first_use].astype(np.int32)


def first_nonempty(*columns: list[str]) -> list[str]:
    """For each row of these equally long columns, the first value that is not "", if there is one."""
    chosen = columns[0]
    for column in columns[1:]:
        if not all(chosen):
            chosen = [value or fallback for value, fallback in zip(chosen, column, strict=True)]
    return chosen


def first_nonempty_by_owner(values: list[str], owner: np.ndarray, n_owners: int) -> list[str]:
    """For each owner, the first of its values that is not "", if there is one. `owner` has an index per value."""
    column = np.array(values, object)
    nonempty = np.flatnonzero(column.astype(bool))[::-1]  # backwards, so that an owner's first value is written last
    chosen = np.full(n_owners, "", object)
    chosen[owner[nonempty]] = column[nonempty]
    return chosen.tolist()
