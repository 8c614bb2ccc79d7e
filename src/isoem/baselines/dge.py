"""The baseline of the DGE-EM paper: counting the exact tags that one gene, or one isoform, alone can give.

`isoem.methods` calls it for `dgeem quantify --method uniq`. It matches tags and makes tables as `dge.quantify` does.
"""

from dataclasses import replace

import numpy as np

from isoem.baselines.estimators import as_solution, unique_counts, unweighted_classes, with_genes
from isoem.dge.enzymes import enzyme_of
from isoem.dge.options import Options
from isoem.dge.quantify import finish, match_tags, summarise
from isoem.errors import IsoemError
from isoem.formats.sequences.transcriptome import read_transcriptome
from isoem.inference.em import UNNORMALISED_LENGTH
from isoem.log import Log
from isoem.results.expression import Quantification
from isoem.runtime.workers import Workers


def quantify(paths: list[str], options: Options, log: Log) -> Quantification:
    """The unique tags of each isoform and of each gene.

    A tag that only one gene's isoforms share counts for that gene, so a gene's count is not the sum of its isoforms'.
    """
    if options.max_mismatches:
        raise IsoemError("--method uniq counts exact tags only. Leave out --max-mismatches.")
    options = replace(options, max_mismatches=0)  # so that run.json records it
    with Workers(options.threads) as workers:
        stated_enzyme = enzyme_of(options.enzyme) if options.enzyme else None
        matched = match_tags(
            paths,
            lambda: read_transcriptome(options.transcripts, options.gtf, options.genome, options.gene_map, log),
            stated_enzyme=stated_enzyme,
            stated_length=options.tag_length,
            max_mismatches=options.max_mismatches,
            last_site_only=options.cut_probability == 1,
            workers=workers,
            log=log,
        )
        transcript = matched.reference.isoforms.transcript  # per isoform
        isoform_classes = unweighted_classes(matched.classes, np.arange(len(transcript)))
        isoform_counts = unique_counts(isoform_classes)
        solution = as_solution(isoform_classes, isoform_counts, np.ones(len(transcript)), options.method)
        run = summarise(paths, options.as_recorded(workers.threads), matched, {"cut_probability": None}, solution, log)
        result = finish(matched, solution, run, options.bootstrap_plan, workers, log, with_groups=False)

    catalogue = matched.reference.catalogue
    gene_classes = unweighted_classes(matched.classes, catalogue.gene[transcript])
    gene_lengths = np.full(len(catalogue.gene_ids), UNNORMALISED_LENGTH)
    return with_genes(result, unique_counts(gene_classes), gene_lengths)
