"""The level of genomic DNA, from the reads between genes and on the wrong strand of introns.

DNA lies evenly on both strands, while unknown RNA lies in clumps and on one strand. So only an even level counts. Cells
near exons are never used, which leaves none in a compact genome, and only the off-target reads of a capture panel.
"""

from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import MINUS, PLUS
from isoem.rnaseq.model.background.tally import Grid
from isoem.rnaseq.model.background.tracks import Stretches
from isoem.rnaseq.reference.targets import Targets
from isoem.runtime.arrays import row_of_each

_EXON_MARGIN = 500  # bases; about the longest fragment
_GENE_MARGIN = 3000  # bases past a gene's ends, in which its real ends and its read-through mostly lie
_LONGEST_GAP = 100_000  # bases without any read; a longer gap was cut from the file, or no read can be aligned there
_FEWEST_CELLS = 25  # about 50 kb, which one unknown gene seldom covers evenly
_PER_WINDOW = 20  # fragments; enough to tell an even level from a lumpy one
_FEWEST_WINDOWS = 10
_ROUNDS = 6  # of leaving out clumps, each of which lowers the level that the next one judges by
_EVEN_WITHIN = 2.0  # a factor; GC content and repeats make real DNA vary by less, over a window
_CLUMP_TIMES = 3  # a cell with this many times the level, beyond chance, is a clump
_CHROMOSOME_PRIOR = 50  # fragments' worth of trust that a chromosome has the genome's level


class Dna(NamedTuple):
    """The DNA of a sample."""

    levels: np.ndarray  # per chromosome, in fragments a base of both strands together
    n_fragments: float  # in all


class _Cells(NamedTuple):
    """Which cells can show DNA."""

    is_sequenced: np.ndarray
    is_between_genes: np.ndarray
    is_wrong_strand: np.ndarray  # (strands, cells): in an intron of the other strand's genes only


def dna_of(counts: np.ndarray, grid: Grid, targets: Targets, n_isoforms: int, is_stranded: bool) -> Dna | None:
    """`counts` is (strands, cells), in fragments. Returns None if there is too little room outside genes to tell."""
    cells = _cells_of(counts.sum(axis=0), grid, targets, n_isoforms)
    between = counts[:, cells.is_between_genes]
    wrong_strand = 2 * counts[cells.is_wrong_strand] if is_stranded else np.zeros(0)  # as if of both strands
    if max(between.shape[1], len(wrong_strand)) < _FEWEST_CELLS:
        return None

    if is_stranded:
        level_between = 2 * min(_even_level(strand) for strand in between)
    else:
        level_between = _even_level(between.sum(axis=0))
    level = level_between
    is_used = np.array([cells.is_between_genes, cells.is_between_genes])
    if len(wrong_strand) >= _FEWEST_CELLS:
        # The wrong strand decides where the two disagree: the reads between genes are then RNA, or were filtered out.
        level_in_genes = 2 * _even_level(wrong_strand / 2)
        if not level_in_genes / _EVEN_WITHIN <= level_between <= wrong_strand.mean() * _EVEN_WITHIN:
            level = level_in_genes
            is_used = cells.is_wrong_strand

    contig = row_of_each(grid.cell_bounds)
    by_contig = _levels_by_contig(counts, is_used, contig, level)
    is_filtered = cells.is_between_genes & (level_between < level / _EVEN_WITHIN)
    n_fragments = by_contig[contig[cells.is_sequenced & ~is_filtered]].sum()
    levels = np.zeros(len(targets.line_bounds) - 1)
    is_annotated = grid.chromosome_of >= 0
    levels[grid.chromosome_of[is_annotated]] = by_contig[is_annotated] / (1 << grid.cell_bits)
    return Dna(levels, float(n_fragments))


