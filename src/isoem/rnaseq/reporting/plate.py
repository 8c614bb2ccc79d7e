"""The wells of a pooled plate (`--sample-tag`). Each is solved by its own EM, under the model of the whole pool."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from isoem.errors import examples
from isoem.inference import em
from isoem.inference.subsets import with_counts
from isoem.log import Log
from isoem.results.estimates import TableRows
from isoem.results.expression import TPM_TOTAL, Plate
from isoem.rnaseq.model.background.outcome import Background, expressed_chance
from isoem.rnaseq.model.pre_mrna import with_pre_mrna_ceilings
from isoem.rnaseq.model.wells import WellTally
from isoem.rnaseq.reads import fates
from isoem.rnaseq.reporting.quality import Biotypes
from isoem.runtime.workers import Workers

_MANY_WITHOUT = 0.3  # of the mapped fragments; errors in barcodes leave far fewer without a well


class Pool(NamedTuple):
    """What the wells take from the pool."""

    solution: em.Solution
    rows: TableRows
    intron_shares: np.ndarray  # for the ceilings of pre-mRNAs; empty where the classes have a background
    settings: em.Settings
    run: dict[str, Any]
    background: Background | None
    gene: np.ndarray  # per target
    biotypes: Biotypes


class _Well(NamedTuple):
    """One well's results, for the transcripts that it has."""

    transcripts: np.ndarray
    counts: np.ndarray
    tpm: np.ndarray


def plate_of(
    pool: Pool, tally: WellTally, fate_counts: np.ndarray, wells: list[str], workers: Workers, log: Log
) -> Plate:
    """The counts and TPM of the `wells`, which are numbered from 1. `fate_counts` is by that number."""
    numbers = range(1, len(wells) + 1)
    n_mapped = fate_counts[:, fates.NO_SAMPLE :].sum()
    share_without = fate_counts[:, fates.NO_SAMPLE].sum() / n_mapped
    if share_without > _MANY_WITHOUT:
        log.warn(f"{share_without:.0%} of the mapped fragments are of no sample, and are left out. Check the barcodes.")

    dna_shares = _shares_of_dna(pool.background, fate_counts)
    solved = []
    with log.progress("Samples", len(wells), "sample") as advance:
        for well in workers.map(lambda number: _solved(pool, *tally.classes_of(number), dna_shares[number]), numbers):
            solved.append(well)
            advance(1)
    empty = [name for name, well in zip(wells, solved, strict=True) if not len(well.counts)]
    if empty:
        log.warn(
            f"{len(empty):,} of the samples have no fragment on a transcript: {examples(empty)}. "
            "Unless those wells were empty, check their barcodes."
        )

    transcripts, counts, tpm = map(np.concatenate, zip(*solved, strict=True))
    layout = (transcripts, np.cumsum([0] + [len(well.counts) for well in solved]))
    shape = (len(pool.rows.catalogue.transcript_ids), len(wells))
    return Plate(
        samples=list(wells),
        counts=sparse.csc_array((counts, *layout), shape),
        tpm=sparse.csc_array((tpm, *layout), shape),
        runs=[
            _run_of_well(pool.run, fate_counts[number], well.counts.sum(), dna_shares[number])
            | {"quality": _quality_of_well(pool, fate_counts[number], well)}
            for number, well in zip(numbers, solved, strict=True)
        ],
    )


def _shares_of_dna(background: Background | None, fate_counts: np.ndarray) -> np.ndarray:
    """Each well's share of the pool's DNA, from its fragments outside genes, less those that go with its RNA."""
    if not background or not background.dna_count:
        return np.zeros(len(fate_counts))
    outside = fate_counts[:, fates.OUTSIDE_EXONS] + fate_counts[:, fates.WRONG_STRAND]
    inside = fate_counts[:, fates.ASSIGNED]
    of_rna = max(outside.sum() - (background.dna_fragments - background.dna_count), 0)
    of_dna = np.maximum(outside - of_rna * inside / inside.sum(), 0) + inside / inside.sum()
    return of_dna / of_dna.sum()


def _solved(pool: Pool, class_rows: np.ndarray, class_counts: np.ndarray, dna_share: float) -> _Well:
    classes, lengths, _ = pool.solution
    has_target = class_rows < len(classes.counts)  # the others are of background alone
    class_rows = class_rows[has_target]
    own = with_counts(classes, class_rows, class_counts[has_target])
    own = with_pre_mrna_ceilings(own, pool.intron_shares, pool.gene)
    rows = pool.rows
    kept = rows.kept
    if background := pool.background:
        # Nascent RNA goes with the well's share of each component, and DNA does not.
        component = np.searchsorted(classes.component_classes, class_rows, "right") - 1
        in_pool = np.add.reduceat(classes.counts, classes.component_classes[:-1])[component]
        rna_share = np.bincount(component, own.counts)[component] / in_pool
        dna = background.dna_mass[class_rows]
        fixed_mass, foreign_mass = (
            dna_share * dna + rna_share * np.maximum(mass[class_rows] - dna, 0)
            for mass in (classes.fixed_mass, background.foreign_mass)
        )
        own = own._replace(fixed_mass=fixed_mass)
    estimate = em.estimate(own, lengths, pool.settings, None)
    if background:
        chance = expressed_chance(own, estimate.rates, foreign_mass, pool.gene, len(background.expressed_chance))
        kept = chance[pool.gene[: len(rows.transcript)]] * background.mature_share
    counts = estimate.counts[: len(rows.transcript)] * kept
    by_transcript = np.bincount(rows.transcript, counts)
    transcripts = np.flatnonzero(by_transcript > 1e-6)  # less shows in no table
    rates = np.bincount(rows.transcript, counts / rows.effective)[transcripts]
    return _Well(transcripts.astype(np.int32), by_transcript[transcripts], rates * TPM_TOTAL / (rates.sum() or 1))


def _quality_of_well(pool: Pool, fate_counts: np.ndarray, well: _Well) -> dict[str, Any]:
    """The measures that a well has of its own. Where its bases lie is known only of the pool."""
    quality = pool.biotypes.summary(well.transcripts, well.counts)
    if pool.run.get("umi"):
        n_copies = fate_counts[fates.PCR_COPY]
        quality["duplicate_percent"] = round(float(100 * n_copies / max(fate_counts[fates.PCR_COPY :].sum(), 1)), 2)
    return quality


def _run_of_well(
    run: dict[str, Any], fate_counts: np.ndarray, n_on_isoforms: float, dna_share: float
) -> dict[str, Any]:
    """The pool's run summary with a well's own fates. `dna_share` is the well's of the pool's."""
    pooled = run["fragments"]["fates"]
    counts = dict(zip(fates.NAMES, fate_counts.tolist(), strict=True))
    n_left = counts["assigned"] - round(n_on_isoforms)
    counts["assigned"] -= n_left
    counts["dna"] = min(round(dna_share * pooled["dna"]), n_left)
    counts["unspliced"] = n_left - counts["dna"]
    own = {"fragments": {"total": sum(counts.values()), "fates": {fate: counts[fate] for fate in pooled}}}
    own_shares: dict[str, Any] = {"dna_share": None}
    if run["unspliced_share"] is not None:
        own_shares["unspliced_share"] = counts["unspliced"] / max(counts["unspliced"] + counts["assigned"], 1)
    if run.get("umi"):
        n_molecules = int(fates.among_mapped(fate_counts).sum())
        own_shares["umi"] = {"reads_per_molecule": round(1 + counts["pcr_copy"] / max(n_molecules, 1), 3)}
    return run | own | own_shares
