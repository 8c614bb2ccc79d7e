"""Which junctions are real, on which strand each is, and what that says of a sample's library type.

The input is the junctions of a `survey`. Those that are kept give `nodes` its splice sites and `graph` its edges.
"""

from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import MINUS, PLUS, UNKNOWN_STRAND, Annotation, Isoforms
from isoem.formats.sequences.fasta import Bases, base_at
from isoem.log import Log
from isoem.rnaseq.evidence.intervals import TRACK, IntervalSums, find_rows, introns_of, summed
from isoem.rnaseq.evidence.junctions import ANCHORED, N_SUMS, TAGGED, UNIT, WEIGHT
from isoem.rnaseq.model.strandedness import STRANDED_SHARE
from isoem.runtime.jit import kernel
from isoem.runtime.paging import release_pages

# The library type. Each junction with enough reads has one vote.
_FEWEST_READS_TO_VOTE = 3  # of a junction, in both directions together
_FEWEST_VOTES = 3  # junctions, to tell whether a library is stranded
FEWEST_FOR_HINTS = 20  # junctions, for the bases beside them to tell which way is sense
_CLEAR_MAJORITY = 2  # the winning direction needs this many votes, and this many times those of the other

# The filters on junctions.
SHORTEST_INTRON = 25  # bases
_LONG_INTRON = 50_000  # bases, from which a junction needs twice the support, as it does with an unusual motif
_READS_PER_ANCHORED = 4  # weaker reads that a junction needs in place of one well anchored read
_LEAK_SHARE = 0.1  # of the same junction's reads on the other strand, below which it is a leak from there
_NOISE_SHARE = 0.005  # of the reads of the strongest junction at the same splice site, below which it is noise
_SHIFT = 12  # bases within which a weak junction may be a misplaced copy of a strong one
_SHIFTED_SHARE = 0.03  # of the strong junction's reads, below which it is such a copy
_SLID_SHARE = 0.5  # the same, where both ends moved alike, so that the intron's length is unchanged

_ANNOTATED_TAGS = 1 << 32  # a known intron counts as this many strand tags, so that it outvotes the reads
# The first two and last two bases of an intron, as read on the plus strand.
_MOTIFS = {"GTAG": PLUS, "GCAG": PLUS, "ATAC": PLUS, "CTAC": MINUS, "CTGC": MINUS, "GTAT": MINUS}
_MOTIFS_AT_ONCE = 2000  # each brings up to 128 kB of the genome into memory
_BASE_BITS = 4  # of the code of one base
_HEX_CODE_OF_BASE = str.maketrans("ACGT", "1248")


class Junctions(NamedTuple):
    """Introns, sorted by start and end."""

    start: np.ndarray  # the place of the intron's first base
    end: np.ndarray  # the place of the next exon's first base
    reads: np.ndarray  # multi-mapping reads count in part
    strand: np.ndarray  # PLUS, MINUS or UNKNOWN_STRAND
    is_known: np.ndarray


class Guides(NamedTuple):
    """What is known besides the reads."""

    known: Isoforms  # the annotated isoforms that have a strand; may be none
    genome: Bases | None

    @classmethod
    def of(cls, known: Annotation, genome: Bases | None) -> "Guides":
        return cls(known.isoforms.take(np.flatnonzero(known.isoforms.strand != UNKNOWN_STRAND)), genome)


def library_type(found: IntervalSums, hints: tuple[int, int], guides: Guides, source: str, log: Log) -> str | None:
    """A sample's type: "unstranded", "forward" or "reverse", or None if it has too few junctions to tell.

    `found` are its junctions, with read 1's direction as the track. `hints` are the numbers of reads that look sense
    and antisense by their own bases beside a junction. `source` names the sample in a warning.
    """
    reads = found.values[:, WEIGHT] / UNIT
    both_ways = reads + _on_other_track(found, reads)
    # A junction's vote is split between its two directions, in proportion to their reads.
    votes = reads / np.maximum(both_ways, 1e-9) * (both_ways >= _FEWEST_READS_TO_VOTE)
    n_votes = votes.sum()
    if n_votes < _FEWEST_VOTES:
        return None

    # The chance that two reads of one junction point the same way needs no knowledge of the junction's strand.
    agreement = (votes * (reads - 1) / np.maximum(both_ways - 1, 1)).sum() / n_votes
    if agreement < STRANDED_SHARE**2 + (1 - STRANDED_SHARE) ** 2:
        return "unstranded"

    read_strand = np.where(found.start & TRACK, MINUS, PLUS)
    strand = strands_of(found._replace(start=found.start & ~TRACK, end=found.end & ~TRACK), guides)
    direction = _clear_direction(votes[strand == read_strand].sum(), votes[strand == -read_strand].sum())
    if direction is None and n_votes >= FEWEST_FOR_HINTS:
        direction = _clear_direction(sense=hints[0], antisense=hints[1])
    if direction is not None:
        return direction
    remedy = "give --library or -g" if guides.genome is None else "give --library"
    log.warn(f"{source}: the library is stranded, but nothing shows which way. Taking it for reverse; {remedy}.")
    return "reverse"


def _clear_direction(sense: float, antisense: float) -> str | None:
    """The library type, "forward" or "reverse", or None if neither has a clear majority."""
    if max(sense, antisense) < max(_CLEAR_MAJORITY * min(sense, antisense), _CLEAR_MAJORITY):
        return None
    return "forward" if sense > antisense else "reverse"


