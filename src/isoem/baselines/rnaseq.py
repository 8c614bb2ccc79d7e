"""The baselines of the IsoEM paper, and the three EMs of Johnson (2012)."""

from dataclasses import replace

import numpy as np

from isoem.arrays import row_of_each
from isoem.baselines.estimators import (
    as_solution,
    em_counts,
    fitting,
    rescued_counts,
    unique_counts,
    with_genes,
    within_one,
)
from isoem.baselines.positions import unique_positions
from isoem.errors import IsoemError
from isoem.formats.annotation import Isoforms, merge_intervals
from isoem.inference.em import UNNORMALISED_LENGTH
from isoem.log import Log
from isoem.results.expression import Quantification
from isoem.rnaseq.options import Options
from isoem.rnaseq.quantify import assign, finish, study_sample
from isoem.rnaseq.sample import Sources, open_sample
from isoem.workers import Workers


def quantify(paths: list[str], options: Options, log: Log) -> Quantification:
    method, options = options.method, replace(options, bias="none", unspliced=False)
    if method == "uniqln" and not options.gtf:
        raise IsoemError("--method uniqln needs to know where isoforms overlap. Give -G.")
    with (
        Workers(options.threads) as workers,
        open_sample(paths, Sources(options, workers, log), options, workers, log) as sample,
    ):
        study = study_sample(sample, options, workers, log)
        assigned = assign(sample, study, options, workers, log)
        isoforms, catalogue = sample.ground.molecules, sample.ground.reference.catalogue
        gene, each = catalogue.gene[isoforms.transcript], np.arange(len(isoforms.transcript))
        lengths, gene_lengths = isoforms.lengths.astype(float), _gene_lengths(isoforms, gene, len(catalogue.gene_ids))
        if study.model.counts_molecules:
            lengths, gene_lengths = (np.full(len(x), UNNORMALISED_LENGTH) for x in (lengths, gene_lengths))
        classes = fitting(assigned.classes, each, isoforms.chromosome if method == "chromie" else None)
        by_gene, gene_counts = fitting(assigned.classes, gene), None
        if method == "uniq":
            counts, gene_counts = unique_counts(classes), unique_counts(by_gene)
        elif method == "uniqln":
            counts, lengths = unique_counts(classes), unique_positions(sample, study, workers)
        elif method == "rescue":
            counts, gene_counts = (
                rescued_counts(classes, lengths),
                rescued_counts(by_gene, gene_lengths[: by_gene.n_targets]),
            )
        elif method == "geneem":  # its isoforms are taken to be equally abundant
            gene_counts = em_counts(by_gene, gene_lengths, workers)
            counts = gene_counts[gene] * lengths / np.bincount(gene, lengths)[gene]
        else:
            counts = em_counts(within_one(classes, gene) if method == "raem" else classes, lengths, workers)
        result = finish(
            paths, sample, study, assigned, as_solution(classes, counts, lengths, method), options, workers, log
        )
    return result if gene_counts is None else with_genes(result, gene_counts, gene_lengths)


def _gene_lengths(isoforms: Isoforms, gene: np.ndarray, n_genes: int) -> np.ndarray:
    """The bases in any of a gene's exons, on the chromosome where it has most."""
    places, place = np.unique(gene.astype(np.int64) << 32 | isoforms.chromosome, return_inverse=True)
    owner, start, end = merge_intervals(
        place[row_of_each(isoforms.exon_bounds)], isoforms.exon_start, isoforms.exon_end
    )
    lengths = np.ones(n_genes)
    np.maximum.at(lengths, places >> 32, np.bincount(owner, end - start))
    return lengths
