"""What `--discover` takes and gives. The work is that of `assembly/discovery/`, which a run is handed as `Discover`."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from isoem.results.expression import NewIsoformTable
from isoem.rnaseq.evidence.evidence import Evidence
from isoem.rnaseq.reference.index import IndexBuilder
from isoem.rnaseq.stages.run import Protocol, Run


class Discovering(NamedTuple):
    """One sample. Its evidence is loaded when it is needed, so that a study holds one sample's at a time."""

    load: Callable[[], Evidence]
    protocol: Protocol


class Discovered(NamedTuple):
    """The annotation with the new isoforms."""

    builder: IndexBuilder
    table: NewIsoformTable  # with no sample counted yet
    gtf: Callable[[], Iterator[bytes]]


Discover = Callable[[list[Discovering], IndexBuilder, Run], Discovered]
