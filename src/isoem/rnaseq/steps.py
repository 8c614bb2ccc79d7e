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
from isoem.rnaseq.model.coverage.bins import coverage_bins
from isoem.rnaseq.model.coverage.stored import read_coverage_model
from isoem.rnaseq.model.ends.finding import EndFinder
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
        has_intensities = bool(saved_model and len(saved_model.keys))
        pipeline = held.enter_context(read_sample(paths, builder, options, workers, log, spool, has_intensities))
        reference = pipeline.sample.index.reference
        is_even = False
        if saved_model:  # its intensities hold only for the ends that it was learned with
            saved_model.chromosomes_in(reference)  # before the work, so that another annotation's is refused early
            saved_model.warn_of_other_options(options.coverage_settings, log)
            saved_ends = saved_model.real_ends_in(reference)
            if saved_ends is not None and pipeline.has_real_ends:
                pipeline.use_index(builder.use_real_ends(saved_ends))
        elif pipeline.has_real_ends:
            is_even = _use_own_ends(pipeline, builder, workers)

        release_free_memory()
        pipeline.train()
        if pipeline.sample.index.base_source:  # no other sample follows, and the model has what it needs
            pipeline.sample.index.base_source.let_go()
        release_free_memory()
        has_bins = (saved_model and not pipeline.has_priming) or (pipeline.has_own_coverage and not is_even)
        bins = coverage_bins(pipeline.sample.index.targets) if has_bins else None
        assigned = pipeline.assign(bins)
        if not posterior_bam:
            workers.aside(held.pop_all().close)  # frees the rows, which takes a while for a large file
        if bins:
            shared = saved_model.intensities(reference, bins) if saved_model else None
            solution, fit = pipeline.solve_with_coverage(pipeline.coverage_profile(assigned), shared)
        else:
            solution = pipeline.solve(assigned.classes)
            fit = None
        result = pipeline.results(solution, paths, fit)

        if posterior_bam and spool:
            posterior_bam.write(pipeline.posterior_records(solution, spool))
        return result


def _use_own_ends(pipeline: Pipeline, builder: IndexBuilder, workers: Workers) -> bool:
    """Give a sample the real ends that it shows. Returns whether its coverage was seen to be even."""
    finder = EndFinder(pipeline.sample.index, 1, workers)
    pipeline.show_ends(finder)
    real_ends = finder.real_ends()
    is_even = finder.has_even_coverage
    del finder  # before the new index takes its memory
    if len(real_ends.position):
        pipeline.let_go_of_training_sample()
    pipeline.use_index(builder.use_real_ends(real_ends))
    return is_even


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
        del index
        early_index = None  # or the first index would outlive the one with real ends
        release_free_memory()
        yield pipeline
        pipeline.let_go_of_rows()
