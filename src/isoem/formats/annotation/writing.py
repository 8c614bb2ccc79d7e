"""Writing an annotation as GTF. A known transcript keeps the rows and attributes that its own file gave it."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from isoem.formats.annotation.kept_rows import KeptRows, Row
from isoem.formats.annotation.transcripts import SIGN_OF_STRAND, Annotation, Catalogue

Attributes = list[tuple[str, str]]

_LINES_PER_CHUNK = 50_000  # about, which bounds the text held in memory
_UNSAFE = re.compile(r'[\x00-\x1f\x7f"\\]')  # in a quoted value: control characters, quotes and backslashes
_TRANSCRIPT_TYPE = re.compile(r"(?i).*(transcript|rna|gene|gene_segment)")


def extended_gtf(annotation: Annotation, n_known: int, known: KeptRows | None) -> Iterator[bytes]:
    """The known transcripts, which are the first `n_known`, and then the new ones. A GTF file stays as it was."""
    transcript = annotation.isoforms.transcript
    order = np.argsort(transcript, kind="stable")
    if known and known.is_plain_gtf:
        yield from known.whole()
        order = order[transcript[order] >= n_known]
    for chunk in gtf_chunks(annotation, order, n_known, known, lambda own: [("status", "new")] * (own >= n_known)):
        yield chunk.replace(b"%5C", b"\\") if known and known.is_plain_gtf else chunk  # as the file's own rows have it


def gtf_chunks(
    annotation: Annotation, order: np.ndarray, n_known: int, known: KeptRows | None, added: Callable[[int], Attributes]
) -> Iterator[bytes]:
    """The rows of the isoforms in `order`. `added` gives more attributes for a transcript's own row."""
    catalogue, chromosomes, isoforms = annotation
    lines: list[str] = []
    for isoform in order.tolist():
        transcript = int(isoforms.transcript[isoform])
        chromosome = chromosomes[isoforms.chromosome[isoform]]
        exons = slice(*isoforms.exon_bounds[isoform : isoform + 2])
        starts = (isoforms.exon_start[exons] + np.int64(1)).tolist()  # GTF is one-based, and includes the end
        kept = known.of_transcript(catalogue.transcript_ids[transcript]) if known and transcript < n_known else []
        first, *others = _rows(chromosome, starts, isoforms.exon_end[exons].tolist(), kept)

        sign = SIGN_OF_STRAND[isoforms.strand[isoform]]
        ids = _ids(catalogue, transcript)
        lines.append(_line(first, sign, ids + added(transcript)))
        lines += [_line(row, sign, ids) for row in others]
        if len(lines) > _LINES_PER_CHUNK:
            yield "".join(lines).encode()
            lines = []
    yield "".join(lines).encode()


def _rows(chromosome: str, starts: list[int], ends: list[int], kept: list[Row]) -> list[Row]:
    """An isoform's own row, those of its exons, and those others of its transcript that lie within it."""
    kept = [row for row in kept if row.chromosome == chromosome and row.start <= ends[-1] and row.end >= starts[0]]
    blank = Row(chromosome, "isoem", "", 0, 0, ".", ".", [])
    spans = [row for row in kept if _TRANSCRIPT_TYPE.fullmatch(row.type)]
    exons = {(row.start, row.end): row for row in kept if row.type == "exon"}
    rows = [(spans[-1] if spans else blank)._replace(type="transcript", start=starts[0], end=ends[-1])]
    for start, end in zip(starts, ends, strict=True):
        rows.append(exons.get((start, end)) or blank._replace(type="exon", start=start, end=end))
    return rows + [row for row in kept if row.type != "exon" and row not in spans]


def _ids(catalogue: Catalogue, transcript: int) -> Attributes:
    """A transcript's gene_id and transcript_id, and its gene_name if that is not just the id."""
    gene = catalogue.gene[transcript]
    gene_id = catalogue.gene_ids[gene]
    gene_name = catalogue.gene_names[gene]
    ids = [("gene_id", gene_id), ("transcript_id", catalogue.transcript_ids[transcript])]
    return ids + [("gene_name", gene_name)] * (gene_name != gene_id)


def _line(row: Row, sign: str, leading: Attributes) -> str:
    """The `leading` attributes replace the row's own of the same names. An id that differs is kept under another."""
    replaced = {"gene_name": ""} | dict(leading)
    attributes = leading + [own for own in row.attributes if own[0] not in replaced]
    attributes += [
        (f"source_{key}", own) for key, own in row.attributes if key.endswith("_id") and own != replaced.get(key, own)
    ]
    cell = " ".join(f'{key} "{_UNSAFE.sub(_percent_encoded, value)}";' for key, value in attributes)
    cells = (row.chromosome, row.source, row.type, str(row.start), str(row.end), row.score, sign, row.frame, cell)
    return "\t".join(cells) + "\n"


def _percent_encoded(found: re.Match[str]) -> str:
    return f"%{ord(found[0]):02X}"
