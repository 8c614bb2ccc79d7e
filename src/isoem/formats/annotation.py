"""The annotation as arrays, and how the rows of any annotation format become it.

Coordinates are zero-based and half-open.
"""

import hashlib
from typing import NamedTuple

import numpy as np

from isoem.arrays import bounds_of, run_starts, stable_order, take_rows
from isoem.errors import IsoemError, examples
from isoem.log import Log

MAX_COORDINATE = 2**31 - 1
MAX_OVERLAPPING = 50_000  # transcripts at one position
PLUS, MINUS, EITHER, UNUSABLE = 1, -1, 0, 2  # strands; the last is `?` or trans-splicing
STRANDS = {"+": PLUS, "-": MINUS, ".": EITHER, "?": UNUSABLE}
EXON, CODING, SPAN, OTHER = range(4)  # kinds of interval: a transcript is made of the first kind that it has


class Isoforms(NamedTuple):
    """Exon chains, one per transcript and locus, in an order that does not depend on the file's."""

    transcript: np.ndarray  # the output row of each
    chromosome: np.ndarray
    strand: np.ndarray
    exon_bounds: np.ndarray
    exon_start: np.ndarray  # ascending within an isoform, with gaps between exons
    exon_end: np.ndarray

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(bounds_of(self.exon_end - self.exon_start)[self.exon_bounds])

    @property
    def starts(self) -> np.ndarray:
        return self.exon_start[self.exon_bounds[:-1]]

    @property
    def ends(self) -> np.ndarray:
        return self.exon_end[self.exon_bounds[1:] - 1]

    def take(self, chosen: np.ndarray) -> "Isoforms":
        bounds, exons = take_rows(self.exon_bounds, chosen)
        columns = (self.transcript[chosen], self.chromosome[chosen], self.strand[chosen])
        return Isoforms(*columns, bounds, self.exon_start[exons], self.exon_end[exons])

    def joined(self, other: "Isoforms") -> "Isoforms":
        other = other._replace(exon_bounds=other.exon_bounds[1:] + self.exon_bounds[-1])
        return Isoforms(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


class Catalogue(NamedTuple):
    """The transcripts and genes that get a row in the output, in that order."""

    transcript_ids: list[str]
    lengths: np.ndarray
    gene: np.ndarray  # per transcript
    gene_ids: list[str]
    gene_names: list[str]


class Annotation(NamedTuple):
    catalogue: Catalogue
    chromosomes: list[str]
    isoforms: Isoforms

    def digest(self) -> str:
        """Equal for annotations with the same transcripts, exons and genes in the same order."""
        catalogue, isoforms = self.catalogue, self.isoforms
        state = hashlib.sha256("\n".join(catalogue.transcript_ids + catalogue.gene_ids).encode(errors="replace"))
        for column in (catalogue.gene, catalogue.lengths, isoforms.transcript, isoforms.strand, *isoforms[-2:]):
            state.update(column.astype("<i4").data)
        return state.hexdigest()[:32]


class Features(NamedTuple):
    """What a parser found. A group is a run of intervals with one transcript, chromosome and strand."""

    transcript_ids: list[str]  # per group, as are the next four
    gene_ids: list[str]  # may be empty
    gene_names: list[str]  # may be empty
    chromosomes: list[str]
    strands: np.ndarray
    group: np.ndarray  # per interval, as are the rest
    kind: np.ndarray
    start: np.ndarray
    end: np.ndarray
    groups_are_loci: bool = False  # each group is a whole isoform, even where its id recurs nearby


def numbered(names: list[str]) -> tuple[list[str], np.ndarray]:
    """The distinct names in order of first use, and the index of each name among them."""
    index: dict[str, int] = {}
    first_use = np.fromiter(map(index.setdefault, names, range(len(names))), np.int64, len(names))
    return list(index), (np.cumsum(first_use == np.arange(len(names))) - 1)[first_use].astype(np.int32)


def either(*columns: list[str]) -> list[str]:
    """Place by place, the first value that is not empty."""
    chosen = columns[0]
    for column in columns[1:]:
        if not all(chosen):
            chosen = [a or b for a, b in zip(chosen, column, strict=True)]
    return chosen


def catalogue_of(transcript_ids: list[str], lengths: np.ndarray, genes: list[str], names: list[str]) -> Catalogue:
    """Take a gene id and name per transcript. Without an id it is its own gene; without a name, the id serves."""
    gene_ids, gene = numbered(either(genes, transcript_ids))
    gene_names = either(_first_given(names, gene, len(gene_ids)), gene_ids)
    return Catalogue(transcript_ids, lengths, gene, gene_ids, gene_names)


def single_exons(transcript: np.ndarray, chromosome: np.ndarray, strand: np.ndarray, *span: np.ndarray) -> Isoforms:
    """Isoforms of one exon each; `span` is their starts and their ends."""
    start, end = (column.astype(np.int32) for column in span)
    columns = (transcript.astype(np.int32), chromosome.astype(np.int32), strand.astype(np.int8))
    return Isoforms(*columns, np.arange(len(start) + 1), start, end)


def annotation_of_sequences(catalogue: Catalogue) -> Annotation:
    """Each transcript as a chromosome of its own, for references that come without a genome."""
    each = np.flatnonzero(catalogue.lengths)
    isoforms = single_exons(each, each, np.full(len(each), PLUS), np.zeros(len(each)), catalogue.lengths[each])
    return Annotation(catalogue, catalogue.transcript_ids, isoforms)


def assemble(features: Features, source: str, log: Log) -> Annotation:
    """Join intervals to isoforms, never across chromosomes or strands."""
    ids, transcript = numbered(features.transcript_ids)
    chromosomes = sorted(set(features.chromosomes))
    chromosome = numbered(chromosomes + features.chromosomes)[1][len(chromosomes) :]
    strand = features.strands.astype(np.int8)
    unusable = np.zeros(len(ids), bool)
    unusable[transcript[strand == UNUSABLE]] = True

    locus_keys = (transcript.astype(np.int64) * len(chromosomes) + chromosome) * 4 + (strand + 1)
    genes, names = features.gene_ids, features.gene_names
    if len(transcript) > len(ids):
        genes, names = _first_given(genes, transcript, len(ids)), _first_given(names, transcript, len(ids))
    if features.groups_are_loci:
        locus_keys = np.arange(len(transcript))
    elif len(transcript) > len(ids):  # an id that recurs under another gene is at another locus
        gene = numbered([own or genes[i] for own, i in zip(features.gene_ids, transcript.tolist(), strict=True)])[1]
        locus_keys = np.unique(locus_keys, return_inverse=True)[1] * len(gene) + gene
    _, first_group, locus = np.unique(locus_keys, return_index=True, return_inverse=True)
    best_kind = np.full(len(ids), OTHER, features.kind.dtype)
    np.minimum.at(best_kind, transcript[features.group], features.kind)
    used = features.kind == best_kind[transcript][features.group]
    owner, start, end = merge_intervals(locus[features.group[used]], features.start[used], features.end[used])
    first_exon = np.flatnonzero(run_starts(owner))
    group = first_group[owner[first_exon]]
    isoforms = Isoforms(transcript[group], chromosome[group], strand[group], np.r_[first_exon, len(owner)], start, end)

    lengths = np.zeros(len(ids), np.int64)
    np.maximum.at(lengths, isoforms.transcript, isoforms.lengths)
    isoforms = isoforms.take(_canonical_order(isoforms, ids, ~unusable[isoforms.transcript]))
    _refuse_deep_loci(isoforms, chromosomes, source)
    repeated = np.bincount(isoforms.transcript, minlength=len(ids)) > 1
    for flagged, problem in (
        (unusable, "have strand '?' or are trans-spliced, and get a row of zeros"),
        (repeated, "lie at several loci; the copies of each are summed in one row"),
    ):
        if listed := [ids[i] for i in np.flatnonzero(flagged)]:
            log.warn(f"{source}: {len(listed):,} transcripts {problem} ({examples(listed)}).")
    return Annotation(catalogue_of(ids, lengths, genes, names), chromosomes, isoforms)


def merge_intervals(owner: np.ndarray, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, ...]:
    """Sort intervals by owner and start, and merge those of one owner that overlap or touch."""
    span = int(end.max(initial=0)) + 1
    base = owner.astype(np.int64) * span
    order = np.argsort(base + start, kind="stable")  # a merge sort, quick on the nearly sorted rows of real files
    base, start = base[order], start[order]
    reach = np.maximum.accumulate(base + end[order])
    opens = np.ones(len(order), bool)
    opens[1:] = base[1:] + start[1:] > reach[:-1]
    closes = np.roll(opens, -1)
    return owner[order[opens]], start[opens].astype(np.int32), (reach - base)[closes].astype(np.int32)


def _refuse_deep_loci(isoforms: Isoforms, chromosomes: list[str], source: str) -> None:
    """The isoforms are in order of chromosome and start."""
    origin = isoforms.chromosome.astype(np.int64) << 31
    ended = np.searchsorted(np.sort(origin | isoforms.ends), origin | isoforms.starts, "right")
    depth = np.arange(1, len(origin) + 1) - ended
    if depth.max(initial=0) > MAX_OVERLAPPING:
        at = depth.argmax()
        raise IsoemError(
            f"{source}: {depth[at]:,} transcripts overlap at {chromosomes[isoforms.chromosome[at]]}:"
            f"{isoforms.starts[at] + 1}, past the limit of {MAX_OVERLAPPING:,}. Thin out that locus."
        )


def _canonical_order(isoforms: Isoforms, ids: list[str], kept: np.ndarray) -> np.ndarray:
    """The kept isoforms by chromosome, start and id, so that shuffled rows change no sum's rounding."""
    id_rank = np.empty(len(ids), np.int64)
    id_rank[sorted(range(len(ids)), key=ids.__getitem__)] = np.arange(len(ids))
    order = stable_order(id_rank[isoforms.transcript])
    order = order[kept[order]]
    return order[stable_order((isoforms.chromosome.astype(np.int64) << 31 | isoforms.starts)[order])]


def _first_given(values: list[str], owner: np.ndarray, size: int) -> list[str]:
    """For each owner, its first value that is not empty."""
    column = np.array(values, object)
    given = np.flatnonzero(column.astype(bool))[::-1]
    chosen = np.full(size, "", object)
    chosen[owner[given]] = column[given]
    return chosen.tolist()
