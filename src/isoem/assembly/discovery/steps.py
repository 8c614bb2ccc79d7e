"""The steps of `--discover`: from the samples' evidence to an annotation with the isoforms that it lacked."""

from collections.abc import Callable
from functools import partial

import numpy as np

from isoem.assembly.discovery import novelty
from isoem.assembly.discovery.long_reads.steps import long_read_proposals
from isoem.assembly.discovery.proposals import Proposal, isoforms_of, on_chromosomes
from isoem.assembly.discovery.short_reads.steps import ShortSample, short_read_junctions, short_read_proposals
from isoem.assembly.junctions import Guides
from isoem.assembly.naming import best_genes, by_coordinates, extended
from isoem.assembly.reads import Reads
from isoem.errors import IsoemError
from isoem.formats.annotation.features import in_canonical_order
from isoem.formats.annotation.transcripts import SIGN_OF_STRAND, UNKNOWN_STRAND, Annotation
from isoem.formats.annotation.writing import extended_gtf
from isoem.formats.io.names import match_chromosomes
from isoem.results.expression import NewIsoformTable
from isoem.rnaseq.evidence.evidence import Evidence
from isoem.rnaseq.evidence.sweeping import training_sample
from isoem.rnaseq.model.library import TrainingSettings
from isoem.rnaseq.model.short_reads.model import FragmentedModel
from isoem.rnaseq.reference.index import IndexBuilder
from isoem.rnaseq.stages.discovering import Discovered, Discovering
from isoem.rnaseq.stages.matching import strandedness_of
from isoem.rnaseq.stages.run import Run
from isoem.runtime.paging import release_free_memory


def discover(samples: list[Discovering], builder: IndexBuilder, run: Run) -> Discovered:
    """One set of new isoforms for all the samples."""
    given = builder.annotation.result()
    assert given
    chromosomes, sizes = _chromosomes(samples, given, builder, run)
    known = given._replace(chromosomes=chromosomes)
    proposals = _proposals(samples, known, builder, run)
    release_free_memory()
    proposals = on_chromosomes(proposals, sizes)

    annotation = _with_proposals(known, proposals, len(given.chromosomes))
    table = _table(annotation, proposals)
    n_genes = len(annotation.catalogue.gene_ids) - len(known.catalogue.gene_ids)
    run.log.say(f"Discovered {len(proposals):,} new isoforms and {n_genes:,} new genes")
    if known.catalogue.crosses_origin is not None:
        run.log.warn(
            "A GTF cannot say that a chromosome is circular. With isoforms.gtf, genes across its origin lose reads. "
            "Take their counts from this run."
        )
    gtf = partial(extended_gtf, annotation, len(known.catalogue.transcript_ids), builder.known_rows)
    return Discovered(builder.for_annotation(annotation), table, gtf)


def _chromosomes(
    samples: list[Discovering], known: Annotation, builder: IndexBuilder, run: Run
) -> tuple[list[str], np.ndarray]:
    """The annotation's chromosomes and then by name those that only alignments have; and the length of each."""
    lengths: dict[str, int] = {}
    headers = set()
    for load, protocol in samples:
        evidence = load()
        reads = evidence.input
        if not evidence.reads.n_fragments:
            raise IsoemError(f"{reads.name}: there are no aligned reads. Check the alignment step.")
        if protocol.counts_molecules and not protocol.has_long_reads:
            raise IsoemError(
                f"{reads.name}: its reads show only the ends of transcripts, and no isoforms. Leave out --discover."
            )
        if builder.reference_for(reads.header, reads.name, run.silently.log).on_transcripts:
            raise IsoemError(
                f"{reads.name}: the reads are aligned to the known transcripts, and so show no new ones. Align them "
                "to the genome, or leave out --discover."
            )
        lengths |= zip(reads.header.ids, reads.header.lengths.tolist(), strict=True)
        headers.add(tuple(sorted(reads.header.ids)))
    chromosomes = list(known.chromosomes)
    sizes = {}
    for names in sorted(headers):  # samples may spell one chromosome in two ways
        for name, number in zip(names, match_chromosomes(list(names), chromosomes).tolist(), strict=True):
            sizes[chromosomes[number] if number >= 0 else name] = lengths[name]
        chromosomes += sorted(set(sizes) - set(chromosomes))
    return chromosomes, np.array([sizes.get(name, 0) for name in chromosomes])


def _proposals(samples: list[Discovering], known: Annotation, builder: IndexBuilder, run: Run) -> list[Proposal]:
    """Those that are probable enough. The long reads' are known to the search in the short ones."""
    options, workers, log = run
    fasta = builder.fasta
    genome = fasta.bases.take(match_chromosomes(known.chromosomes, fasta.names)) if fasta else None
    guides = Guides.of(known, genome)

    def reads_of(sample: Discovering) -> Reads:
        evidence: Evidence = sample.load()
        index = builder.index_for(evidence.input.header, evidence.input.name, run.silently.log)
        own = run.sample(evidence.input, index, sample.protocol, evidence.geometry)
        return Reads(evidence, own, match_chromosomes(evidence.input.header.ids, known.chromosomes))

    long = [partial(reads_of, own) for own in samples if own.protocol.has_long_reads]
    short = [_trained(partial(reads_of, own), run.silently) for own in samples if not own.protocol.has_long_reads]
    junctions = short_read_junctions(short, known, guides, workers) if short else None
    proposals = long_read_proposals(long, known, guides, junctions, workers) if long else []
    proposals = [own for own in proposals if own.probability >= options.least_probability]
    if not junctions:
        return proposals
    if proposals:
        known = extended(known, isoforms_of(sorted(proposals)))
        guides = Guides.of(known, genome)
        junctions = short_read_junctions(short, known, guides, workers)
    edited = short_read_proposals(short, junctions, guides, len(known.chromosomes), workers, log)

    edited = [own for own in edited if own.probability >= options.least_probability]
    if n_strandless := len(known.isoforms.strand) - len(guides.known.strand):
        log.note(f"{n_strandless:,} transcripts have no strand, so short reads find no new isoforms of them.")
    return proposals + _in_known_genes(edited, known, guides)


