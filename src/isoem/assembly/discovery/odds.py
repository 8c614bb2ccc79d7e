"""How much a count of reads says for an isoform or a junction, against the noise that is expected. All is in nats."""

import math

import numpy as np

LEFT = 0  # the sides of an isoform, on the genome
RIGHT = 1
OUTWARD = (-1, 1)  # by side

NOISE_SHARE = 0.002  # of the reads at a splice site, that the spliceosome or the aligner sends to one wrong partner
LEAST_NOISE = 0.05  # reads, where there is no other
ODD_MOTIF_COST = 5.0  # under 1% of real introns have none of the usual motifs
_RECURRING_GAIN = 1.0  # for each doubling of the samples that have it, since copies and errors stay in one
_TAIL_POWER = 3  # artefacts depend on the sequence, so that one in 30 is five times as common as is usual


def surprise(seen: np.ndarray | float, expected: np.ndarray | float) -> np.ndarray:
    """Minus the log of the chance that noise gives so many reads: geometric for few reads, and a power law for many."""
    return np.minimum(seen * np.log1p(1 / expected), _TAIL_POWER * np.log1p(seen / (2 * expected)))


def recurrence(n_samples: np.ndarray | int) -> np.ndarray:
    return _RECURRING_GAIN * np.log2(np.maximum(n_samples, 1))


def probability_of(log_odds: float) -> float:
    return (1 + math.tanh(log_odds / 2)) / 2
