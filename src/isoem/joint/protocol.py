"""The one protocol of a study's samples. It does not depend on the order of the sheet's rows."""

import numpy as np

from isoem.errors import IsoemError
from isoem.joint.sources import Source
from isoem.rnaseq.model.recognition import NO_SIGNS, EndSigns
from isoem.rnaseq.stages.run import Protocol, Run


def study_protocol(sources: dict[str, Source], runs: dict[str, Run]) -> Protocol:
    """What the samples' reads show together. A sample that alone would have another is warned of in its log."""
    reads = {}
    signs = {}
    name_by_length: dict[bool, str] = {}
    for name, source in sources.items():
        evidence = source.load()
        reads[name] = evidence.input
        signs[name] = EndSigns(*evidence.end_signs)
        name_by_length.setdefault(evidence.has_long_reads, source.name)
        if runs[name].silently.protocol(evidence.input, NO_SIGNS).has_long_reads != evidence.has_long_reads:
            raise IsoemError(f"{source.name}: it was quantified with another --protocol. Give that one.")
    if len(name_by_length) > 1:
        raise IsoemError(
            f"{name_by_length[True]} has long reads, but {name_by_length[False]} has short ones. Give each kind its "
            "own sheet, or give --protocol if they are of one kind."
        )

    pooled = EndSigns(*np.sum(list(signs.values()), axis=0).tolist())
    for name, run in runs.items():
        protocol = run.protocol(reads[name], pooled)
        own = signs[name]
        if protocol.counts_molecules and pooled.end and (own.is_fragmented or own.end not in (0, pooled.end)):
            run.log.warn(
                f"This is no {pooled.end}' library, but is counted as one, as the other samples are. Quantify it alone."
            )
        elif not protocol.counts_molecules and not pooled.end and own.end:
            run.log.warn(f"This seems to be a {own.end}' library, unlike the other samples: {own}. Quantify it alone.")
    return protocol
