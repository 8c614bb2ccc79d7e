"""Putting new isoforms in genes, naming them, and writing the GTF.

The isoforms come from `selection`. `steps` quantifies the extended annotation, and has what remains of it written.
"""

import hashlib
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.kept_rows import KeptRows
from isoem.formats.annotation.transcripts import (
    COORDINATE_BITS,
    SIGN_OF_STRAND,
    UNKNOWN_STRAND,
    Annotation,
    Isoforms,
    catalogue_of,
    merge_intervals,
)
from isoem.formats.annotation.writing import Attributes, gtf_chunks
from isoem.runtime.arrays import row_of_each

PREFIX = "ISOEM"  # of new ids
_NO_GENE = -1
_N_STRANDS = 3  # strand + 1 is 0, 1 or 2, where it is packed into a key
_ID_DIGITS = 12  # hexadecimal; among 100,000 new isoforms, two agree by chance once in 50,000 studies

# The transcript id and gene id of each new isoform, given its known gene or _NO_GENE, and its cluster.
Namer = Callable[[Annotation, Isoforms, list[int], list[int]], tuple[list[str], list[str]]]


class _GeneExons(NamedTuple):
    """The merged exons of each known gene, sorted by start. Positions are chromosome << COORDINATE_BITS | position."""

    gene: np.ndarray
    strand: np.ndarray
    start: np.ndarray
    end: np.ndarray


def extended(known: Annotation, new: Isoforms, namer: Namer | None = None) -> Annotation:
    """The known annotation, followed by the new isoforms as named transcripts. They are named in series by default.

    A new isoform joins the known gene with whose exons it shares most bases on its strand. If there is none, it forms a
    new gene with the new isoforms that it overlaps.
    """
    old = known.catalogue
    genes = best_genes(known, new).tolist()
    transcript_ids, gene_ids = (namer or _in_series)(known, new, genes, _clusters(new).tolist())
    gene_names = ["" if gene == _NO_GENE else old.gene_names[gene] for gene in genes]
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
        other_names=old.other_names,
        names=old.names and old.names + [""] * len(transcript_ids),
        biotypes=old.biotypes and old.biotypes + [""] * len(transcript_ids),
        coding=None if old.coding is None else np.pad(old.coding, ((0, len(transcript_ids)), (0, 0))),
    )
    n_known = len(old.transcript_ids)
    numbered = new._replace(transcript=np.arange(n_known, n_known + len(transcript_ids), dtype=np.int32))
    return Annotation(catalogue, known.chromosomes, known.isoforms.joined(numbered))


def _in_series(known: Annotation, new: Isoforms, genes: list[int], clusters: list[int]) -> tuple[list[str], list[str]]:
    """The `Namer` of `isoem assemble`: GENE.new1 in a known gene, and ISOEM.7.1 in the new gene ISOEM.7."""
    taken = {*known.catalogue.transcript_ids, *known.catalogue.gene_ids}

    def free_id(stem: str, serials: Iterator[int]) -> str:
        """The stem with the next of the serial numbers that gives an id which the annotation does not use."""
        ids = (f"{stem}{serial}" for serial in serials)
        return next(name for name in ids if name not in taken)

    gene_serials = itertools.count(1)
    transcript_serials: dict[str, Iterator[int]] = defaultdict(lambda: itertools.count(1))  # by gene id
    gene_id_of_cluster: dict[int, str] = {}
    transcript_ids = []
    gene_ids = []
    for gene, cluster in zip(genes, clusters, strict=True):
        if gene == _NO_GENE:
            if cluster not in gene_id_of_cluster:
                gene_id_of_cluster[cluster] = free_id(f"{PREFIX}.", gene_serials)
            gene_id = gene_id_of_cluster[cluster]
            stem = f"{gene_id}."
        else:
            gene_id = known.catalogue.gene_ids[gene]
            stem = f"{gene_id}.new"
        transcript_ids.append(free_id(stem, transcript_serials[gene_id]))
        gene_ids.append(gene_id)
    return transcript_ids, gene_ids


def by_coordinates(
    known: Annotation, new: Isoforms, genes: list[int], clusters: list[int]
) -> tuple[list[str], list[str]]:
    """The `Namer` of --discover. An id is a hash of the introns, or of the one exon; a new gene's, of its first intron.

    The ends of a spliced isoform have no part in it, since they vary with the reads.
    """
    taken = {*known.catalogue.transcript_ids, *known.catalogue.gene_ids}

    def free_id(kind: str, isoform: int, edges: list[int]) -> str:
        place = (known.chromosomes[new.chromosome[isoform]], SIGN_OF_STRAND[new.strand[isoform]], *map(str, edges))
        name = f"{PREFIX}{kind}-{hashlib.sha256(' '.join(place).encode()).hexdigest()[:_ID_DIGITS]}"
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    gene_id_of_cluster: dict[int, str] = {}
    transcript_ids = []
    gene_ids = []
    for isoform, (gene, cluster) in enumerate(zip(genes, clusters, strict=True)):
        edges = list(new.edges(isoform))
        edges = edges[1:-1] or edges
        if gene == _NO_GENE and cluster not in gene_id_of_cluster:
            gene_id_of_cluster[cluster] = free_id("G", isoform, edges[:2])
        transcript_ids.append(free_id("T", isoform, edges))
        gene_ids.append(gene_id_of_cluster[cluster] if gene == _NO_GENE else known.catalogue.gene_ids[gene])
    return transcript_ids, gene_ids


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


def best_genes(known: Annotation, new: Isoforms) -> np.ndarray:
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
    annotation: Annotation, n_known: int, known: KeptRows | None, count: np.ndarray, tpm: np.ndarray, fpkm: np.ndarray
) -> Iterator[bytes]:
    """The GTF of `isoem assemble` in chunks of whole lines, with the transcripts by chromosome and start.

    `count`, `tpm` and `fpkm` are per transcript, and the first `n_known` transcripts are the known ones.
    """

    def figures(transcript: int) -> Attributes:
        return [
            ("status", "known" if transcript < n_known else "new"),
            ("count", f"{count[transcript]:.3f}"),
            ("FPKM", f"{fpkm[transcript]:.6f}"),
            ("TPM", f"{tpm[transcript]:.6f}"),
        ]

    isoforms = annotation.isoforms
    order = np.lexsort((isoforms.ends, isoforms.starts, isoforms.chromosome))
    yield b"# isoem assemble\n"
    yield from gtf_chunks(annotation, order, n_known, known, figures)
