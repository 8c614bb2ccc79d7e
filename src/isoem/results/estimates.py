"""From a solved EM to a `Quantification`: expression, groups of isoforms, bootstraps and intervals.

The RNA-Seq and the tag pipeline both end in `quantification_of`. Its result goes to `writing`, or to the Python caller.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import Catalogue
from isoem.inference import em
from isoem.inference.ambiguity import NO_GROUP, Sums, variances
from isoem.inference.bootstrap import bootstrap_counts
from isoem.inference.doubt import NO_DOUBT, Doubt
from isoem.inference.groups import groups
from isoem.inference.union_find import roots
from isoem.log import Log
from isoem.options import Bootstraps
from isoem.results.expression import TPM_TOTAL, GeneTable, IsoformTable, Quantification, Table, expression_of
from isoem.results.overdispersion import Overdispersion, overdispersion_of
from isoem.runtime.workers import Workers

_VALUES_PER_CHUNK = 1 << 21  # values that a thread sorts at once: 16 MB as float64
_FEW_BOOTSTRAPS = 20  # a round figure; with fewer, the tails are not reached and the user is warned
_SMALLEST_DIVISOR = 1e-300  # stands in for a sum of 0


class TableRows(NamedTuple):
    """How EM's targets become rows of the tables. The first targets are the isoforms; any others get no row."""

    catalogue: Catalogue
    transcript: np.ndarray  # per isoform, its transcript's index in the catalogue
    effective: np.ndarray  # per isoform, the effective length that its count is divided by
    fallback: np.ndarray  # per transcript, the effective length if it has no isoform
    kept: np.ndarray | float = 1.0  # per isoform, the share of EM's count that is its own
    doubt: Doubt = NO_DOUBT  # that the model adds to EM's counts
    level_variance: np.ndarray | float = 0.0  # per isoform: of the log of a factor on its gene's effective lengths


class _BootstrapDraws(NamedTuple):
    """The estimates from all bootstraps. The matrices are float32, to save memory."""

    counts: np.ndarray  # (bootstraps, transcripts)
    gene_tpm: np.ndarray  # (bootstraps, genes), as is the next
    gene_level: np.ndarray  # the factor by which a gene's molecules may differ from what its counts say
    tpm_factor: np.ndarray  # per bootstrap, what turns count / effective length into TPM


def quantification_of(
    solution: em.Solution,
    rows: TableRows,
    run: dict[str, Any],
    bootstraps: Bootstraps,
    workers: Workers,
    log: Log,
    with_groups: bool = True,
) -> Quantification:
    """The results of a sample, with intervals if bootstraps were asked for.

    `run` is the run summary, which is passed on as it is. Without `with_groups`, each transcript is its own group, and
    has no overdispersion.
    """
    n_isoforms = len(rows.transcript)
    pending_groups = workers.submit(lambda: groups(solution, n_isoforms) if with_groups else np.arange(n_isoforms))
    counts = solution.estimate.counts[:n_isoforms] * rows.kept
    isoforms, genes = expression_of(rows.catalogue, rows.transcript, counts, rows.effective, rows.fallback)
    overdispersion = _overdispersion(solution, rows, isoforms, genes, workers) if with_groups else None
    group_names = _group_names(isoforms.transcript_id, rows.transcript, pending_groups.result())
    isoforms = replace(isoforms, group=group_names)
    result = Quantification(isoforms=isoforms, genes=genes, run=run, overdispersion=overdispersion)
    if not bootstraps.number:
        return result

    if bootstraps.number < _FEW_BOOTSTRAPS:
        log.warn(f"Intervals from {bootstraps.number} bootstraps are too narrow. Give --bootstraps 100 or more.")
    draws = _draw_bootstraps(solution, rows, bootstraps, workers, log)
    return _with_bootstraps(result, draws, rows.catalogue.gene, bootstraps.level, workers)


def _overdispersion(
    solution: em.Solution, rows: TableRows, isoforms: IsoformTable, genes: GeneTable, workers: Workers
) -> Overdispersion:
    others = (0, len(solution.lengths) - len(rows.transcript))  # the targets that are no isoforms
    sums = Sums(
        weight=np.pad(rows.kept / rows.effective, others),
        transcript=np.pad(rows.transcript.astype(np.int64), others, constant_values=NO_GROUP),
        gene=np.pad(rows.catalogue.gene[rows.transcript].astype(np.int64), others, constant_values=NO_GROUP),
    )
    of_isoforms, of_genes = variances(solution, sums, len(isoforms.count), len(genes.count), workers)
    of_isoforms += rows.doubt.variances(sums.weight, sums.transcript, len(of_isoforms))
    of_genes += rows.doubt.variances(sums.weight, sums.gene, len(of_genes))
    return Overdispersion(
        isoforms=overdispersion_of(of_isoforms, isoforms.count, isoforms.effective_length),
        genes=overdispersion_of(of_genes, genes.count, genes.effective_length),
    )


def _group_names(ids: np.ndarray, transcript: np.ndarray, isoform_group: np.ndarray) -> np.ndarray:
    """Each transcript's group: its own id, or the group's first id and the number of the others, as in `T1+2`.

    `ids` is per transcript. `transcript` and `isoform_group` (the lowest isoform of its group) are per isoform.
    """
    n_transcripts = len(ids)
    first_of_group = np.full(len(isoform_group), n_transcripts)
    np.minimum.at(first_of_group, isoform_group, transcript)

    # A transcript with several isoforms may be in several groups. It joins the one that begins earliest.
    parent = np.arange(n_transcripts)
    np.minimum.at(parent, transcript, first_of_group[isoform_group])
    first_transcript = roots(parent)

    group_size = np.bincount(first_transcript)[first_transcript]
    grouped = np.flatnonzero(group_size > 1)
    first_ids = ids[first_transcript[grouped]]
    n_others = (group_size[grouped] - 1).tolist()
    names = ids.copy()
    names[grouped] = [f"{first_id}+{others}" for first_id, others in zip(first_ids, n_others, strict=True)]
    return names


