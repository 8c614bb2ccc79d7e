"""RNA that passes over a gene without introns, such as a neighbour's read-through.

In a gene with introns it shows in those. Here it shows on both sides of the gene, whose own UTRs may lengthen one.
"""

import numpy as np

from isoem.rnaseq.model.background.tracks import GeneSegments


def passing_levels(segments: GeneSegments, counts: np.ndarray, dna: np.ndarray) -> np.ndarray:
    """Fragments a base. All arrays are per segment; `counts` is in fragments, and `dna` in those a base."""
    n_segments = segments.n_segments
    genes = segments.intronless
    is_in_intron = segments.introns.sum_per_segment(np.ones(len(segments.introns.first)), n_segments) > 0
    left, right = segments.beside_intronless
    with_utrs = genes._replace(first=left.end, end=right.first)  # in an operon, these cover all between the genes
    is_near_gene = with_utrs.sum_per_segment(np.ones(len(genes.first)), n_segments) > 0
    is_clear = ~segments.line.is_exonic & ~is_in_intron & ~is_near_gene
    sizes = np.diff(segments.line.segments.edges) * is_clear
    levels = []
    highest = []  # that each side allows, by one standard error
    for side in (left, right):
        seen = side.sum_per_stretch(counts * is_clear)
        size = np.maximum(side.sum_per_stretch(sizes), 1)
        levels.append((seen - side.sum_per_stretch(dna * sizes)) / size)
        highest.append(levels[-1] + np.sqrt(seen) / size)
    level = np.min([np.mean(levels, axis=0), *highest], axis=0).clip(0)
    n_over = genes.sum_per_segment(np.ones(len(genes.first)), n_segments)
    return genes.sum_per_segment(level, n_segments) / np.maximum(n_over, 1)
