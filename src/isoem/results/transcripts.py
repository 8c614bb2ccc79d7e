"""transcripts.tsv: what the annotation says of each transcript, and its protein. `compare` and `plot` read it back."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from isoem.errors import IsoemError
from isoem.results.columns import StoredTable
from isoem.results.tsv import Column, table_bytes
from isoem.splicing.consequences import Protein

FILE_NAME = "transcripts.tsv"


class TranscriptTable(NamedTuple):
    """Its columns, all of text, with a row for each of isoforms.tsv. What is not known is empty."""

    transcript_id: np.ndarray
    transcript_name: np.ndarray
    biotype: np.ndarray
    protein_length: np.ndarray  # amino acids
    decay_target: np.ndarray  # true or false
    protein_source: np.ndarray  # annotated or inferred
    coding_start: np.ndarray  # the leftmost base of the coding part with its stop codon, counted from 1
    coding_end: np.ndarray  # its rightmost

    def protein(self, row: int) -> Protein | None:
        if not (self.coding_start[row].isdecimal() and self.coding_end[row].isdecimal()):
            return None
        return Protein(int(self.coding_start[row]) - 1, int(self.coding_end[row]), self.decay_target[row] == "true")

    @property
    def has_proteins(self) -> bool:
        return bool(self.protein_source.any())


def transcript_table_bytes(table: TranscriptTable) -> Iterator[bytes]:
    return table_bytes([Column(title, values) for title, values in table._asdict().items()])


def read_transcript_table(folder: Path, n_transcripts: int) -> TranscriptTable:
    """A folder's own, or one of empty cells if its annotation said nothing."""
    path = folder / FILE_NAME
    if not path.exists():
        return TranscriptTable._make([np.full(n_transcripts, "", object)] * len(TranscriptTable._fields))
    table = TranscriptTable._make(StoredTable(path).texts(*TranscriptTable._fields))
    if len(table.transcript_id) != n_transcripts:
        raise IsoemError(f"{path}: its rows are not those of isoforms.tsv beside it. Quantify the sample again.")
    return table
