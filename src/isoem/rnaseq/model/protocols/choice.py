"""Which protocol a sample is of. This is the only place that lists them."""

from isoem.rnaseq.model.protocols.fragmented import FragmentedModel
from isoem.rnaseq.model.protocols.interface import LibraryModel
from isoem.rnaseq.model.protocols.long_reads import LongReadModel
from isoem.rnaseq.model.protocols.three_prime import ThreePrimeModel
from isoem.rnaseq.reads.reading import InputSummary


def choose_protocol(reads: InputSummary, endseq: bool, has_fragment_mean: bool) -> type[LibraryModel]:
    """The model class for a sample. A stated fragment length marks long single reads as merged pairs."""
    if reads.has_long_reads and not has_fragment_mean:
        return LongReadModel
    return ThreePrimeModel if endseq else FragmentedModel
