"""Putting new isoforms in genes, naming them, and writing the GTF.

The isoforms come from `selection`. `steps` quantifies the extended annotation, and has what remains of it written.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import (
    COORDINATE_BITS,
    STRANDS,
    UNKNOWN_STRAND,
    Annotation,
    Catalogue,
    Isoforms,
    catalogue_of,
    merge_intervals,
)
from isoem.runtime.arrays import row_of_each

PREFIX = "ISOEM"  # of the ids of new genes
_NO_GENE = -1
_N_STRANDS = 3  # strand + 1 is 0, 1 or 2, where it is packed into a key
_LINES_PER_CHUNK = 50_000  # of the GTF, about, which bounds the text held in memory
_SIGN_OF_STRAND = {strand: sign for sign, strand in STRANDS.items()}
_UNSAFE = re.compile(r'[\x00-\x1f\x7f"\\]')  # in a quoted GTF value: control characters, quotes and backslashes


class _GeneExons(NamedTuple):
    """The merged exons of each known gene, sorted by start. Positions are chromosome << COORDINATE_BITS | position."""

    gene: np.ndarray
    strand: np.ndarray
    start: np.ndarray
    end: np.ndarray


def extended(known: Annotation, new: Isoforms) -> Annotation:
    """The known annotation, followed by the new isoforms as named transcripts.

    A new isoform joins the known gene with whose exons it shares most bases on its strand, as GENE.new1. If there is
    none, it forms a new gene with the new isoforms that it overlaps, as ISOEM.7.1.
    """
    old = known.catalogue
    transcript_ids, gene_ids, gene_names = _names(old, _best_genes(known, new), _clusters(new))
    old_genes = old.gene.tolist()
    catalogue = catalogue_of(
        old.transcript_ids + transcript_ids,
        np.r_[old.lengths, new.lengths],
        [old.gene_ids[gene] for gene in old_genes] + gene_ids,
        [old.gene_names[gene] for gene in old_genes] + gene_names,
    )
    is_sole = np.bincount(catalogue.gene)[catalogue.gene] == 1  # isoforms of one gene are told apart by their ends
    catalogue = catalogue._replace(
        lacks_utrs=None if old.lacks_utrs is None else np.pad(old.lacks_utrs, (0, len(transcript_ids))) & is_sole,
        crosses_origin=None if old.crosses_origin is None else np.pad(old.crosses_origin, (0, len(transcript_ids))),
    )
    n_known = len(old.transcript_ids)
    numbered = new._replace(transcript=np.arange(n_known, n_known + len(transcript_ids), dtype=np.int32))
    return Annotation(catalogue, known.chromosomes, known.isoforms.joined(numbered))


def _names(known: Catalogue, genes: np.ndarray, clusters: np.ndarray) -> tuple[list[str], list[str], list[str]]:
    """The transcript id, gene id and gene name of each new isoform, given its known gene and its cluster."""
    taken = {*known.transcript_ids, *known.gene_ids}

    def free_id(stem: str, serials: Iterator[int]) -> str:
        """The stem with the next of the serial numbers that gives an id which the annotation does not use."""
        ids = (f"{stem}{serial}" for serial in serials)
        return next(name for name in ids if name not in taken)

    gene_serials = itertools.count(1)
    transcript_serials: dict[str, Iterator[int]] = defaultdict(lambda: itertools.count(1))  # by gene id
    gene_id_of_cluster: dict[int, str] = {}
    transcript_ids = []
    gene_ids = []
    gene_names = []
    for gene, cluster in zip(genes.tolist(), clusters.tolist(), strict=True):
        if gene == _NO_GENE:
            if cluster not in gene_id_of_cluster:
                gene_id_of_cluster[cluster] = free_id(f"{PREFIX}.", gene_serials)
            gene_id = gene_id_of_cluster[cluster]
            gene_name = ""
            stem = f"{gene_id}."
        else:
            gene_id = known.gene_ids[gene]
            gene_name = known.gene_names[gene]
            stem = f"{gene_id}.new"
        transcript_ids.append(free_id(stem, transcript_serials[gene_id]))
        gene_ids.append(gene_id)
        gene_names.append(gene_name)
    return transcript_ids, gene_ids, gene_names


def _clusters(isoforms: Isoforms) -> np.ndarray:
    """A number for each isoform, shared by those on one strand whose exons overlap, directly or through others."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    n_isoforms = len(isoforms.strand)
    isoform_of_exon = row_of_each(isoforms.exon_bounds)
    # A group is one strand of one chromosome, and a stretch is a run of overlapping exons in a group.
    group = (isoforms.chromosome.astype(np.int64) * _N_STRANDS + isoforms.strand + 1)[isoform_of_exon]
    stretch_group, stretch_start, _ = merge_intervals(group, isoforms.exon_start, isoforms.exon_end)
    stretch_keys = stretch_group << COORDINATE_BITS | stretch_start
    stretch_of_exon = np.searchsorted(stretch_keys, group << COORDINATE_BITS | isoforms.exon_start, "right") - 1

    # The nodes are the isoforms and then the stretches. Each exon links its isoform to its stretch.
    n_nodes = n_isoforms + len(stretch_start)
    links = coo_array((np.ones(len(group), bool), (isoform_of_exon, n_isoforms + stretch_of_exon)), (n_nodes, n_nodes))
    _, component = connected_components(links, directed=False)
    return component[:n_isoforms]


