"""junctions.tsv, a check of the estimates that needs no truth: the use of junctions that they imply, against the reads.

Where annotated introns are rivals for one splice site, the reads across them show how often each is used, with little
bias.
"""

import numpy as np

from isoem.results.expression import IsoformTable, JunctionTable
from isoem.rnaseq.evidence.junctions import JunctionReads
from isoem.rnaseq.reference.matching import Reference
from isoem.runtime.arrays import run_starts, stable_order

_FEWEST_READS = 30  # at a site, to judge it by
_LEAST_TPM = 1e-9  # of an intron, so that a site of silent isoforms is shared evenly


def junction_table(junctions: JunctionReads, reference: Reference, estimates: IsoformTable) -> JunctionTable:
    """The rivals at each splice site that has enough reads."""
    isoforms = reference.isoforms
    rows = junctions.annotated.rows
    intron = junctions.annotated.numbers
    transcript = np.repeat(isoforms.transcript, np.diff(isoforms.exon_bounds) - 1)
    tpm = np.bincount(intron, estimates.tpm[transcript] + _LEAST_TPM, len(rows))
    gene = np.zeros(len(rows), np.int64)
    gene[intron] = reference.catalogue.gene[transcript]

    # Each intron is at two sites. From here on, arrays are per intron at a site.
    chromosome = rows[:, 0].astype(np.int64) << 33
    keys = np.r_[chromosome | rows[:, 1].astype(np.int64) << 1, chromosome | rows[:, 2].astype(np.int64) << 1 | 1]
    intron = np.tile(np.arange(len(rows)), 2)
    order = stable_order(keys)
    intron = intron[order]
    site = np.cumsum(run_starts(keys[order])) - 1
    site_reads = np.bincount(site, junctions.reads[intron])[site]
    site_tpm = np.bincount(site, tpm[intron])[site]
    is_shown = (np.bincount(site)[site] > 1) & (site_reads >= _FEWEST_READS)

    intron = intron[is_shown]
    return JunctionTable(
        site=np.cumsum(run_starts(site[is_shown])),
        gene_name=np.array(reference.catalogue.gene_names, object)[gene[intron]],
        chromosome=np.array(reference.chromosomes, object)[rows[intron, 0]],
        start=rows[intron, 1] + 1,
        end=rows[intron, 2],
        reads=junctions.reads[intron],
        observed=junctions.reads[intron] / site_reads[is_shown],
        implied=tpm[intron] / site_tpm[is_shown],
    )
