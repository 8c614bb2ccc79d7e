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
from isoem.rnaseq.model.pre_mrna import with_pre_mrna_ceilings
from isoem.rnaseq.model.wells import WellTally
from isoem.rnaseq.reads import fates
from isoem.runtime.workers import Workers

_MANY_WITHOUT = 0.3  # of the mapped fragments; errors in barcodes leave far fewer without a well


class Pool(NamedTuple):
    """What the wells take from the pool."""

    solution: em.Solution
    rows: TableRows
    intron_shares: np.ndarray  # for the ceilings of pre-mRNAs; empty where the classes have a background
    settings: em.Settings
    run: dict[str, Any]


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

    solved = []
    with log.progress("Samples", len(wells), "sample") as advance:
        for well in workers.map(lambda number: _solved(pool, *tally.classes_of(number)), numbers):
            solved.append(well)
            advance(1)
    empty = [name for name, well in zip(wells, solved, strict=True) if not len(well.counts)]
    if empty:
        log.warn(f"{len(empty):,} of the samples have no fragment on a transcript: {examples(empty)}.")

    transcripts, counts, tpm = map(np.concatenate, zip(*solved, strict=True))
    layout = (transcripts, np.cumsum([0] + [len(well.counts) for well in solved]))
    shape = (len(pool.rows.catalogue.transcript_ids), len(wells))
    return Plate(
        samples=list(wells),
        counts=sparse.csc_array((counts, *layout), shape),
        tpm=sparse.csc_array((tpm, *layout), shape),
        runs=[
            _run_of_well(pool.run, fate_counts[number], well.counts.sum())
            for number, well in zip(numbers, solved, strict=True)
        ],
    )


def _solved(pool: Pool, class_rows: np.ndarray, class_counts: np.ndarray) -> _Well:
    classes, lengths, _ = pool.solution
    has_target = class_rows < len(classes.counts)  # the others are of background alone
    own = with_counts(classes, class_rows[has_target], class_counts[has_target])
    estimate = em.estimate(with_pre_mrna_ceilings(own, pool.intron_shares), lengths, pool.settings, None)
    rows = pool.rows
    counts = estimate.counts[: len(rows.transcript)] * rows.kept
    by_transcript = np.bincount(rows.transcript, counts)
    transcripts = np.flatnonzero(by_transcript > 1e-6)  # less shows in no table
    rates = np.bincount(rows.transcript, counts / rows.effective)[transcripts]
    return _Well(transcripts.astype(np.int32), by_transcript[transcripts], rates * TPM_TOTAL / (rates.sum() or 1))


def _run_of_well(run: dict[str, Any], fate_counts: np.ndarray, n_on_isoforms: float) -> dict[str, Any]:
    """The pool's run summary with a well's own fates. DNA has the share of the rest that it has in the pool."""
    pooled = run["fragments"]["fates"]
    counts = dict(zip(fates.NAMES, fate_counts.tolist(), strict=True))
    n_left = counts["assigned"] - round(n_on_isoforms)
    counts["assigned"] -= n_left
    counts["dna"] = round(n_left * pooled["dna"] / max(pooled["dna"] + pooled["unspliced"], 1))
    counts["unspliced"] = n_left - counts["dna"]
    own = {"fragments": {"total": sum(counts.values()), "fates": {fate: counts[fate] for fate in pooled}}}
    own_shares: dict[str, Any] = {"dna_share": None}
    if run["unspliced_share"] is not None:
        own_shares["unspliced_share"] = counts["unspliced"] / max(counts["unspliced"] + counts["assigned"], 1)
    if run.get("umi"):
        n_molecules = int(fates.among_mapped(fate_counts).sum())
        own_shares["umi"] = {"reads_per_molecule": round(1 + counts["pcr_copy"] / max(n_molecules, 1), 3)}
    return run | own | own_shares
