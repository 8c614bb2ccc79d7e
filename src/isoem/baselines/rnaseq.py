"""The baselines of the IsoEM paper, and the three EMs of Johnson (2012). docs/simulation.md describes each.

They run the stages of `rnaseq/stages/`, with an estimator of their own in the place of EM.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from isoem.baselines.estimators import (
    as_solution,
    em_counts,
    rescued_counts,
    unique_counts,
    unweighted_classes,
    with_genes,
    within_one_gene,
)
from isoem.baselines.positions import unique_positions
from isoem.errors import IsoemError
from isoem.formats.annotation.transcripts import Isoforms, merge_intervals
from isoem.inference.classes import ReadClasses
from isoem.inference.em import UNNORMALISED_LENGTH
from isoem.log import Log
from isoem.results.expression import Quantification
from isoem.rnaseq.options import Options
from isoem.rnaseq.stages.estimating import assign
from isoem.rnaseq.stages.matching import Matched, match, train
from isoem.rnaseq.stages.reading import evidence_of, read_sample
from isoem.rnaseq.stages.results import results
from isoem.rnaseq.stages.run import Run
from isoem.runtime.arrays import row_of_each
from isoem.runtime.workers import Workers


class _Level(NamedTuple):
    """Isoforms or genes: the classes over them, and their lengths."""

    classes: ReadClasses
    lengths: np.ndarray


def quantify(paths: list[str], options: Options, log: Log) -> Quantification:
    """The steps of `isoem quantify --method`."""
    method = options.method
    options = replace(options, bias="none", unspliced=False)  # the published methods know neither
    if method == "uniqln" and not options.gtf:
        raise IsoemError("--method uniqln needs to know where isoforms overlap. Give -G.")
    with Workers(options.threads) as workers:
        run = Run(options, workers, log)
        builder = run.index_builder()
        with read_sample(paths, builder, run) as reading:
            protocol = run.protocol(reading.rows.sample.input, reading.signs)
            evidence = evidence_of(reading, run)
        matched = match(evidence, train(evidence, reading.rows.sample.index, protocol, run), run)
        assigned = assign(matched, None, run)
        isoforms, genes, gene = _levels(matched, assigned.classes, method, workers)
        counts, gene_counts = _estimate(method, isoforms, genes, gene, workers)
        result = results(matched, assigned, as_solution(isoforms.classes, counts, isoforms.lengths, method), paths, run)
    return result if gene_counts is None else with_genes(result, gene_counts, genes.lengths)


def _levels(matched: Matched, classes: ReadClasses, method: str, workers: Workers) -> tuple[_Level, _Level, np.ndarray]:
    """The isoforms and the genes as the method sees them, and the gene of each isoform."""
    isoforms = matched.sample.index.molecules
    catalogue = matched.sample.index.reference.catalogue
    gene = catalogue.gene[isoforms.transcript]
    lengths = isoforms.lengths.astype(float)
    gene_lengths = _gene_lengths(isoforms, gene, len(catalogue.gene_ids))
    if matched.model.counts_molecules:
        lengths[:] = UNNORMALISED_LENGTH
        gene_lengths[:] = UNNORMALISED_LENGTH
    if method == "uniqln":
        lengths = unique_positions(matched.sample, matched.model, workers)
    by_isoform = unweighted_classes(classes, np.arange(len(gene)), isoforms.chromosome if method == "chromie" else None)
    return _Level(by_isoform, lengths), _Level(unweighted_classes(classes, gene), gene_lengths), gene


def _estimate(
    method: str, isoforms: _Level, genes: _Level, gene: np.ndarray, workers: Workers
) -> tuple[np.ndarray, np.ndarray | None]:
    """The isoforms' counts, and the genes' where the method does not just add those up."""
    if method == "uniq":
        return unique_counts(isoforms.classes), unique_counts(genes.classes)
    if method == "uniqln":
        return unique_counts(isoforms.classes), None
    if method == "rescue":
        gene_counts = rescued_counts(genes.classes, genes.lengths[: genes.classes.n_targets])
        return rescued_counts(isoforms.classes, isoforms.lengths), gene_counts
    if method == "geneem":  # a gene's isoforms are taken to be equally abundant
        gene_counts = em_counts(genes.classes, genes.lengths, workers)
        return gene_counts[gene] * isoforms.lengths / np.bincount(gene, isoforms.lengths)[gene], gene_counts
    classes = within_one_gene(isoforms.classes, gene) if method == "raem" else isoforms.classes
    return em_counts(classes, isoforms.lengths, workers), None


def _gene_lengths(isoforms: Isoforms, gene: np.ndarray, n_genes: int) -> np.ndarray:
    """The bases in any of a gene's exons, on the chromosome where it has most."""
    copies, copy_of_isoform = np.unique(gene.astype(np.int64) << 32 | isoforms.chromosome, return_inverse=True)
    copy, start, end = merge_intervals(
        copy_of_isoform[row_of_each(isoforms.exon_bounds)], isoforms.exon_start, isoforms.exon_end
    )
    lengths = np.ones(n_genes)
    np.maximum.at(lengths, copies >> 32, np.bincount(copy, end - start))
    return lengths
