"""The level of nascent RNA in each intron, from the reads in the segments that no abundant isoform has in an exon.

An intron's level is u k f, in fragments a base:

    u  its use: the summed rates of the isoforms that have it
    k  its gene's ratio of intron to exon, whose log has a normal prior about the sample's
    f  its own relative retention, with a gamma prior whose spread is learned, about that of the introns that share a
       splice site with it, or else 1

So an intron that some isoform retains whole, and that has no segment to be measured in, gets its gene's level.
"""

from typing import NamedTuple

import numpy as np

from isoem.rnaseq.model.background.tracks import GeneSegments, Stretches, sums_at_sites

PSEUDO_FRAGMENTS = 1.0  # in each gene, shared by its isoforms, so that one without mature RNA can have nascent RNA
_ROUNDS = 12  # the levels of overlapping introns, and the priors, settle in about as many
_USUAL_GENE_VARIANCE = 1.0  # of log k, where too few genes show it; real genes differ about threefold
_USUAL_GENE_WEIGHT = 5  # genes' worth of trust in that
_LEAST_GENE_VARIANCE = 0.05  # so that a gene with many introns can always go its own way
_LEAST_RETENTION_VARIANCE = 0.02  # of f, since bias makes even a whole pre-mRNA uneven
_MOST_RETENTION_VARIANCE = 1.0
_WELL_MEASURED = 5  # expected fragments, from which an intron counts in full towards the variance of f
_OUTLIER_TIMES = 3  # what is expected, beyond chance; more is an unknown exon or a small RNA, and is cut to that
# Standard deviations of f that an intron gets on top of its gene's level if it cannot be measured. Most annotated
# retained-intron isoforms are absent from a sample, so a slight excess is more likely a slow intron.
_BENEFIT_OF_DOUBT = 0.5
_LONGEST_STEP = 1.0  # nats that a ratio may move in one round
_MAIN_SITE = 0.8  # of the use of all introns at its place, from which a splice site shows how fast introns go
_MOST_PER_SITE = 10  # fragments that count, so that a deep gene does not decide
_GUESS_WEIGHT = 5  # fragments' worth of trust in the spliced share that the variance of f implies
_LEAST_NASCENT = 1e-5  # fragments; keeps the level above 0 in a sample without a read in an intron
_TINY = 1e-12


class Observed(NamedTuple):
    """What the levels are found from. All but the last are per segment."""

    counts: np.ndarray  # fragments
    at_next_site: np.ndarray  # see `tally.Counts`
    dna: np.ndarray  # fragments a base, as is the next
    mature: np.ndarray
    past_ends: np.ndarray  # mature RNA outside the annotated exons
    use: np.ndarray  # per intron: u, which is above 0


class Nascent(NamedTuple):
    """The nascent RNA of a sample."""

    levels: np.ndarray  # per intron, in fragments a base
    ratios: np.ndarray  # per gene: k
    spliced_share: float  # the chance that an intron of a nascent molecule is already gone


class Measures(NamedTuple):
    """The segments in which introns can be measured. All but the first are per such segment."""

    introns: Stretches  # as runs of them
    sizes: np.ndarray
    counts: np.ndarray  # fragments
    others: np.ndarray  # fragments a base of DNA and mature RNA


class _Genes(NamedTuple):
    """The genes' log ratios, and their prior."""

    log_ratios: np.ndarray
    mean: float
    variance: float


def nascent_of(segments: GeneSegments, evidence: Observed, n_genes: int, before: Nascent | None) -> Nascent:
    """The nascent RNA that the evidence shows. The levels `before` say which exons are too rare to hide an intron."""
    n_segments = segments.n_segments
    is_exonic = segments.line.is_exonic
    mature = evidence.mature * is_exonic + evidence.past_ends
    is_clear = ~is_exonic & (evidence.past_ends == 0)
    if before:
        is_clear |= mature < segments.introns.sum_per_segment(before.levels, n_segments)
    is_in_intron = segments.introns.sum_per_segment(np.ones(len(evidence.use)), n_segments) > 0
    measured = is_in_intron & is_clear
    introns = segments.introns.among(measured)
    sizes = np.diff(segments.line.segments.edges)[measured]
    others = (evidence.dna + mature)[measured]
    measures = Measures(introns, sizes, evidence.counts[measured], others)
    levels, ratios, retention_variance = intron_levels(measures, segments.intron_sites, evidence.use, n_genes)
    return Nascent(levels, ratios, _spliced_share(segments, evidence, levels, retention_variance))


