"""The baseline of the DGE-EM paper: counting the exact tags that one gene, or one isoform, alone can give."""

from dataclasses import replace

import numpy as np

from isoem.baselines.estimators import as_solution, fitting, unique_counts, with_genes
from isoem.dge.options import Options
from isoem.dge.quantify import finish, match_tags
from isoem.errors import IsoemError
from isoem.inference.em import UNNORMALISED_LENGTH
from isoem.log import Log
from isoem.results.expression import Quantification
from isoem.workers import Workers


def quantify(paths: list[str], options: Options, log: Log) -> Quantification:
    if options.max_mismatches:
        raise IsoemError("--method uniq counts exact tags only. Leave out --max-mismatches.")
    options = replace(options, max_mismatches=0)
    with Workers(options.threads) as workers:
        matched = match_tags(paths, options, workers, log)
        catalogue, transcript = matched.reference.catalogue, matched.reference.isoforms.transcript
        classes = fitting(matched.classes, np.arange(len(transcript)))
        solution = as_solution(classes, unique_counts(classes), np.ones(len(transcript)), options.method)
        result = finish(paths, matched, solution, {"cut_probability": None}, options, workers, log)
    gene_counts = unique_counts(fitting(matched.classes, catalogue.gene[transcript]))
    return with_genes(result, gene_counts, np.full(len(catalogue.gene_ids), UNNORMALISED_LENGTH))
