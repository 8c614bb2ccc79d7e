"""The odds of the short reads' junctions. Those that `assemble` takes for misplaced or leaked are left out."""

import numpy as np

from isoem.assembly.discovery.junctions import SAMPLES, Judged, genes_of, motif_costs, noise_at
from isoem.assembly.discovery.odds import recurrence
from isoem.assembly.junctions import Guides, Junctions, real_junctions
from isoem.formats.annotation.transcripts import Annotation
from isoem.rnaseq.evidence.intervals import IntervalSums, find_rows

_NEW_JUNCTION_COST = 2.0  # nats, about what one read gives


def judged(found: IntervalSums, known: Annotation, guides: Guides, is_stranded: bool) -> Judged:
    """The known junctions, and the real ones among the `pooled` that do not join two known genes."""
    junctions = real_junctions(found._replace(values=found.values[:, :SAMPLES]), guides, is_stranded)
    genes = genes_of(junctions, known, is_stranded)
    junctions = Junctions._make(column[genes != 0] for column in junctions)

    n_samples = np.append(found.values[:, SAMPLES], 1)[find_rows(found, junctions.start, junctions.end)]
    noise = noise_at(junctions)
    reads = np.maximum(junctions.reads, noise)
    log_odds = reads * np.log(reads / noise) - reads + noise  # of two Poisson rates
    log_odds += recurrence(n_samples) - motif_costs(junctions, guides) - _NEW_JUNCTION_COST
    return Judged(junctions, genes[genes != 0], np.where(junctions.is_known, 0, log_odds))
