"""The true abundances of a simulated sample, from the user's table or drawn at random.

`steps` asks for them first, and `libraries` draws fragments or tags in proportion to them.
"""

import numpy as np

from isoem.errors import IsoemError, examples
from isoem.formats.annotation.transcripts import Catalogue
from isoem.formats.io.names import match_transcripts
from isoem.formats.tables.abundances import read_abundances
from isoem.log import Log
from isoem.runtime.arrays import bounds_of, stable_order


def transcript_amounts(
    catalogue: Catalogue, table: str | None, spread: float, shares: str, rng: np.random.Generator, log: Log
) -> np.ndarray:
    """The relative number of molecules of each transcript, on no fixed scale.

    `table` is the path of a table that lists transcripts or genes. Without one, the genes' amounts are log-normal, and
    `spread` is the standard deviation of their natural logarithm. `shares` says how a gene's isoforms divide its
    amount: "uniform" or "geometric".
    """
    if table is None:
        gene_amounts = rng.lognormal(0, spread, len(catalogue.gene_ids))
        return _divide_among_isoforms(catalogue.gene, gene_amounts, shares, rng)
    amounts, lists_genes = _read_amounts(table, catalogue, log)
    if lists_genes:
        return _divide_among_isoforms(catalogue.gene, amounts, shares, rng)
    return amounts


def _read_amounts(table: str, catalogue: Catalogue, log: Log) -> tuple[np.ndarray, bool]:
    """A table's amounts in the catalogue's order, and whether they are per gene and not per transcript."""
    given = read_abundances(table, log)
    row_of_transcript = match_transcripts(catalogue.transcript_ids, given.names)  # -1 if it is not listed
    row_of_gene = match_transcripts(catalogue.gene_ids, given.names)
    lists_genes = bool((row_of_gene >= 0).sum() > (row_of_transcript >= 0).sum())
    rows = row_of_gene if lists_genes else row_of_transcript
    amounts = np.append(given.values, 0)[rows]  # row -1 is the appended 0
    if not amounts.any():
        raise IsoemError(
            f"{given.source}: it gives no amount to any transcript or gene of the reference ({examples(given.names)} "
            f"against {examples(catalogue.transcript_ids)}). Use a table made for this reference."
        )
    n_unused = np.count_nonzero(given.values) - np.count_nonzero(amounts)
    if n_unused:
        log.warn(f"{given.source}: {n_unused:,} names with an amount are not in the reference, and are left out.")
    return amounts, lists_genes


def _divide_among_isoforms(
    gene: np.ndarray, gene_amounts: np.ndarray, shares: str, rng: np.random.Generator
) -> np.ndarray:
    """Each transcript's part of its gene's amount. `gene` is per transcript.

    Geometric shares are 1/2, 1/4, ... in a random order, with the last one doubled so that they add up to 1.
    """
    n_isoforms = np.bincount(gene)
    if shares == "uniform":
        return (gene_amounts / n_isoforms)[gene]
    shuffled = rng.permutation(len(gene))
    order = shuffled[stable_order(gene[shuffled])]  # gene after gene, at random within each
    rank_in_gene = np.empty(len(gene))
    rank_in_gene[order] = np.arange(len(gene)) - bounds_of(n_isoforms)[gene[order]]
    n_halvings = np.minimum(rank_in_gene + 1, n_isoforms[gene] - 1)
    return gene_amounts[gene] * 0.5**n_halvings
