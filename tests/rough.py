"""A library with what real ones have: spiky bases, piles at the molecules' ends, bumps, and ends off the annotation.

It is made in plain numpy without the product's code. Its seeds are frozen, since tests hold floors on it.
"""

from dataclasses import replace

import numpy as np
import toy
from numpy.lib.stride_tricks import sliding_window_view

N_GENES = 24
SPACING = 9000
SIZES = {"chr1": N_GENES * SPACING}
_SHAPES = {
    "whole": [(1000, 1400), (2000, 2200), (3000, 3250), (4000, 4200), (5000, 6200)],
    "skips": [(1000, 1400), (2000, 2200), (4000, 4200), (5000, 5900)],
    "short": [(1000, 1400), (2000, 2200), (2500, 2700)],
}
_PIECE = [(2050, 2200), (3000, 3250), (4000, 4150)]


def _transcript(gene, name, exons):
    is_minus = gene % 2
    own = sorted((SPACING - b, SPACING - a) if is_minus else (a, b) for a, b in exons)
    own = [(gene * SPACING + a, gene * SPACING + b) for a, b in own]
    return toy.Transcript(f"g{gene}.{name}", f"g{gene}", own, "+-"[is_minus])


def _in_the_cell(gene, name, exons):
    """In every third gene, both isoforms with the last exon end short of the annotation. In others, past it."""
    if name != "short" and gene % 3:
        exons = [*exons[:-1], (5000, 5600 if gene % 3 == 1 else 6700)]
    return _transcript(gene, name, exons)


ANNOTATED = [_transcript(gene, *shape) for gene in range(N_GENES) for shape in _SHAPES.items()]
REAL = [_in_the_cell(gene, *shape) for gene in range(N_GENES) for shape in _SHAPES.items()]
PIECES = [_transcript(gene, "piece", _PIECE) for gene in range(N_GENES)]  # which no cell makes
MOLECULES = np.random.default_rng(0).lognormal(0, 0.6, len(REAL))
_SPIKES = np.random.default_rng(1).lognormal(0, 1.0, (2, SIZES["chr1"]))
_BUMPS = np.exp(
    np.interp(
        np.arange(SIZES["chr1"]),
        np.arange(0, SIZES["chr1"], 200),
        np.random.default_rng(2).normal(0, 0.25, SIZES["chr1"] // 200),
    )
)


def draw(n, seed=0, mean=190, transcripts=REAL, molecules=MOLECULES):
    """Fragments as `toy.draw` gives them."""
    rng, lengths = np.random.default_rng(seed), np.arange(75, 500)
    chance = np.exp(-((np.log(lengths / mean) / 0.25 + 0.125) ** 2) / 2) / lengths
    tables = []
    for transcript, copies in zip(transcripts, molecules, strict=True):
        at = np.array(transcript.positions)
        from_start = np.arange(len(at))
        at_start = copies * np.where(from_start < 24, 3, 1) * _SPIKES[0, at]
        at_end = np.where(from_start[::-1] < 24, 3, 1) * _SPIKES[1, at]
        ends, bumps = (
            sliding_window_view(np.pad(own, (0, lengths[-1])), lengths[-1])[:-1] for own in (at_end, _BUMPS[at])
        )
        table = bumps.take(lengths // 2, axis=1)
        table *= ends[:, lengths[0] - 1 :]
        table *= at_start[:, None] * chance
        tables.append(table.ravel().cumsum())
    totals, fragments = np.array([table[-1] for table in tables]), []
    for transcript, table, count in zip(transcripts, tables, rng.multinomial(n, totals / totals.sum()), strict=True):
        start, length = np.divmod(table.searchsorted(rng.random(count) * table[-1], "right"), len(lengths))
        fragments += [(transcript, a, a + k) for a, k in zip(start.tolist(), lengths[length].tolist(), strict=True)]
    return [fragments[i] for i in rng.permutation(n)]


def renamed(records):
    return [replace(record, name=f"x{record.name}") for record in records]


def shares(values):
    """Each isoform's share of its gene, of shape (genes, isoforms), from values in the order of ANNOTATED."""
    table = np.reshape(values, (-1, len(_SHAPES)))
    return table / table.sum(axis=1, keepdims=True)


def moved(one, other):
    """The percentage of a gene that must move to turn one set of TPM into the other, as a mean over the genes."""
    return 50 * np.abs(shares(one) - shares(other)).sum(axis=1).mean()