def intron_levels(
    measures: Measures, intron_sites: np.ndarray, use: np.ndarray, n_genes: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """The introns' levels, the genes' ratios and the variance of f that is seen, by EM over the measured segments."""
    introns, sizes, counts, others = measures
    intron_sizes = introns.sum_per_stretch(sizes)
    exposure = use * intron_sizes  # the fragments expected of each intron at a ratio of 1
    log_mean = np.log((max((counts - others * sizes).sum(), 0) + _LEAST_NASCENT) / (exposure.sum() + 1))
    genes = _Genes(np.full(n_genes, log_mean), log_mean, _USUAL_GENE_VARIANCE)
    retention_variance = _MOST_RETENTION_VARIANCE
    levels = use * np.exp(log_mean)
    # Only the segments with reads add to what is observed.
    with_reads = counts > 0
    over_reads = introns.among(with_reads)
    sizes = sizes[with_reads]
    counts = counts[with_reads]
    others = others[with_reads]
    for _ in range(_ROUNDS):
        segment_levels = others + over_reads.sum_per_segment(levels, len(counts)) + _TINY
        capped = _without_outliers(counts, segment_levels * sizes)
        observed = levels * over_reads.sum_per_stretch(capped / segment_levels)

        genes = _next_ratios(genes, observed, exposure, introns.gene, retention_variance)
        ratio = np.exp(genes.log_ratios)[introns.gene]
        expected = exposure * ratio
        retention_variance = _retention_variance(observed, expected, _MOST_RETENTION_VARIANCE)
        seen_by_rivals = _sum_over_rivals(intron_sites, observed)
        usual_retention = (1 + retention_variance * seen_by_rivals) / (
            1 + retention_variance * _sum_over_rivals(intron_sites, expected)
        )
        retention = (1 + retention_variance * observed) / (1 / usual_retention + retention_variance * expected)
        levels = use * ratio * retention
    levels[intron_sizes == 0] *= 1 + _BENEFIT_OF_DOUBT * np.sqrt(retention_variance)
    return levels, np.exp(genes.log_ratios), _retention_variance(observed, expected, 0.0)


def _sum_over_rivals(intron_sites: np.ndarray, per_intron: np.ndarray) -> np.ndarray:
    """For each intron, the sum over the others that share one of its ends."""
    sums = sums_at_sites(intron_sites, per_intron)
    return np.maximum(sums[intron_sites[0]] + sums[intron_sites[1]] - 2 * per_intron, 0)


def _without_outliers(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return np.minimum(observed, _OUTLIER_TIMES * (expected + np.sqrt(expected) + 1))


def _next_ratios(
    genes: _Genes, observed: np.ndarray, exposure: np.ndarray, gene: np.ndarray, retention_variance: float
) -> _Genes:
    """One Newton step for each gene's log ratio, and their new prior. The three arrays are per intron."""
    n_genes = len(genes.log_ratios)
    expected = exposure * np.exp(genes.log_ratios)[gene]
    weight = 1 / (1 + retention_variance * expected)  # as in a negative binomial, so that no one intron decides
    gene_observed = np.bincount(gene, weight * _without_outliers(observed, expected), n_genes)
    gene_expected = np.bincount(gene, weight * expected, n_genes)
    precision = np.maximum(gene_expected, (gene_expected + gene_observed) / 2)  # the larger damps a step upwards
    slope = gene_observed - gene_expected - (genes.log_ratios - genes.mean) / genes.variance
    step = np.clip(slope / (precision + 1 / genes.variance), -_LONGEST_STEP, _LONGEST_STEP)
    deviation = genes.log_ratios + step - genes.mean

    # A gene shows the share `trust` of its true deviation, and leaves the rest to the prior.
    trust = precision / (precision + 1 / genes.variance)
    shift = deviation.sum() / (trust.sum() + 1)
    deviation -= shift * trust
    squares = (deviation**2).sum() + _USUAL_GENE_WEIGHT * _USUAL_GENE_VARIANCE
    variance = max(squares / (trust.sum() + _USUAL_GENE_WEIGHT), _LEAST_GENE_VARIANCE)
    return _Genes(genes.mean + shift + deviation, genes.mean + shift, variance)


def _retention_variance(observed: np.ndarray, expected: np.ndarray, guess: float) -> float:
    """The variance of f, from how far introns are from their genes' levels. `guess` weighs as one intron."""
    observed = _without_outliers(observed, expected)
    scale = (expected + _WELL_MEASURED) ** -2.0
    excess = (scale * ((observed - expected) ** 2 - observed)).sum()
    weight = (scale * expected**2).sum()
    return float(np.clip((excess + guess) / (weight + 1), _LEAST_RETENTION_VARIANCE, _MOST_RETENTION_VARIANCE))


def least_spliced_share(retention_variance: float) -> float:
    """Introns can differ in level only as far as they are gone, so the variance of f gives a lower limit."""
    return retention_variance / (1 + retention_variance)


def _spliced_share(segments: GeneSegments, evidence: Observed, levels: np.ndarray, retention_variance: float) -> float:
    """The share of nascent molecules in which an intron is gone, from the fragments that hold the intron before it.

    Short reads never reach so far, and the `least_spliced_share` then stands in.
    """
    _, at_next_site, dna, _, _, use = evidence
    segment = np.flatnonzero(at_next_site.any(axis=1))
    all_use = segments.introns.sum_per_segment(use, segments.n_segments)[segment]
    segment = segment[segments.sum_per_site(use, 2 * segment) > _MAIN_SITE * all_use]
    level = segments.sum_per_site(levels, 2 * segment)
    spliced = at_next_site[segment, 0]
    unspliced = at_next_site[segment, 1] * level / (level + dna[segment] + _TINY)
    weight = _MOST_PER_SITE / np.maximum(spliced + unspliced, _MOST_PER_SITE)
    guess = least_spliced_share(retention_variance)
    return float((weight @ spliced + _GUESS_WEIGHT * guess) / (weight @ (spliced + unspliced) + _GUESS_WEIGHT))
