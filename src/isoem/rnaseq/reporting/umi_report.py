"""What a run tells of its UMIs: the `umi` of run.json, the saturation curve, and warnings. It changes no estimate."""

from typing import Any

import numpy as np

from isoem.log import Log
from isoem.results.expression import Curve
from isoem.rnaseq.model.short_reads.endseq import FivePrimeModel
from isoem.rnaseq.reads import fates
from isoem.rnaseq.umis.counting import Copies

_CURVE_POINTS = 20
_MANY_WITHOUT = 0.1  # of the fragments; uncalled bases and unknown barcodes leave far fewer without a UMI


def umi_summary(copies: Copies, fate_counts: np.ndarray, protocol: str, log: Log) -> dict[str, Any]:
    """Reads and molecules are those that are mapped and have a UMI."""
    same_molecule = "gene" if copies.by_gene else "position"
    n_molecules = int(fates.among_mapped(fate_counts).sum())
    n_reads = n_molecules + int(fate_counts[fates.PCR_COPY])
    share_without = fate_counts[fates.NO_UMI] / max(n_reads + fate_counts[fates.NO_UMI], 1)
    if share_without > _MANY_WITHOUT and protocol == FivePrimeModel.name:
        log.note(f"Only the 5' reads have UMIs. The other {share_without:.0%} are left out, and count without --umi.")
    elif share_without > _MANY_WITHOUT:
        log.warn(
            f"{share_without:.0%} of the mapped fragments have no UMI, or one with other letters than A, C, G and T. "
            "They are left out. Check that UMIs were extracted from all of the sample's files, and after STARsolo try "
            "--umi UR."
        )
    if copies.n_saturated:
        log.warn(
            f"The UMIs are worth only about {copies.model.n_possible:,.0f} different ones, and "
            f"nearly all possible UMIs were seen at some {same_molecule}s ({copies.n_saturated:,}). Those are "
            "undercounted. Check that the UMIs are whole and no index sequence, or leave out --umi."
        )
    return {
        "same_molecule": same_molecule,
        "length": copies.umi_length,
        "error_rate": round(copies.model.error_rate, 5),
        "reads": n_reads,
        "molecules": n_molecules,
        "reads_per_molecule": round(n_reads / max(n_molecules, 1), 3),
        "saturation": round(1 - n_molecules / max(n_reads, 1), 4),
    }


def saturation_curve(copies: Copies, summary: dict[str, Any]) -> Curve:
    """The molecules that fewer reads would have shown: one with k reads is missed if all k are."""
    share = np.linspace(0, 1, _CURVE_POINTS + 1)
    n_reads = np.arange(len(copies.molecules_by_reads))
    seen = ((1 - (1 - share[:, None]) ** n_reads) * copies.molecules_by_reads).sum(axis=1)
    return Curve(share * summary["reads"], seen * summary["molecules"] / max(seen[-1], 1))
