"""Reading an annotation in any format, and grouping transcripts into genes by a gene map or by their names."""

import re

import numpy as np

from isoem.errors import IsoemError, examples
from isoem.formats.annotation import Annotation, Catalogue, assemble, catalogue_of
from isoem.formats.gff import read_gff
from isoem.formats.names import match_transcripts
from isoem.formats.sniff import Kind, wrong_kind
from isoem.formats.tables import Row, column_key, read_table, with_row_names_titled
from isoem.formats.text import Text, open_text
from isoem.formats.ucsc import read_bed, read_genepred
from isoem.log import Log

_PARSERS = {Kind.GFF: read_gff, Kind.BED: read_bed, Kind.GENEPRED: read_genepred}
_WANTED = "an annotation (GTF, GFF3, BED12 or genePred)"
_TRANSCRIPT_TITLE = re.compile(r"(ensembl)?(transcript|tx|isoform|target)(stable)?(ids?|names?)?(version)?")
_GENE_TITLE = re.compile(r"(ens|ensembl)?(gene|cluster)(stable)?(ids?)?(version)?")
_NAME_TITLE = re.compile(r"(external)?(genename|genesymbol|symbol|hgncsymbol)|extgene")
_GENCODE_FIELDS = 7  # transcript|gene|havana gene|havana transcript|transcript name|gene name|length|...


def read_annotation(path: str, gene_map: str | None, log: Log) -> Annotation:
    with open_text(path) as text:
        # A damaged first line, or a long run of comments, hides the format: the GFF parser names the line.
        looks_like_gff = text.kind is Kind.TEXT and re.search(rb"transcript_id |\bID=|\bParent=", text.head)
        parse = read_gff if looks_like_gff else _PARSERS.get(text.kind)
        if parse is None:
            raise wrong_kind(text.name, text.kind, _WANTED)
        features = parse(text)
    if not len(features.group):
        raise IsoemError(f"{text.name}: no transcripts found. The annotation needs exon or CDS rows.")
    annotation = assemble(features, text.name, log)
    catalogue = annotation.catalogue
    if gene_map:
        return annotation._replace(catalogue=with_gene_map(catalogue, gene_map, log))
    if len(catalogue.gene_ids) > 1 and catalogue.gene_ids == catalogue.transcript_ids:
        log.warn(f"{text.name}: every transcript is its own gene. To group isoforms, quantify with --gene-map.")
    return annotation


def catalogue_of_headers(headers: list[str], lengths: np.ndarray, gene_map: str | None, log: Log) -> Catalogue:
    """Transcripts from sequence names or FASTA headers. GENCODE's and Ensembl's also tell the gene."""
    ids, genes, names = ([*column] for column in zip(*map(_read_header, headers), strict=True))
    if len(set(ids)) < len(ids):  # the first `|` field is no id here
        ids = [header.split()[0] for header in headers]
    catalogue = catalogue_of(ids, lengths.astype(np.int64), genes, names)
    if gene_map:
        return with_gene_map(catalogue, gene_map, log)
    if not any(genes):
        log.note("Each transcript counts as its own gene. To group them, give --gene-map.")
    return catalogue


def _read_header(header: str) -> tuple[str, str, str]:
    name, *description = header.split()
    fields = name.split("|")
    if len(fields) >= _GENCODE_FIELDS and fields[6].isdecimal():
        return fields[0], fields[1], fields[5]
    tags = {key: value for word in description for key, _, value in [word.replace("=", ":", 1).partition(":")]}
    return name, tags.get("gene", ""), tags.get("gene_symbol", "")


def with_gene_map(catalogue: Catalogue, path: str, log: Log) -> Catalogue:
    """Regroup by a table of transcript and gene. Transcripts that it leaves out keep the gene that they had."""
    with open_text(path) as text:
        rows = read_table(text, "a gene map (a table of transcript and gene)")
    return regrouped(catalogue, _entries(text, rows, catalogue.transcript_ids), text.name, log)


def regrouped(catalogue: Catalogue, entries: dict[str, tuple[str, str]], source: str, log: Log) -> Catalogue:
    """`entries` has a gene id and a gene name for each transcript."""
    ids = catalogue.transcript_ids
    found = match_transcripts(ids, list(entries)).tolist()
    if max(found) < 0:
        raise IsoemError(
            f"{source}: none of its transcripts ({examples(list(entries))}) is in the reference ({examples(ids)}). "
            "Use the file made for this reference."
        )
    if missing := [ids[i] for i, at in enumerate(found) if at < 0]:
        log.warn(f"{source}: {len(missing):,} of {len(ids):,} transcripts are not in it ({examples(missing)}).")
    known_names = dict(zip(catalogue.gene_ids, catalogue.gene_names, strict=True))
    listed = list(entries.values())
    pairs = [listed[at] if at >= 0 else (catalogue.gene_ids[catalogue.gene[i]], "") for i, at in enumerate(found)]
    names = [name or known_names.get(gene, "") for gene, name in pairs]
    return catalogue_of(ids, catalogue.lengths, [gene for gene, _ in pairs], names)


def _entries(text: Text, rows: list[Row], ids: list[str]) -> dict[str, tuple[str, str]]:
    """The gene id and gene name of each transcript in the table."""
    rows = with_row_names_titled(rows)
    if len(rows[0].cells) > 2 and not rows[0].cells[0] and all(cells[0].isdecimal() for _, cells in rows[1:]):
        rows = [Row(line, cells[1:]) for line, cells in rows]  # R's row numbers
    transcript, gene, name, first_row = _columns(rows, ids)
    entries: dict[str, tuple[str, str]] = {}
    for line, cells in rows[first_row:]:
        if len(cells) <= max(transcript, gene) or not cells[transcript] or not cells[gene]:
            raise text.error(line, "expected a transcript and its gene. Mend or remove the line.")
        if cells[gene] == "NA":  # R's word for none
            continue
        entry = (cells[gene], cells[name] if name is not None and name < len(cells) else "")
        if (earlier := entries.setdefault(cells[transcript], entry)[0]) != entry[0]:
            raise text.error(line, f"{cells[transcript]} is in both {earlier} and {entry[0]}. Keep one of the lines.")
    return entries


def _columns(rows: list[Row], ids: list[str]) -> tuple[int, int, int | None, int]:
    """The columns of transcript, gene and gene name, and the first row of data."""

    def matches(at: int) -> int:
        return int((match_transcripts(ids, [cells[at] for _, cells in rows if at < len(cells)]) >= 0).sum())

    for i, (_, cells) in enumerate(rows[:5]):
        transcripts, genes, names = (
            [at for at, cell in enumerate(cells) if title.fullmatch(column_key(cell))]
            for title in (_TRANSCRIPT_TITLE, _GENE_TITLE, _NAME_TITLE)
        )
        if transcripts and genes + names:
            transcript = max(transcripts, key=matches) if len(transcripts) > 1 else transcripts[0]
            return transcript, (genes + names)[0], names[0] if names else None, i + 1
    # No header that we know. RSEM and Trinity put the gene first, so see which column holds the transcripts.
    known = set(ids)
    fits = [sum(cells[at] in known for _, cells in rows if at < len(cells)) for at in (0, 1)]
    if 2 * max(fits) <= len(rows):  # other spellings are slow to try
        fits = [matches(0), matches(1)]
    return (1, 0, None, 0) if fits[1] > fits[0] else (0, 1, None, 0)
