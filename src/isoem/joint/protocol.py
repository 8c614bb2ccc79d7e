"""The protocols of a study: one for its long reads, and one for its short ones. The rows' order does not matter."""

import numpy as np

from isoem.errors import IsoemError
from isoem.joint.sources import Source
from isoem.rnaseq.model.recognition import NO_SIGNS, EndSigns
from isoem.rnaseq.reads.reading import InputSummary
from isoem.rnaseq.stages.run import Protocol, Run


def study_protocols(sources: dict[str, Source], runs: dict[str, Run]) -> dict[str, Protocol]:
    """By sample, what the reads of its kind show together. One that alone would have another gets a warning."""
    reads = {}
    signs_by_length: dict[bool, dict[str, EndSigns]] = {}
    for name, source in sources.items():
        evidence = source.load()
        reads[name] = evidence.input
        signs_by_length.setdefault(evidence.has_long_reads, {})[name] = EndSigns(*evidence.end_signs)
        if runs[name].silently.protocol(evidence.input, NO_SIGNS).has_long_reads != evidence.has_long_reads:
            raise IsoemError(f"{source.name}: it was quantified with another --protocol. Give that one.")
    protocols: dict[str, Protocol] = {}
    for signs in signs_by_length.values():
        protocols |= dict.fromkeys(signs, _of_one_kind(signs, reads, runs))
    return protocols


def _of_one_kind(signs: dict[str, EndSigns], reads: dict[str, InputSummary], runs: dict[str, Run]) -> Protocol:
    pooled = EndSigns(*np.sum(list(signs.values()), axis=0).tolist())
    for name, own in signs.items():
        run = runs[name]
        protocol = run.protocol(reads[name], pooled)
        if protocol.counts_molecules and pooled.end and (own.is_fragmented or own.end not in (0, pooled.end)):
            run.log.warn(
                f"This is no {pooled.end}' library, but is counted as one, as the other samples are. Quantify it alone."
            )
        elif not protocol.counts_molecules and not pooled.end and own.end:
            run.log.warn(f"This seems to be a {own.end}' library, unlike the other samples: {own}. Quantify it alone.")
    return protocol
