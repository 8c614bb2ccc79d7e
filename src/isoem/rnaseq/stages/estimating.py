"""From a `Matched` sample to its counts: the fit of the likelihood, the read classes, and EM."""

from functools import partial
from typing import NamedTuple

import numpy as np

from isoem.inference import em
from isoem.inference.classes import ReadClasses
from isoem.inference.fixed_items import split_fixed_items
from isoem.rnaseq.model.assignment import Weigher, assigned_paths
from isoem.rnaseq.model.background.fitting import BackgroundModel
from isoem.rnaseq.model.background.outcome import Background
from isoem.rnaseq.model.ends.options import NO_SITES
from isoem.rnaseq.model.ends.variants import Variants, as_annotated
from isoem.rnaseq.model.fit import fitting
from isoem.rnaseq.model.fit.fitting import Fitted
from isoem.rnaseq.model.fit.sample import FitSample, Molecules, Switches, molecules_of, with_first_guess
from isoem.rnaseq.model.fit.terms import FittedWeights, Study
from isoem.rnaseq.model.library import LibraryModel
from isoem.rnaseq.model.pre_mrna import with_pre_mrna_ceilings
from isoem.rnaseq.model.stored import CoverageModel
from isoem.rnaseq.model.wells import WellTally
from isoem.rnaseq.stages.matching import Matched
from isoem.rnaseq.stages.run import Run
from isoem.runtime.paging import release_free_memory


class Assigned(NamedTuple):
    """A sample's fragments in read classes, under its final model."""

    model: LibraryModel
    fitted: Fitted | None  # None for the plain model
    variants: Variants
    weigher: Weigher
    classes: ReadClasses
    lengths: np.ndarray  # effective, per target
    fate_counts: np.ndarray  # (wells + 1, fates)
    wells: WellTally | None
    past_ends: np.ndarray  # see `Assignment`
    background: Background | None


def guess(matched: Matched, run: Run) -> FitSample:
    """A first guess at the counts, by plain EM."""
    unread = matched.junctions.unread(matched.sample.index.reference.isoforms)
    sample = with_first_guess(matched.model, matched.paths, unread, run.workers)
    release_free_memory()
    return sample._replace(background_reads=matched.background)


def learn(matched: Matched, sample: FitSample, run: Run, switches: Switches | None = None) -> Study:
    """Learn the library's model, and look for real ends. `switches` are in the place of those of the options."""
    return fitting.learned(_molecules(matched, sample, run, switches), sample, run.workers)


def adopt(matched: Matched, sample: FitSample, saved: CoverageModel, run: Run) -> Study:
    """Give a sample whose model is learned the ends and the local factors of a study."""
    molecules = _molecules(matched, sample, run)
    return fitting.adopted(molecules, sample, saved.sites or NO_SITES, saved.factors, run.workers)


def _molecules(matched: Matched, sample: FitSample, run: Run, switches: Switches | None = None) -> Molecules:
    index = matched.sample.index
    return molecules_of(index, [sample], switches or run.switches(index, type(sample.model)), run.workers)


def fit(study: Study, run: Run) -> Fitted:
    """Fit the likelihood of every locus."""
    fitted = fitting.fitted(study, run.workers)
    if fitted.n_unconverged:
        run.log.note(f"The fit of ends and coverage reached its limit of rounds in {fitted.n_unconverged:,} loci.")
    release_free_memory()
    return fitted


def fit_if_asked(matched: Matched, saved: CoverageModel | None, run: Run) -> Fitted | None:
    """The stages above, or None if the plain model is asked for."""
    if run.options.bias == "none" and not (saved and saved.factors):
        return None
    study = learn(matched, guess(matched, run), run)
    if saved:
        study = adopt(matched, study.samples[0], saved, run)
    return fit(study, run)


def assign(matched: Matched, fitted: Fitted | None, run: Run) -> Assigned:
    """Weigh all fragments into read classes, under the fit if there is one."""
    workers = run.workers
    background: BackgroundModel | None = None
    if fitted:
        model = fitted.sample.model
        variants = fitted.variants
        weights = fitted.weights
        lengths = fitted.lengths * model.length_corrections(workers)
        counts = fitted.counts
        background = fitted.sample.background
    else:
        model = matched.model
        variants = as_annotated(model.sequences.n_isoforms)
        weights = FittedWeights(model.weigh, np.zeros(len(model.sequences.table), np.float32))
        lengths = model.effective_lengths(workers)
        if matched.background:
            counts = guess(matched, run).counts
            background = matched.background.guessed(counts, variants)

    weigher = Weigher(weights, background)  # which needs its places, and not its levels
    coming_background = workers.submit(partial(background.refitted, counts, variants)) if background else None
    classes, fate_counts, wells, past_ends = assigned_paths(matched.paths, matched.other_fates, weigher, workers)
    background = coming_background.result() if coming_background else None
    release_free_memory()
    outcome = None
    if background:
        classes, entries = split_fixed_items(classes, background.places.first_item)
        release_free_memory()
        if not fitted:  # the first guess gave the isoforms all that is in their introns
            rough = background.fit(classes, entries, lengths, counts, workers)[0]
            counts = em.estimate(rough, lengths, em.Settings(run.options.prior), workers).counts
            background = background.refitted(counts, variants)
        classes, outcome = background.fit(classes, entries, lengths, counts, workers)
    else:
        classes = with_pre_mrna_ceilings(classes, model.sequences.intron_shares, model.sequences.locus)
    weigher = weigher._replace(background=background)
    release_free_memory()
    return Assigned(model, fitted, variants, weigher, classes, lengths, fate_counts, wells, past_ends, outcome)


def solve(assigned: Assigned, run: Run) -> em.Solution:
    """Run EM on all read classes."""
    start = em.start_from(assigned.fitted.counts) if assigned.fitted else None
    estimate = em.estimate(assigned.classes, assigned.lengths, em.Settings(run.options.prior), run.workers, start)
    release_free_memory()
    return em.Solution(assigned.classes, assigned.lengths, estimate)
