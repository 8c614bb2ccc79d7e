"""Marking the calls that may be a switch to an isoform which the annotation lacks, whose reads leave a gene's count."""

import numpy as np

from isoem.comparison.design import Design
from isoem.comparison.results import Table, is_call
from isoem.comparison.study import Study
from isoem.errors import examples
from isoem.log import Log
from isoem.results.columns import StoredTable

DOUBT = "unexplained reads"
_COLUMN = "unexplained_count"
_LEAST_EFFECT = 0.2  # log2, that the change of the share has on the gene's count; less explains no call
_STANDARD_ERRORS = 3


def with_doubts(tables: dict[str, Table], study: Study, design: Design, log: Log) -> dict[str, Table]:
    """The tables with the columns `unexplained_change` and `doubt`. Warns if any call is in doubt."""
    changes, is_doubtful = _changes(study, design)
    row_of = {gene_id: row for row, gene_id in enumerate(study.genes.ids)}
    column_of = {level: column for column, level in enumerate(design.levels[1:])}
    marked = {}
    names: list[str] = []
    for title, table in tables.items():
        rows = np.array([row_of[gene_id] for gene_id in table["gene_id"]], np.int64)
        columns = np.array([column_of[level] for level in table["level"]], np.int64)
        is_marked = is_doubtful[rows, columns]
        doubt = np.where(is_marked, DOUBT, "").astype(object)
        marked[title] = table | {"unexplained_change": changes[rows, columns], "doubt": doubt}
        names += table["gene_name"][is_marked & is_call(table)].tolist()
    if names:
        log.warn(
            f"In {examples(list(dict.fromkeys(names)))}, the groups differ in the share of reads that fit no isoform, "
            "so these calls may be a switch to an unknown one. See the column doubt, and look at them with isoem plot."
        )
    return marked


def _changes(study: Study, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """(genes, contrasts): the change in the share of unexplained fragments, NaN if unknown; and whether it matters."""
    sums = np.zeros((2, len(study.genes.ids), len(design.levels)))
    for folder, level in zip(study.folders, design.level, strict=False):
        table = StoredTable(folder / "genes.tsv")
        is_known = _COLUMN in table.titles and table.n_rows == sums.shape[1]
        sums[:, :, level] += table.numbers([_COLUMN, "count"]) if is_known else np.nan
    totals = sums.sum(axis=0)
    shares = sums[0] / np.where(totals > 0, totals, np.nan)
    changes = shares[:, 1:] - shares[:, :1]
    log_kept = np.log2((sums[1] + 1) / (totals + 1))
    variances = (sums[0] + 1) * (sums[1] + 1) / (totals + 2) ** 3
    is_sure = np.abs(changes) > _STANDARD_ERRORS * np.sqrt(variances[:, 1:] + variances[:, :1])
    return changes, is_sure & (np.abs(log_kept[:, 1:] - log_kept[:, :1]) >= _LEAST_EFFECT)
