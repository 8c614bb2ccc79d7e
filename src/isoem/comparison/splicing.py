"""The one pass over the samples' profiles, which the tables of events and of UTRs are made from."""

from typing import NamedTuple

import numpy as np

from isoem.comparison.normalising import LEAST_TOTAL
from isoem.comparison.study import Study
from isoem.comparison.utrs import Ends, LastExons, decay_in
from isoem.errors import examples
from isoem.log import Log
from isoem.results.event_use import EventUse, JunctionCounts, event_use
from isoem.results.profile import NO_PROFILE, Profile, read_profile
from isoem.runtime.workers import Workers


class Splicing(NamedTuple):
    """What a study's profiles hold. Without any, there are no events and no last exons."""

    profile: Profile  # the first
    events: EventUse
    last_exons: LastExons
    ends: list[Ends]  # per sample


def read_splicing(study: Study, samples: list[str], workers: Workers, log: Log) -> Splicing:
    first = next(filter(None, map(read_profile, study.folders or [study.path])), NO_PROFILE)
    lacking = [name for name, has_one in zip(samples, study.has_profile, strict=True) if not has_one]
    if first is NO_PROFILE:
        log.note(
            "These folders hold no exons, as those of tags or of the first release, so there are no events or UTRs."
        )
    elif lacking and study.folders:
        log.note(f"An earlier version wrote {examples(lacking)}, without junction reads or 3' ends.")
    elif not study.transcripts.has_proteins:
        log.note("The folders' annotation has no CDS rows, so the cells on proteins and consequences are empty.")
    junctions = JunctionCounts(first)
    last_exons = LastExons(first, study.gene)

    def of_sample(sample: int) -> tuple[tuple[np.ndarray, np.ndarray], Ends]:
        profile = read_profile(study.folders[sample]) if study.has_profile[sample] else None
        length = study.fragment_lengths[sample] if profile else None
        ends = last_exons.ends_in(profile, study.isoforms.tpm[:, sample], length)
        return junctions.of_profile(profile), ends._replace(decay=decay_in(study.folders[sample])) if length else ends

    ends = []
    for own_junctions, own_ends in workers.map(of_sample, range(len(samples))):
        junctions.add(own_junctions)
        ends.append(own_ends)
    counts = study.isoforms.counts.sum(axis=1, dtype=float)
    events = event_use(first, study.gene, counts, junctions, LEAST_TOTAL, with_new=not any(study.has_long_reads))
    return Splicing(first, events, last_exons, ends)
