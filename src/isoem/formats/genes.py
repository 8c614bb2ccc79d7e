"""Reading an annotation in any format, and grouping transcripts into genes.

`read_annotation` is the way in for every command that takes -G: it picks the parser (`gff` or `ucsc`) and has
`features` build the arrays. Genes may also come from the names of transcript sequences, or from a --gene-map table.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from isoem.errors import IsoemError, examples
from isoem.formats.annotation import Annotation, Catalogue, catalogue_of
from isoem.formats.features import Features, build_annotation
from isoem.formats.gff import read_gff
from isoem.formats.names import match_transcripts
from isoem.formats.sniff import Kind, wrong_kind
from isoem.formats.tables import Row, column_key, read_table, with_row_names_titled
from isoem.formats.text import Text, open_text
from isoem.formats.ucsc import read_bed, read_genepred
from isoem.log import Log

_PARSERS = {Kind.GFF: read_gff, Kind.BED: read_bed, Kind.GENEPRED: read_genepred}
_WANTED = "an annotation (GTF, GFF3, BED12 or genePred)"
_GFF_ATTRIBUTE = re.compile(rb"transcript_id |\bID=|\bParent=")

# GENCODE names a sequence transcript|gene|havana gene|havana transcript|transcript name|gene name|length|...
_GENCODE_TRANSCRIPT = 0
_GENCODE_GENE = 1
_GENCODE_GENE_NAME = 5
_GENCODE_LENGTH = 6

# Column titles of a gene map, as `column_key` spells them
_TRANSCRIPT_TITLE = re.compile(r"(ensembl)?(transcript|tx|isoform|target)(stable)?(ids?|names?)?(version)?")
_GENE_TITLE = re.compile(r"(ens|ensembl)?(gene|cluster)(stable)?(ids?)?(version)?")
_GENE_NAME_TITLE = re.compile(r"(external)?(genename|genesymbol|symbol|hgncsymbol)|extgene")
_MAX_HEADER_ROWS = 5  # rows searched for those titles, since a caption may stand above them


class Gene(NamedTuple):
    """The gene of one transcript, as some file gives it."""

    id: str
    name: str  # "" if not given


class _GeneMapLayout(NamedTuple):
    """Which columns of a gene map hold what, and where its data begin. All count from 0."""

    transcript: int
    gene: int
    gene_name: int | None
    first_row: int


def read_annotation(path: str, gene_map: str | None, log: Log) -> Annotation:
    """The annotation in a GTF, GFF3, BED or genePred file, with the genes of `gene_map` if that is given."""
    with open_text(path) as text:
        parse = _parser_for(text)
        features = parse(text)
    if not len(features.group):
        raise IsoemError(f"{text.name}: no transcripts found. The annotation needs exon or CDS rows.")
    annotation = build_annotation(features, text.name, log)
    catalogue = annotation.catalogue
    if gene_map:
        return annotation._replace(catalogue=with_gene_map(catalogue, gene_map, log))
    if len(catalogue.gene_ids) > 1 and catalogue.gene_ids == catalogue.transcript_ids:
        log.warn(f"{text.name}: every transcript is its own gene. To group isoforms, quantify with --gene-map.")
    return annotation


def _parser_for(text: Text) -> Callable[[Text], Features]:
    # A damaged first line, or a long run of comments, hides the format. The GFF parser can name the faulty line.
    if text.kind is Kind.TEXT and _GFF_ATTRIBUTE.search(text.head):
        return read_gff
    if text.kind not in _PARSERS:
        raise wrong_kind(text.name, text.kind, _WANTED)
    return _PARSERS[text.kind]


def catalogue_of_headers(headers: list[str], lengths: np.ndarray, gene_map: str | None, log: Log) -> Catalogue:
    """A catalogue of transcripts from their sequence names or FASTA headers, and their lengths in bases.

    GENCODE's and Ensembl's headers also tell the gene.
    """
    ids = []
    gene_ids = []
    gene_names = []
    for header in headers:
        transcript_id, gene = _parse_header(header)
        ids.append(transcript_id)
        gene_ids.append(gene.id)
        gene_names.append(gene.name)
    if len(set(ids)) < len(ids):  # the first `|` field is not unique, so take the whole name
        ids = [header.split()[0] for header in headers]

    catalogue = catalogue_of(ids, lengths.astype(np.int64), gene_ids, gene_names)
    if gene_map:
        return with_gene_map(catalogue, gene_map, log)
    if not any(gene_ids):
        log.note("Each transcript counts as its own gene. To group them, give --gene-map.")
    return catalogue


def _parse_header(header: str) -> tuple[str, Gene]:
    """The transcript id and the gene in a FASTA header. The gene's id is "" if the header has none."""
    name, *description = header.split()
    fields = name.split("|")
    if len(fields) > _GENCODE_LENGTH and fields[_GENCODE_LENGTH].isdecimal():
        return fields[_GENCODE_TRANSCRIPT], Gene(id=fields[_GENCODE_GENE], name=fields[_GENCODE_GENE_NAME])
    tags = {}
    for word in description:  # key:value, as Ensembl writes it, or key=value
        key, _, value = word.replace("=", ":", 1).partition(":")
        tags[key] = value
    return name, Gene(id=tags.get("gene", ""), name=tags.get("gene_symbol", ""))


def with_gene_map(catalogue: Catalogue, path: str, log: Log) -> Catalogue:
    """The catalogue with the genes that a table of transcript and gene gives. See `with_genes`."""
    with open_text(path) as text:
        rows = read_table(text, "a gene map (a table of transcript and gene)")
    gene_of = _parse_gene_map(text, rows, catalogue.transcript_ids)
    return with_genes(catalogue, gene_of, text.name, log)


