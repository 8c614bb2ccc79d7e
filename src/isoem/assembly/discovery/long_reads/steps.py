"""The steps from long reads to new isoforms: two passes over the evidence, and a search among the chains."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from isoem.assembly.discovery.junctions import Judged, pooled
from isoem.assembly.discovery.long_reads.chains import Counted, Template, counted, observed
from isoem.assembly.discovery.long_reads.isoforms import Finder
from isoem.assembly.discovery.long_reads.junctions import junctions_of, resolved
from isoem.assembly.discovery.long_reads.molecules import molecules_of
from isoem.assembly.discovery.long_reads.nascent import retention_of
from isoem.assembly.discovery.long_reads.unspliced import single_exon_genes
from isoem.assembly.discovery.proposals import Proposal, isoforms_of
from isoem.assembly.junctions import Guides, Junctions
from isoem.assembly.reads import Reads
from isoem.formats.annotation.transcripts import Annotation, Isoforms
from isoem.rnaseq.compatibility.blocks import Geometry
from isoem.rnaseq.evidence.intervals import IntervalSums, find_rows, introns_of, origins_of, summed
from isoem.runtime.arrays import bounds_of
from isoem.runtime.workers import Workers


def long_read_proposals(
    samples: Sequence[Callable[[], Reads]], known: Annotation, guides: Guides, short: Judged | None, workers: Workers
) -> list[Proposal]:
    """Each of the `samples` loads its reads. `short` are the junctions of the study's short reads."""
    geometries = []

    def junctions_in(reads: Reads) -> IntervalSums:
        geometries.append(reads.sample.geometry)
        return summed(list(reads.map(junctions_of, workers)))

    def chunks_of(reads: Reads) -> Iterator[Counted]:
        return reads.map(lambda own, contigs, _: counted(molecules_of(own, contigs), junctions), workers)

    found = pooled(junctions_in(load()) for load in samples)
    junctions = resolved(found, known, guides, max(geometries, key=_noisiness), short)
    chains, unspliced, held = observed(chunks_of(load()) for load in samples)
    templates = _templates(known.isoforms, junctions.judged.junctions)
    retention = retention_of(junctions.judged.junctions, chains, held, known.isoforms)
    spliced = list(Finder(junctions, chains, templates, retention, guides.genome).proposals())
    genes = known.isoforms.joined(isoforms_of(spliced))
    return [*spliced, *single_exon_genes(unspliced, genes, junctions.sense, guides.genome)]


def _noisiness(geometry: Geometry) -> tuple[int, float, float]:
    """The samples share the costs of the one whose reads have most errors."""
    return len(geometry.offset_costs), -geometry.offset_costs.sum(), -geometry.gain_costs.sum()


def _templates(known: Isoforms, junctions: Junctions) -> list[Template]:
    """The known isoforms that have a junction with reads."""
    origin = origins_of(known, stranded=False)
    start, end, isoform = introns_of(known, stranded=False)
    rows = find_rows(junctions, start, end)
    bounds = bounds_of(np.diff(known.exon_bounds) - 1).tolist()
    ends = np.c_[origin + known.starts, origin + known.ends].tolist()
    is_read = np.bincount(isoform, junctions.reads[rows], len(origin)) > 0
    listed = rows.tolist()
    return [
        Template(tuple(listed[bounds[own] : bounds[own + 1]]), tuple(ends[own]))
        for own in np.flatnonzero(is_read).tolist()
    ]
