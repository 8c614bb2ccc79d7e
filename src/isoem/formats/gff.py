"""GTF and GFF3: which transcript and gene each line belongs to.

`gff_lines` scans the text into intervals, and into groups of neighbouring lines with the same attributes. This module
labels each group, and gives `Features` to `genes.read_annotation`. A GTF line names its transcript and gene itself. In
GFF3 they are found by following the Parent attributes.
"""

import re
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from isoem.arrays import run_starts, take_rows
from isoem.formats import gff_lines
from isoem.formats.annotation import UNUSABLE, first_nonempty
from isoem.formats.features import EXON, OTHER, TRANSCRIPT, Features
from isoem.formats.names import FEATURE_PREFIX
from isoem.formats.sniff import is_remark
from isoem.formats.text import Text

# The attributes that are read. Their order matters to the two counts below.
_GTF_KEYS = ("transcript_id", "gene_id", "gene_name", "gene_symbol", "gene", "exception")
_GFF3_KEYS = ("Parent", "transcript_id", "gene_id", "exception", "ID", "geneID", "gene_name", "Name", "gene")
# GENCODE's long lines can be left after the two ids and gene_name. Only NCBI's have more to tell, and no gene_name.
_GTF_SUFFICIENT_KEYS = 3
_GFF3_EXON_KEYS = 4  # those before ID: an exon's own ID would make a group of every line

_DIALECT_BYTES = 1 << 18  # how far into the file to look for an attribute that tells GTF from GFF3
_FIRST_ATTRIBUTE = re.compile(rb'\s*[^\s=;"]+(?P<separator>\s*=| )')
_TRANS_SPLICED = "trans-splicing"  # in NCBI's `exception` attribute
_PLACEHOLDER_ID = "unknown_transcript_"  # NCBI has given this to the transcripts of many genes at once
_MAX_GENERATIONS = 8  # Parent links followed from a transcript; the limit ends a loop of them

Columns = dict[str, list[str]]  # for "chromosome" and each attribute, its value in each group or ""


class _Groups(NamedTuple):
    """A whole file as scanned. A group is a run of lines with the same chromosome, strand and wanted attributes."""

    intervals: np.ndarray  # one gff_lines.INTERVAL per line kept
    bounds: np.ndarray  # group i has intervals[bounds[i]:bounds[i + 1]]
    strands: np.ndarray  # per group
    columns: Columns


class _Link(NamedTuple):
    """A group of GFF3 lines, and a transcript that it belongs to."""

    group: int
    transcript: str  # its ID, as the file spells it


class _Labels(NamedTuple):
    """What a GFF3 transcript is called in the output. The gene's id and name may be ""."""

    transcript_id: str
    gene_id: str
    gene_name: str


def read_gff(text: Text) -> Features:
    """The features of the transcripts in a GTF or GFF3 file."""
    if _is_gff3(text.head):
        groups = _scan(text, _GFF3_KEYS, is_gff3=True)
        return _gff3_features(text, groups)
    groups = _scan(text, _GTF_KEYS, is_gff3=False)
    return _gtf_features(text, groups)


def _is_gff3(head: bytes) -> bool:
    """Whether the first attribute is written `key=value`, as in GFF3, and not `key "value"`, as in GTF."""
    for line in head[:_DIALECT_BYTES].split(b"\n"):
        if is_remark(line.strip()):
            continue
        attributes = line.split(b"\t", gff_lines.N_FIXED_COLUMNS)[-1]
        found = _FIRST_ATTRIBUTE.match(attributes)
        if found:
            return found["separator"].endswith(b"=")
    return b"##gff-version 3" in head


