"""The table of a 3' library's poly(A) sites, with what EM has given each. It changes no estimate."""

import numpy as np

from isoem.formats.annotation.transcripts import MINUS, PLUS, Isoforms
from isoem.results.expression import SiteTable
from isoem.rnaseq.model.chains import END
from isoem.rnaseq.model.ends.variants import Variants
from isoem.rnaseq.reference.matching import Reference
from isoem.runtime.arrays import run_starts

_SAME_SITE = 25  # bases; cleavage at one site varies by about as much, and reads cannot tell nearer ends apart
_FEWEST_READS = 0.5  # a site that EM has left with fewer is not in use
_FEWEST_OF_ISOFORM = 0.01  # reads; an isoform with fewer belongs to no site


def site_table(reference: Reference, variants: Variants, counts: np.ndarray, lengths: np.ndarray) -> SiteTable:
    """The sites of each gene from left to right. `counts` and the effective `lengths` are per isoform."""
    catalogue = reference.catalogue
    molecules = reference.isoforms.take(variants.isoform)
    rates = (counts / lengths)[variants.isoform] * variants.molecule_share
    counts = counts[variants.isoform] * variants.fragment_share
    all_genes = catalogue.gene[molecules.transcript]
    all_positions = _last_bases(molecules) + np.where(molecules.strand == MINUS, -1, 1) * variants.shift[END]
    used = np.flatnonzero((counts >= _FEWEST_OF_ISOFORM) & np.isin(molecules.strand, (PLUS, MINUS)))
    used = used[np.lexsort((all_positions[used], molecules.strand[used], molecules.chromosome[used], all_genes[used]))]

    is_first = run_starts(all_genes[used], molecules.chromosome[used], molecules.strand[used])
    is_first[1:] |= np.diff(all_positions[used]) > _SAME_SITE
    site = np.cumsum(is_first) - 1
    by_count = used[np.lexsort((-counts[used], site))]
    site_counts = np.bincount(site, counts[used])
    shown = np.flatnonzero(site_counts >= _FEWEST_READS)
    main = by_count[is_first][shown]  # per site, its most abundant isoform
    gene = all_genes[main]
    position = all_positions[main]

    annotated = reference.isoforms
    known = np.sort(catalogue.gene[annotated.transcript].astype(np.int64) << 32 | _last_bases(annotated))
    keys = gene.astype(np.int64) << 32 | position
    members = np.split(molecules.transcript[by_count], np.flatnonzero(is_first)[1:])
    ids = [",".join(catalogue.transcript_ids[i] for i in dict.fromkeys(members[own].tolist())) for own in shown]
    return SiteTable(
        gene_id=np.array(catalogue.gene_ids, object)[gene],
        gene_name=np.array(catalogue.gene_names, object)[gene],
        chromosome=np.array(reference.chromosomes, object)[molecules.chromosome[main]],
        position=position,
        strand=np.where(molecules.strand[main] == PLUS, "+", "-").astype(object),
        annotated=np.searchsorted(known, keys + _SAME_SITE, "right") > np.searchsorted(known, keys - _SAME_SITE),
        fragments=site_counts[shown].astype(float),
        share=np.bincount(site, rates[used])[shown] / np.bincount(all_genes, rates)[gene],
        transcript_ids=np.array(ids, object),
    )


def _last_bases(isoforms: Isoforms) -> np.ndarray:
    """Where each isoform's last base is, counted from 1."""
    return np.where(isoforms.strand == MINUS, isoforms.starts + 1, isoforms.ends).astype(np.int64)
