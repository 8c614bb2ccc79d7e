"""GTF and GFF3: from scanned lines to the features of transcripts."""

import re
from urllib.parse import unquote

import numpy as np

from isoem.arrays import run_starts, take_rows
from isoem.formats import gff_lines
from isoem.formats.annotation import EXON, OTHER, SPAN, UNUSABLE, Features, either
from isoem.formats.names import FEATURE_PREFIX
from isoem.formats.sniff import is_remark
from isoem.formats.text import Text

_GTF_KEYS = ("transcript_id", "gene_id", "gene_name", "gene_symbol", "gene", "exception")
_GFF3_KEYS = ("Parent", "transcript_id", "gene_id", "exception", "ID", "geneID", "gene_name", "Name", "gene")
_GFF3_EXON_KEYS = 4  # an exon's own ID would make a group of every line
_TRANS_SPLICED = "trans-splicing"
_NO_ID = "unknown_transcript_"  # NCBI has given this to the transcripts of many genes at once
_MOST_GENERATIONS = 8  # stops at a loop of Parent attributes

Columns = dict[str, list[str]]


def read_gff(text: Text) -> Features:
    is_gff3 = _is_gff3(text.head)
    intervals, columns = _scan(text, is_gff3)
    first = np.flatnonzero(run_starts(intervals["group"]))
    strands = intervals["strand"][first]
    if any(columns["exception"]):
        strands[[_TRANS_SPLICED in value for value in columns["exception"]]] = UNUSABLE
    bounds = np.r_[first, len(intervals)]
    return (_gff3_features if is_gff3 else _gtf_features)(text, intervals, bounds, strands, columns)


def _is_gff3(head: bytes) -> bool:
    for line in head[: 1 << 18].split(b"\n"):
        if not is_remark(line.strip()) and (key := re.match(rb'\s*[^\s=;"]+(\s*=| )', line.split(b"\t", 8)[-1])):
            return key[1].endswith(b"=")
    return b"##gff-version 3" in head


def _scan(text: Text, is_gff3: bool) -> tuple[np.ndarray, Columns]:
    keys = _GFF3_KEYS if is_gff3 else _GTF_KEYS
    thorough = gff_lines.Dialect(
        is_gff3, gff_lines.words_of(keys), len(keys), _GFF3_EXON_KEYS if is_gff3 else len(keys)
    )
    columns: Columns = {key: [] for key in ("chromosome", *keys)}
    parts: list[np.ndarray] = []
    line = 1
    for chunk in text.chunks:
        # GENCODE's long lines can be left after the ids and the name. Only NCBI's have more to tell, and no gene_name.
        scanned = gff_lines.scan(chunk, thorough if is_gff3 else thorough._replace(n_enough=3))
        if scanned.status in gff_lines.PROBLEMS:
            raise text.error(line + scanned.n_lines, gff_lines.PROBLEMS[scanned.status])
        pairs = list(zip(columns.values(), scanned.columns, strict=True))
        goes_on = (  # a group that the chunk's edge has cut in two
            len(scanned.intervals) > 0
            and all(column[-1:] == more[:1] for column, more in pairs)
            and parts[-1]["strand"][-1:].tolist() == scanned.intervals["strand"][:1].tolist()
        )
        scanned.intervals["group"] += len(columns["chromosome"]) - goes_on
        scanned.intervals["line"] += line
        parts.append(scanned.intervals)
        for column, more in pairs:
            column += more[goes_on:]
        line += scanned.n_lines
        if scanned.status == gff_lines.AT_SEQUENCES:
            break
    return np.concatenate(parts), columns


def _gtf_features(
    text: Text, intervals: np.ndarray, bounds: np.ndarray, strands: np.ndarray, columns: Columns
) -> Features:
    ids, genes, chromosomes = columns["transcript_id"], columns["gene_id"], columns["chromosome"]
    names = either(columns["gene_name"], columns["gene_symbol"], columns["gene"])
    if _NO_ID in "".join(ids):
        ids = [gene or given if given.startswith(_NO_ID) else given for gene, given in zip(genes, ids, strict=True)]
    if not all(ids):
        # Bacterial annotations name only the gene of a CDS. Elsewhere a missing id means a damaged line.
        with_transcripts = {gene for gene, given in zip(genes, ids, strict=True) if given} | {""}
        ids = [given or ("" if gene in with_transcripts else gene) for gene, given in zip(genes, ids, strict=True)]
        named = np.array(ids, object).astype(bool)
        if (faulty := ~named[intervals["group"]] & (intervals["kind"] == EXON)).any():
            problem = 'expected transcript_id "..." in column 9. Mend or remove the line.'
            raise text.error(intervals["line"][faulty.argmax()], problem)
        kept = np.flatnonzero(named)
        ids, genes, names, chromosomes = ([column[i] for i in kept] for column in (ids, genes, names, chromosomes))
        return _features([ids, genes, names, chromosomes], strands, intervals, bounds, kept)
    group, kind, start, end = (intervals[field].copy() for field in ("group", "kind", "start", "end"))
    return Features(ids, genes, names, chromosomes, strands, group, kind, start, end)