def _in_known_genes(proposals: list[Proposal], known: Annotation, guides: Guides) -> list[Proposal]:
    """Less those that would be genes of their own, or copy an isoform without a strand. The search knows of neither."""
    isoforms = known.isoforms
    strandless = np.flatnonzero(isoforms.strand == UNKNOWN_STRAND).tolist()
    taken = {(isoforms.chromosome[own], *isoforms.edges(own)[1:-1]) for own in strandless}
    genes = best_genes(known._replace(isoforms=guides.known), isoforms_of(proposals))
    return [own for own, gene in zip(proposals, genes, strict=True) if gene >= 0 and own.chain not in taken]


def _trained(load: Callable[[], Reads], run: Run) -> ShortSample:
    """A sample of short reads with its strandedness and fragment lengths, as the known isoforms show them."""
    evidence, sample, _ = load()
    parts = training_sample(evidence, sample, run.workers)
    strandedness = strandedness_of(parts, sample.index, FragmentedModel, run).type
    settings = TrainingSettings(run.options.fragment_mean, run.options.fragment_std_dev, with_bias=False)
    model = FragmentedModel.train(parts, strandedness, sample.index.sequences, settings, run.workers, run.log).model
    assert isinstance(model, FragmentedModel)
    read_length = None if evidence.input.paired_share > 0.5 else evidence.input.read_length
    return ShortSample(load, strandedness, model.fragment_lengths.probability, read_length)


def _with_proposals(known: Annotation, proposals: list[Proposal], n_annotated: int) -> Annotation:
    """The extended annotation. Past the first `n_annotated` chromosomes, it keeps those that have an isoform."""
    annotation = extended(known, isoforms_of(proposals), by_coordinates)
    catalogue, chromosomes, isoforms = annotation
    kept = np.union1d(np.arange(n_annotated), isoforms.chromosome)
    isoforms = isoforms._replace(chromosome=np.searchsorted(kept, isoforms.chromosome).astype(np.int32))
    is_new = np.arange(len(catalogue.gene)) >= len(known.catalogue.gene)
    return Annotation(
        catalogue._replace(is_new=is_new),
        [chromosomes[number] for number in kept],
        in_canonical_order(isoforms, catalogue.transcript_ids),
    )


def _table(annotation: Annotation, proposals: list[Proposal]) -> NewIsoformTable:
    """Its counts are still 0. The proposals are the annotation's last transcripts."""
    catalogue, chromosomes, isoforms = annotation
    n_known = len(catalogue.gene) - len(proposals)
    gene = catalogue.gene[isoforms.transcript]
    siblings: dict[int, list[int]] = {own: [] for own in catalogue.gene[n_known:].tolist()}
    for isoform in np.flatnonzero(np.isin(gene, list(siblings)) & (isoforms.transcript < n_known)).tolist():
        siblings[int(gene[isoform])].append(isoform)
    new = np.argsort(isoforms.transcript, kind="stable")[len(gene) - len(proposals) :]

    nearest_ids = []
    changes = []
    for proposal, isoform in zip(proposals, new.tolist(), strict=True):
        own = [one for one in siblings[int(gene[isoform])] if isoforms.chromosome[one] == isoforms.chromosome[isoform]]
        if not own:
            nearest_ids.append("NA")
            changes.append(novelty.NEW_GENE)
            continue
        known = [isoforms.edges(one) for one in own]
        nearest = novelty.nearest(proposal.edges, known)
        nearest_ids.append(catalogue.transcript_ids[isoforms.transcript[own[nearest]]])
        changes.append(",".join(novelty.changes(proposal.edges, known[nearest], proposal.strand, known)))
    return NewIsoformTable(
        transcript_id=np.array(catalogue.transcript_ids[n_known:], object),
        gene_id=np.array(catalogue.gene_ids, object)[gene[new]],
        gene_name=np.array(catalogue.gene_names, object)[gene[new]],
        chromosome=np.array(chromosomes, object)[isoforms.chromosome[new]],
        start=isoforms.starts[new] + 1,
        end=isoforms.ends[new],
        strand=np.array([SIGN_OF_STRAND[own.strand] for own in proposals], object),
        nearest_known=np.array(nearest_ids, object),
        change=np.array(changes, object),
        fragments=np.zeros(len(proposals)),
        samples=np.zeros(len(proposals), np.int64),
        probability=np.array([own.probability for own in proposals], float),
    )
