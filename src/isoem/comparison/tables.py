"""The three tables of a comparison, as columns by title. Each level's rows follow each other, the clearest first."""

from collections.abc import Callable, Iterator

import numpy as np

from isoem.comparison.changes import Changes, Switches, false_discovery_rates
from isoem.comparison.design import Design
from isoem.comparison.results import Table
from isoem.comparison.study import Features, Study
from isoem.results.tsv import Column, table_bytes
from isoem.runtime.arrays import bounds_of

_LEAST_SHARE_CHANGE = 0.05  # for an isoform to be named, besides the one that moves most in each direction
_FEWEST_FOR_SHARES = 10  # fragments of a gene in a group
_DECIMALS = 4
_P_VALUES = ("p", "fdr")


def gene_table(study: Study, design: Design, changes: Changes) -> Table:
    names = {"gene_id": study.genes.ids, "gene_name": study.gene_names}
    return _level_table(names, study.genes, design, changes)


def isoform_table(study: Study, design: Design, changes: Changes) -> Table:
    names = {
        "transcript_id": study.isoforms.ids,
        "gene_id": study.genes.ids[study.gene],
        "gene_name": study.gene_names[study.gene],
    }
    return _level_table(names, study.isoforms, design, changes)


def switch_table(study: Study, design: Design, switches: Switches) -> Table:
    """It has only the genes that were tested. A gene that is off in either group has no shares to compare."""
    before = _mean_shares(study, design.level == 0)

    def has_shares(level: int) -> np.ndarray:
        return study.genes.counts[switches.of_genes.rows][:, design.level == level].sum(axis=1) >= _FEWEST_FOR_SHARES

    def rows_of(contrast: int) -> Table:
        is_kept = has_shares(0) & has_shares(contrast + 1)
        changes = Changes._make(column[is_kept] for column in switches.of_genes)
        moves = _mean_shares(study, design.level == contrast + 1) - before
        return {
            "gene_id": study.genes.ids[changes.rows],
            "gene_name": study.gene_names[changes.rows],
            "rising": _movers(study, moves, changes.rows),
            "falling": _movers(study, -moves, changes.rows),
            "share_moved": np.bincount(study.gene, np.abs(moves))[changes.rows] / 2,
            "transcript_id": study.isoforms.ids[switches.isoform[is_kept, contrast]],
            **_statistics(changes, contrast),
        }

    return _stacked(rows_of, design)


def table_parts(table: Table) -> Iterator[bytes]:
    columns = []
    for title, values in table.items():
        if title in _P_VALUES:
            cells = np.full(len(values), "NA", object)
            cells[~np.isnan(values)] = [f"{value:.4g}" for value in values[~np.isnan(values)].tolist()]
            columns.append(Column(title, cells, trusted=True))
        elif values.dtype == bool:
            columns.append(Column(title, np.where(values, "true", "false").astype(object), trusted=True))
        else:
            columns.append(Column(title, values) if values.dtype == object else Column(title, values, _DECIMALS))
    return table_bytes(columns)


def _level_table(names: Table, features: Features, design: Design, changes: Changes) -> Table:
    """It has all features, with NaN for those that were not tested."""

    def rows_of(contrast: int) -> Table:
        table = dict(names)
        for title, values in _statistics(changes, contrast).items():
            table[title] = np.full(len(features.ids), np.nan)
            table[title][changes.rows] = values
        return table | {
            "mean_count": features.counts.mean(axis=1, dtype=float),
            "reference_tpm": features.tpm[:, design.level == 0].mean(axis=1, dtype=float),
            "tpm": features.tpm[:, design.level == contrast + 1].mean(axis=1, dtype=float),
            "overdispersion": features.overdispersion,
        }

    return _stacked(rows_of, design)


def _statistics(changes: Changes, contrast: int) -> Table:
    return {
        "log2_fold_change": changes.effect[:, contrast],
        "low": changes.low[:, contrast],
        "high": changes.high[:, contrast],
        "p": changes.p[:, contrast],
        "fdr": false_discovery_rates(changes.p[:, contrast]),
        "support": changes.support[:, contrast],
    }


def _stacked(rows_of: Callable[[int], Table], design: Design) -> Table:
    """The rows of all contrasts, each in order of p, or else of the change that its interval makes sure."""
    parts = []
    for contrast, level in enumerate(design.levels[1:]):
        table = rows_of(contrast)
        order = np.lexsort((np.minimum(-table["low"], table["high"]), -table["support"], table["p"]))
        parts.append(
            {title: values[order] for title, values in table.items()} | {"level": np.full(len(order), level, object)}
        )
    return {title: np.concatenate([part[title] for part in parts]) for title in parts[0]}


def _mean_shares(study: Study, is_used: np.ndarray) -> np.ndarray:
    """Each isoform's share of its gene's mean TPM in these samples."""
    tpm = study.isoforms.tpm[:, is_used].sum(axis=1, dtype=float)
    of_gene = np.bincount(study.gene, tpm)[study.gene]
    return np.divide(tpm, of_gene, out=np.zeros(len(tpm)), where=of_gene > 0)


def _movers(study: Study, gains: np.ndarray, genes: np.ndarray) -> np.ndarray:
    """For each of the genes, the ids of the isoforms whose shares gain, the most first, joined by commas."""
    order = np.lexsort((-gains, study.gene))
    is_named = gains[order] >= _LEAST_SHARE_CHANGE
    first = bounds_of(np.bincount(study.gene))[:-1]
    is_named[first] = gains[order[first]] > 0
    ids = study.isoforms.ids[order[is_named]].tolist()
    bounds = bounds_of(np.bincount(study.gene[order[is_named]], minlength=len(first))).tolist()
    return np.array([",".join(ids[bounds[gene] : bounds[gene + 1]]) for gene in genes.tolist()], object)
