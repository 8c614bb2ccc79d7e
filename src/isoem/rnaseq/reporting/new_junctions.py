"""new_junctions.tsv: the introns that reads cross and that the user's annotation lacks."""

import numpy as np

from isoem.formats.annotation.transcripts import SIGN_OF_STRAND, UNKNOWN_STRAND, exons_before_introns, position_keys
from isoem.results.expression import NewJunctionTable
from isoem.rnaseq.evidence.junctions import FEWEST_UNANNOTATED, JunctionReads
from isoem.rnaseq.reference.matching import Reference
from isoem.runtime.arrays import row_of_each

_NO_ISOFORM = -1


def new_junction_table(junctions: JunctionReads, reference: Reference) -> NewJunctionTable:
    """In order along the genome. A junction takes its gene and strand from a known isoform with one of its sites."""
    catalogue = reference.catalogue
    isoforms = reference.isoforms
    isoform = row_of_each(isoforms.exon_bounds)
    before = exons_before_introns(isoform)
    rows = junctions.others
    if catalogue.is_new is not None:
        is_known = ~catalogue.is_new[isoforms.transcript[isoform[before]]]
        before = before[is_known]
        is_discovered = junctions.reads >= FEWEST_UNANNOTATED
        is_discovered[junctions.annotated.numbers[is_known]] = False
        rows = np.r_[rows, np.c_[junctions.annotated.rows, junctions.reads][is_discovered]]
    chromosome, start, end, reads = rows[np.lexsort(rows.T[::-1])].T

    owners = []  # per site of each junction
    for own, annotated in ((start, isoforms.exon_end[before]), (end, isoforms.exon_start[before + 1])):
        sites, first = np.unique(position_keys(isoforms.chromosome[isoform[before]], annotated), return_index=True)
        keys = position_keys(chromosome, own)
        at = np.searchsorted(sites, keys)
        owners.append(np.where(np.append(sites, -1)[at] == keys, np.append(isoform[before[first]], 0)[at], _NO_ISOFORM))
    owner = np.where(owners[0] == _NO_ISOFORM, owners[1], owners[0])
    gene = np.append(catalogue.gene[isoforms.transcript], -1)[owner]  # _NO_ISOFORM picks what is added, as below
    strand = np.append(isoforms.strand, UNKNOWN_STRAND)[owner]
    return NewJunctionTable(
        chromosome=np.array(reference.chromosomes, object)[chromosome],
        start=start + 1,
        end=end,
        strand=np.array([SIGN_OF_STRAND[own] for own in strand.tolist()], object),
        gene_id=np.array([*catalogue.gene_ids, "NA"], object)[gene],
        gene_name=np.array([*catalogue.gene_names, "NA"], object)[gene],
        known_sites=(np.array(owners) != _NO_ISOFORM).sum(axis=0),
        reads=reads,
    )
