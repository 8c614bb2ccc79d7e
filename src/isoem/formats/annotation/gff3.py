"""GFF3: which transcript and gene each line belongs to, found by following the Parent attributes.

`gff.read_gff` hands GFF3 files over to `read_gff3`.
"""

from collections import defaultdict
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from isoem.formats.annotation import gff_lines
from isoem.formats.annotation.features import Features
from isoem.formats.annotation.gff_groups import Groups, features_of, scan_groups
from isoem.formats.annotation.shapes import CODING, EXON, INTRON, OTHER, TRANSCRIPT
from isoem.formats.annotation.transcripts import MAX_COORDINATE, UNUSABLE, first_nonempty
from isoem.formats.io.names import FEATURE_PREFIX
from isoem.formats.io.text import Text

# The attributes that are read. Exons give only the first: an exon's own ID would make a group of every line.
_EXON_KEYS = ("Parent", "transcript_id", "gene_id", "exception")
_LATER_KEYS = ("ID", "geneID", "gene_name", "Name", "gene", "transcript_name", "locus_tag", "Alias", "Is_circular")
_NAME_KEYS = ("transcript_id", "Name", "transcript_name", "ID", "locus_tag", "Alias")  # the surest first
_BIOTYPE_KEYS = ("transcript_type", "transcript_biotype", "biotype")
_MAX_GENERATIONS = 8  # Parent links followed from a transcript; the limit ends a loop of them


class _Link(NamedTuple):
    """A group of GFF3 lines, and a transcript that it belongs to."""

    group: int
    transcript: str  # its ID, as the file spells it


class _Labels(NamedTuple):
    """What a GFF3 transcript is called in the output. The gene's id and name may be ""."""

    transcript_id: str
    gene_id: str
    gene_name: str


class _Hierarchy:
    """The ID and Parent links of a GFF3 file, whose rows may come in any order."""

    def __init__(self, groups: Groups) -> None:
        self._columns = groups.columns
        self.ids = groups.columns["ID"]  # per group
        self.kinds: list[int] = groups.best_kinds().tolist()  # per group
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


def read_gff3(text: Text) -> Features:
    """The features of a GFF3 file. A group with several parents, such as a shared exon, is repeated for each."""
    keys = (*_EXON_KEYS, *_LATER_KEYS, *_BIOTYPE_KEYS)
    dialect = gff_lines.Dialect(
        is_gff3=True, keys=gff_lines.words_of(keys), n_sufficient_keys=len(keys), n_exon_keys=len(_EXON_KEYS)
    )
    groups = scan_groups(text, keys, dialect)
    circles = _circles(groups)
    hierarchy = _Hierarchy(groups)
    links = _link_to_transcripts(text, groups, hierarchy)
    links += _link_outlines(groups, hierarchy, links)
    labels: dict[str, _Labels] = {}
    for link in links:
        if link.transcript not in labels:
            labels[link.transcript] = hierarchy.labels(link)
    _keep_ids_distinct(labels)
    features = features_of(
        groups,
        np.array([link.group for link in links], np.int64),
        transcript_ids=[labels[link.transcript].transcript_id for link in links],
        gene_ids=[labels[link.transcript].gene_id for link in links],
        gene_names=[labels[link.transcript].gene_name for link in links],
        chromosomes=[unquote(groups.columns["chromosome"][link.group]) for link in links],
    )
    own = _own_attributes(groups, hierarchy, links)
    return features._replace(
        other_names=tuple(own[key] for key in _NAME_KEYS),
        circles=circles,
        names=list(map(unquote, first_nonempty(own["transcript_name"], own["Name"]))),
        biotypes=list(map(unquote, first_nonempty(*(own[key] for key in _BIOTYPE_KEYS)))),
    )


def _circles(groups: Groups) -> dict[str, int]:
    """The length of each chromosome that a row from its first base on calls circular."""
    circles: dict[str, int] = {}
    for group, is_circular in enumerate(groups.columns["Is_circular"]):
        if is_circular and is_circular.lower() == "true":
            row = groups.intervals[groups.bounds[group]]
            chromosome = unquote(groups.columns["chromosome"][group])
            if row["start"] == 0 and 0 < row["end"] <= MAX_COORDINATE // 2:  # a second turn must fit
                circles[chromosome] = max(int(row["end"]), circles.get(chromosome, 0))
    return circles