def _scan(text: Text, keys: tuple[str, ...], is_gff3: bool) -> _Groups:
    """The file's groups of lines, with their values of the attributes `keys`."""
    dialect = gff_lines.Dialect(
        is_gff3=is_gff3,
        keys=gff_lines.words_of(keys),
        n_sufficient_keys=len(keys) if is_gff3 else _GTF_SUFFICIENT_KEYS,
        n_exon_keys=_GFF3_EXON_KEYS if is_gff3 else len(keys),
    )
    intervals, columns = _scan_chunks(text, keys, dialect)
    first_interval = np.flatnonzero(run_starts(intervals["group"]))
    strands = intervals["strand"][first_interval]
    if any(columns["exception"]):
        is_trans_spliced = [_TRANS_SPLICED in exception for exception in columns["exception"]]
        strands[is_trans_spliced] = UNUSABLE
    return _Groups(intervals=intervals, bounds=np.r_[first_interval, len(intervals)], strands=strands, columns=columns)


def _scan_chunks(text: Text, keys: tuple[str, ...], dialect: gff_lines.Dialect) -> tuple[np.ndarray, Columns]:
    """The intervals and columns of all chunks, with groups and lines numbered through the whole file."""
    columns: Columns = {key: [] for key in ("chromosome", *keys)}
    chunk_intervals: list[np.ndarray] = []
    first_line = 1
    for chunk in text.chunks:
        scanned = gff_lines.scan(chunk, dialect)
        if scanned.status in gff_lines.PROBLEMS:
            raise text.error(first_line + scanned.n_lines, gff_lines.PROBLEMS[scanned.status])
        n_shared_groups = 0
        if chunk_intervals and _continues_last_group(scanned, chunk_intervals[-1], columns):
            n_shared_groups = 1
        scanned.intervals["group"] += len(columns["chromosome"]) - n_shared_groups
        scanned.intervals["line"] += first_line
        chunk_intervals.append(scanned.intervals)
        for column, new_values in zip(columns.values(), scanned.columns, strict=True):
            column.extend(new_values[n_shared_groups:])
        first_line += scanned.n_lines
        if scanned.status == gff_lines.AT_SEQUENCES:
            break
    return np.concatenate(chunk_intervals), columns


def _continues_last_group(scanned: gff_lines.Scanned, earlier_intervals: np.ndarray, columns: Columns) -> bool:
    """Whether a chunk's first group is the rest of the last group of the chunk before."""
    if not len(scanned.intervals) or not len(earlier_intervals):
        return False
    if scanned.intervals["strand"][0] != earlier_intervals["strand"][-1]:
        return False
    pairs = zip(columns.values(), scanned.columns, strict=True)
    return all(column[-1] == new_values[0] for column, new_values in pairs)


def _features_of(
    groups: _Groups,
    chosen: np.ndarray,
    transcript_ids: list[str],
    gene_ids: list[str],
    gene_names: list[str],
    chromosomes: list[str],
) -> Features:
    """The features of the chosen groups, which may repeat. Each list has one label per chosen group."""
    bounds, rows = take_rows(groups.bounds, chosen)
    group = np.repeat(np.arange(len(chosen)), np.diff(bounds))
    is_wanted = groups.intervals["kind"][rows] != OTHER
    rows = rows[is_wanted]
    return Features(
        transcript_ids=transcript_ids,
        gene_ids=gene_ids,
        gene_names=gene_names,
        chromosomes=chromosomes,
        strands=groups.strands[chosen],
        group=group[is_wanted],
        kind=groups.intervals["kind"][rows],
        start=groups.intervals["start"][rows],
        end=groups.intervals["end"][rows],
    )


def _gtf_features(text: Text, groups: _Groups) -> Features:
    """The features of a GTF file. An exon without a transcript is an error, and other such lines are left out."""
    columns = groups.columns
    intervals = groups.intervals
    gene_ids = columns["gene_id"]
    gene_names = first_nonempty(columns["gene_name"], columns["gene_symbol"], columns["gene"])
    transcript_ids = _without_placeholders(columns["transcript_id"], gene_ids)
    if all(transcript_ids):
        return Features(
            transcript_ids=transcript_ids,
            gene_ids=gene_ids,
            gene_names=gene_names,
            chromosomes=columns["chromosome"],
            strands=groups.strands,
            group=intervals["group"].copy(),
            kind=intervals["kind"].copy(),
            start=intervals["start"].copy(),
            end=intervals["end"].copy(),
        )

    transcript_ids = _with_genes_as_transcripts(transcript_ids, gene_ids)
    has_id = np.array(transcript_ids, object).astype(bool)
    is_faulty = ~has_id[intervals["group"]] & (intervals["kind"] == EXON)
    if is_faulty.any():
        problem = 'expected transcript_id "..." in column 9. Mend or remove the line.'
        raise text.error(intervals["line"][is_faulty.argmax()], problem)
    kept = np.flatnonzero(has_id)
    return _features_of(
        groups,
        kept,
        transcript_ids=[transcript_ids[group] for group in kept],
        gene_ids=[gene_ids[group] for group in kept],
        gene_names=[gene_names[group] for group in kept],
        chromosomes=[columns["chromosome"][group] for group in kept],
    )