def real_junctions(found: IntervalSums, guides: Guides, stranded: bool) -> Junctions:
    """The surveyed junctions that pass the filters, and all known introns, with or without reads."""
    known = known_introns(guides.known, stranded)
    found = summed([found, known])
    reads = found.values[:, WEIGHT] / UNIT
    strand = np.where(found.start & TRACK, MINUS, PLUS) if stranded else strands_of(found, guides)

    kept = found.end - found.start >= SHORTEST_INTRON
    kept &= _has_support(found, reads, strand, guides.genome)
    kept &= reads >= _LEAK_SHARE * _on_other_track(found, reads)
    kept &= reads >= _NOISE_SHARE * _strongest_at_site(found.start, reads)
    kept &= reads >= _NOISE_SHARE * _strongest_at_site(found.end, reads)
    _drop_shifted(found.start, found.end, reads, kept)
    is_known = find_rows(known, found.start, found.end) >= 0
    kept |= is_known
    return Junctions(found.start[kept], found.end[kept], reads[kept], strand[kept].astype(np.int64), is_known[kept])


def _has_support(found: IntervalSums, reads: np.ndarray, strand: np.ndarray, genome: Bases | None) -> np.ndarray:
    """Whether each junction has one well anchored read or several weaker ones; twice that if it is unusual."""
    is_unusual = found.end - found.start >= _LONG_INTRON
    if genome is not None:
        is_unusual |= motif_strands(found, genome) * strand <= 0  # no motif of its own strand
    support = found.values[:, ANCHORED] + reads / _READS_PER_ANCHORED
    return support >= np.where(is_unusual, 2, 1)


def _strongest_at_site(sites: np.ndarray, reads: np.ndarray) -> np.ndarray:
    """For each junction, the most reads of any junction that shares its site."""
    _, site = np.unique(sites, return_inverse=True)
    strongest = np.zeros(len(reads))
    np.maximum.at(strongest, site, reads)
    return strongest[site]


def _on_other_track(found: IntervalSums, reads: np.ndarray) -> np.ndarray:
    """For each junction, the reads of the same intron on the other track, or 0."""
    row = find_rows(found, found.start ^ TRACK, found.end ^ TRACK)
    return np.append(reads, 0)[row]  # row -1 picks the added 0


def known_introns(known: Isoforms, stranded: bool) -> IntervalSums:
    """The annotation's introns, as junctions with no reads whose strand is beyond doubt."""
    start, end, isoform = introns_of(known, stranded)
    values = np.zeros((len(isoform), N_SUMS), np.int64)
    values[:, TAGGED] = known.strand[isoform].astype(np.int64) * _ANNOTATED_TAGS
    return summed([IntervalSums(start, end, values)])


def strands_of(found: IntervalSums, guides: Guides) -> np.ndarray:
    """The strand of each junction on track 0: by the annotation, or else the aligner's tags, or else the motif."""
    known = known_introns(guides.known, stranded=False)
    known_row = find_rows(known, found.start, found.end)
    strand = np.sign(found.values[:, TAGGED] + np.append(known.values[:, TAGGED], 0)[known_row])  # row -1 picks the 0
    if guides.genome is None:
        return strand
    return np.where(strand != UNKNOWN_STRAND, strand, motif_strands(found, guides.genome))


def motif_strands(found: IntervalSums | Junctions, genome: Bases) -> np.ndarray:
    """The strand that each junction's splice motif shows, or UNKNOWN_STRAND."""
    strand_of_code = np.full(1 << (4 * _BASE_BITS), UNKNOWN_STRAND, np.int8)
    for motif, strand in _MOTIFS.items():
        strand_of_code[int(motif.translate(_HEX_CODE_OF_BASE), 16)] = strand
    codes = np.zeros(len(found.start), np.int64)
    for first in range(0, len(codes), _MOTIFS_AT_ONCE):
        part = slice(first, first + _MOTIFS_AT_ONCE)
        _read_motifs(found.start[part], found.end[part], genome, codes[part])
        release_pages()
    return strand_of_code[codes]


@kernel
def _read_motifs(starts: np.ndarray, ends: np.ndarray, genome: Bases, out: np.ndarray) -> None:
    """Pack the codes of each intron's first two and last two bases into `out`. It stays 0 outside the genome."""
    for i in range(len(out)):
        chromosome = starts[i] // (2 * TRACK)
        start = starts[i] % TRACK
        end = ends[i] % TRACK
        if start + 2 <= end <= genome.lengths[chromosome]:
            for position in (start, start + 1, end - 2, end - 1):
                base = base_at(genome.packed, 0, genome.first[chromosome] + position)
                out[i] = out[i] << _BASE_BITS | base


@kernel
def _drop_shifted(start: np.ndarray, end: np.ndarray, reads: np.ndarray, kept: np.ndarray) -> None:
    """Clear `kept` for each junction that looks like a shifted copy of a stronger one. `start` is sorted."""
    for i in range(len(start)):
        for k in range(i + 1, len(start)):
            start_shift = start[k] - start[i]
            if start_shift > _SHIFT:
                break
            end_shift = end[k] - end[i]
            if abs(end_shift) <= _SHIFT:
                share = _SLID_SHARE if end_shift == start_shift else _SHIFTED_SHARE
                kept[i] &= reads[i] >= share * reads[k]
                kept[k] &= reads[k] >= share * reads[i]
