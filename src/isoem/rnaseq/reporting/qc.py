"""What a run tells of its library: the details in run.json, and the last checks."""

from collections.abc import Collection
from typing import Any

import numpy as np

from isoem.errors import IsoemError
from isoem.log import Log
from isoem.rnaseq.compatibility.sample import Sample
from isoem.rnaseq.evidence.evidence import PlacedReads
from isoem.rnaseq.model.background.outcome import Origins
from isoem.rnaseq.model.fit.misfit import Misfit
from isoem.rnaseq.model.library import LibraryModel
from isoem.rnaseq.model.strandedness import Strandedness
from isoem.rnaseq.reads import fates
from isoem.rnaseq.reads.aligner_checks import warn_of_lost_placements, warn_of_split_reads
from isoem.rnaseq.reads.name_anomalies import TWICE_PRIMARY, warn_of_name_anomalies

_FEW_ASSIGNED = 0.3  # of the mapped fragments; even total RNA usually has more in exons
_MUCH_DNA = 0.05  # of the mapped fragments; in a deep sample that gives most silent genes some reads
_WIDE_GAP = 15  # points beyond chance; real samples have up to 5, and up to 10 without any of the models
_FEWEST_SITES = 5  # with rival introns, so that one odd gene draws no warning
_WORSE_FIT = 1.1  # times the chi-squared of uniform coverage, from which a coverage model does harm
_CHANCE_MARGIN = 5  # standard deviations of a chi-squared, on top of that


def tell_of_input(sample: Sample, was_told_of_mate_pairs: bool, log: Log) -> None:
    """Tell where the input is not what the options would suggest."""
    if sample.geometry.mates_on_one_strand and not was_told_of_mate_pairs:
        log.note("Both mates of the pairs lie on one strand; reading them as with --mate-pairs.")
    if was_told_of_mate_pairs and sample.input.paired_share and not sample.input.has_mates_on_one_strand:
        log.warn("Many pairs have mates on opposite strands, and with --mate-pairs they fit nothing. Leave it out.")
    if sample.single_reads_are_mates:
        log.note("Single reads whose names differ only in a last 1 or 2 are taken for the mates of a pair.")
    if sample.input.sign_of_umis and not sample.filters.needs_umi:
        log.note(
            f"The reads seem to have UMIs. To count molecules and not reads, give --umi {sample.input.sign_of_umis}, "
            "unless the PCR copies have already been removed."
        )
    n_unknown = sample.input.n_mismatches_unknown
    if sample.filters.max_mismatches is not None and n_unknown:
        log.warn(f"{n_unknown:,} reads have no MD or NM tag, so --max-mismatches cannot drop them. Give --genome.")


def warn_of_input(sample: Sample, reads: PlacedReads, log: Log) -> None:
    """Warn of what the pass over all fragments has shown to be wrong with the alignments."""
    n_mapped = reads.n_fragments + int(reads.other_fates[:, fates.NO_SAMPLE :].sum())
    on_transcripts = sample.index.reference.on_transcripts
    warn_of_name_anomalies(reads.name_anomalies, n_mapped, on_transcripts, log)
    warn_of_lost_placements(sample.input, reads.name_anomalies[TWICE_PRIMARY], on_transcripts, log)
    has_introns = len(sample.index.targets.exons) > len(sample.index.targets.table)
    if has_introns and not on_transcripts and not sample.fit_rule.goes_by_score:
        warn_of_split_reads(sample.input, log)


def warn_of_junction_gap(fit: dict[str, float], log: Log) -> None:
    """Warn if the estimates are far from the junction reads. `fit` is the `junction_fit` of run.json."""
    if fit["sites"] >= _FEWEST_SITES and fit["gap"] - fit["chance"] >= _WIDE_GAP:
        log.warn(
            f"The estimates are {fit['gap']:.0f} points from the junction reads, so the isoforms' shares are doubtful. "
            "Give the aligner the annotation's splice sites, and check that the annotation has this sample's isoforms."
        )


