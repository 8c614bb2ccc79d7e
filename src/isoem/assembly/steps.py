"""The steps of `isoem assemble`: build the splice graph, choose paths through it, and keep those that are expressed."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from isoem.assembly import cem, graph, survey
from isoem.assembly.graph import Graph, Locus
from isoem.assembly.junctions import library_type, real_junctions
from isoem.assembly.mixture import Tuning
from isoem.assembly.naming import extended, gtf_lines
from isoem.assembly.nodes import covered_nodes
from isoem.assembly.paths import MOST_PATHS, candidates
from isoem.assembly.reads import Reads
from isoem.assembly.samples import Expression, Samples
from isoem.assembly.selection import Chooser, Selection, best_path, select, without_strandless_copies
from isoem.errors import IsoemError, examples
from isoem.formats.annotation.transcripts import UNKNOWN_STRAND, Annotation, Isoforms
from isoem.log import Log
from isoem.rnaseq.evidence.intervals import TRACK
from isoem.rnaseq.evidence.junctions import UNIT
from isoem.rnaseq.options import Options
from isoem.runtime.workers import Workers

# What a new isoform needs, over all samples. With less, it is more often an error than real.
_LEAST_COUNT = 5.0  # fragments
_LEAST_SHARE = 0.005  # of its gene's TPM
_LEAST_DENSITY = 0.007  # fragments a base, times the root of its introns, since each is a chance to go wrong
_LEAST_SINGLE_DENSITY = 0.03  # fragments a base, for one without introns, which no junction vouches for


class BuiltGraph(NamedTuple):
    """The splice graph of all samples, and what was learned of each on the way."""

    graph: Graph
    strandedness: list[str]  # per sample
    by_sample: np.ndarray  # aligned bases by sample and segment; only where the method needs them


def assemble(paths: list[str], options: Options, method: str, log: Log) -> Iterator[bytes]:
    """The bytes of the GTF with the known and the new transcripts. Each path is one sample."""
    with Workers(options.threads) as workers:
        samples = Samples(paths, options, workers, log)
        if samples.has_long_reads:
            annotation, expression = _of_long_reads(samples, options, workers, log)
        else:
            built = _build_graph(samples, options.library, method == "isp", workers, log)
            chosen = select(built.graph, _chooser(method, samples, built, workers), samples.sizes, workers)
            annotation, expression = _well_expressed(samples, chosen.isoforms, built.strandedness, log)
            _note_capped(annotation, chosen, log)
    known = samples.known.catalogue
    n_known = len(known.transcript_ids)
    n_new = len(annotation.catalogue.transcript_ids) - n_known
    n_new_genes = len(annotation.catalogue.gene_ids) - len(known.gene_ids)
    log.say(f"{n_new:,} new transcripts, {n_new_genes:,} new genes; {n_known:,} known transcripts")
    return gtf_lines(annotation, n_known, samples.known_rows, expression.count, expression.tpm, expression.fpkm)


def _of_long_reads(samples: Samples, options: Options, workers: Workers, log: Log) -> tuple[Annotation, Expression]:
    """The known isoforms and those that `--discover` would find, with counts summed over the samples."""
    from isoem.assembly.discovery.long_reads.steps import long_read_proposals
    from isoem.assembly.discovery.proposals import isoforms_of, on_chromosomes

    log.note("These are long reads. Their isoforms are found as by --discover, whatever the --method.")
    loaders = [partial(samples.all.__getitem__, number) for number in range(len(samples.all))]
    proposals = long_read_proposals(loaders, samples.known, samples.guides, None, workers)
    kept = [own for own in proposals if own.probability >= options.least_probability]
    new = isoforms_of(on_chromosomes(kept, samples.sizes))
    annotation = extended(samples.known, _without_wrapped_copies(new, samples.known, samples.sizes))
    if not annotation.catalogue.transcript_ids:
        raise _too_few(samples)
    count, tpm, fpkm = samples.quantified(annotation, [options.library] * len(loaders), log)
    return annotation, Expression(count, tpm / len(loaders), fpkm / len(loaders))


def _too_few(samples: Samples) -> IsoemError:
    return IsoemError(f"{samples.all[0].sample.input.name}: no transcript could be assembled. There are too few reads.")


def _build_graph(samples: Samples, stated: str | None, per_sample: bool, workers: Workers, log: Log) -> BuiltGraph:
    """Two passes over the evidence: one finds junctions and segments, and the next threads reads through them."""
    whole, strandedness = _survey_all(samples, stated, workers, log)
    is_stranded = "unstranded" not in strandedness
    if not is_stranded:
        whole = survey.on_tracks(whole, "unstranded")
    log.note(f"The library type is {' or '.join(sorted(set(strandedness)))}.")
    junctions = real_junctions(whole.junctions, samples.guides, is_stranded)
    if (junctions.strand == UNKNOWN_STRAND).sum() > len(junctions.strand) / 2:
        remedy = "Give --genome." if samples.guides.genome is None else "Their splice motifs in the genome say nothing."
        log.warn(f"A library is unstranded and has no XS tags, so most transcripts get no strand. {remedy}")
    nodes, coverage = covered_nodes(whole, junctions, samples.guides.known, is_stranded)
    del whole
    by_sample = []

    def thread_sample(reads: Reads, own_strandedness: str) -> graph.SegmentReads:
        thread = partial(graph.read_classes_of, library=own_strandedness, nodes=nodes, junctions=junctions)
        threaded = graph.joined(reads.map(thread, workers))
        if per_sample:
            by_sample.append(threaded.bases.astype(np.float32) / UNIT)
        return threaded

    in_use = strandedness if is_stranded else ["unstranded"] * len(strandedness)
    together = graph.joined(map(thread_sample, samples.all, in_use))
    whole_graph = Graph(nodes, coverage, junctions, together, samples.guides.known, is_stranded)
    return BuiltGraph(whole_graph, strandedness, np.array(by_sample))


def _survey_all(samples: Samples, stated: str | None, workers: Workers, log: Log) -> tuple[survey.Survey, list[str]]:
    """The survey of all samples together, and each one's strandedness.

    That comes from its junctions, or else from the known exons, or else from the other samples.
    """
    decided: list[survey.Survey] = []  # at most one: they are joined as they come, to save memory
    undecided = []
    strandedness = []
    for reads in samples.all:
        found = survey.joined(reads.map(survey.survey_of, workers))
        summary = reads.sample.input
        own = (
            stated
            or library_type(found.junctions, summary.splice_hints, samples.guides, summary.name, log)
            or samples.strandedness_by_known(reads)
        )
        strandedness.append(own)
        if own:
            decided = [survey.joined([*decided, survey.on_tracks(found, own)])]
        else:
            undecided.append(found)
    kinds = {own for own in strandedness if own}
    usual = kinds.pop() if len(kinds) == 1 else "unstranded"
    surveys = decided + [survey.on_tracks(found, usual) for found in undecided]
    whole = survey.joined(surveys) if undecided else surveys[0]
    return whole, [own or usual for own in strandedness]


def _chooser(method: str, samples: Samples, built: BuiltGraph, workers: Workers) -> Chooser:
    """The function that chooses a locus's isoforms by this method. ISP and the lasso need scipy, which loads slowly."""
    if method == "isp":
        from isoem.assembly import isp

        return lambda locus: (
            isp.choose(locus, built.by_sample[:, locus.first : locus.first + len(locus.start)]),
            False,
        )

    if method == "lasso":
        from isoem.assembly import lasso

        choose_among = lasso.choose
    else:
        draft = select(built.graph, best_path, samples.sizes, workers, keep_known=True).isoforms
        if not len(draft.strand):  # no locus is long enough for a transcript, so there is no library to learn
            return best_path
        library, background = samples.library(extended(samples.empty, draft), built.strandedness, built.graph)
        choose_among = partial(cem.choose, library=library, background=background, tuning=Tuning())

    def choose(locus: Locus) -> tuple[np.ndarray, bool]:
        paths, is_capped = candidates(locus)
        return choose_among(locus, paths), is_capped

    return choose


