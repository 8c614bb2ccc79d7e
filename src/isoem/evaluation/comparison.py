"""Lining estimates up with a truth, feature by feature. A feature is an isoform or a gene.

`isoem evaluate` calls `compare` with the paths of the tables, and passes the result to `output`. Either side may list
transcripts, gene ids or gene names, so most of the work is to find the level at which their names agree.
"""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from isoem.errors import IsoemError, examples
from isoem.formats.annotation.reading import with_gene_map
from isoem.formats.annotation.transcripts import catalogue_of, numbered
from isoem.formats.io.names import match_transcripts
from isoem.formats.tables.abundances import Abundances, read_abundances
from isoem.log import Log
from isoem.results.folder import read_manifest


class Comparison(NamedTuple):
    """One estimate beside the truth, at one level. Both are frequencies among the truth's features, in its order."""

    estimate_name: str  # its path, as the user gave it
    level: str  # "isoform" or "gene"
    truth: np.ndarray
    estimate: np.ndarray


class _GeneSources(NamedTuple):
    """Where the gene of a transcript is looked up. The gene map is used if there is one."""

    gene_map: str | None  # the path given as --gene-map
    table: Abundances | None  # a truth or estimate that names its transcripts' genes


def compare(truth_path: str, estimate_paths: list[str], gene_map: str | None, log: Log) -> list[Comparison]:
    """Each estimate lined up with the truth, for isoforms and for genes as far as the tables allow.

    Genes come from the gene map, the truth, or else the first estimate that names them.
    """
    truth = read_abundances(truth_path, log)
    estimates = [read_abundances(path, log) for path in estimate_paths]
    if not truth.values.any():
        raise IsoemError(f"{truth.source}: all its amounts are 0. Check the table.")
    first_with_genes = next((table for table in (truth, *estimates) if table.genes), None)
    gene_sources = _GeneSources(gene_map=gene_map, table=first_with_genes)
    comparisons = []
    for path, estimate in zip(estimate_paths, estimates, strict=True):
        comparisons += _compare_one(truth, estimate, path, gene_sources, log)
    return comparisons


def _compare_one(
    truth: Abundances, estimate: Abundances, path: str, gene_sources: _GeneSources, log: Log
) -> list[Comparison]:
    """One estimate's comparison at the truth's level. If that is isoforms with known genes, one for genes follows."""
    estimate_genes = _genes_of_estimate(estimate, gene_sources, log)
    gene_table = _read_gene_table(path, log)
    if estimate.of_genes and truth.genes:  # the estimate has only genes, so the truth is summed to them
        gene_truth = _summed(truth, truth.genes)
        return [_comparison(path, "gene", gene_truth.values, _lined_up(gene_truth, estimate, log))]

    level, view = _best_view(truth, estimate, estimate_genes, gene_table)
    values = _lined_up(truth, view, log)
    comparisons = [_comparison(path, level, truth.values, values)]
    true_genes = _genes_of(truth.names, gene_sources, log) if level == "isoform" else None
    if not true_genes:
        return comparisons

    # The estimate's own gene table serves only if it covers the same genes and as many transcripts as the truth.
    gene_truth = _summed(truth, true_genes)
    if gene_table and set(gene_table.names) == set(gene_truth.names) and len(truth.names) == len(estimate.names):
        gene_values = _lined_up(gene_truth, gene_table, log)
    else:
        gene_values = _summed(truth._replace(values=values), true_genes).values
    comparisons.append(_comparison(path, "gene", gene_truth.values, gene_values))
    return comparisons


def _best_view(
    truth: Abundances, estimate: Abundances, genes: list[str] | None, gene_table: Abundances | None
) -> tuple[str, Abundances]:
    """The level and the form of the estimate that has most of the truth's names.

    The forms are, in order of preference: the estimate as it is, its folder's gene table, its sums by gene id, and its
    sums by gene name. `genes` has the gene id of each of the estimate's rows.
    """
    views = [("gene" if estimate.of_genes else "isoform", estimate)]
    if gene_table:
        views.append(("gene", gene_table))
    if genes:
        views.append(("gene", _summed(estimate, genes)))
    named = gene_table or estimate
    if named.gene_names:
        views.append(("gene", _summed(named, named.gene_names)))
    n_matched = [(match_transcripts(truth.names, view.names) >= 0).sum() for _, view in views]
    return views[int(np.argmax(n_matched))]


def _comparison(name: str, level: str, truth: np.ndarray, estimate: np.ndarray) -> Comparison:
    """The amounts as frequencies that sum to 1. An estimate that is all 0 stays so."""
    return Comparison(
        estimate_name=name,
        level=level,
        truth=truth / truth.sum(),
        estimate=estimate / (estimate.sum() or 1),
    )


def _read_gene_table(path: str, log: Log) -> Abundances | None:
    """genes.tsv, if `path` is one of our output folders. With some baselines it is not the sum of the isoforms."""
    table_path = os.path.join(path, "genes.tsv")
    if os.path.isfile(table_path) and read_manifest(Path(path)):
        return read_abundances(table_path, log)
    return None


def _genes_of_estimate(estimate: Abundances, sources: _GeneSources, log: Log) -> list[str] | None:
    """The gene of each of the estimate's transcripts. Its own column of genes goes before another table's."""
    if estimate.of_genes:
        return None
    if estimate.genes:
        sources = sources._replace(table=estimate)
    return _genes_of(estimate.names, sources, log)


def _genes_of(transcripts: list[str], sources: _GeneSources, log: Log) -> list[str] | None:
    """The gene of each transcript, or None if there is no source. A transcript that is not listed is its own gene."""
    if sources.gene_map:
        unused_lengths = np.zeros(len(transcripts))
        ungrouped = catalogue_of(transcripts, unused_lengths, transcripts, transcripts)
        grouped = with_gene_map(ungrouped, sources.gene_map, log)
        return [grouped.gene_ids[gene] for gene in grouped.gene.tolist()]
    table = sources.table
    if not table or not table.genes:
        return None
    rows = match_transcripts(transcripts, table.names).tolist()
    return [table.genes[row] if row >= 0 else name for name, row in zip(transcripts, rows, strict=True)]


def _summed(table: Abundances, groups: list[str]) -> Abundances:
    """The table with a row for each group, in order of first use. `groups` names the group of each of its rows."""
    names, group_of_row = numbered(groups)
    sums = np.bincount(group_of_row, table.values)
    return Abundances(source=table.source, names=names, values=sums, genes=None, gene_names=None)


def _lined_up(truth: Abundances, estimate: Abundances, log: Log) -> np.ndarray:
    """The estimate's amount for each of the truth's names. One that it lacks counts as 0, with a warning."""
    rows = match_transcripts(truth.names, estimate.names)
    if (rows < 0).all():
        raise IsoemError(
            f"{estimate.source} and {truth.source} have no name in common: {examples(estimate.names)} against "
            f"{examples(truth.names)}. Use tables of one annotation, or give --gene-map if the truth lists genes."
        )
    missing = [truth.names[i] for i in np.flatnonzero(rows < 0)]
    if missing:
        log.warn(
            f"{estimate.source} lacks {len(missing):,} of the truth's names ({examples(missing)}); they count as 0."
        )
    return np.where(rows >= 0, estimate.values[rows], 0)
