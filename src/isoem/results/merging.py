"""Count and TPM matrices of many samples, and a table of their statistics.

They are read from the samples' finished output folders. `isoem merge` calls `merge_folders`, and `isoem joint` calls
`matrix_files` on the folders that it has just written.
"""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from isoem import __version__
from isoem.errors import IsoemError
from isoem.log import Log
from isoem.results.expression import GeneTable, IsoformTable, Plate
from isoem.results.folder import FORMAT_VERSION, MANIFEST, FileContents, OutputFolder, read_manifest
from isoem.results.summary import UNITS, statistics_of
from isoem.results.tables import DECIMALS
from isoem.results.tsv import Column, table_bytes

MATRIX_FILES = ("isoform_counts.tsv", "isoform_tpm.tsv", "gene_counts.tsv", "gene_tpm.tsv", "samples.tsv")
_SHARED_SETTINGS = ("method", "endseq", "protocol", "umi", "enzyme")  # in which comparable samples agree
# Of samples.tsv. They are newer than the others, whose places a script may rely on.
_LAST_COLUMNS = (
    "dna_percent",
    "dna",
    "read_length",
    "full_length_percent",
    "reads_per_molecule",
    "pcr_copy",
    "no_umi",
    "no_sample",
)
_CELLS_AT_ONCE = 1 << 21  # of a plate's matrix: 16 MB


class _Level(NamedTuple):
    """Isoforms or genes, and where a sample's folder has them."""

    name: str
    file_name: str
    id_column: str


_LEVELS = (
    _Level(name="isoform", file_name="isoforms.tsv", id_column="transcript_id"),
    _Level(name="gene", file_name="genes.tsv", id_column="gene_id"),
)


def merge_folders(folders: list[Path], output: Path, log: Log) -> None:
    """Write the matrices of the samples in `folders` to the folder `output`."""
    _check_distinct(folders, output)
    runs = [_read_run(folder) for folder in folders]
    names = _sample_names(folders)
    digest = runs[0]["annotation_digest"]
    for folder, run in zip(folders, runs, strict=True):
        if run["annotation_digest"] != digest:
            raise IsoemError(
                f"{folder} and {folders[0]} were made with different annotations or gene maps. Quantify both with one."
            )
    inputs = [str(folder) for folder in folders]
    with OutputFolder(output, MATRIX_FILES, inputs, command="merge") as merged:
        for file_name, parts in matrix_files(names, folders, runs, log):
            merged.write(file_name, parts)
        merged.commit(
            {
                "program": "isoem",
                "command": "merge",
                "version": __version__,
                "samples": names,
                "inputs": inputs,
                "annotation_digest": digest,
            }
        )


def matrix_files(names: list[str], folders: list[Path], runs: list[dict[str, Any]], log: Log) -> Iterator[FileContents]:
    """The MATRIX_FILES. The lists give each sample's name, output folder and run summary."""
    _warn_if_not_comparable(runs, log)
    for level in _LEVELS:
        yield from _level_matrices(level, names, folders, log)
    yield "samples.tsv", _statistics_table(names, runs)


def plate_files(plate: Plate, isoforms: IsoformTable, genes: GeneTable) -> Iterator[FileContents]:
    """The MATRIX_FILES of a pooled plate. The tables are the pool's."""
    from scipy import sparse  # slow to load, and only plates need it

    row_of_gene = {gene_id: row for row, gene_id in enumerate(genes.gene_id)}
    gene = np.array([row_of_gene[gene_id] for gene_id in isoforms.gene_id])
    to_genes = sparse.csr_array((np.ones(len(gene)), (gene, np.arange(len(gene)))), (len(row_of_gene), len(gene)))
    for title, name, matrix in (("count", "counts", plate.counts.tocsr()), ("tpm", "tpm", plate.tpm.tocsr())):
        transcript_ids = Column("transcript_id", isoforms.transcript_id)
        yield f"isoform_{name}.tsv", _sparse_table(transcript_ids, plate.samples, matrix, DECIMALS[title])
        gene_ids = Column("gene_id", genes.gene_id)
        yield f"gene_{name}.tsv", _sparse_table(gene_ids, plate.samples, to_genes @ matrix, DECIMALS[title])
    yield "samples.tsv", _statistics_table(plate.samples, plate.runs)


def _sparse_table(id_column: Column, names: list[str], matrix: Any, decimals: int) -> Iterator[bytes]:
    """As `_matrix_table`, from a sparse matrix of shape (ids, samples). Only a few rows at a time are made dense."""
    n_rows = _CELLS_AT_ONCE // len(names)
    for first in range(0, matrix.shape[0], n_rows):
        rows = slice(first, first + n_rows)
        ids = id_column._replace(values=id_column.values[rows])
        yield from _matrix_table(ids, names, matrix[rows].T.toarray(order="C"), decimals, header=not first)


def _check_distinct(folders: list[Path], output: Path) -> None:
    resolved = [folder.resolve() for folder in folders]
    if output.resolve() in resolved:
        raise IsoemError(f"{output} is also an input. Choose another -o.")
    seen = set()
    for folder, real_path in zip(folders, resolved, strict=True):
        if real_path in seen:
            raise IsoemError(f"{folder} is given twice. Name each sample once.")
        seen.add(real_path)


def _read_run(folder: Path) -> dict[str, Any]:
    """The folder's run summary, once it is known to be that of a single sample and in a format that we read."""
    run = read_manifest(folder)
    if run:
        format_version = run.get("format_version")
        if type(format_version) is not int:  # `isinstance` would let true and false through
            raise IsoemError(
                f"{folder / MANIFEST}: its format_version is missing or not a whole number. Quantify the sample again."
            )
        if format_version > FORMAT_VERSION:
            raise IsoemError(f"{folder}: it was written by a later version. Upgrade isoem.")
        needed_keys = {"annotation_digest", "warnings", "version", UNITS[run["program"]]}
        if needed_keys <= set(run):
            return run
    raise IsoemError(f"{folder}: expected one sample's output folder, with its {MANIFEST}. Check the path.")