def _well_expressed(
    samples: Samples, new: Isoforms, strandedness: list[str], log: Log
) -> tuple[Annotation, Expression]:
    """The known isoforms and the new ones that get enough reads, with counts summed over the samples."""
    n_known = len(samples.known.catalogue.transcript_ids)
    new = without_strandless_copies(new, samples.known.isoforms)
    new = _without_wrapped_copies(new, samples.known, samples.sizes)
    if not n_known + len(new.strand):
        raise _too_few(samples)
    annotation = extended(samples.known, new)
    count, tpm, fpkm = samples.quantified(annotation, strandedness, log)

    gene = annotation.catalogue.gene
    is_kept = (count >= _LEAST_COUNT) & (tpm >= _LEAST_SHARE * np.bincount(gene, tpm)[gene])
    density = count / np.maximum(annotation.catalogue.lengths, 1)
    n_introns = np.diff(new.exon_bounds) - 1
    least_density = np.where(n_introns, _LEAST_DENSITY * np.sqrt(n_introns), _LEAST_SINGLE_DENSITY)
    is_kept[n_known:] &= density[n_known:] >= least_density
    is_kept[:n_known] = True
    if not is_kept.any():
        raise _too_few(samples)
    expression = Expression(
        count=count[is_kept],
        tpm=tpm[is_kept] * (1e6 / max(tpm[is_kept].sum(), 1e-9)),
        fpkm=fpkm[is_kept] / len(samples.all),
    )
    return extended(samples.known, new.take(np.flatnonzero(is_kept[n_known:]))), expression


def _without_wrapped_copies(new: Isoforms, known: Annotation, sizes: np.ndarray) -> Isoforms:
    """The new isoforms, less those that are mostly the part of a known one past the origin of a circular chromosome.

    The graph is linear, so the reads of that part look like a gene of their own at the chromosome's start.
    """
    if known.catalogue.crosses_origin is None:
        return new
    crossing = known.isoforms.take(np.flatnonzero(known.catalogue.crosses_origin[known.isoforms.transcript]))
    middle = new.starts + (new.ends - new.starts) // 2
    is_copy = np.zeros(len(middle), bool)
    for chromosome, strand, end in zip(crossing.chromosome, crossing.strand, crossing.ends, strict=True):
        strands_agree = (new.strand == strand) | (new.strand == UNKNOWN_STRAND) | (strand == UNKNOWN_STRAND)
        is_copy |= (new.chromosome == chromosome) & strands_agree & (middle < end - sizes[chromosome])
    return new.take(np.flatnonzero(~is_copy))


def _note_capped(annotation: Annotation, chosen: Selection, log: Log) -> None:
    capped = [f"{annotation.chromosomes[at // (2 * TRACK)]}:{at % TRACK + 1}" for at in chosen.capped]
    if capped:
        log.note(
            f"{len(capped):,} of {chosen.n_loci:,} loci have very many paths ({examples(capped)}). There the "
            f"candidates were the {MOST_PATHS} best supported, and the best through each other junction."
        )
