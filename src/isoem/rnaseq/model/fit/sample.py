"""What the fit starts from: the annotation as it sees it, and each sample's evidence with a first guess."""

from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import UNKNOWN_STRAND
from isoem.inference import em
from isoem.inference.classes import ClassTable, FragmentWeights
from isoem.rnaseq.compatibility.compatibilities import MULTI_MAPPED, PAST_END
from isoem.rnaseq.evidence.paths import Paths
from isoem.rnaseq.model.background.fitting import BackgroundModel, BackgroundReads
from isoem.rnaseq.model.chains import Chains, chains_of
from isoem.rnaseq.model.ends.options import Reach, ends_in_inner_exons, reach_of
from isoem.rnaseq.model.library import LibraryModel
from isoem.rnaseq.reference.bases import BaseSource
from isoem.rnaseq.reference.flanks import has_movable_ends
from isoem.rnaseq.reference.index import TranscriptIndex
from isoem.runtime.jit import kernel
from isoem.runtime.paging import GrowingArray, on_disk, release_pages
from isoem.runtime.workers import Workers

_ROUGH_EM = em.Settings(prior=False, tolerance=0.02)
_PAST_END_COST = 7.0  # nats, in the first guess, so that a fragment goes past an annotated end only as a last resort
_LEAST_RATE = 1e-12  # so that every fragment has a posterior
_MANY_MULTI_MAPPED = 0.1  # of the fragments on an isoform without introns, from which its ends stay as annotated


class Switches(NamedTuple):
    """Which terms the user's options and the kind of reference allow. Nothing in a sample's reads changes them."""

    bias: bool  # the library's curves
    contexts: bool  # the bases around the fragments' ends
    local_factors: bool
    real_ends: bool
    prior: bool
    tail: int = 0  # bases of poly(A) on each isoform, in which a mate has no place


class Molecules(NamedTuple):
    """The targets as the fit sees them."""

    chains: Chains
    reach: Reach
    gene: np.ndarray  # per target, as is the next; each pre-mRNA is a gene of its own
    inner_ends: np.ndarray  # how many of its ends lie in other isoforms' inner exons
    n_isoforms: int
    is_stranded: bool
    base_source: BaseSource | None
    switches: Switches


class FitSample(NamedTuple):
    """One sample."""

    model: LibraryModel
    paths: Paths
    counts: np.ndarray  # per target: the first guess
    posterior: np.ndarray  # per entry of the paths, under that guess
    unread: np.ndarray  # per target: how surely it has a junction that no read has, from 0 to 1
    background_reads: BackgroundReads | None = None
    background: BackgroundModel | None = None  # at the levels of the first guess, once the ends' options are known


def molecules_of(index: TranscriptIndex, samples: list[FitSample], switches: Switches, workers: Workers) -> Molecules:
    """`index` has its flanks."""
    models = [sample.model for sample in samples]
    table = index.swept_targets.table
    n_isoforms = index.sequences.n_isoforms
    chains = chains_of(index.targets)
    inner_ends = workers.submit(lambda: ends_in_inner_exons(chains, n_isoforms))
    is_movable = np.tile(has_movable_ends(index) & ~_looks_like_pseudogene(table, samples) & switches.real_ends, (2, 1))
    if not models[0].shows_5_prime_ends:
        is_movable &= [[False], [True]]
        is_movable &= table["strand"] != UNKNOWN_STRAND
    flanks = np.array([table["flank_5_prime"], table["flank_3_prime"]], np.int64)
    reach = reach_of(chains, flanks, is_movable, max(model.shortest_molecule for model in models))
    catalogue = index.reference.catalogue
    gene = catalogue.gene[index.molecules.transcript].astype(np.int64)
    gene[n_isoforms:] = len(catalogue.gene_ids) + np.arange(len(gene) - n_isoforms)
    is_stranded = all(model.strandedness != "unstranded" for model in models)
    molecules = on_disk(Molecules(chains, reach, gene, inner_ends.result(), n_isoforms, is_stranded, None, switches))
    return molecules._replace(base_source=index.base_source)


def _looks_like_pseudogene(table: np.ndarray, samples: list[FitSample]) -> np.ndarray:
    """Per target. Aligners give a processed pseudogene the reads of its parent that match it, in patches."""
    counts = np.zeros((len(table), 2), np.int64)
    for sample in samples:
        _count_by_mapping(sample.paths, counts)
        release_pages()
    has_no_intron = table["first_exon"] == table["last_exon"]
    return has_no_intron & (counts[:, 1] > _MANY_MULTI_MAPPED * counts.sum(axis=1))


@kernel
def _count_by_mapping(paths: Paths, out: np.ndarray) -> None:
    """Add to each target's row the fragments that fit it: those with one placement, and those with more."""
    for path in range(len(paths.well)):
        for entry in paths.entries[paths.entry_bounds[path] : paths.entry_bounds[path + 1]]:
            is_multi_mapped = np.int64(entry["flags"] & MULTI_MAPPED != 0)
            out[entry["target"], is_multi_mapped] += paths.place_bounds[path + 1] - paths.place_bounds[path]


def with_first_guess(model: LibraryModel, paths: Paths, unread: np.ndarray, workers: Workers) -> FitSample:
    """Run plain EM on the paths, each with its middle fragment for all. `unread` is per isoform."""
    table = ClassTable(len(model.sequences.table))

    def weigh(part: np.ndarray) -> FragmentWeights:
        fragments = paths.typical_fragments(part)
        found = paths.compatibilities(fragments)
        release_pages()
        weights = model.weigh_alignments(found).weights._replace(multiplicity=fragments.copies)
        weights.log_weights[found.entries["flags"] & PAST_END != 0] -= _PAST_END_COST
        return weights

    workers.each(lambda part: table.add(weigh(part)), paths.parts())
    estimate = em.estimate(table.classes(), model.effective_lengths(workers), _ROUGH_EM, workers)
    rates = estimate.rates + _LEAST_RATE
    posteriors = GrowingArray(np.zeros(0, np.float32))
    for own in workers.map(lambda part: em.posteriors(weigh(part), rates), paths.parts()):
        posteriors.append(own)
    unread = np.pad(unread, (0, len(rates) - len(unread)))
    return on_disk(FitSample(model, paths, estimate.counts, posteriors.whole(), unread))
