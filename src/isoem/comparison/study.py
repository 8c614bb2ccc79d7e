"""The samples of a comparison, read from their output folders or from a plate's matrices.

A count is corrected for length: it is the sample's TPM times the feature's mean effective length in the study, scaled
to the sample's fragments (Soneson, Love and Robinson 2015). So a change of isoform or of UTR is no change of level.
"""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from isoem.errors import IsoemError, examples
from isoem.formats.annotation.transcripts import numbered
from isoem.log import Log
from isoem.results.columns import StoredTable, as_read_back
from isoem.results.expression import TPM_TOTAL
from isoem.results.folder import read_manifest
from isoem.results.overdispersion import Overdispersion, overdispersion_of, read_bootstraps, read_overdispersion
from isoem.results.profile import FILE_NAME as PROFILE
from isoem.results.reading import folder_of_sample, has_long_reads, made_by, read_runs, warn_if_not_comparable
from isoem.results.summary import statistics_of
from isoem.results.transcripts import TranscriptTable, read_transcript_table
from isoem.runtime.workers import Workers

_ENOUGH_BOOTSTRAPS = 600  # over all samples, which give a variance to 6%
_FEWEST_BOOTSTRAPS = 10  # that are read of each sample
_LEAST_REST = 1e-3  # of a gene, that is taken to be of other isoforms
_TINY = 1e-30


class Features(NamedTuple):
    """Genes or isoforms."""

    ids: np.ndarray
    counts: np.ndarray  # (features, samples) float32, corrected for length
    tpm: np.ndarray  # in the same shape
    overdispersion: np.ndarray  # per feature, pooled over the samples

    def scaled(self, rows: np.ndarray | slice) -> np.ndarray:
        """Counts divided by their overdispersion, which then vary as plain counts do (Baldoni and others 2024)."""
        return self.counts[rows] / self.overdispersion[rows, None].astype(np.float32)


