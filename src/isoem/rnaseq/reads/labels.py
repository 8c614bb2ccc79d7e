"""What `--umi` and `--sample-tag` add to each row: its UMI, and the well of a pooled plate that it is from."""

import threading
import zlib

import numpy as np

from isoem.errors import IsoemError, examples
from isoem.formats.alignments.bam_fields import tag_code
from isoem.formats.alignments.bam_labels import FROM_NAME, ID_BIT, NO_TAG, NO_UMI, LabelTags, find_labels
from isoem.formats.alignments.rows import LABEL, NO_WELL
from isoem.formats.io.text import decode
from isoem.formats.tables.barcodes import read_barcodes
from isoem.log import Log

MOST_WELLS = 1536  # those of the largest plate
_SINGLE_CELLS = "Single-cell data need another tool, such as STARsolo or alevin-fry."


class Labeller:
    """Labels the rows of one sample's files, from any thread.

    Wells are numbered from 1: in the order of the table of barcodes, or else as they are first seen.
    """

    def __init__(self, umi: str | None, sample_tag: str | None, barcodes: str | None, log: Log) -> None:
        self.umi = umi
        self.sample_tag = sample_tag
        self._barcodes = barcodes
        umi_tag = FROM_NAME if umi == "name" else tag_code(umi.encode()) if umi else NO_TAG
        self._tags = LabelTags(umi_tag, tag_code(sample_tag.encode()) if sample_tag else NO_TAG)
        self._sample_of = read_barcodes(barcodes, log) if barcodes else None
        names = dict.fromkeys((self._sample_of or {}).values())
        self._numbers = {name: number for number, name in enumerate(names, start=1)}
        if len(self._numbers) > MOST_WELLS:
            raise IsoemError(f"{barcodes}: it has more than {MOST_WELLS:,} samples. {_SINGLE_CELLS}")
        self._unlisted: list[str] = []  # a few barcodes that the table lacks
        self._has_umis = False
        self._has_wells = False
        self._lock = threading.Lock()

    @property
    def wells(self) -> dict[str, int]:
        """The number of each well by its name, in the order of the table, or else of the names."""
        return self._numbers if self._sample_of else dict(sorted(self._numbers.items()))

    def labels(self, data: np.ndarray, n_rows: int, source: str) -> np.ndarray:
        """The LABEL of each row that the records in `data` have given."""
        found = find_labels(data, n_rows, self._tags)
        labels = np.zeros(n_rows, LABEL)
        labels["umi"] = found["umi"]
        labels["origin"] = found["cell"].astype(np.uint32)
        # Each file numbers its molecules anew.
        labels["origin"][found["umi"] >> ID_BIT == 1] ^= np.uint32(zlib.crc32(source.encode("unicode_escape")))
        if (found["umi"] != NO_UMI).any():
            self._has_umis = True
        if self.sample_tag:
            _, first, own = np.unique(found["sample"], return_index=True, return_inverse=True)
            texts = [decode(data[start:end].tobytes()) for start, end in found[["text_start", "text_end"]][first]]
            with self._lock:
                names = [self._name_of(text, source) for text in texts]
                labels["well"] = np.array([self._numbers.get(name, NO_WELL) for name in names], np.int32)[own]
            # By name, since the numbers depend on the order of the records.
            labels["origin"] ^= np.array([zlib.crc32(name.encode("unicode_escape")) for name in names], np.uint32)[own]
        return labels

    def require_labels(self, source: str, sign_of_umis: str | None) -> None:
        """Refuse a sample in which no record had a label that was asked for."""
        if self.umi and not self._has_umis:
            place = "at the end of its name, as in READ_ACGTTGCA" if self.umi == "name" else f"in the tag {self.umi}"
            remedy = "Check the step that extracted them, or leave out --umi."
            if sign_of_umis:
                remedy = f"Give --umi {sign_of_umis}."
            raise IsoemError(f"{source}: no read has a UMI {place}. {remedy}")
        if self._unlisted and not self._has_wells:
            raise IsoemError(
                f"{self._barcodes}: none of its barcodes is in the {self.sample_tag} tags of {source}, which has "
                f"{examples(sorted(self._unlisted))}. Check the table's columns, and the strand of its barcodes."
            )
        if self.sample_tag and not self._has_wells:
            raise IsoemError(
                f"{source}: no read has text in a tag {self.sample_tag}. Give a tag of type Z, such as CB."
            )

    def _name_of(self, text: str, source: str) -> str:
        """The name of the well with this value of the tag, or "" if there is none."""
        name = text
        if self._sample_of:
            name = self._sample_of.get(text) or self._sample_of.get(text.removesuffix("-1"), "")  # as from Cell Ranger
            if text and not name and len(self._unlisted) < MOST_WELLS and text not in self._unlisted:
                self._unlisted.append(text)
        if name:
            self._has_wells = True
            if self._numbers.setdefault(name, len(self._numbers) + 1) > MOST_WELLS:
                raise IsoemError(
                    f"{source}: the tag {self.sample_tag} has more than {MOST_WELLS:,} values. If this is a plate, "
                    f"list its wells with --barcodes. {_SINGLE_CELLS}"
                )
        return name