def dna_share(n_dna: float, fate_counts: np.ndarray, log: Log) -> float:
    """The `dna_share` of run.json, from the fragments of DNA in all. Warns if it is high."""
    share = min(n_dna / max(fates.among_mapped(fate_counts).sum(), 1), 1.0)
    if share >= _MUCH_DNA:
        log.warn(
            f"About {share:.0%} of the fragments are from genomic DNA. Its even level was taken out of the counts, but "
            "weakly expressed genes are less certain. Treat the RNA with DNase when you make the next library."
        )
    return round(float(share), 5)


def final_fates(fate_counts: np.ndarray, origins: Origins, sample: Sample, log: Log) -> dict[str, int]:
    """The fragments by fate, with pre-mRNA and DNA taken from the assigned. Refuses a run if none fits an isoform."""
    counts = fate_counts.copy()
    n_unspliced = origins.unspliced.sum()
    counts[fates.UNSPLICED] = round(n_unspliced)
    counts[fates.DNA] = round(n_unspliced + origins.dna) - counts[fates.UNSPLICED]
    counts[fates.ASSIGNED] -= counts[fates.UNSPLICED] + counts[fates.DNA]
    if not origins.fits_an_isoform:
        require_assigned(counts, sample.input.name)
    mapped = fates.among_mapped(counts)
    share = counts[fates.ASSIGNED] / mapped.sum()
    if share < _FEW_ASSIGNED:
        mapped[fates.DNA] = max(mapped[fates.DNA], round(origins.all_dna))  # wherever it lies
        log.warn(f"Only {share:.1%} of the mapped fragments were assigned. {fates.likeliest_cause(mapped)}")
    is_possible = np.ones(len(counts), bool)
    is_possible[fates.NO_SAMPLE] = sample.filters.needs_well
    is_possible[[fates.NO_UMI, fates.PCR_COPY]] = sample.filters.needs_umi
    return {fates.NAMES[fate]: int(counts[fate]) for fate in np.flatnonzero(is_possible)}


def require_assigned(fate_counts: np.ndarray, source: str) -> None:
    if not fate_counts[fates.ASSIGNED]:
        raise IsoemError(f"{source}: no fragment was assigned to a transcript. {fates.likeliest_cause(fate_counts)}")


def run_details(
    sample: Sample, strandedness: Strandedness, model: LibraryModel, fragments: dict[str, int], curves: Collection[str]
) -> dict[str, Any]:
    """The keys of run.json that only RNA-Seq has. `fragments` is the count of each fate, and `curves` their names."""
    reference = sample.index.reference
    bias = {
        "position": any(f"bias_{name}" in curves for name in ("from_5_prime", "from_3_prime", "relative")),
        "end_sequence": "bias_5_prime_A" in curves,
        "gc": "bias_gc" in curves,
    }
    unspliced_share = None
    if model.sequences.has_pre_mrna:
        unspliced_share = round(fragments["unspliced"] / max(fragments["unspliced"] + fragments["assigned"], 1), 5)
    return {
        "annotation_digest": reference.digest,
        "aligned_to": "transcripts" if reference.on_transcripts else "genome",
        "protocol": model.name,
        "long_reads": model.has_long_reads,
        "long_read_model": None,
        "priming": None,
        "records": sample.input.record_counts(),
        "library": strandedness._asdict() | {"mates_on_one_strand": sample.geometry.mates_on_one_strand},
        "fragment_length": None,
        "bias": bias,
        "unspliced_share": unspliced_share,
        "local_coverage": None,
    } | model.summary(sample.geometry)


def coverage_fit_summary(fit: Misfit, log: Log) -> dict[str, float]:
    """The `coverage_fit` of run.json. Warns if the coverage model does not suit the sample."""
    n_bins = float(fit.n_terms.sum())
    uniform = float(fit.chi2_uniform.sum())
    learned = float(fit.chi2_learned.sum())
    if learned > _WORSE_FIT * uniform + _CHANCE_MARGIN * np.sqrt(2 * n_bins):
        log.warn("The coverage model fits this sample worse than uniform coverage does. Quantify it without one.")
    return {"regions": round(n_bins), "chi2_uniform": round(uniform, 1), "chi2_learned": round(learned, 1)}