class Study(NamedTuple):
    folders: list[Path]  # per sample; empty if the samples are only columns of matrices
    genes: Features
    isoforms: Features
    gene: np.ndarray  # per isoform, its row among the genes
    gene_names: np.ndarray  # per gene
    annotation_digest: str
    has_long_reads: list[bool]  # per folder
    is_new: np.ndarray | None  # per isoform, whether --discover found it
    path: Path  # of the folder that holds them all
    transcripts: TranscriptTable
    has_profile: np.ndarray  # per sample
    fragment_lengths: list[float | None]  # per folder, their mean; None where a molecule gives one read
    statistics: list[dict[str, Any]]  # per sample, its row of samples.tsv; empty if it is not known
    made_by: list[str]  # the programs, with their versions and flags

    def scaled_shares(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some isoforms' counts and the totals of their genes, scaled so that the shares vary as in plain counting."""
        sums = sparse.csr_array((np.ones(len(self.gene), np.float32), (self.gene, np.arange(len(self.gene)))))
        totals = sums[self.gene[rows]] @ self.isoforms.counts
        counts = self.isoforms.counts[rows]
        # Of a count's variance, the part `share` comes from its gene's total. In plain counting, 1 - share is left.
        share = counts.sum(axis=1) / (totals.sum(axis=1) + 1)
        overdispersion = ((self.isoforms.overdispersion[rows] - share) / (1 - share + _LEAST_REST)).astype(np.float32)
        overdispersion = np.maximum(overdispersion, 1)[:, None]
        return counts / overdispersion, totals / overdispersion


class _Sample(NamedTuple):
    """All but the last are per isoform."""

    counts: np.ndarray
    tpm: np.ndarray
    overdispersion: Overdispersion | None


def read_study(folder: Path, samples: list[str], workers: Workers, log: Log) -> Study:
    """The samples with these names in the folder."""
    if not folder.is_dir():
        raise IsoemError(f"{folder}: there is no such folder. Give the one that holds the samples' output folders.")
    run = read_manifest(folder) or {}
    is_plate = "samples" in run and "command" not in run
    folders = [] if is_plate else [folder_of_sample(folder, name) for name in samples]
    runs = read_runs(folders or [folder])
    warn_if_not_comparable(samples, runs, log)
    first = StoredTable((folders or [folder])[0] / "isoforms.tsv")
    transcript_ids, gene_of_isoform, name_of_isoform = first.texts("transcript_id", "gene_id", "gene_name")
    gene_ids, gene = _genes_in_order(first.path.parent, gene_of_isoform)
    gene_names = np.empty(len(gene_ids), object)
    gene_names[gene] = name_of_isoform

    n_bootstraps = max(_ENOUGH_BOOTSTRAPS // len(samples), _FEWEST_BOOTSTRAPS)
    loaded = workers.map(lambda own: _read_sample(own, first, gene, n_bootstraps), folders)
    if is_plate:
        loaded = _read_wells(folder, samples, run["samples"], first, gene)
    isoforms = _Collector(len(gene), len(samples))
    genes = _Collector(len(gene_ids), len(samples))
    unknown = []
    with log.progress("Reading", len(samples), "sample") as advance:
        for column, (counts, tpm, overdispersion) in enumerate(loaded):
            of_isoforms, of_genes = overdispersion or (None, None)
            isoforms.add(column, counts, tpm, of_isoforms)
            genes.add(column, np.bincount(gene, counts), np.bincount(gene, tpm), of_genes)
            unknown += [] if overdispersion else [samples[column]]
            advance(1)
    if len(unknown) == len(samples):
        log.warn(
            "The folders have neither overdispersions nor bootstraps, so reads that isoforms share are not allowed "
            "for, and some calls of isoforms may be false. Quantify the samples again with this version."
        )
    elif unknown:
        log.warn(f"{examples(unknown)}: no overdispersions or bootstraps, so those of the other samples are used.")
    return Study(
        folders,
        genes.features(gene_ids),
        isoforms.features(transcript_ids),
        gene,
        gene_names,
        runs[0]["annotation_digest"],
        list(map(has_long_reads, runs)),
        first.texts("new")[0] == "true" if "new" in first.titles else None,
        folder,
        read_transcript_table(first.path.parent, len(gene)),
        np.array([(own / PROFILE).exists() for own in folders] or [False] * len(samples)),
        list(map(_fragment_length, runs)),
        _statistics_of_wells(folder, samples) if is_plate else list(map(statistics_of, runs)),
        made_by(runs),
    )


def _statistics_of_wells(folder: Path, samples: list[str]) -> list[dict[str, Any]]:
    table = StoredTable(folder / "samples.tsv")
    rows = (dict(zip(table.titles, row, strict=True)) for row in zip(*table.texts(*table.titles), strict=True))
    row_of = {row["sample"]: row for row in rows}
    return [row_of.get(as_read_back(name), {}) for name in samples]


def _fragment_length(run: dict[str, Any]) -> float | None:
    is_fragmented = run.get("protocol", "fragments") == "fragments" and not has_long_reads(run)
    return (run.get("fragment_length") or {}).get("mean") if is_fragmented else None


class _Collector:
    """Gathers the columns of genes or of isoforms."""

    def __init__(self, n_features: int, n_samples: int) -> None:
        self._tpm = np.empty((n_features, n_samples), np.float32)
        self._fragments = np.empty(n_samples)
        self._total_counts = np.zeros(n_features)
        self._variances = np.full(n_features, _TINY)
        self._plain_variances = np.full(n_features, _TINY)  # those that counting alone would give

    def add(self, column: int, counts: np.ndarray, tpm: np.ndarray, overdispersion: np.ndarray | None) -> None:
        self._tpm[:, column] = tpm
        self._fragments[column] = counts.sum()
        self._total_counts += counts
        if overdispersion is not None:
            self._variances += overdispersion * (counts + 1)
            self._plain_variances += counts + 1

    def features(self, ids: np.ndarray) -> Features:
        counts = self._tpm * (self._fragments / TPM_TOTAL).astype(np.float32)
        counts *= (self._total_counts / np.maximum(counts.sum(axis=1), _TINY))[:, None].astype(np.float32)
        counts *= (self._fragments / np.maximum(counts.sum(axis=0, dtype=float), _TINY)).astype(np.float32)
        return Features(ids, counts, self._tpm, self._variances / self._plain_variances)


def _genes_in_order(folder: Path, gene_of_isoform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ids of genes.tsv, and each isoform's row in it."""
    (gene_ids,) = StoredTable(folder / "genes.tsv").texts("gene_id")
    all_ids, numbers = numbered([*gene_ids, *gene_of_isoform])
    gene = numbers[len(gene_ids) :]
    if not len(all_ids) == len(gene_ids) == len(np.unique(gene)):
        raise IsoemError(f"{folder}: genes.tsv and isoforms.tsv have different genes. Quantify the sample again.")
    return gene_ids, gene


def _read_sample(folder: Path, first: StoredTable, gene: np.ndarray, n_bootstraps: int) -> _Sample:
    table = StoredTable(folder / "isoforms.tsv")
    counts, tpm, lengths = np.nan_to_num(table.numbers(["count", "tpm", "effective_length"], like=first))
    overdispersion = read_overdispersion(folder, len(gene), gene.max() + 1)
    return _Sample(counts, tpm, overdispersion or _of_bootstraps(folder, counts, lengths, gene, n_bootstraps))


def _of_bootstraps(
    folder: Path, counts: np.ndarray, lengths: np.ndarray, gene: np.ndarray, most: int
) -> Overdispersion | None:
    """The overdispersion that a folder's bootstraps show, if it has two or more."""
    lengths = np.maximum(lengths, _TINY)
    rates = counts / lengths
    estimate = np.r_[rates, np.bincount(gene, rates)]  # the isoforms and then the genes
    sums = np.zeros(len(estimate))
    squares = np.zeros(len(estimate))
    n_read = 0
    for drawn in islice(read_bootstraps(folder, len(counts)), most):
        deviation = np.r_[drawn / lengths, np.bincount(gene, drawn / lengths)] - estimate
        sums += deviation
        squares += deviation**2
        n_read += 1
    if n_read < 2:
        return None
    of_isoforms, of_genes = np.split((squares - sums**2 / n_read) / (n_read - 1), [len(counts)])
    gene_counts = np.bincount(gene, counts)
    gene_lengths = gene_counts / np.maximum(estimate[len(counts) :], _TINY)
    return Overdispersion(
        overdispersion_of(of_isoforms, counts, lengths), overdispersion_of(of_genes, gene_counts, gene_lengths)
    )


def _read_wells(
    folder: Path, samples: list[str], wells: list[str], pool: StoredTable, gene: np.ndarray
) -> Iterator[_Sample]:
    """The columns of a plate's matrices. They take the overdispersion of the pool."""
    for name in samples:
        if name not in wells:
            raise IsoemError(f"{folder} has no sample {name}. Its plate has {examples(wells)}. Use those names.")
    titles = [as_read_back(name) for name in samples]
    counts, tpm = (
        np.nan_to_num(StoredTable(folder / f"isoform_{kind}.tsv").numbers(titles, like=pool), copy=False)
        for kind in ("counts", "tpm")
    )
    overdispersion = read_overdispersion(folder, len(gene), gene.max() + 1)
    return (_Sample(*own, overdispersion) for own in zip(counts, tpm, strict=True))