def _own_attributes(groups: Groups, hierarchy: _Hierarchy, links: list[_Link]) -> dict[str, list[str]]:
    """For each of _NAME_KEYS and _BIOTYPE_KEYS, its value at each link or "".

    A transcript's names are on its own row. One without an RNA row, as in bacteria, also goes by those of its CDS.
    """
    naming = [
        (i, link.group)
        for i, link in enumerate(links)
        if hierarchy.ids[link.group] == link.transcript
        or (hierarchy.kinds[link.group] == CODING and not hierarchy.is_rna(link.transcript))
    ]
    columns = {}
    for key in (*_NAME_KEYS, *_BIOTYPE_KEYS):
        values = groups.columns[key]
        column = [""] * len(links)
        for i, group in naming:
            column[i] = values[group]
        columns[key] = column
    return columns


def _link_to_transcripts(text: Text, groups: Groups, hierarchy: _Hierarchy) -> list[_Link]:
    """Each group with each transcript that it belongs to, in the order of the file.

    A transcript is whatever has parts (exons, CDS or UTRs) as children. An RNA without parts is one too, unless other
    RNAs are its children.
    """
    links: list[_Link] = []
    parts_of_genes: list[int] = []
    for group, kind in enumerate(hierarchy.kinds):
        if kind == TRANSCRIPT:
            if hierarchy.ids[group]:
                links.append(_Link(group, hierarchy.ids[group]))
        elif kind < TRANSCRIPT:
            transcripts = _transcripts_of_part(text, groups, hierarchy, group)
            if not transcripts:
                parts_of_genes.append(group)
            for transcript in transcripts:
                links.append(_Link(group, transcript))
    with_parts = {link.transcript for link in links if hierarchy.kinds[link.group] != TRANSCRIPT}
    only_precursors = hierarchy.parents_of_rnas - with_parts
    links = [link for link in links if link.transcript not in only_precursors]
    return links + _link_to_siblings(groups, hierarchy, parts_of_genes, with_parts | only_precursors)


def _link_to_siblings(groups: Groups, hierarchy: _Hierarchy, parts: list[int], complete: set[str]) -> list[_Link]:
    """The parts whose parent is a gene, each with the gene's only RNA if that is not `complete` and spans the part.

    Files converted from GenBank may put an mRNA and its CDS side by side under the gene.
    """
    if not parts:
        return []
    rnas_of: dict[str, dict[str, list[int]]] = defaultdict(dict)  # for each gene, the groups of each RNA
    for group, kind in enumerate(hierarchy.kinds):
        if kind == TRANSCRIPT and hierarchy.ids[group]:
            for gene in hierarchy.parents(group):
                rnas_of[gene].setdefault(hierarchy.ids[group], []).append(group)
    starts = np.minimum.reduceat(groups.intervals["start"], groups.bounds[:-1])
    ends = np.maximum.reduceat(groups.intervals["end"], groups.bounds[:-1])
    links = []
    for part in parts:
        for gene in hierarchy.parents(part):
            for rna, own in rnas_of[gene].items():
                is_only = len(rnas_of[gene]) == 1 and rna not in complete
                if is_only and starts[own].min() <= starts[part] and ends[part] <= ends[own].max():
                    links.append(_Link(part, rna))
    return links


def _link_outlines(groups: Groups, hierarchy: _Hierarchy, links: list[_Link]) -> list[_Link]:
    """The links of the rows that shape these transcripts but make none: introns, and own rows of any other type.

    An own row, such as that of a gene directly above its CDS, gets the kind TRANSCRIPT in `groups`.
    """
    transcripts = {link.transcript for link in links}
    without_rna_row = {transcript for transcript in transcripts if not hierarchy.is_rna(transcript)}
    outlines = []
    for group, kind in enumerate(hierarchy.kinds):
        if kind == INTRON:
            outlines += [_Link(group, parent) for parent in hierarchy.parents(group) if parent in transcripts]
        own_id = hierarchy.ids[group]
        if kind == OTHER and own_id in without_rna_row and groups.strands[group] != UNUSABLE:
            groups.intervals["kind"][groups.bounds[group] : groups.bounds[group + 1]] = TRANSCRIPT
            outlines.append(_Link(group, own_id))
    return outlines


def _transcripts_of_part(text: Text, groups: Groups, hierarchy: _Hierarchy, group: int) -> list[str]:
    """The IDs of the transcripts that a group of exons, CDS or UTRs belongs to."""
    parents = hierarchy.parents(group)
    if not parents:
        columns = groups.columns
        parents = [columns["transcript_id"][group] or columns["ID"][group] or columns["locus_tag"][group]]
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