def _without_placeholders(transcript_ids: list[str], gene_ids: list[str]) -> list[str]:
    """The transcript ids, with the gene's id in place of NCBI's placeholder."""
    if _PLACEHOLDER_ID not in "".join(transcript_ids):  # one search spares most files the loop
        return transcript_ids
    return [
        gene_id if gene_id and transcript_id.startswith(_PLACEHOLDER_ID) else transcript_id
        for transcript_id, gene_id in zip(transcript_ids, gene_ids, strict=True)
    ]


def _with_genes_as_transcripts(transcript_ids: list[str], gene_ids: list[str]) -> list[str]:
    """The transcript ids, with the gene's id filled in for genes that name no transcript at all.

    Bacterial annotations name only the gene of a CDS. In a gene that has transcripts, a missing id means a damaged
    line, and stays missing.
    """
    pairs = list(zip(transcript_ids, gene_ids, strict=True))
    genes_with_transcripts = {gene_id for transcript_id, gene_id in pairs if transcript_id}
    return [transcript_id if gene_id in genes_with_transcripts else gene_id for transcript_id, gene_id in pairs]


class _Hierarchy:
    """The ID and Parent links of a GFF3 file, whose rows may come in any order."""

    def __init__(self, groups: _Groups) -> None:
        self._columns = groups.columns
        self.ids = groups.columns["ID"]  # per group
        self.kinds: list[int] = []  # per group: the best kind among its intervals
        if len(groups.intervals):
            self.kinds = np.minimum.reduceat(groups.intervals["kind"], groups.bounds[:-1]).tolist()
        self._group_of: dict[str, int] = {}  # the first group with each ID
        self.parents_of_rnas: set[str] = set()  # mostly genes
        for group, feature_id in enumerate(self.ids):
            if feature_id:
                self._group_of.setdefault(feature_id, group)
            if self.kinds[group] == TRANSCRIPT:
                self.parents_of_rnas.update(self.parents(group))

    def is_rna(self, feature_id: str) -> bool:
        """Whether the feature with this ID has a line of a type such as mRNA, lnc_RNA or transcript."""
        return feature_id in self._group_of and self.kinds[self._group_of[feature_id]] == TRANSCRIPT

    def parents(self, group: int) -> list[str]:
        """The IDs in a group's Parent attribute."""
        listed = self._columns["Parent"][group]
        return [parent.strip() for parent in listed.split(",")] if listed else []

    def labels(self, link: _Link) -> _Labels:
        """The labels of a link's transcript. If that has no line of its own, the linked group's attributes serve."""
        if link.transcript in self._group_of:
            own_group = self._group_of[link.transcript]
            gene_id, top_group = self._gene_above(own_group)
        else:
            own_group = link.group
            top_group = link.group
            gene_id = ""
        gene_id = gene_id or self._attribute(own_group, "gene_id", "geneID")
        gene_name = self._attribute(own_group, "gene_name", "gene") or self._attribute(top_group, "gene_name", "gene")
        top_is_gene = top_group != own_group or not gene_id  # a transcript without a gene is its own
        if not gene_name and top_is_gene:
            gene_name = self._attribute(top_group, "Name")
        return _Labels(
            transcript_id=unquote(FEATURE_PREFIX.sub("", link.transcript)),
            gene_id=unquote(FEATURE_PREFIX.sub("", gene_id)),
            gene_name=unquote(gene_name),
        )

    def _gene_above(self, group: int) -> tuple[str, int]:
        """The ID of a transcript's gene or "", and the highest group reached on the way up to it.

        The gene is the first ancestor that is not an RNA. What is above a gene, such as an operon, is no gene.
        """
        gene_id = ""
        for _ in range(_MAX_GENERATIONS):
            parents = self.parents(group)
            if not parents:
                break
            gene_id = parents[0]
            if gene_id not in self._group_of:
                break
            group = self._group_of[gene_id]
            if not self.is_rna(gene_id):
                break
        return gene_id, group

    def _attribute(self, group: int, *keys: str) -> str:
        """The value of the first of these attributes that a group has, or ""."""
        for key in keys:
            if self._columns[key][group]:
                return self._columns[key][group]
        return ""


