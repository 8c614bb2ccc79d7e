"""The sites of an enzyme in the transcripts, and the tag that each gives."""

from typing import NamedTuple

import numpy as np

from isoem.arrays import bounds_of, row_of_each
from isoem.dge.enzymes import IUPAC, LONGEST_SITE, Enzyme
from isoem.formats.annotation import Isoforms
from isoem.formats.sequences import NO_BASE, Bases, spliced
from isoem.formats.tags import MOST_BASES
from isoem.formats.transcriptome import Transcriptome, chunks_of_sequences
from isoem.jit import kernel
from isoem.workers import Workers

_TAIL = MOST_BASES + 2 * LONGEST_SITE  # bases of poly(A) that a site and its tag can reach


class Sites(NamedTuple):
    """Isoform after isoform, each from its 3' end."""

    bounds: np.ndarray
    bases: np.ndarray  # the 32 bases that a read would begin with, packed as in formats.tags
    readable: np.ndarray  # how many of them come before the first N
    position: np.ndarray  # from the 5' end

    @property
    def isoform(self) -> np.ndarray:
        return row_of_each(self.bounds)

    @property
    def rank(self) -> np.ndarray:
        """0 for the site nearest the 3' end."""
        return np.arange(self.bounds[-1]) - self.bounds[self.isoform]


def first_bases(n: int) -> np.int64:
    """The mask of the first n bases of a packed tag."""
    return np.int64(-1 << 2 * (MOST_BASES - n) if n else 0)


def find_sites(transcriptome: Transcriptome, enzyme: Enzyme, with_site: bool, workers: Workers) -> Sites:
    """A tag begins at its site, or after it."""
    lengths = transcriptome.isoforms.lengths
    pattern = int("".join(f"{IUPAC[letter]:x}" for letter in enzyme.site), 16)
    skip = 0 if with_site else len(enzyme.site)

    def scan(lot: np.ndarray) -> Sites:
        room = int(lengths[lot].sum())
        out = Sites(
            np.zeros(len(lot) + 1, np.int64),
            np.empty(room, np.int64),
            np.empty(room, np.uint8),
            np.empty(room, np.int32),
        )
        codes = np.empty(lengths[lot].max(initial=0) + _TAIL, np.uint8)
        _scan(transcriptome.bases, transcriptome.isoforms, lot, pattern, len(enzyme.site), skip, codes, out)
        transcriptome.source.release()
        return Sites(np.diff(out.bounds), *(column[: out.bounds[-1]].copy() for column in out[1:]))

    sizes, *columns = map(np.concatenate, zip(*workers.map(scan, chunks_of_sequences(lengths)), strict=True))
    return Sites(bounds_of(sizes), *columns)


@kernel
def _scan(
    bases: Bases, isoforms: Isoforms, lot: np.ndarray, pattern: int, size: int, skip: int, codes: np.ndarray, out: Sites
) -> None:
    """`pattern` has four bits for each of the site's `size` letters. Sites may overlap, and may end in the tail."""
    n, refused = 0, ~pattern & ((1 << 4 * size) - 1)
    for i in range(len(lot)):
        length = spliced(bases, isoforms, lot[i], codes)
        for at in range(length, length + _TAIL):
            codes[at] = 0
        window = 0
        for at in range(length + size - 2, -1, -1):
            code = codes[np.uint64(at)]
            window = window >> 4 | (15 if code == NO_BASE else 1 << code) << 4 * (size - 1)
            if not window & refused and at < length:
                packed, readable = 0, MOST_BASES
                for k in range(MOST_BASES):
                    packed = packed << 2 | codes[at + skip + k] & 3
                    readable = min(readable, k) if codes[at + skip + k] == NO_BASE else readable
                out.bases[n], out.readable[n], out.position[n] = packed, readable, at
                n += 1
        out.bounds[i + 1] = n
