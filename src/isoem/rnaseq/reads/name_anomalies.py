"""Signs that read names are not the names of fragments. `grouping.py` counts them, and `reporting/qc.py` warns."""

import numpy as np

from isoem.formats.alignments import rows as flags
from isoem.log import Log
from isoem.runtime.jit import inline

IN_TWO_FILES = 0  # one mate has primary records in two files
TWICE_PRIMARY = 1  # one mate has two primary records in one file
LONE_FIRST = 2  # read 1 says that its mate is aligned, and no such record has its name
LONE_SECOND = 3  # the same for read 2
N_KINDS = 4

# The shares of the mapped fragments from which each draws a warning.
_MANY_IN_TWO_FILES = 0.01  # healthy input has none
_MANY_TWICE_PRIMARY = 0.3  # some aligners mark all alignments of a multi-mapping read as primary
_MANY_LONE = 0.6  # a BAM that was cut to some regions has lost some mates too


@inline
def count_name_anomalies(rows: np.ndarray, usable: np.ndarray, is_paired: bool, counts: np.ndarray) -> None:
    """Add one fragment's anomalies to the counts. `usable` are the numbers of its aligned rows."""
    first_files = 0  # a bit for each file that has a primary record of read 1
    second_files = 0
    repeated = 0
    for index in usable:
        own = rows[index]["flags"]
        file = 0 if own & flags.SECONDARY else 1 << (own >> flags.FILE_SHIFT)
        if own & flags.SECOND_MATE:
            repeated |= file & second_files
            second_files |= file
        else:
            repeated |= file & first_files
            first_files |= file
    counts[IN_TWO_FILES] += _has_two_bits(first_files) | _has_two_bits(second_files)
    counts[TWICE_PRIMARY] += repeated != 0
    if is_paired and not (first_files and second_files):
        counts[LONE_FIRST if first_files else LONE_SECOND] += len(usable) > 0


@inline
def _has_two_bits(bits: int) -> bool:
    return bits & (bits - 1) != 0


def warn_of_name_anomalies(counts: np.ndarray, n_mapped: int, on_transcripts: bool, log: Log) -> None:
    """Warn of each kind of anomaly that is common among the mapped fragments."""
    if counts[IN_TWO_FILES] > _MANY_IN_TWO_FILES * n_mapped:
        log.warn(
            f"{counts[IN_TWO_FILES]:,} read names have a primary record in more than one file, and each counts as "
            "one fragment. If these are different reads, rename them; if the files are different samples, run each "
            "alone."
        )
    if counts[TWICE_PRIMARY] > _MANY_TWICE_PRIMARY * n_mapped and not on_transcripts:
        log.warn(
            f"{counts[TWICE_PRIMARY]:,} read names have several primary records, and each counts as one fragment. "
            "If these are different reads, as in runs that were merged, rename them."
        )
    if 2 * min(counts[LONE_FIRST], counts[LONE_SECOND]) > _MANY_LONE * n_mapped:
        log.warn(
            "Most paired reads have no mate of the same name, so each mate counts as a fragment of its own. "
            "Give both mates one name, and align them again."
        )
