"""From a sample's alignments to its `Evidence`. Only these stages see read names."""

from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import NamedTuple

from isoem.errors import IsoemError
from isoem.formats.alignments.bam_writing import RecordSpool
from isoem.formats.annotation.variants import read_genotypes
from isoem.rnaseq.compatibility.blocks import Geometry
from isoem.rnaseq.compatibility.sample import HeldRows
from isoem.rnaseq.evidence.collecting import placed_reads
from isoem.rnaseq.evidence.evidence import Evidence
from isoem.rnaseq.model.recognition import NO_SIGNS, EndSigns, end_signs
from isoem.rnaseq.model.strandedness import ALLOWED_SIDES
from isoem.rnaseq.reads.labels import Labeller
from isoem.rnaseq.reads.partitions import Partitions
from isoem.rnaseq.reads.reading import InputSummary, read_alignments
from isoem.rnaseq.reads.site_bases import SiteBases
from isoem.rnaseq.reference.index import IndexBuilder, TranscriptIndex
from isoem.rnaseq.stages.matching import strandedness_of, with_flanks
from isoem.rnaseq.stages.run import Protocol, Run
from isoem.rnaseq.umis.counting import ByGene, Copies, find_copies
from isoem.runtime.paging import release_free_memory

_BATCHES_FOR_STRAND = 2  # of rows, from which the strandedness is told before copies are known


class Reading(NamedTuple):
    """A sample whose files have been read."""

    rows: HeldRows
    signs: EndSigns = NO_SIGNS
    copies: Copies | None = None
    wells: dict[str, int] | None = None  # of a pooled plate: their numbers in the rows, by name
    site_bases: SiteBases | None = None  # with --variants


@contextmanager
def read_sample(
    paths: list[str], builder: IndexBuilder, run: Run, spool: RecordSpool | None = None, needs_coverage: bool = False
) -> Iterator[Reading]:
    """Decode a sample's files, and mark its PCR copies. The rows are held until the context ends."""
    options, workers, log = run
    labeller = None
    if options.umi or options.sample_tag:
        labeller = Labeller(options.umi, options.sample_tag, options.barcodes, log)
    early_index: Future[TranscriptIndex] | None = None

    def build_index_early(so_far: InputSummary) -> None:
        """Build the index while the input is read, and raise what is wrong with it as soon as that is known."""
        nonlocal early_index
        if builder.annotation.done() and not early_index:
            builder.annotation.result()
            if len(paths) == 1:  # or else later headers may add sequences
                early_index = workers.aside(lambda: builder.index_for(so_far.header, so_far.name, log))
        if early_index and early_index.done():
            early_index.result()

    site_bases = SiteBases(read_genotypes(options.variants, options.individual, workers)) if options.variants else None
    with Partitions(workers) as partitions, site_bases or nullcontext():
        reads = read_alignments(
            paths,
            builder.fasta,
            partitions,
            workers,
            log,
            build_index_early,
            options.hexamer_weights,
            spool,
            labeller,
            site_bases,
        )
        index = early_index.result() if early_index else builder.index_for(reads.header, reads.name, log)
        if site_bases and index.reference.on_transcripts:
            raise IsoemError(f"{reads.name}: --variants needs alignments to the genome, and these are to transcripts.")
        protocol = run.silently.protocol(reads, NO_SIGNS)
        rows = HeldRows(run.sample(reads, index, protocol, Geometry()), partitions)
        rows = replace(rows, sample=replace(rows.sample, geometry=protocol.geometry_for(rows)))
        signs = NO_SIGNS if protocol.has_long_reads else end_signs(rows)
        copies = None
        if options.umi:
            rows, copies = _without_copies(rows, run.silently.protocol(reads, signs, needs_coverage), run)
        release_free_memory()
        yield Reading(rows, signs, copies, labeller.wells if labeller and options.sample_tag else None, site_bases)


def evidence_of(reading: Reading, run: Run) -> Evidence:
    """The one pass over the sample's fragments."""
    sample = reading.rows.sample
    has_long_reads = sample.fit_rule.goes_by_score
    wells = reading.wells or {}
    with_hexamers = run.options.hexamer_weights and not has_long_reads
    reads = placed_reads(reading.rows, list(wells.values()), with_hexamers, reading.site_bases, run.workers, run.log)
    release_free_memory()
    return Evidence(
        input=sample.input,
        annotation_digest=sample.index.reference.digest,
        flags=run.options.reading_flags,
        has_long_reads=has_long_reads,
        end_signs=reading.signs,
        geometry=sample.geometry,
        copies=reading.copies,
        wells=list(wells),
        reads=reads,
    )


def _without_copies(rows: HeldRows, protocol: Protocol, run: Run) -> tuple[HeldRows, Copies]:
    by_gene = None
    if run.copies_share_genes(protocol):
        sample = rows.sample
        if protocol.is_primed_on_a:
            sample = replace(sample, index=sample.index.with_closed_ends())
        batches = rows.partitions.batches()[:_BATCHES_FOR_STRAND]
        parts = run.workers.map(lambda batch: next(iter(sample.swept(rows.fragments(batch)).parts)), batches)
        strandedness = strandedness_of(list(parts), sample.index, protocol, run.silently)
        flanked = with_flanks(sample.index, protocol, strandedness.tells_genes_apart, run)
        by_gene = ByGene(flanked, ALLOWED_SIDES[strandedness.type])
    return find_copies(rows, by_gene, run.workers, run.log)
