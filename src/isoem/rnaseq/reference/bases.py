"""The bases of any stretches of the targets, from a FASTA file of the genome or of the transcripts."""

from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import MAX_COORDINATE, Isoforms, single_exons
from isoem.formats.sequences.fasta import NO_BASE, Bases, spliced
from isoem.runtime.arrays import bounds_of
from isoem.runtime.jit import kernel
from isoem.runtime.paging import release_pages


class BaseSource(NamedTuple):
    """Where the targets' bases are in a FASTA file."""

    bases: Bases
    places: Isoforms  # per target, its exons in `bases`
    is_genome: bool  # or else each target is one whole sequence

    def codes(self, target: np.ndarray, place: np.ndarray, coordinate: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The two-bit codes of some stretches, each from 5' to 3', end to end. What is not known is NO_BASE.

        Each lies within one exon of its target, at `place` from the 5' end, with its left end at `coordinate`.
        """
        start = coordinate if self.is_genome else place
        start = np.where(start < 0, MAX_COORDINATE - size, start)  # past the end of every sequence
        stretches = single_exons(
            target, self.places.chromosome[target], self.places.strand[target], start, start + size
        )
        bounds = bounds_of(size)
        codes = np.full(bounds[-1], NO_BASE, np.uint8)
        _copy_codes(self.bases, stretches, bounds, codes)
        release_pages()
        return codes


@kernel
def _copy_codes(bases: Bases, stretches: Isoforms, bounds: np.ndarray, out: np.ndarray) -> None:
    for number in range(len(bounds) - 1):
        spliced(bases, stretches, number, out[bounds[number] :])
