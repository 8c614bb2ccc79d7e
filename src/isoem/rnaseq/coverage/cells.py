"""Regions and cells.

A region is a short stretch of one strand of the genome. It has one intensity, which all its isoforms share. A cell is
the part of one target that lies in one region, and a fragment belongs to the cell of its middle.
"""

from typing import NamedTuple

import numpy as np

from isoem.arrays import bounds_of, row_of_each
from isoem.formats.annotation import MINUS
from isoem.inference.classes import FragmentWeights
from isoem.jit import kernel
from isoem.rnaseq.sweep import KNOWN_START, PAIRED, Hits
from isoem.rnaseq.targets import Targets

REGION = 50  # bases


class Cells(NamedTuple):
    bounds: np.ndarray  # per target
    start: np.ndarray  # from the target's 5' end, ascending
    owner: np.ndarray
    region: np.ndarray  # a span is one cell, whose region is one past the last and always has intensity 1
    keys: np.ndarray  # per region, ascending: chromosome << 33 | minus << 32 | start // REGION


def cells_of(targets: Targets) -> Cells:
    exons, table = targets.exons, targets.table
    is_span = table["is_span"][exons["target"]] > 0
    first = exons["start"] // REGION
    per_exon = np.where(is_span, exons["offset"] == 0, (exons["end"] - 1) // REGION - first + 1)
    exon_bounds = bounds_of(per_exon)
    bounds = exon_bounds[np.r_[table["first_exon"], len(exons)]]
    owner, place = row_of_each(bounds), np.arange(bounds[-1])
    minus = table["strand"][owner] == MINUS
    place = np.where(minus, bounds[owner] + bounds[owner + 1] - 1 - place, place)
    exon = row_of_each(exon_bounds)[place]
    number = first[exon] + place - exon_bounds[exon]
    edge = np.clip((number + minus) * REGION, exons["start"][exon], exons["end"][exon])
    from_left = edge - exons["start"][exon] + exons["offset"][exon]
    start = np.where(is_span[exon], 0, np.where(minus, table["length"][owner] - from_left, from_left))
    key = (table["chromosome"][owner].astype(np.int64) << 1 | minus) << 32 | number
    keys = np.unique(key[~is_span[exon]])
    region = np.where(is_span[exon], len(keys), np.searchsorted(keys, key))
    return Cells(bounds, start.astype(np.int32), owner, region.astype(np.int32), keys)


def in_cells(
    evidence: FragmentWeights, hits: Hits, cells: Cells, table: np.ndarray, usual_length: int
) -> FragmentWeights:
    """The same evidence with cells for items, hit by hit. A single read is taken to be of a usual fragment."""
    items = np.empty_like(evidence.items)
    _find_cells(hits.hits, cells, table, usual_length, items)
    return evidence._replace(items=items)


def in_order(evidence: FragmentWeights) -> FragmentWeights:
    """Two hits on one target may have left their cells out of order."""
    is_first = np.zeros(len(evidence.items) + 1, bool)
    is_first[evidence.bounds] = True
    if (is_first[1:-1] | (evidence.items[1:] >= evidence.items[:-1])).all():
        return evidence
    order = np.argsort(np.cumsum(is_first[:-1]) << 32 | evidence.items, kind="stable")
    return evidence._replace(items=evidence.items[order], log_weights=evidence.log_weights[order])


@kernel
def _find_cells(hits: np.ndarray, cells: Cells, table: np.ndarray, usual_length: int, out: np.ndarray) -> None:
    for at in range(len(hits)):
        hit = hits[at]
        start, end = np.int64(hit["start"]), np.int64(hit["end"])
        if hit["flags"] & PAIRED != PAIRED:
            if hit["flags"] & KNOWN_START:
                end = max(end, min(start + usual_length, table[hit["target"]]["extent"]))
            else:
                start = min(start, max(end - usual_length, np.int64(0)))
        cell, size = cells.bounds[hit["target"]], cells.bounds[hit["target"] + 1] - cells.bounds[hit["target"]]
        while size > 1:
            cell += size // 2 if cells.start[cell + size // 2] <= (start + end) // 2 else 0
            size -= size // 2
        out[at] = cell