def _gff3_features(text: Text, groups: _Groups) -> Features:
    """The features of a GFF3 file. A group with several parents, such as a shared exon, is repeated for each."""
    hierarchy = _Hierarchy(groups)
    links = _link_to_transcripts(text, groups, hierarchy)
    labels: dict[str, _Labels] = {}
    for link in links:
        if link.transcript not in labels:
            labels[link.transcript] = hierarchy.labels(link)
    _keep_ids_distinct(labels)
    return _features_of(
        groups,
        np.array([link.group for link in links], np.int64),
        transcript_ids=[labels[link.transcript].transcript_id for link in links],
        gene_ids=[labels[link.transcript].gene_id for link in links],
        gene_names=[labels[link.transcript].gene_name for link in links],
        chromosomes=[unquote(groups.columns["chromosome"][link.group]) for link in links],
    )


def _link_to_transcripts(text: Text, groups: _Groups, hierarchy: _Hierarchy) -> list[_Link]:
    """Each group with each transcript that it belongs to, in the order of the file.

    A transcript is whatever has parts (exons, CDS or UTRs) as children. An RNA without parts is one too, unless other
    RNAs are its children.
    """
    links: list[_Link] = []
    for group, kind in enumerate(hierarchy.kinds):
        if kind == TRANSCRIPT:
            if hierarchy.ids[group]:
                links.append(_Link(group, hierarchy.ids[group]))
        elif kind != OTHER:
            for transcript in _transcripts_of_part(text, groups, hierarchy, group):
                links.append(_Link(group, transcript))
    with_parts = {link.transcript for link in links if hierarchy.kinds[link.group] != TRANSCRIPT}
    only_precursors = hierarchy.parents_of_rnas - with_parts
    return [link for link in links if link.transcript not in only_precursors]


def _transcripts_of_part(text: Text, groups: _Groups, hierarchy: _Hierarchy, group: int) -> list[str]:
    """The IDs of the transcripts that a group of exons, CDS or UTRs belongs to."""
    parents = hierarchy.parents(group)
    if not parents:
        parents = [groups.columns["transcript_id"][group] or hierarchy.ids[group]]
    if not all(parents) and hierarchy.kinds[group] == EXON:
        line = groups.intervals["line"][groups.bounds[group]]
        raise text.error(line, "expected Parent=... in column 9 of an exon. Mend or remove the line.")
    if len(parents) > 1:  # TAIR gives a CDS its protein as a second parent
        parents = [parent for parent in parents if hierarchy.is_rna(parent)] or parents
    # A part whose parent is a gene with RNAs of its own only repeats a part of one of them.
    return [
        parent for parent in parents if parent and (parent not in hierarchy.parents_of_rnas or hierarchy.is_rna(parent))
    ]


def _keep_ids_distinct(labels: dict[str, _Labels]) -> None:
    """Put the prefix (such as `rna-`) back on transcript ids that would be the same without it."""
    first_with_id: dict[str, str] = {}
    for transcript, own_labels in list(labels.items()):
        first = first_with_id.setdefault(own_labels.transcript_id, transcript)
        if first != transcript:
            for full_id in (transcript, first):
                labels[full_id] = labels[full_id]._replace(transcript_id=unquote(full_id))