def with_genes(catalogue: Catalogue, gene_of: dict[str, Gene], source: str, log: Log) -> Catalogue:
    """The catalogue regrouped by `gene_of`, which maps transcript ids to genes and comes from the file `source`.

    Transcripts that it leaves out keep the gene that they had. Genes that it does not name keep their name.
    """
    ids = catalogue.transcript_ids
    matches = match_transcripts(ids, list(gene_of)).tolist()
    if max(matches) < 0:
        raise IsoemError(
            f"{source}: none of its transcripts ({examples(list(gene_of))}) is in the reference ({examples(ids)}). "
            "Use the file made for this reference."
        )
    missing = [ids[transcript] for transcript, match in enumerate(matches) if match < 0]
    if missing:
        log.warn(f"{source}: {len(missing):,} of {len(ids):,} transcripts are not in it ({examples(missing)}).")

    old_names = dict(zip(catalogue.gene_ids, catalogue.gene_names, strict=True))
    listed_genes = list(gene_of.values())
    gene_ids = []
    gene_names = []
    for transcript, match in enumerate(matches):
        if match >= 0:
            gene = listed_genes[match]
        else:
            old_id = catalogue.gene_ids[catalogue.gene[transcript]]
            gene = Gene(id=old_id, name="")
        gene_ids.append(gene.id)
        gene_names.append(gene.name or old_names.get(gene.id, ""))
    return catalogue_of(ids, catalogue.lengths, gene_ids, gene_names)


def _parse_gene_map(text: Text, rows: list[Row], ids: list[str]) -> dict[str, Gene]:
    """The gene of each transcript in the table. `ids` are the reference's, which help to tell the columns apart."""
    rows = _without_row_numbers(with_row_names_titled(rows))
    layout = _layout_from_titles(rows, ids) or _layout_from_contents(rows, ids)
    gene_of: dict[str, Gene] = {}
    for row in rows[layout.first_row :]:
        transcript = row.cell(layout.transcript)
        gene_id = row.cell(layout.gene)
        if not transcript or not gene_id:
            raise text.error(row.line, "expected a transcript and its gene. Mend or remove the line.")
        if gene_id == "NA":  # R's word for a missing value
            continue
        gene_name = "" if layout.gene_name is None else row.cell(layout.gene_name)
        earlier = gene_of.setdefault(transcript, Gene(id=gene_id, name=gene_name))
        if earlier.id != gene_id:
            raise text.error(row.line, f"{transcript} is in both {earlier.id} and {gene_id}. Keep one of the lines.")
    return gene_of


def _without_row_numbers(rows: list[Row]) -> list[Row]:
    """The rows without the untitled first column of numbers that R writes, if they have one."""
    header = rows[0].cells
    has_untitled_column = len(header) > 2 and not header[0]
    if has_untitled_column and all(row.cells[0].isdecimal() for row in rows[1:]):
        return [Row(line=row.line, cells=row.cells[1:]) for row in rows]
    return rows


def _layout_from_titles(rows: list[Row], ids: list[str]) -> _GeneMapLayout | None:
    """The layout that the table's header gives, or None if it has no header that we know."""
    for i, row in enumerate(rows[:_MAX_HEADER_ROWS]):
        transcript_columns = _columns_titled(row, _TRANSCRIPT_TITLE)
        name_columns = _columns_titled(row, _GENE_NAME_TITLE)
        gene_columns = _columns_titled(row, _GENE_TITLE) or name_columns  # without ids, the names serve as ids
        if not transcript_columns or not gene_columns:
            continue
        transcript_column = transcript_columns[0]
        if len(transcript_columns) > 1:
            transcript_column = max(transcript_columns, key=lambda column: _count_matches(rows, column, ids))
        return _GeneMapLayout(
            transcript=transcript_column,
            gene=gene_columns[0],
            gene_name=name_columns[0] if name_columns else None,
            first_row=i + 1,
        )
    return None


def _layout_from_contents(rows: list[Row], ids: list[str]) -> _GeneMapLayout:
    """The layout of a table without a header: whichever of its first two columns fits `ids` better has the transcripts.

    Most tools put the transcript first, but RSEM and Trinity put the gene first.
    """
    known = set(ids)
    in_first = sum(cell in known for cell in _column_cells(rows, 0))
    in_second = sum(cell in known for cell in _column_cells(rows, 1))
    if 2 * max(in_first, in_second) <= len(rows):  # only then try other spellings, which is slow
        in_first = _count_matches(rows, 0, ids)
        in_second = _count_matches(rows, 1, ids)
    if in_second > in_first:
        return _GeneMapLayout(transcript=1, gene=0, gene_name=None, first_row=0)
    return _GeneMapLayout(transcript=0, gene=1, gene_name=None, first_row=0)


def _columns_titled(header: Row, title: re.Pattern[str]) -> list[int]:
    return [column for column, cell in enumerate(header.cells) if title.fullmatch(column_key(cell))]


def _column_cells(rows: list[Row], column: int) -> list[str]:
    """The cells of one column, from the rows that are long enough to have it."""
    return [row.cells[column] for row in rows if column < len(row.cells)]


def _count_matches(rows: list[Row], column: int, ids: list[str]) -> int:
    """How many of the transcript ids are in a column, in any spelling."""
    matches = match_transcripts(ids, _column_cells(rows, column))
    return int((matches >= 0).sum())