def _best_genes(known: Annotation, new: Isoforms) -> np.ndarray:
    """For each new isoform, the known gene with which it shares most exon bases on its strand, or _NO_GENE."""
    best = np.full(len(new.strand), _NO_GENE)
    if not len(known.isoforms.strand):
        return best
    exons = _gene_exons(known)
    furthest_end = np.maximum.accumulate(exons.end)
    for i in range(len(best)):
        low, high = new.exon_bounds[i : i + 2]
        origin = np.int64(new.chromosome[i]) << COORDINATE_BITS
        start = new.exon_start[low:high] + origin
        end = new.exon_end[low:high] + origin
        near = slice(np.searchsorted(furthest_end, start[0], "right"), np.searchsorted(exons.start, end[-1]))
        # (known exons, new exons); negative where they lie apart.
        overlaps = np.minimum(exons.end[near, None], end) - np.maximum(exons.start[near, None], start)
        strand = exons.strand[near]
        strands_agree = (strand == new.strand[i]) | (strand == UNKNOWN_STRAND) | (new.strand[i] == UNKNOWN_STRAND)
        shared_bases = np.maximum(overlaps, 0).sum(axis=1) * strands_agree
        if shared_bases.any():
            genes, gene_of_exon = np.unique(exons.gene[near], return_inverse=True)
            best[i] = genes[np.bincount(gene_of_exon, shared_bases).argmax()]
    return best


def _gene_exons(known: Annotation) -> _GeneExons:
    """Exons are merged within a group: the isoforms of one gene on one strand of one chromosome."""
    isoforms = known.isoforms
    n_chromosomes = len(known.chromosomes)
    gene_of_isoform = known.catalogue.gene[isoforms.transcript].astype(np.int64)
    keys = (gene_of_isoform * n_chromosomes + isoforms.chromosome) * _N_STRANDS + isoforms.strand + 1
    group_keys, group_of_isoform = np.unique(keys, return_inverse=True)
    group_of_exon = group_of_isoform[row_of_each(isoforms.exon_bounds)]
    group, start, end = merge_intervals(group_of_exon, isoforms.exon_start, isoforms.exon_end)

    gene_and_chromosome, strand_code = np.divmod(group_keys[group], _N_STRANDS)
    gene, chromosome = np.divmod(gene_and_chromosome, n_chromosomes)
    origin = chromosome << COORDINATE_BITS
    order = np.argsort(origin + start, kind="stable")
    return _GeneExons(
        gene=gene[order], strand=strand_code[order] - 1, start=(origin + start)[order], end=(origin + end)[order]
    )


def gtf_lines(
    annotation: Annotation, n_known: int, count: np.ndarray, tpm: np.ndarray, fpkm: np.ndarray
) -> Iterator[bytes]:
    """The GTF in chunks of whole lines, with the transcripts by chromosome and start.

    `count`, `tpm` and `fpkm` are per transcript, and the first `n_known` transcripts are the known ones.
    """
    isoforms = annotation.isoforms
    bounds = isoforms.exon_bounds.tolist()
    starts = (isoforms.exon_start + np.int64(1)).tolist()  # GTF is one-based, and includes the end
    ends = isoforms.exon_end.tolist()
    lines = ["# isoem assemble\n"]
    for i in np.lexsort((isoforms.ends, isoforms.starts, isoforms.chromosome)).tolist():
        transcript = int(isoforms.transcript[i])
        chromosome = annotation.chromosomes[isoforms.chromosome[i]]
        sign = _SIGN_OF_STRAND[isoforms.strand[i]]
        last_columns = f".\t{sign}\t.\t{_id_attributes(annotation.catalogue, transcript)}"
        status = "known" if transcript < n_known else "new"
        figures = f'count "{count[transcript]:.3f}"; FPKM "{fpkm[transcript]:.6f}"; TPM "{tpm[transcript]:.6f}";'
        exons = range(bounds[i], bounds[i + 1])
        lines.append(
            f"{chromosome}\tisoem\ttranscript\t{starts[exons[0]]}\t{ends[exons[-1]]}\t"
            f'{last_columns} status "{status}"; {figures}\n'
        )
        for exon in exons:
            lines.append(f"{chromosome}\tisoem\texon\t{starts[exon]}\t{ends[exon]}\t{last_columns}\n")
        if len(lines) > _LINES_PER_CHUNK:
            yield "".join(lines).encode()
            lines = []
    yield "".join(lines).encode()


def _id_attributes(catalogue: Catalogue, transcript: int) -> str:
    """A transcript's gene_id and transcript_id attributes, and its gene_name if that is not just the id."""
    gene = catalogue.gene[transcript]
    gene_id = catalogue.gene_ids[gene]
    gene_name = catalogue.gene_names[gene]
    attributes = f'gene_id "{_escaped(gene_id)}"; transcript_id "{_escaped(catalogue.transcript_ids[transcript])}";'
    if gene_name != gene_id:
        attributes += f' gene_name "{_escaped(gene_name)}";'
    return attributes


def _escaped(text: str) -> str:
    """The text with its unsafe characters percent-encoded."""
    return _UNSAFE.sub(lambda found: f"%{ord(found[0]):02X}", text)
