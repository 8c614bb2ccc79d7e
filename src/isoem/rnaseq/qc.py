"""What a run tells of its library: the details in run.json, the curves of the report, and the last checks.

`pipeline.py` calls these once the model is trained or solved. Nothing here changes an estimate.
"""

from typing import Any

import numpy as np

from isoem.errors import IsoemError
from isoem.log import Log
from isoem.results.expression import Curve
from isoem.rnaseq.compatibility.sample import Sample
from isoem.rnaseq.model.assignment import Assignment
from isoem.rnaseq.model.background.outcome import Origins
from isoem.rnaseq.model.bias import factors
from isoem.rnaseq.model.bias.fitting import PlacedFragments
from isoem.rnaseq.model.coverage.profile import CoverageFit
from isoem.rnaseq.model.protocols.fragmented import FragmentedModel
from isoem.rnaseq.model.protocols.interface import LibraryModel, Trained
from isoem.rnaseq.model.protocols.long_reads import LongReadModel
from isoem.rnaseq.model.strandedness import Strandedness
from isoem.rnaseq.reads import fates
from isoem.rnaseq.reads.aligner_checks import warn_of_lost_placements, warn_of_split_reads
from isoem.rnaseq.reads.name_anomalies import TWICE_PRIMARY, warn_of_name_anomalies
from isoem.rnaseq.reference.bases import CONTEXT_INSIDE, CONTEXT_OUTSIDE
from isoem.rnaseq.reference.sequences import TargetSequences

_FEW_ASSIGNED = 0.3  # of the mapped fragments; even total RNA usually has more in exons
_MUCH_DNA = 0.05  # of the mapped fragments; in a deep sample that gives most silent genes some reads
_WORSE_FIT = 1.1  # times the chi-squared of uniform coverage, from which a coverage model does harm
_CHANCE_MARGIN = 5  # standard deviations of a chi-squared, on top of that
_LONGEST_SHOWN = 0.999  # the quantile at which the curve of fragment lengths ends
_COVERAGE_BINS = 25  # from 5' to 3'
_SHORTEST_COVERED = 1000  # bases; on shorter isoforms the fall at both ends hides the shape of coverage
_N_DISTANCES = 60  # points on a curve of distance
_PLACE_STEP = 8  # entries of the table of relative place from one point to the next


def tell_of_input(sample: Sample, was_told_of_mate_pairs: bool, log: Log) -> None:
    """Tell where the input is not what the options would suggest."""
    if sample.geometry.mates_on_one_strand and not was_told_of_mate_pairs:
        log.note("Both mates of the pairs lie on one strand; reading them as with --mate-pairs.")
    if sample.input.single_reads_are_mates:
        log.note("Single reads whose names differ only in a last 1 or 2 are taken for the mates of a pair.")
    n_unknown = sample.input.n_mismatches_unknown
    if sample.filters.max_mismatches is not None and n_unknown:
        log.warn(f"{n_unknown:,} reads have no MD or NM tag, so --max-mismatches cannot drop them. Give --genome.")


def warn_of_input(sample: Sample, assigned: Assignment, log: Log) -> None:
    """Warn of what the pass over all fragments has shown to be wrong with the alignments."""
    n_mapped = int(fates.among_mapped(assigned.fate_counts).sum())
    on_transcripts = sample.index.reference.on_transcripts
    warn_of_name_anomalies(assigned.name_anomalies, n_mapped, on_transcripts, log)
    warn_of_lost_placements(sample.input, assigned.name_anomalies[TWICE_PRIMARY], on_transcripts, log)
    has_introns = len(sample.index.targets.exons) > len(sample.index.targets.table)
    if has_introns and not on_transcripts and not sample.input.has_long_reads:
        warn_of_split_reads(sample.input, log)


def dna_share(n_dna: float, fate_counts: np.ndarray, log: Log) -> float:
    """The `dna_share` of run.json, from the fragments of DNA in all. Warns if it is high."""
    share = min(n_dna / max(fates.among_mapped(fate_counts).sum(), 1), 1.0)
    if share >= _MUCH_DNA:
        log.warn(
            f"About {share:.0%} of the fragments are from genomic DNA. Its even level was taken out of the counts, but "
            "weakly expressed genes are less certain. Treat the RNA with DNase when you make the next library."
        )
    return round(float(share), 5)


def final_fates(fate_counts: np.ndarray, origins: Origins, source: str, log: Log) -> dict[str, int]:
    """The fragments by fate, with pre-mRNA and DNA taken from the assigned. Refuses a run if none fits an isoform."""
    counts = fate_counts.copy()
    n_unspliced = origins.unspliced.sum()
    counts[fates.UNSPLICED] = round(n_unspliced)
    counts[fates.DNA] = round(n_unspliced + origins.dna) - counts[fates.UNSPLICED]
    counts[fates.ASSIGNED] -= counts[fates.UNSPLICED] + counts[fates.DNA]
    if not origins.fits_an_isoform:
        require_assigned(counts, source)
    mapped = fates.among_mapped(counts)
    share = counts[fates.ASSIGNED] / mapped.sum()
    if share < _FEW_ASSIGNED:
        log.warn(f"Only {share:.1%} of the mapped fragments were assigned. {fates.likeliest_cause(mapped)}")
    return dict(zip(fates.NAMES, counts.tolist(), strict=True))


def require_assigned(fate_counts: np.ndarray, source: str) -> None:
    if not fate_counts[fates.ASSIGNED]:
        raise IsoemError(f"{source}: no fragment was assigned to a transcript. {fates.likeliest_cause(fate_counts)}")


