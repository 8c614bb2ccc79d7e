"""Each transcript's protein: as its CDS rows give it, or by reading on from a start codon that its gene has."""

from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import CODON, MINUS, UNKNOWN_STRAND, Catalogue, Isoforms
from isoem.formats.sequences.fasta import Bases, spliced
from isoem.runtime.arrays import bounds_of, first_at_least, row_of_each, take_rows
from isoem.runtime.bits import wide
from isoem.runtime.jit import inline, kernel
from isoem.runtime.paging import release_pages

_DECAY_DISTANCE = 50  # bases from a stop codon to the last junction, past which decay follows (Nagy and Maquat 1998)
_NONE = -1
_ISOFORMS_AT_ONCE = 2000  # whose part of the genome is in memory
# Codons as three digits of two bits, with A, C, G and T as 0 to 3.
_START = 0b001110
_STOPS = (0b110000, 0b110010, 0b111000)


class Proteins(NamedTuple):
    """Per transcript, of its first locus that has one. Without a protein the numbers are _NONE."""

    start: np.ndarray  # of the coding part with its stop codon, on the chromosome from left to right
    end: np.ndarray
    length: np.ndarray  # amino acids
    is_decay_target: np.ndarray
    is_inferred: np.ndarray  # read from the genome, and not annotated


