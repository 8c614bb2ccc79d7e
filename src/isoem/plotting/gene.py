"""Finding a gene in an output folder, and the exons of its isoforms."""

import difflib
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from isoem.errors import IsoemError, examples
from isoem.formats.annotation.transcripts import UNKNOWN_STRAND, Isoforms
from isoem.log import Log
from isoem.results.columns import StoredTable, as_read_back
from isoem.results.profile import Profile
from isoem.results.transcripts import TranscriptTable
from isoem.splicing.consequences import Protein

_VERSION = re.compile(r"\.\d+$")
_SUGGESTIONS = 5


class Gene(NamedTuple):
    """A gene, and its rows in isoforms.tsv."""

    id: str
    name: str
    rows: np.ndarray
    transcript_ids: list[str]
    lengths: np.ndarray
    transcript_names: list[str]  # "" where there is none
    proteins: list[Protein | None]


class Structure(NamedTuple):
    """A gene's isoforms at one locus. Coordinates are zero-based and half-open."""

    chromosome: str | None  # None if only the isoforms' lengths are known
    strand: int  # UNKNOWN_STRAND if they lie on both
    exons: dict[int, np.ndarray]  # of shape (exons, 2), by the isoform's place in the `Gene`; some may lack

    @property
    def span(self) -> tuple[int, int]:
        return min(own[0, 0] for own in self.exons.values()), max(own[-1, 1] for own in self.exons.values())


def find_gene_id(query: str, folder: Path) -> str:
    """The id of the gene with this id or name, or of this transcript. Letter case and a version may differ."""
    ids, names = StoredTable(folder / "genes.tsv").texts("gene_id", "gene_name")
    wanted = as_read_back(query.strip())
    for spelling in (str, str.casefold, _loosely):
        for column in (ids, names):
            found = ids[np.array(list(map(spelling, column)), object) == spelling(wanted)].tolist()
            if len(found) > 1:
                raise IsoemError(
                    f"{folder}: several genes are named {query}: {examples(found, _SUGGESTIONS)}. Give an id."
                )
            if found:
                return found[0]
    for transcript_id, gene_id in zip(
        *StoredTable(folder / "isoforms.tsv").texts("transcript_id", "gene_id"), strict=True
    ):
        if _loosely(transcript_id) == _loosely(wanted):
            return gene_id
    spellings = {text.casefold(): text for text in (*ids, *names)}
    near = [spellings[text] for text in difflib.get_close_matches(wanted.casefold(), spellings, _SUGGESTIONS)]
    remedy = f"Did you mean {examples(near, _SUGGESTIONS)}?" if near else "Give an id or a name from its genes.tsv."
    raise IsoemError(f"{folder} has no gene {query}. {remedy}")


def gene_in(table: StoredTable, transcripts: TranscriptTable, gene_id: str) -> Gene:
    """The gene as one sample's isoforms.tsv has it."""
    rows = table.rows_where("gene_id", gene_id)
    if not rows:
        raise IsoemError(f"{table.path}: it has no transcript of {gene_id}. Quantify the sample again.")
    cells = list(rows.values())
    ids = [row["transcript_id"] for row in cells]
    lengths = table.floats_of(cells, "length").astype(int)
    names = transcripts.transcript_name[list(rows)].tolist()
    return Gene(
        gene_id, cells[0]["gene_name"], np.array(list(rows)), ids, lengths, names, list(map(transcripts.protein, rows))
    )


def structure_in_profile(gene: Gene, profile: Profile) -> Structure:
    """The gene's isoforms as a folder has stored them."""
    counts = np.bincount(profile.variant_isoform, profile.variant_count, len(profile.transcript))
    return _structure(gene, gene.rows, profile.isoforms, profile.chromosome_names, counts)


def structure_in_annotation(gene: Gene, path: str, log: Log) -> Structure:
    """The gene's isoforms as an annotation has them."""
    from isoem.formats.annotation.reading import (
        read_annotation,  # it loads kernels, which folders with a profile do not need
    )

    catalogue, chromosomes, isoforms = read_annotation(path, None, log)
    row_of = {as_read_back(name): row for row, name in enumerate(catalogue.transcript_ids)}
    rows = np.array([row_of.get(name, -1) for name in gene.transcript_ids])
    if ((rows < 0) | (catalogue.lengths[rows] != gene.lengths)).all():
        raise IsoemError(
            f"{path} lacks the transcripts of {gene.name}. Give the annotation that the samples were made with."
        )
    return _structure(gene, rows, isoforms, chromosomes, np.zeros(len(isoforms.transcript)))


def structure_of_lengths(gene: Gene) -> Structure:
    """Each isoform as one bar."""
    return Structure(None, UNKNOWN_STRAND, dict(enumerate(np.array([[0, max(own, 1)]]) for own in gene.lengths)))


def _structure(
    gene: Gene, rows: np.ndarray, isoforms: Isoforms, chromosomes: list[str], counts: np.ndarray
) -> Structure:
    """The isoforms of these transcripts on the chromosome where they have most `counts`, which are per isoform."""
    own = np.flatnonzero(np.isin(isoforms.transcript, rows))
    if not len(own):
        return structure_of_lengths(gene)
    main = own[counts[own].argmax()]
    own = own[isoforms.chromosome[own] == isoforms.chromosome[main]]
    place_of = {row: place for place, row in enumerate(rows.tolist())}
    exons = {}
    for isoform in own[np.argsort(counts[own], kind="stable")]:  # of a transcript's copies, the most abundant stays
        part = slice(isoforms.exon_bounds[isoform], isoforms.exon_bounds[isoform + 1])
        exons[place_of[isoforms.transcript[isoform]]] = np.c_[
            isoforms.exon_start[part], isoforms.exon_end[part]
        ].astype(int)
    strand = int(isoforms.strand[main]) if (isoforms.strand[own] == isoforms.strand[main]).all() else UNKNOWN_STRAND
    return Structure(chromosomes[isoforms.chromosome[main]], strand, exons)


def _loosely(name: str) -> str:
    return _VERSION.sub("", name).casefold()
