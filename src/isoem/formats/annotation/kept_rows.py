"""The rows of a GTF or GFF3 file, kept while it is parsed so that they can be written again. It may be a pipe."""

import os
import re
import tempfile
import weakref
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import unquote

from isoem.formats.io.names import FEATURE_PREFIX
from isoem.formats.io.text import CHUNK_SIZE, Text, decode

_N_COLUMNS = 9
_GTF_ATTRIBUTE = re.compile(r'([^\s;"]+)\s+(?:"([^"]*)"|([^\s;"][^;]*))')
_GFF3_ATTRIBUTE = re.compile(r"([^\s;=]+)\s*=([^;]*)")
_GTF_ID = re.compile(rb'transcript_id\s+(?:"([^"]*)"|([^\s;"]+))')
_GFF3_IDS = re.compile(rb"[\t;]\s*(?:ID|Parent)=([^;\n]*)")
_GFF3_LINKS = ("ID", "Parent")


class Row(NamedTuple):
    """One feature. Its coordinates are the file's: counted from 1, and with the end."""

    chromosome: str
    source: str
    type: str
    start: int
    end: int
    score: str
    frame: str
    attributes: list[tuple[str, str]]


class KeptRows:
    """A copy of an annotation's text, in a temporary file."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._is_gff3 = False
        self.is_plain_gtf = False  # if so, more rows of GTF can follow its own
        self._stretches: dict[str, list[list[int]]] | None = None  # by id, the first and last bytes of its lines

    def keeping(self, text: Text, is_gff3: bool, has_own_genes: bool) -> Text:
        """The same text, which is copied as it is read. `has_own_genes` is false if a gene map replaces them."""
        self._is_gff3 = is_gff3
        self.is_plain_gtf = has_own_genes and not is_gff3 and b'transcript_id "' in text.head

        def chunks() -> Iterator[bytes]:
            for chunk in text.chunks:
                self._file.write(chunk if chunk.isascii() else decode(chunk).encode())
                yield chunk
            self._file.flush()

        return text._replace(chunks=chunks())

    def whole(self) -> Iterator[bytes]:
        for first in range(0, os.fstat(self._file.fileno()).st_size, CHUNK_SIZE):
            yield os.pread(self._file.fileno(), CHUNK_SIZE, first)

    def of_transcript(self, transcript_id: str) -> list[Row]:
        """The rows that name it, or in GFF3 have it for their parent."""
        if self._stretches is None:
            self._stretches = self._indexed()
        rows = []
        for first, end in self._stretches.get(transcript_id, ()):
            for line in os.pread(self._file.fileno(), end - first, first).decode().split("\n"):
                cells = line.split("\t", _N_COLUMNS - 1)
                if len(cells) == _N_COLUMNS and cells[3].isdecimal() and cells[4].isdecimal():
                    chromosome, source, kind, start, stop, score, _, frame, attributes = cells
                    own = self._attributes(attributes)
                    rows.append(Row(chromosome, source, kind, int(start), int(stop), score, frame, own))
        return rows

    def _attributes(self, cell: str) -> list[tuple[str, str]]:
        if not self._is_gff3:
            return [(key, quoted or plain.rstrip()) for key, quoted, plain in _GTF_ATTRIBUTE.findall(cell)]
        return [(key, unquote(value.strip())) for key, value in _GFF3_ATTRIBUTE.findall(cell) if key not in _GFF3_LINKS]

    def _indexed(self) -> dict[str, list[list[int]]]:
        stretches: dict[str, list[list[int]]] = defaultdict(list)
        self._file.seek(0)
        end = 0
        for line in self._file:
            first, end = end, end + len(line)
            for own in (stretches[name] for name in self._ids_in(line)):
                if own and own[-1][1] == first:
                    own[-1][1] = end
                else:
                    own.append([first, end])
        return stretches

    def _ids_in(self, line: bytes) -> set[str]:
        if line.startswith(b"#"):
            return set()
        if not self._is_gff3:
            found = _GTF_ID.search(line)
            return {(found[1] or found[2] or b"").decode()} if found else set()
        names = b",".join(_GFF3_IDS.findall(line)).decode().split(",")
        return {unquote(FEATURE_PREFIX.sub("", name.strip())) for name in names}
