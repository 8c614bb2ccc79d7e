"""One sample's placed fragments, as assembly and discovery go over them: a chunk of its evidence at a time."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from isoem.assembly.survey import TRIM
from isoem.rnaseq.compatibility.blocks import Geometry
from isoem.rnaseq.compatibility.sample import Sample
from isoem.rnaseq.evidence.evidence import Evidence
from isoem.rnaseq.reads.fragments import Fragments
from isoem.runtime.workers import Workers

Found = TypeVar("Found")


class Reads(NamedTuple):
    """One sample's alignments."""

    evidence: Evidence
    sample: Sample
    chromosome_of: np.ndarray  # by contig, or -1

    def map(self, look: Callable[[Fragments, np.ndarray, Geometry], Found], workers: Workers) -> Iterator[Found]:
        """What `look` finds in each chunk, from its fragments, the chromosome of each contig, and the geometry."""
        evidence, sample, chromosome_of = self
        geometry = sample.geometry._replace(most_stray=TRIM)
        return workers.map(
            lambda chunk: look(evidence.fragments(chunk, sample).fragments, chromosome_of, geometry),
            evidence.reads.chunks,
        )
