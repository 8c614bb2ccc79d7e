"""The rows of isoforms in a gene's picture: which are drawn, their labels, and the exons whose use differs."""

from itertools import combinations

import numpy as np

from isoem.plotting.gene import Gene, Structure
from isoem.plotting.style import label_of

_MOST_ISOFORMS = 60  # the others have the lowest shares
_ALWAYS_SHOWN = 4  # isoforms
_LEAST_SHARE = 0.01  # of its gene in some track, for an isoform to be drawn
_LEAST_CHANGE = 0.15  # in the share of a gene's molecules that hold a base, for it to be marked


def shown_isoforms(shares: list[np.ndarray], among: list[int]) -> list[int]:
    """Those that are drawn, the most abundant first. `shares` is by track."""
    highest = np.nan_to_num(shares).max(axis=0)
    ranked = sorted(among, key=lambda isoform: -highest[isoform])[:_MOST_ISOFORMS]
    return [own for rank, own in enumerate(ranked) if rank < _ALWAYS_SHOWN or highest[own] >= _LEAST_SHARE]


def isoform_label(gene: Gene, isoform: int) -> str:
    name, transcript_id = gene.transcript_names[isoform], gene.transcript_ids[isoform]
    return label_of(transcript_id) if name in ("", transcript_id) else f"{label_of(name)}  {label_of(transcript_id)}"


def changed_stretches(structure: Structure, by_track: list[np.ndarray]) -> np.ndarray:
    """The parts of exons that two tracks clearly differ in, with no overlap between their samples.

    Each track has the shares of the isoforms in each of its samples. The result is of shape (stretches, 2).
    """
    edges = np.unique(np.concatenate(list(structure.exons.values())))
    holds = np.array([np.searchsorted(own.ravel(), edges[:-1], "right") % 2 for own in structure.exons.values()])
    used = [shares[:, list(structure.exons)] @ holds for shares in by_track if len(shares)]
    is_changed = np.zeros(len(edges) - 1, bool)
    for one, other in combinations(used, 2):
        are_apart = (one.min(axis=0) > other.max(axis=0)) | (other.min(axis=0) > one.max(axis=0))
        is_changed |= are_apart & (np.abs(one.mean(axis=0) - other.mean(axis=0)) >= _LEAST_CHANGE)
    # Between two annotated ends, the real ones tell more than the isoforms' shares do.
    is_site = np.isin(edges, np.concatenate([own.ravel()[1:-1] for own in structure.exons.values()]))
    return np.c_[edges[:-1], edges[1:]][is_changed & (is_site[:-1] | is_site[1:])]