def _features(
    labels: list[list[str]], strands: np.ndarray, intervals: np.ndarray, bounds: np.ndarray, groups: np.ndarray
) -> Features:
    """The intervals of the chosen groups, which may repeat, under new labels."""
    new_bounds, chosen = take_rows(bounds, groups)
    group = np.repeat(np.arange(len(groups)), np.diff(new_bounds))
    wanted = intervals["kind"][chosen] != OTHER
    ids, genes, names, chromosomes = labels
    kind, start, end = (intervals[field][chosen[wanted]] for field in ("kind", "start", "end"))
    return Features(ids, genes, names, chromosomes, strands[groups], group[wanted], kind, start, end)


def _gff3_features(
    text: Text, intervals: np.ndarray, bounds: np.ndarray, strands: np.ndarray, columns: Columns
) -> Features:
    """A transcript is whatever has exons or CDS as children, or is an RNA with no such part inside or around it."""
    kinds = np.minimum.reduceat(intervals["kind"], bounds[:-1]).tolist() if len(intervals) else []
    family = _Family(columns, kinds)
    owners: list[tuple[int, str]] = []
    for group, kind in enumerate(kinds):
        if kind == SPAN:
            owners += [(group, own)] if (own := family.ids[group]) else []
        elif kind != OTHER:
            parents = family.parents(group) or [columns["transcript_id"][group] or family.ids[group]]
            if not all(parents) and kind == EXON:
                problem = "expected Parent=... in column 9 of an exon. Mend or remove the line."
                raise text.error(intervals["line"][bounds[group]], problem)
            if len(parents) > 1:  # TAIR's CDS hang from their protein too
                parents = [parent for parent in parents if family.is_rna(parent)] or parents
            # A part that hangs from a gene with RNAs of its own repeats one of them.
            owners += [(group, p) for p in parents if p and (p not in family.with_rna_children or family.is_rna(p))]
    has_parts = {owner for group, owner in owners if kinds[group] != SPAN}
    owners = [(group, owner) for group, owner in owners if owner in has_parts or owner not in family.with_rna_children]
    described: dict[str, tuple[str, str, str]] = {}
    for group, owner in owners:
        if owner not in described:
            described[owner] = family.describe(owner, group)
    _keep_distinct(described)
    labels = [[described[owner][i] for _, owner in owners] for i in range(3)]
    labels.append([unquote(columns["chromosome"][group]) for group, _ in owners])
    return _features(labels, strands, intervals, bounds, np.array([group for group, _ in owners], np.int64))


def _keep_distinct(described: dict[str, tuple[str, str, str]]) -> None:
    """Put the prefix back on ids that would be another transcript's without it."""
    holder: dict[str, str] = {}
    for owner, (short, *_) in list(described.items()):
        if (other := holder.setdefault(short, owner)) != owner:
            for full in (owner, other):
                described[full] = (unquote(full), *described[full][1:])


class _Family:
    """The ID and Parent links of a GFF3 file, whose rows may come in any order."""

    def __init__(self, columns: Columns, kinds: list[int]) -> None:
        self._columns, self._kinds = columns, kinds
        self.ids = columns["ID"]
        self._group_of = {own: group for group, own in reversed(list(enumerate(self.ids))) if own}
        self.with_rna_children = {p for group, kind in enumerate(kinds) if kind == SPAN for p in self.parents(group)}

    def is_rna(self, own: str) -> bool:
        return own in self._group_of and self._kinds[self._group_of[own]] == SPAN

    def parents(self, group: int) -> list[str]:
        listed = self._columns["Parent"][group]
        return [parent.strip() for parent in listed.split(",")] if listed else []

    def describe(self, transcript: str, part: int) -> tuple[str, str, str]:
        """The id, gene id and gene name of a transcript, given the group of one of its parts."""
        own = top = self._group_of.get(transcript, part)
        gene = ""
        for _ in range(_MOST_GENERATIONS if transcript in self._group_of else 0):
            if not (parents := self.parents(top)):
                break
            gene = parents[0]
            if gene not in self._group_of:
                break
            top = self._group_of[gene]
            if not self.is_rna(gene):  # what is above a gene, such as an operon, is no gene
                break
        gene = gene or self._first(own, "gene_id", "geneID")
        name = self._first(own, "gene_name", "gene") or self._first(top, "gene_name", "gene")
        if not name and (top != own or not gene):
            name = self._first(top, "Name")
        return unquote(FEATURE_PREFIX.sub("", transcript)), unquote(FEATURE_PREFIX.sub("", gene)), unquote(name)

    def _first(self, group: int, *keys: str) -> str:
        return next((value for key in keys if (value := self._columns[key][group])), "")
