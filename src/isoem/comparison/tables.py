"""The tables of a comparison, as columns by title. Each level's rows follow each other, the clearest first."""

from collections.abc import Callable, Iterator

import numpy as np

from isoem.comparison.changes import Changes, false_discovery_rates
from isoem.comparison.design import Design
from isoem.comparison.results import Table
from isoem.comparison.study import Features, Study
from isoem.results.tsv import Column, table_bytes

_DECIMALS = 4
_OF_TRANSCRIPTS = ("transcript_name", "biotype", "protein_length", "decay_target")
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


def with_proteins(isoforms: Table, study: Study) -> Table:
    """The table of isoforms, with what the annotation says of each."""
    row_of = {name: row for row, name in enumerate(study.isoforms.ids.tolist())}
    rows = np.array([row_of[name] for name in isoforms["transcript_id"].tolist()], np.int64)
    added = {} if study.is_new is None else {"new": study.is_new[rows]}
    return isoforms | added | {title: getattr(study.transcripts, title)[rows] for title in _OF_TRANSCRIPTS}


def with_last(table: Table, titles: tuple[str, ...]) -> Table:
    """The table with these columns after all others."""
    return {title: table[title] for title in sorted(table, key=titles.__contains__)}


def table_parts(table: Table) -> Iterator[bytes]:
    columns = []
    for title, values in table.items():
        if title in _P_VALUES:
            cells = np.full(len(values), "NA", object)
            cells[~np.isnan(values)] = [f"{value:.4g}" for value in values[~np.isnan(values)].tolist()]
            columns.append(Column(title, cells, trusted=True))
        elif values.dtype == bool:
            columns.append(Column(title, np.where(values, "true", "false").astype(object), trusted=True))
        elif values.dtype.kind == "i":
            columns.append(Column(title, values, decimals=0))
        else:
            columns.append(Column(title, values) if values.dtype == object else Column(title, values, _DECIMALS))
    return table_bytes(columns)


def _level_table(names: Table, features: Features, design: Design, changes: Changes) -> Table:
    """It has all features, with NaN for those that were not tested."""

    def rows_of(contrast: int) -> Table:
        table = dict(names)
        for title, values in statistics(changes, contrast).items():
            table[title] = np.full(len(features.ids), np.nan)
            table[title][changes.rows] = values
        return table | {
            "mean_count": features.counts.mean(axis=1, dtype=float),
            "reference_tpm": features.tpm[:, design.level == 0].mean(axis=1, dtype=float),
            "tpm": features.tpm[:, design.level == contrast + 1].mean(axis=1, dtype=float),
            "overdispersion": features.overdispersion,
        }

    return stacked(rows_of, design)


def statistics(changes: Changes, contrast: int) -> Table:
    return {
        "log2_fold_change": changes.effect[:, contrast],
        "low": changes.low[:, contrast],
        "high": changes.high[:, contrast],
        "p": changes.p[:, contrast],
        "fdr": false_discovery_rates(changes.p[:, contrast]),
        "support": changes.support[:, contrast],
    }


def stacked(rows_of: Callable[[int], Table], design: Design) -> Table:
    """The rows of all contrasts, each in order of p, or else of the change that its interval makes sure."""
    parts = []
    for contrast, level in enumerate(design.levels[1:]):
        table = rows_of(contrast)
        order = np.lexsort((np.minimum(-table["low"], table["high"]), -table["support"], table["p"]))
        parts.append(
            {title: values[order] for title, values in table.items()} | {"level": np.full(len(order), level, object)}
        )
    return {title: np.concatenate([part[title] for part in parts]) for title in parts[0]}
