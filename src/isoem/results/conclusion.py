"""From a solved EM to a quantification: expression, groups of isoforms, replicates and intervals."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from isoem.formats.annotation import Catalogue
from isoem.inference import em
from isoem.inference.bootstrap import bootstrap_counts
from isoem.inference.groups import groups
from isoem.inference.union_find import roots
from isoem.log import Log
from isoem.options import Bootstraps
from isoem.results.expression import Quantification, Table, expression_of
from isoem.workers import Workers

_CELLS_AT_ONCE = 1 << 21
_FEW_REPLICATES = 20


class TableRows(NamedTuple):
    """How the isoforms, which are the first targets, become rows."""

    catalogue: Catalogue
    transcript: np.ndarray  # per isoform, as is the next
    effective: np.ndarray  # what its count is divided by
    fallback: np.ndarray  # per transcript, the effective length if it has no isoform


def conclude(
    solution: em.Solution,
    rows: TableRows,
    run: dict[str, Any],
    bootstraps: Bootstraps,
    workers: Workers,
    log: Log,
    with_groups: bool = True,
) -> Quantification:
    n = len(rows.transcript)
    alike = workers.submit(lambda: groups(solution, n) if with_groups else np.arange(n))
    isoforms, genes = expression_of(
        rows.catalogue, rows.transcript, solution.estimate.counts[:n], rows.effective, rows.fallback
    )
    isoforms = replace(isoforms, group=_group_names(isoforms.transcript_id, rows.transcript, alike.result()))
    if not bootstraps.number:
        return Quantification(isoforms, genes, run)
    if bootstraps.number < _FEW_REPLICATES:
        log.warn(f"Intervals from {bootstraps.number} bootstraps are too narrow. Give --bootstraps 100 or more.")
    counts = np.empty((bootstraps.number, len(isoforms.count)), np.float32)
    gene_tpm, to_tpm = np.empty((len(counts), len(genes.count)), np.float32), np.empty(len(counts))
    with log.progress("Replicates", len(counts), "replicate") as advance:
        for i, drawn in enumerate(bootstrap_counts(solution, len(counts), bootstraps.seed, workers)):
            counts[i] = np.bincount(rows.transcript, drawn[:n], counts.shape[1])
            rates = drawn[:n] / rows.effective
            to_tpm[i] = 1e6 / max(rates.sum(), 1e-300)
            gene_tpm[i] = np.bincount(rows.catalogue.gene[rows.transcript], rates * to_tpm[i], len(genes.count))
            advance(1)
    tail = (1 - bootstraps.level / 100) / 2
    isoform_range = _quantiles(counts, to_tpm, tail, workers) / isoforms.effective_length
    gene_range = _quantiles(gene_tpm, np.ones(len(counts)), tail, workers)
    unseen = -np.log(tail) * to_tpm.mean()  # the Poisson mean that gives no fragment in this tail of samples
    isoforms, genes = _with_interval(isoforms, isoform_range, unseen), _with_interval(genes, gene_range, unseen)
    return Quantification(isoforms, genes, run, replicates=counts)


def _group_names(ids: np.ndarray, transcript: np.ndarray, leader: np.ndarray) -> np.ndarray:
    """A transcript's own id, or its group's first id and the number of the others, as in `T1+2`."""
    first = np.full(len(leader), len(ids))
    np.minimum.at(first, leader, transcript)
    head = np.arange(len(ids))
    np.minimum.at(head, transcript, first[leader])
    head = roots(head)
    size, names = np.bincount(head)[head], ids.copy()
    grouped = np.flatnonzero(size > 1)
    names[grouped] = [f"{name}+{n - 1}" for name, n in zip(ids[head[grouped]], size[grouped].tolist(), strict=True)]
    return names


def _quantiles(values: np.ndarray, scale: np.ndarray, tail: float, workers: Workers) -> np.ndarray:
    """The lower and upper quantile of each column, once each row is scaled."""
    out, used = np.zeros((2, values.shape[1])), np.flatnonzero(values.any(axis=0))

    def fill(columns: np.ndarray) -> None:
        ordered = np.sort(values[:, columns].T * scale)
        # The k-th of n draws has k / (n + 1) of the distribution below it.
        for side, place in enumerate(np.clip(np.array([tail, 1 - tail]) * (len(scale) + 1) - 1, 0, len(scale) - 1)):
            below, above = ordered[:, int(place)], ordered[:, int(np.ceil(place))]
            out[side, columns] = below + (above - below) * (place % 1)

    workers.each(fill, np.array_split(used, len(used) * len(scale) // _CELLS_AT_ONCE + 1))
    return out


def _with_interval(table: Table, bounds: np.ndarray, unseen: float) -> Table:
    high = np.maximum(np.maximum(bounds[1], table.tpm), np.minimum(unseen / table.effective_length, 1e6))
    return replace(table, tpm_low=np.minimum(bounds[0], table.tpm), tpm_high=high)
