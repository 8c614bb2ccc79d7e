"""What the fit starts from: the annotation as it sees it, and each sample's evidence with a first guess."""

from typing import NamedTuple

import numpy as np

from isoem.formats.annotation import UNKNOWN_STRAND
from isoem.inference import em
from isoem.inference.classes import ClassTable, FragmentWeights
from isoem.rnaseq.compatibility.compatibilities import MULTI_MAPPED, PAST_END
from isoem.rnaseq.evidence.paths import Evidence
from isoem.rnaseq.model.background.fitting import BackgroundModel
from isoem.rnaseq.model.chains import Chains, chains_of
from isoem.rnaseq.model.ends.options import Reach, ends_in_inner_exons, reach_of
from isoem.rnaseq.model.protocols.interface import LibraryModel
from isoem.rnaseq.reference.bases import BaseSource
from isoem.rnaseq.reference.flanks import has_movable_ends
from isoem.rnaseq.reference.index import TranscriptIndex
from isoem.workers import Workers

_ROUGH_EM = em.Settings(prior=False, tolerance=0.02)
_PAST_END_COST = 7.0  # nats, in the first guess, so that a fragment goes past an annotated end only as a last resort
_LEAST_RATE = 1e-12  # so that every fragment has a posterior
_MANY_MULTI_MAPPED = 0.1  # of the fragments on an isoform without introns, from which its ends stay as annotated
_PATHS_AT_ONCE = 1 << 17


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
    evidence: Evidence
    counts: np.ndarray  # per target: the first guess
    posterior: np.ndarray  # per entry of the paths, under that guess
    unread: np.ndarray  # per target: how surely it has a junction that no read has, from 0 to 1
    background: BackgroundModel | None = None


def molecules_of(index: TranscriptIndex, samples: list[FitSample], switches: Switches) -> Molecules:
    """`index` has its flanks."""
    models = [sample.model for sample in samples]
    table = index.swept_targets.table
    n_isoforms = index.sequences.n_isoforms
    chains = chains_of(index.targets)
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
    inner_ends = ends_in_inner_exons(chains, n_isoforms)
    return Molecules(chains, reach, gene, inner_ends, n_isoforms, is_stranded, index.base_source, switches)


def _looks_like_pseudogene(table: np.ndarray, samples: list[FitSample]) -> np.ndarray:
    """Per target. Aligners give a processed pseudogene the reads of its parent that match it, in patches."""
    excess = np.zeros(len(table))
    has_no_intron = table["first_exon"] == table["last_exon"]
    for sample in samples:
        evidence = sample.evidence
        entry = np.flatnonzero(has_no_intron[evidence.entries["target"]])
        entries = evidence.entries.take(entry)
        n_fragments = np.diff(evidence.place_bounds)[np.searchsorted(evidence.entry_bounds, entry, "right") - 1]
        is_multi_mapped = entries["flags"] & MULTI_MAPPED != 0
        excess += np.bincount(entries["target"], n_fragments * (is_multi_mapped - _MANY_MULTI_MAPPED), len(table))
    return excess > 0


def with_first_guess(model: LibraryModel, evidence: Evidence, unread: np.ndarray, workers: Workers) -> FitSample:
    """Run plain EM on the paths, each with its middle fragment for all. `unread` is per isoform."""
    table = ClassTable(len(model.sequences.table))

    def weigh(first: int) -> FragmentWeights:
        paths = np.arange(first, min(first + _PATHS_AT_ONCE, len(evidence.entry_bounds) - 1))
        fragments = evidence.typical_fragments(paths)
        found = evidence.compatibilities(fragments)
        weights = model.weigh_alignments(found).weights._replace(multiplicity=fragments.copies)
        weights.log_weights[found.entries["flags"] & PAST_END != 0] -= _PAST_END_COST
        table.add(weights)
        return weights

    parts = list(workers.map(weigh, range(0, len(evidence.entry_bounds) - 1, _PATHS_AT_ONCE)))
    estimate = em.estimate(table.classes(), model.effective_lengths(workers), _ROUGH_EM, workers)
    rates = estimate.rates + _LEAST_RATE
    posteriors = [np.zeros(0, np.float32), *workers.map(lambda weights: em.posteriors(weights, rates), parts)]
    return FitSample(
        model, evidence, estimate.counts, np.concatenate(posteriors), np.pad(unread, (0, len(rates) - len(unread)))
    )