def run_details(
    sample: Sample, strandedness: Strandedness, model: LibraryModel, fragments: dict[str, int]
) -> dict[str, Any]:
    """The keys of run.json that only RNA-Seq has. `fragments` is the count of each fate."""
    reference = sample.index.reference
    fragment_length = None
    bias = {"position": False, "end_sequence": False, "gc": False}
    if isinstance(model, FragmentedModel):
        lengths = model.fragment_lengths
        fragment_length = {
            "source": lengths.source,
            "mean": round(lengths.mean, 2),
            "std_dev": round(lengths.std_dev, 2),
        }
        bias["position"] = bool(model.curves.keys() & {factors.FROM_START, factors.FROM_END, factors.RELATIVE})
        bias["end_sequence"] = model.tables.bias.has_ends
        bias["gc"] = model.tables.bias.has_gc
    unspliced_share = None
    if model.sequences.has_pre_mrna:
        unspliced_share = round(fragments["unspliced"] / max(fragments["unspliced"] + fragments["assigned"], 1), 5)
    return {
        "annotation_digest": reference.digest,
        "aligned_to": "transcripts" if reference.on_transcripts else "genome",
        "long_reads": isinstance(model, LongReadModel),
        "records": sample.input.record_counts(),
        "library": strandedness._asdict() | {"mates_on_one_strand": sample.geometry.mates_on_one_strand},
        "fragment_length": fragment_length,
        "bias": bias,
        "unspliced_share": unspliced_share,
    }


def coverage_fit_summary(fit: CoverageFit, log: Log) -> dict[str, float]:
    """The `coverage_fit` of run.json. Warns if the coverage model does not suit the sample."""
    n_bins = float(fit.is_used.sum())
    uniform = float(fit.chi2_uniform.sum())
    learned = float(fit.chi2_learned.sum())
    if learned > _WORSE_FIT * uniform + _CHANCE_MARGIN * np.sqrt(2 * n_bins):
        log.warn("The coverage model fits this sample worse than uniform coverage does. Quantify it without one.")
    return {"regions": round(n_bins), "chi2_uniform": round(uniform, 1), "chi2_learned": round(learned, 1)}


def report_curves(trained: Trained) -> dict[str, Curve]:
    """What was learned of the library, as the curves of curves.tsv."""
    model = trained.model
    curves = {}
    if isinstance(model, FragmentedModel):
        probability = model.fragment_lengths.probability
        shown = np.arange(1, np.searchsorted(np.cumsum(probability), _LONGEST_SHOWN) + 1)
        curves["fragment_length"] = Curve(shown, probability[shown])
    if trained.placed:
        curves |= _coverage_curve(trained.placed, model.sequences)
    if isinstance(model, FragmentedModel):
        curves |= _bias_curves(model)
    return curves


def _coverage_curve(placed: PlacedFragments, sequences: TargetSequences) -> dict[str, Curve]:
    """Fragment middles along long isoforms from 5' to 3', with a mean of 1; nothing if there are none.

    Each isoform weighs the root of its count, so that a few abundant ones do not set the curve.
    """
    extent = sequences.table["extent"][placed.target]
    is_kept = (placed.target < sequences.n_isoforms) & (extent >= _SHORTEST_COVERED)
    if not is_kept.any():
        return {}
    target = placed.target[is_kept]
    place = ((placed.start + placed.end) / 2 / extent)[is_kept]
    mass = np.bincount((place * _COVERAGE_BINS).astype(int), np.bincount(target)[target] ** -0.5, _COVERAGE_BINS)
    return {"coverage": Curve((np.arange(_COVERAGE_BINS) + 0.5) * 100 / _COVERAGE_BINS, mass / mass.mean())}


def _bias_curves(model: FragmentedModel) -> dict[str, Curve]:
    """The factors of each bias that was found."""
    bias = model.tables.bias
    distances = np.unique(np.geomspace(1, factors.FURTHEST + 1, _N_DISTANCES).astype(int) - 1)
    n_places = bias.relative.shape[1]
    places = np.arange(_PLACE_STEP // 2, n_places, _PLACE_STEP)
    percent = (100 * places / n_places).round(1)
    possible = {
        factors.FROM_START: Curve(distances, bias.from_start[distances]),
        factors.FROM_END: Curve(distances, bias.from_end[distances]),
        factors.RELATIVE: Curve(percent, bias.relative[0, places]),
        factors.IN_PRE_MRNA: Curve(percent, bias.relative[1, places]),
        factors.GC: Curve(np.arange(len(bias.gc)), bias.gc),
    }
    curves = {f"bias_{name}": curve for name, curve in possible.items() if name in model.curves}
    return curves | (_base_preferences(model.curves) if bias.has_ends else {})


def _base_preferences(curves: factors.Curves) -> dict[str, Curve]:
    """The mean effect of each base, by its place in a read from that end: 0 is the read's first base."""
    preferences = {}
    for end, names in zip(("5_prime", "3_prime"), factors.TRIPLETS, strict=True):
        effect = np.zeros((CONTEXT_OUTSIDE + CONTEXT_INSIDE, 4))  # by place and base
        for number, name in enumerate(names):
            cube = curves.get(name, np.zeros(factors.N_TRIPLET_VALUES)).reshape(4, 4, 4).T
            for within in range(3):
                effect[2 * number + within] += np.moveaxis(cube, within, 0).mean(axis=(1, 2)) - cube.mean()
        if end == "3_prime":  # a read from there is the reverse complement
            effect = effect[::-1, ::-1]
        for base, values in zip("ACGT", np.exp(effect).T, strict=True):
            preferences[f"bias_{end}_{base}"] = Curve(np.arange(-CONTEXT_OUTSIDE, CONTEXT_INSIDE), values)
    return preferences