def _draw_bootstraps(
    solution: em.Solution, rows: TableRows, bootstraps: Bootstraps, workers: Workers, log: Log
) -> _BootstrapDraws:
    """Run EM on each bootstrap, and sum its isoforms to transcripts and genes."""
    n_isoforms = len(rows.transcript)
    n_transcripts = len(rows.catalogue.transcript_ids)
    n_genes = len(rows.catalogue.gene_ids)
    gene_of_isoform = rows.catalogue.gene[rows.transcript]

    gene_of_target = np.r_[gene_of_isoform, n_genes + np.arange(len(solution.lengths) - n_isoforms)]
    rng = np.random.default_rng([bootstraps.seed, bootstraps.number])  # a stream that no bootstrap has
    counts = np.empty((bootstraps.number, n_transcripts), np.float32)
    gene_tpm = np.empty((bootstraps.number, n_genes), np.float32)
    tpm_factor = np.empty(bootstraps.number)
    with log.progress("Bootstraps", bootstraps.number, "bootstrap") as advance:
        for i, target_counts in enumerate(bootstrap_counts(solution, bootstraps.number, bootstraps.seed, workers)):
            target_counts = rows.doubt.added_to(target_counts, gene_of_target, rng)
            isoform_counts = target_counts[:n_isoforms] * rows.kept
            counts[i] = np.bincount(rows.transcript, isoform_counts, n_transcripts)
            rates = isoform_counts / rows.effective
            tpm_factor[i] = TPM_TOTAL / max(rates.sum(), _SMALLEST_DIVISOR)
            gene_tpm[i] = np.bincount(gene_of_isoform, rates * tpm_factor[i], n_genes)
            advance(1)
    spread = np.zeros(n_genes, np.float32)
    spread[gene_of_isoform] = np.sqrt(rows.level_variance)
    gene_level = np.exp(spread * rng.standard_normal(gene_tpm.shape, np.float32))
    return _BootstrapDraws(counts=counts, gene_tpm=gene_tpm, gene_level=gene_level, tpm_factor=tpm_factor)


def _with_bootstraps(
    result: Quantification, draws: _BootstrapDraws, gene: np.ndarray, level: float, workers: Workers
) -> Quantification:
    """The result with the bootstraps' counts, and with TPM intervals at `level` percent. `gene` is per transcript."""
    tail = (1 - level / 100) / 2  # the probability beyond each end of an interval
    isoform_bounds = (
        _quantiles(draws.counts * draws.gene_level[:, gene], draws.tpm_factor, tail, workers)
        / result.isoforms.effective_length
    )
    gene_bounds = _quantiles(draws.gene_tpm * draws.gene_level, np.ones(len(draws.gene_tpm)), tail, workers)

    # A Poisson count with this mean is 0 with probability `tail`, so no interval can rule out so few fragments.
    undetected_count = -np.log(tail)
    detection_limit = undetected_count * draws.tpm_factor.mean()
    return replace(
        result,
        isoforms=_with_interval(result.isoforms, isoform_bounds, detection_limit),
        genes=_with_interval(result.genes, gene_bounds, detection_limit),
        replicates=draws.counts,
    )


def _quantiles(values: np.ndarray, row_scale: np.ndarray, tail: float, workers: Workers) -> np.ndarray:
    """The `tail` and `1 - tail` quantiles of each column, of shape (2, columns).

    `values` has a row for each bootstrap, and each row is first multiplied by its `row_scale`.
    """
    n_draws, n_columns = values.shape
    # The k-th of n sorted draws has k / (n + 1) of the distribution below it. These ranks count from 0.
    probabilities = np.array([tail, 1 - tail])
    ranks = np.clip(probabilities * (n_draws + 1) - 1, 0, n_draws - 1)
    quantiles = np.zeros((2, n_columns))

    def fill(columns: np.ndarray) -> None:
        ordered = np.sort(values[:, columns].T * row_scale)
        for side, rank in enumerate(ranks):
            below = ordered[:, int(rank)]
            above = ordered[:, int(np.ceil(rank))]
            quantiles[side, columns] = below + (above - below) * (rank % 1)

    nonzero_columns = np.flatnonzero(values.any(axis=0))
    n_chunks = len(nonzero_columns) * n_draws // _VALUES_PER_CHUNK + 1
    workers.each(fill, np.array_split(nonzero_columns, n_chunks))
    return quantiles


def _with_interval(table: Table, bounds: np.ndarray, detection_limit: float) -> Table:
    """The table with `tpm_low` and `tpm_high`: the bounds, widened to hold the estimate and reach the detection limit.

    `bounds` is in TPM, of shape (2, rows). `detection_limit` is the TPM that may give no fragment at all, for an
    effective length of 1.
    """
    lower, upper = bounds
    undetected_tpm = np.minimum(detection_limit / table.effective_length, TPM_TOTAL)
    tpm_low = np.minimum(lower, table.tpm)
    tpm_high = np.maximum(np.maximum(upper, table.tpm), undetected_tpm)
    return replace(table, tpm_low=tpm_low, tpm_high=tpm_high)
