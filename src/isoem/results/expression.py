"""From counts of isoforms to the expression of transcripts and genes."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from isoem.formats.annotation import Catalogue


@dataclass(frozen=True)
class IsoformTable:
    """The columns of isoforms.tsv."""

    transcript_id: np.ndarray
    gene_id: np.ndarray
    gene_name: np.ndarray
    length: np.ndarray
    effective_length: np.ndarray
    count: np.ndarray
    tpm: np.ndarray
    fpkm: np.ndarray
    isoform_share: np.ndarray
    group: np.ndarray
    sites: np.ndarray | None = None  # for tags, as is the next
    measurable: np.ndarray | None = None
    tpm_low: np.ndarray | None = None  # with replicates, as is the next
    tpm_high: np.ndarray | None = None


@dataclass(frozen=True)
class GeneTable:
    """The columns of genes.tsv."""

    gene_id: np.ndarray
    gene_name: np.ndarray
    isoforms: np.ndarray
    length: np.ndarray
    effective_length: np.ndarray
    count: np.ndarray
    tpm: np.ndarray
    fpkm: np.ndarray
    unspliced_count: np.ndarray | None = None  # for RNA-Seq
    measurable: np.ndarray | None = None  # for tags
    tpm_low: np.ndarray | None = None
    tpm_high: np.ndarray | None = None


Table = TypeVar("Table", IsoformTable, GeneTable)


class Curve(NamedTuple):
    x: np.ndarray
    y: np.ndarray


@dataclass(frozen=True)
class Quantification:
    isoforms: IsoformTable
    genes: GeneTable
    run: dict[str, Any]  # the contents of run.json
    curves: dict[str, Curve] = field(default_factory=dict)  # the contents of curves.tsv
    replicates: np.ndarray | None = None  # counts, by replicate and isoform


def expression_of(
    catalogue: Catalogue, transcript: np.ndarray, counts: np.ndarray, effective: np.ndarray, fallback: np.ndarray
) -> tuple[IsoformTable, GeneTable]:
    """`transcript`, `counts` and `effective` are per isoform; a transcript with none has the `fallback` length."""
    n, gene = len(catalogue.transcript_ids), catalogue.gene
    rates = counts / effective
    count, rate = np.bincount(transcript, counts, n), np.bincount(transcript, rates, n)
    effective = np.where(np.bincount(transcript, minlength=n) > 0, _mean(transcript, effective, rates, n), fallback)
    tpm, fpkm = rate * (1e6 / rate.sum()), rate * (1e9 / count.sum())
    gene_ids, gene_names = np.array(catalogue.gene_ids, object), np.array(catalogue.gene_names, object)
    genes = GeneTable(
        gene_ids,
        gene_names,
        np.bincount(gene),
        *(_mean(gene, column, tpm, len(gene_ids)) for column in (catalogue.lengths, effective)),
        *(np.bincount(gene, column) for column in (count, tpm, fpkm)),
    )
    share = np.divide(tpm, genes.tpm[gene], out=np.zeros(n), where=genes.tpm[gene] > 0)
    ids = np.array(catalogue.transcript_ids, object)
    labels = (ids, gene_ids[gene], gene_names[gene])
    return IsoformTable(*labels, catalogue.lengths, effective, count, tpm, fpkm, share, group=ids), genes


def _mean(group: np.ndarray, values: np.ndarray, weights: np.ndarray, n: int) -> np.ndarray:
    """Each group's weighted mean, or its plain mean if it has no weight."""
    weights = np.where(np.bincount(group, weights, n)[group] > 0, weights, 1)
    totals = np.bincount(group, weights, n)
    return np.bincount(group, weights * values, n) / np.where(totals > 0, totals, 1)
