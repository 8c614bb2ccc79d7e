"""The sites of an enzyme in the transcripts, and the error-free tag that each gives.

`index` makes the tags searchable, `digestion` weighs each site by its rank, and the simulator draws tags from them.
Sites may overlap. A site or its tag may run on into the poly(A) tail, but no site starts there.
"""

from typing import NamedTuple

import numpy as np

from isoem.dge.enzymes import IUPAC, LONGEST_SITE, Enzyme
from isoem.formats.annotation.transcripts import Isoforms
from isoem.formats.sequences.fasta import NO_BASE, Bases, spliced
from isoem.formats.sequences.tags import MOST_BASES
from isoem.formats.sequences.transcriptome import Transcriptome, chunks_of_sequences
from isoem.runtime.arrays import bounds_of, row_of_each
from isoem.runtime.jit import inline, kernel
from isoem.runtime.paging import release_pages
from isoem.runtime.workers import Workers

_TAIL_BASES = MOST_BASES + 2 * LONGEST_SITE  # of poly(A), enough for any site and its tag
_A = 0  # the two-bit code of the tail's bases
_LETTER_BITS = 4  # an IUPAC letter has one bit for each of A, C, G and T
_ANY_BASE = IUPAC["N"]


class Sites(NamedTuple):
    """The sites of one enzyme, isoform after isoform, and within each from its 3' end."""

    bounds: np.ndarray  # isoform i has the sites from bounds[i] up to bounds[i + 1]; the other fields are per site
    bases: np.ndarray  # the 32 bases that a read would begin with, packed as `packed` describes
    readable: np.ndarray  # how many of those come before the first N
    position: np.ndarray  # of the site's first base in the spliced isoform, zero-based from the 5' end

    @property
    def isoform(self) -> np.ndarray:
        """The isoform of each site."""
        return row_of_each(self.bounds)

    @property
    def rank(self) -> np.ndarray:
        """For each site, how many others lie between it and its isoform's 3' end. The "last" site has rank 0."""
        return np.arange(self.bounds[-1]) - self.bounds[self.isoform]


class _Pattern(NamedTuple):
    """An enzyme's site, as the scan looks for it."""

    letters: int  # the IUPAC bits of each letter, the first letter highest
    size: int  # bases of the site
    tag_offset: int  # bases from the site's start to the tag's


def find_sites(transcriptome: Transcriptome, enzyme: Enzyme, with_site: bool, workers: Workers) -> Sites:
    """All the enzyme's sites. A site's tag begins with the site if `with_site`, or else just after it."""
    letters = 0
    for letter in enzyme.site:
        letters = (letters << _LETTER_BITS) | IUPAC[letter]
    pattern = _Pattern(letters=letters, size=len(enzyme.site), tag_offset=0 if with_site else len(enzyme.site))
    lengths = transcriptome.isoforms.lengths

    def scan_chunk(chunk: np.ndarray) -> Sites:
        return _sites_of_chunk(transcriptome, chunk, lengths[chunk], pattern)

    parts = list(workers.map(scan_chunk, chunks_of_sequences(lengths)))
    return Sites(
        bounds=bounds_of(np.concatenate([np.diff(part.bounds) for part in parts])),
        bases=np.concatenate([part.bases for part in parts]),
        readable=np.concatenate([part.readable for part in parts]),
        position=np.concatenate([part.position for part in parts]),
    )


def sites_per_transcript(sites: Sites, transcriptome: Transcriptome) -> np.ndarray:
    """The number of sites of each transcript. One that has several loci or both strands gets the highest."""
    n_sites = np.zeros(len(transcriptome.catalogue.gene), np.int64)
    np.maximum.at(n_sites, transcriptome.isoforms.transcript, np.diff(sites.bounds))
    return n_sites


def _sites_of_chunk(transcriptome: Transcriptome, chunk: np.ndarray, lengths: np.ndarray, pattern: _Pattern) -> Sites:
    """The sites of the isoforms whose numbers are `chunk`, and whose lengths are `lengths`."""
    room = int(lengths.sum())  # a site could start at every base
    out = Sites(
        bounds=np.zeros(len(chunk) + 1, np.int64),
        bases=np.empty(room, np.int64),
        readable=np.empty(room, np.uint8),
        position=np.empty(room, np.int32),
    )
    codes = np.empty(lengths.max(initial=0) + _TAIL_BASES, np.uint8)
    _scan(transcriptome.bases, transcriptome.isoforms, chunk, pattern, codes, out)
    release_pages()
    n_sites = out.bounds[-1]
    return Sites(  # copies, so that the spare room is freed
        bounds=out.bounds,
        bases=out.bases[:n_sites].copy(),
        readable=out.readable[:n_sites].copy(),
        position=out.position[:n_sites].copy(),
    )


@kernel
def _scan(
    bases: Bases, isoforms: Isoforms, chunk: np.ndarray, pattern: _Pattern, codes: np.ndarray, out: Sites
) -> None:
    """Fill `out` with the sites of the isoforms in `chunk`. `codes` is room for the longest of them and its tail.

    A window as long as the site slides from the 3' end to the 5' end. It holds bases as IUPAC bits, like the pattern,
    and is a site when it has no bit that the pattern lacks. So an N in a transcript fits only an N in the site.
    """
    forbidden = ~pattern.letters & ((1 << _LETTER_BITS * pattern.size) - 1)
    first_letter_shift = _LETTER_BITS * (pattern.size - 1)
    n_sites = 0
    for i in range(len(chunk)):
        length = spliced(bases, isoforms, chunk[i], codes)
        for at in range(length, length + _TAIL_BASES):
            codes[at] = _A
        window = 0
        last_site_end = length + pattern.size - 1  # of a site that starts at the isoform's last base
        for at in range(last_site_end - 1, -1, -1):
            code = codes[np.uint64(at)]  # for speed: an unsigned index needs no test for a negative one
            letter = _ANY_BASE if code == NO_BASE else 1 << code
            window = (window >> _LETTER_BITS) | (letter << first_letter_shift)
            if not (window & forbidden) and at < length:
                packed, readable = _pack_tag(codes, at + pattern.tag_offset)
                out.bases[n_sites] = packed
                out.readable[n_sites] = readable
                out.position[n_sites] = at
                n_sites += 1
        out.bounds[i + 1] = n_sites


@inline
def _pack_tag(codes: np.ndarray, start: int) -> tuple[int, int]:
    """The 32 bases from `start` as a packed tag, and how many of them come before the first N."""
    packed = 0
    readable = MOST_BASES
    for k in range(MOST_BASES):
        code = codes[start + k]
        packed = (packed << 2) | (code & 3)
        readable = min(readable, k) if code == NO_BASE else readable
    return packed, readable
