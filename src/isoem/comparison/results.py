"""What a comparison gives, and what counts as a call."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

Table = dict[str, np.ndarray]

TABLES = ("genes", "isoforms", "switches", "events", "utrs")
NOUNS = dict(zip(TABLES, TABLES, strict=True)) | {"utrs": "UTRs"}
FDR = 0.05  # below which a change is a call
SUPPORT = 0.95  # from which it is one, without replicates


@dataclass(frozen=True)
class Comparison:
    """The results of `isoem compare`. A table is a numpy array for each column, by its title, with NaN for NA."""

    genes: Table
    isoforms: Table
    switches: Table
    run: dict[str, Any]  # the contents of run.json
    events: Table = field(default_factory=dict)
    utrs: Table = field(default_factory=dict)


def is_call(table: Table) -> np.ndarray:
    return (table["fdr"] < FDR) | (table["support"] >= SUPPORT)
