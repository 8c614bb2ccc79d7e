"""The steps of `isoem quantify`: it reads one sample, and takes its `Pipeline` from stage to stage.

`joint` and the baselines begin with the same `read_sample`.
"""

from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager

from isoem.errors import IsoemError
from isoem.formats.bam_writing import RecordSpool
from isoem.log import Log
from isoem.memory import release_free_memory
from isoem.results.expression import Quantification
from isoem.results.folder import OutputFile
from isoem.rnaseq.model.stored import read_coverage_model
from isoem.rnaseq.options import Options
from isoem.rnaseq.pipeline import Pipeline
from isoem.rnaseq.reads.labels import Labeller
from isoem.rnaseq.reads.partitions import Partitions
from isoem.rnaseq.reads.reading import InputSummary, read_alignments
from isoem.rnaseq.reference.index import IndexBuilder, IndexSettings, TranscriptIndex
from isoem.workers import Workers


def quantify(paths: list[str], options: Options, log: Log, posterior_bam: OutputFile | None = None) -> Quantification:
    """The steps of `isoem quantify`."""
    saved_model = read_coverage_model(options.coverage_model) if options.coverage_model else None
    with Workers(options.threads) as workers, ExitStack() as held:
        spool = held.enter_context(RecordSpool()) if posterior_bam else None
        builder = index_builder(options, workers, log)
        has_factors = bool(saved_model and saved_model.factors)
        pipeline = held.enter_context(read_sample(paths, builder, options, workers, log, spool, has_factors))
        if saved_model:
            saved_model = saved_model.for_reference(pipeline.sample.index.reference)
            saved_model.warn_of_other_options(options.coverage_settings, log)

        pipeline.train()
        if options.bias != "none" or has_factors:
            pipeline.collect()
            if not (posterior_bam or pipeline.needs_reads_to_assign):
                workers.aside(held.pop_all().close)  # frees the rows, which takes a while for a large file
            pipeline.learn(saved_model)
            pipeline.fit()
        solution = pipeline.solve(pipeline.assign())
        result = pipeline.results(solution, paths)

        if posterior_bam and spool:
            posterior_bam.write(pipeline.posterior_records(solution, spool))
        return result


def index_builder(options: Options, workers: Workers, log: Log) -> IndexBuilder:
    """Start to read the reference files, which all samples of a run share."""
    if options.genome and options.transcripts:
        raise IsoemError("--transcripts and --genome both give the sequences. Give the one that was aligned to.")
    settings = IndexSettings(
        gtf=options.gtf,
        gene_map=options.gene_map,
        fasta=options.genome or options.transcripts,
        repeats=options.repeats,
        polya=options.polya,
        with_pre_mrna=options.unspliced,
        with_bases=options.bias != "none",
        with_open_ends=options.bias != "none",
    )
    return IndexBuilder(settings, workers, log)


@contextmanager
def read_sample(
    paths: list[str],
    builder: IndexBuilder,
    options: Options,
    workers: Workers,
    log: Log,
    spool: RecordSpool | None = None,
    needs_coverage: bool = False,
    like: Pipeline | None = None,
) -> Iterator[Pipeline]:
    """Stage 1: read a sample's files, and settle its protocol and its molecules. Rows are held until the context ends.

    `needs_coverage` rules out the protocols that have no coverage model. Short reads get the protocol of `like`.
    """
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

    with Partitions() as partitions:
        summary = read_alignments(
            paths, builder.fasta, partitions, workers, log, build_index_early, options.hexamer_weights, spool, labeller
        )
        index = early_index.result() if early_index else builder.index_for(summary.header, summary.name, log)
        pipeline = Pipeline(summary, partitions, index, options, workers, log)
        pipeline.recognise_3_prime_ends(needs_coverage, like)
        if pipeline.has_priming:
            pipeline.use_index(builder.use_a_runs().for_contigs(index.reference.of_contig))
        if options.umi:
            pipeline.find_copies()
        if labeller and options.sample_tag:
            pipeline.wells = labeller.wells
        release_free_memory()
        yield pipeline