def _cells_of(counts: np.ndarray, grid: Grid, targets: Targets, n_isoforms: int) -> _Cells:
    contig_of = np.full(len(targets.line_bounds) - 1, -1)
    contig_of[grid.chromosome_of[grid.chromosome_of >= 0]] = np.flatnonzero(grid.chromosome_of >= 0)
    table = targets.table[:n_isoforms]
    exons = targets.exons[: table["last_exon"][-1] + 1]

    def touched_by(chromosome: np.ndarray, start: np.ndarray, end: np.ndarray, margin: int) -> np.ndarray:
        contig = contig_of[chromosome]
        first = grid.cell_bounds[contig] + (np.maximum(start - margin, 0) >> grid.cell_bits)
        last = grid.cell_bounds[contig] + (end.astype(np.int64) + margin >> grid.cell_bits)
        limit = grid.cell_bounds[contig + 1]
        runs = Stretches(np.minimum(first, limit), np.minimum(last + 1, limit), contig)
        return runs.sum_per_segment(contig >= 0, len(counts)) > 0

    def near_genes(isoforms: np.ndarray) -> np.ndarray:
        start = exons["start"][isoforms["first_exon"]]
        return touched_by(isoforms["chromosome"], start, exons["end"][isoforms["last_exon"]], _GENE_MARGIN)

    is_sequenced = _is_sequenced(counts, grid)
    is_free = is_sequenced & ~touched_by(
        table["chromosome"][exons["target"]], exons["start"], exons["end"], _EXON_MARGIN
    )
    on_plus = near_genes(table[table["strand"] != MINUS])
    on_minus = near_genes(table[table["strand"] != PLUS])
    is_wrong_strand = np.array([is_free & on_minus & ~on_plus, is_free & on_plus & ~on_minus])
    return _Cells(is_sequenced, is_free & ~on_plus & ~on_minus, is_wrong_strand)


def _is_sequenced(counts: np.ndarray, grid: Grid) -> np.ndarray:
    """Whether each cell has reads, or lies in a short gap between cells of its contig that have."""
    with_reads = np.flatnonzero(counts)
    contig = np.searchsorted(grid.cell_bounds, with_reads, "right")
    is_short = (np.diff(with_reads) << grid.cell_bits <= _LONGEST_GAP) & (np.diff(contig) == 0)
    gaps = Stretches(with_reads[:-1], with_reads[1:], contig[1:])
    return (counts > 0) | (gaps.sum_per_segment(is_short, len(counts)) > 0)


def _is_in_clump(counts: np.ndarray, level: float) -> np.ndarray:
    """Whether each cell, or one beside it, has far more fragments than this level gives."""
    is_high = counts > _CLUMP_TIMES * (level + np.sqrt(level) + 1)
    return is_high | np.roll(is_high, 1) | np.roll(is_high, -1)


def _even_level(counts: np.ndarray) -> float:
    """The fragments per cell that lie evenly over most of these cells, or 0."""
    level = counts.mean() if len(counts) >= _FEWEST_CELLS else 0.0
    for _ in range(_ROUNDS):
        if not level:
            break
        kept = counts[~_is_in_clump(counts, level)]
        size = int(np.ceil(_PER_WINDOW / level))
        n_windows = len(kept) // size
        if n_windows < _FEWEST_WINDOWS:
            return 0.0
        windows = kept[: n_windows * size].reshape(n_windows, size).mean(axis=1)
        lower_quartile, median = np.quantile(windows, [0.25, 0.5], method="lower")
        usual = windows[(windows >= median / _EVEN_WITHIN) & (windows <= median * _EVEN_WITHIN)]
        level = min(usual.mean(), _EVEN_WITHIN * lower_quartile)
    return float(level)


def _levels_by_contig(counts: np.ndarray, is_used: np.ndarray, contig: np.ndarray, level: float) -> np.ndarray:
    """Fragments per cell of both strands. A male's X has half the level, and a spike-in has none."""
    n_contigs = contig[-1] + 1
    used_counts = counts[is_used]
    used_contig = np.broadcast_to(contig, counts.shape)[is_used]
    is_kept = ~_is_in_clump(used_counts, level / 2)
    observed = np.bincount(used_contig[is_kept], used_counts[is_kept], n_contigs)
    n_cells = np.bincount(used_contig[is_kept], minlength=n_contigs)
    expected = n_cells * observed.sum() / max(n_cells.sum(), 1)
    return level * (n_cells > 0) * (observed + _CHROMOSOME_PRIOR) / (expected + _CHROMOSOME_PRIOR)