def _sample_names(folders: list[Path]) -> list[str]:
    """The folders' names, or as much of their paths as tells them apart. The folders must be distinct."""
    paths = [Path(os.path.abspath(folder)).parts for folder in folders]

    def n_distinct_endings(depth: int) -> int:
        return len({parts[-depth:] for parts in paths})

    # Drop an ending that all share: a/quant and b/quant are named a and b.
    while len(paths) > 1 and n_distinct_endings(1) == 1 and all(paths):
        paths = [parts[:-1] for parts in paths]
    longest = max(len(parts) for parts in paths)
    depth = next(depth for depth in range(1, longest + 1) if n_distinct_endings(depth) == len(paths))
    return ["/".join(parts[-depth:]) for parts in paths]


def _warn_if_not_comparable(runs: list[dict[str, Any]], log: Log) -> None:
    if len({run["program"] for run in runs}) > 1:
        log.warn("Some samples are RNA-Seq and some are tags. Their counts are not comparable.")
        return
    differing = []
    for name in _SHARED_SETTINGS:
        values = {_setting(run, name) for run in runs}
        if len(values) > 1:
            differing.append(name)
    if differing:
        log.warn(f"The samples differ in {' and '.join(differing)}, so their values are not comparable.")


def _setting(run: dict[str, Any], name: str) -> str:
    """A run's setting, as text. The enzyme is known by the site that was used, since the option may be left out."""
    if name == "enzyme":
        return str(run.get("enzyme", {}).get("site"))
    if name == "endseq":  # given or detected
        return str(bool(run.get("protocol") == "3prime" or run.get("settings", {}).get(name)))
    if name == "umi":  # wherever it is stored
        return str(bool(run.get("umi")))
    if name == "protocol":  # as far as `endseq` does not say
        return str(bool(run.get("long_reads")))
    return str(run.get("settings", {}).get(name))


def _level_matrices(level: _Level, names: list[str], folders: list[Path], log: Log) -> Iterator[FileContents]:
    """The count matrix and the TPM matrix of isoforms or of genes."""
    paths = [folder / level.file_name for folder in folders]
    table = _read_table(paths[0], level.id_column)
    ids = table["id"]
    counts = np.empty((len(paths), len(ids)))
    tpm = np.empty((len(paths), len(ids)))
    with log.progress(f"Reading {level.name}s", len(paths), "sample") as advance:
        for sample, path in enumerate(paths):
            if sample > 0:
                table = _read_table(path, level.id_column)
            if not np.array_equal(table["id"], ids):
                raise IsoemError(f"{path}: its rows are not those of {paths[0]}. Quantify again.")
            counts[sample] = table["count"]
            tpm[sample] = table["tpm"]
            if "measurable" in (table.dtype.names or ()):
                tpm[sample, table["measurable"] == "false"] = np.nan  # written as NA
            advance(1)
    id_column = Column(level.id_column, ids)
    yield f"{level.name}_counts.tsv", _matrix_table(id_column, names, counts, DECIMALS["count"])
    yield f"{level.name}_tpm.tsv", _matrix_table(id_column, names, tpm, DECIMALS["tpm"])


def _read_table(path: Path, id_column: str) -> np.ndarray:
    """isoforms.tsv or genes.tsv as a structured array of `id`, `count`, `tpm` and, for tags, `measurable`."""
    try:
        # numpy only warns of a table without rows, so warnings are made errors.
        with open(path, encoding="utf-8") as file, warnings.catch_warnings(action="error"):
            titles = file.readline().rstrip("\n").split("\t")
            wanted = [id_column, "count", "tpm"]
            dtype = [("id", "O"), ("count", "f8"), ("tpm", "f8")]
            if "measurable" in titles:
                wanted.append("measurable")
                dtype.append(("measurable", "O"))
            columns = [titles.index(title) for title in wanted]
            return np.loadtxt(file, dtype, comments=None, delimiter="\t", usecols=columns, quotechar='"', ndmin=1)
    except (OSError, ValueError, UserWarning) as error:
        raise IsoemError(f"{path}: cannot read it ({error}). Quantify the sample again.") from None


def _matrix_table(
    id_column: Column, names: list[str], matrix: np.ndarray, decimals: int, header: bool = True
) -> Iterator[bytes]:
    """A table of the ids and a column for each sample. `matrix` has the shape (samples, ids)."""
    sample_columns = [Column(name, values, decimals) for name, values in zip(names, matrix, strict=True)]
    return table_bytes([id_column, *sample_columns], header)


def _statistics_table(names: list[str], runs: list[dict[str, Any]]) -> Iterator[bytes]:
    """samples.tsv: a row for each sample with its statistics and fates, and NA for those that it does not have."""
    rows = []
    for name, run in zip(names, runs, strict=True):
        fates = run[UNITS[run["program"]]]["fates"]
        rows.append({"sample": name} | statistics_of(run) | fates)
    titles = list(dict.fromkeys(title for row in rows for title in row))  # each once, in order of first use
    titles.sort(key=lambda title: _LAST_COLUMNS.index(title) if title in _LAST_COLUMNS else -1)
    columns = []
    for title in titles:
        cells = ["NA" if row.get(title) is None else str(row[title]) for row in rows]
        columns.append(Column(title, np.array(cells, object)))
    return table_bytes(columns)