def proteins_of(catalogue: Catalogue, isoforms: Isoforms, genome: Bases | None) -> Proteins:
    """For a catalogue with coding parts. The `genome` is by the isoforms' chromosome."""
    assert catalogue.coding is not None
    coding = catalogue.coding[isoforms.transcript]
    lengths = isoforms.lengths
    is_minus = isoforms.strand == MINUS
    every = np.arange(len(lengths))
    # From here on, a place is the bases before it on its isoform, from the 5' end.
    edges = np.array([_places(isoforms, every, coding[:, 0]), _places(isoforms, every, coding[:, 1] - 1)])
    is_annotated = (edges != _NONE).all(axis=0) & (isoforms.strand != UNKNOWN_STRAND)
    first = np.where(is_annotated, edges.min(axis=0), _NONE)
    end = np.where(is_annotated, edges.max(axis=0) + 1, _NONE)
    has_stop = (end < lengths) | ((end - first) % CODON == 0)
    if genome is not None:
        _read_from_genome(catalogue, isoforms, genome, first, end, has_stop)

    last_exon = np.where(is_minus, isoforms.exon_bounds[:-1], isoforms.exon_bounds[1:] - 1)
    last_junction = lengths - (isoforms.exon_end - isoforms.exon_start)[last_exon]
    own = np.flatnonzero(first != _NONE)[::-1]  # backwards, so that a transcript's first locus is written last
    positions = np.array([_positions(isoforms, own, first[own]), _positions(isoforms, own, end[own] - 1)])
    n_transcripts = len(catalogue.gene)
    out = Proteins(*np.full((3, n_transcripts), _NONE), *np.zeros((2, n_transcripts), bool))
    transcript = isoforms.transcript[own]
    out.start[transcript] = positions.min(axis=0)
    out.end[transcript] = positions.max(axis=0) + 1
    out.length[transcript] = np.maximum((end - first) // CODON - has_stop, 0)[own]
    out.is_decay_target[transcript] = (has_stop & (last_junction - end > _DECAY_DISTANCE))[own]
    out.is_inferred[transcript] = ~is_annotated[own]
    return out


def _read_from_genome(
    catalogue: Catalogue, isoforms: Isoforms, genome: Bases, first: np.ndarray, end: np.ndarray, has_stop: np.ndarray
) -> None:
    """See whether the annotated coding parts begin and end as proteins do, and then read those that lack. In place."""
    annotated = np.flatnonzero(first != _NONE)
    is_whole = np.zeros((len(annotated), 2), bool)
    scratch = np.empty(isoforms.lengths.max(), np.uint8)
    for part in _parts(len(annotated)):
        _check_ends(genome, isoforms, annotated[part], first, end, scratch, is_whole[part])
        release_pages()
    has_stop[annotated] = is_whole[:, 1]

    # Each isoform without a protein, with each start codon of its gene that it holds, from its 5' end on.
    gene = catalogue.gene[isoforms.transcript]
    with_start = annotated[is_whole[:, 0]]
    starts = np.unique(np.c_[gene[with_start], _positions(isoforms, with_start, first[with_start])], axis=0)
    lacking = np.flatnonzero((first == _NONE) & (isoforms.strand != UNKNOWN_STRAND))
    bounds, start = take_rows(bounds_of(np.bincount(starts[:, 0], minlength=len(catalogue.gene_ids))), gene[lacking])
    isoform = lacking[row_of_each(bounds)]
    tried = np.c_[isoform, _places(isoforms, isoform, starts[start, 1])]
    tried = np.unique(tried[tried[:, 1] != _NONE], axis=0)
    for part in _parts(len(tried)):
        _read_on(genome, isoforms, tried[part], scratch, first, end)
        release_pages()
    has_stop[lacking] = True


def _parts(size: int) -> list[slice]:
    return [slice(first, first + _ISOFORMS_AT_ONCE) for first in range(0, size, _ISOFORMS_AT_ONCE)]


def _places(isoforms: Isoforms, isoform: np.ndarray, position: np.ndarray) -> np.ndarray:
    """The place of a base of the chromosome on each of these isoforms, or _NONE if no exon holds it."""
    places = np.empty(len(isoform), np.int64)
    bases_before = bounds_of(isoforms.exon_end - isoforms.exon_start)
    _find_places(isoforms, bases_before, isoform.astype(np.int64), position.astype(np.int64), places)
    return places


def _positions(isoforms: Isoforms, isoform: np.ndarray, place: np.ndarray) -> np.ndarray:
    """The inverse of `_places`."""
    bases_before = bounds_of(isoforms.exon_end - isoforms.exon_start)
    low, high = (bases_before[isoforms.exon_bounds[isoform + step]] for step in range(2))
    along_all = np.where(isoforms.strand[isoform] == MINUS, high - 1 - place, low + place)
    exon = np.searchsorted(bases_before, along_all, "right") - 1
    return isoforms.exon_start[exon] + along_all - bases_before[exon]


@kernel
def _find_places(
    isoforms: Isoforms, bases_before: np.ndarray, isoform: np.ndarray, position: np.ndarray, out: np.ndarray
) -> None:
    for at, own in enumerate(isoform):
        low = isoforms.exon_bounds[own]
        high = isoforms.exon_bounds[own + 1]
        exon = first_at_least(isoforms.exon_end, position[at] + 1, low, high)
        out[at] = _NONE
        if exon < high and isoforms.exon_start[exon] <= position[at]:
            along_all = bases_before[exon] + position[at] - isoforms.exon_start[exon]
            is_minus = isoforms.strand[own] == MINUS
            out[at] = bases_before[high] - 1 - along_all if is_minus else along_all - bases_before[low]


@inline
def _codon(bases: np.ndarray, size: int, place: int) -> int:
    """_NONE if any of its bases is unknown, or off the isoform."""
    if place < 0 or place + CODON > size or max(bases[place], bases[place + 1], bases[place + 2]) > 3:
        return _NONE
    return wide(bases[place]) << 4 | wide(bases[place + 1]) << 2 | wide(bases[place + 2])


@kernel
def _check_ends(
    genome: Bases,
    isoforms: Isoforms,
    chosen: np.ndarray,
    first: np.ndarray,
    end: np.ndarray,
    bases: np.ndarray,
    out: np.ndarray,
) -> None:
    """Whether each has a start codon, and a stop codon. One that follows the CDS rows is taken into them."""
    for at, isoform in enumerate(chosen):
        size = spliced(genome, isoforms, isoform, bases)
        if _codon(bases, size, end[isoform] - CODON) not in _STOPS and _codon(bases, size, end[isoform]) in _STOPS:
            end[isoform] += CODON
        out[at, 0] = _codon(bases, size, first[isoform]) == _START
        out[at, 1] = _codon(bases, size, end[isoform] - CODON) in _STOPS


@kernel
def _read_on(
    genome: Bases, isoforms: Isoforms, tried: np.ndarray, bases: np.ndarray, first: np.ndarray, end: np.ndarray
) -> None:
    """Give each isoform the first of its rows of `tried` from whose place a start codon leads to a stop."""
    for row in range(len(tried)):
        isoform = tried[row, 0]
        if first[isoform] == _NONE:
            size = spliced(genome, isoforms, isoform, bases)
            for place in range(tried[row, 1], size if _codon(bases, size, tried[row, 1]) == _START else 0, CODON):
                if _codon(bases, size, place) in _STOPS:
                    first[isoform] = tried[row, 1]
                    end[isoform] = place + CODON
                    break
