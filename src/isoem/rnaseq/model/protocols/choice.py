"""Which protocol a sample is of. This is the only place that lists their models."""

from isoem.errors import IsoemError
from isoem.log import Log
from isoem.rnaseq.model.protocols.fragmented import FragmentedModel
from isoem.rnaseq.model.protocols.interface import LibraryModel
from isoem.rnaseq.model.protocols.long_reads import LongReadModel
from isoem.rnaseq.model.protocols.three_prime import ThreePrimeModel
from isoem.rnaseq.reads.reading import InputSummary

_BY_NAME = {protocol.name: protocol for protocol in (FragmentedModel, LongReadModel, ThreePrimeModel)}
_LONGEST_SHORT_READ = 310  # bases; short-read machines stop at about 300
_MIXED_SHARE = 0.01  # of the reads, from which those of the other kind are no accident


def choose_protocol(
    reads: InputSummary, stated: str, endseq: bool, has_fragment_mean: bool, log: Log
) -> type[LibraryModel]:
    """The model class for a sample. `stated` is --protocol. A given fragment length marks merged pairs."""
    if stated == LongReadModel.name and reads.paired_share > 0.5:
        raise IsoemError(f"{reads.name}: these are pairs of reads, and no long reads. Leave out --protocol long.")
    protocol = _BY_NAME.get(stated) or _detected(reads, endseq, has_fragment_mean, log)
    if (reads.paired_share if protocol is LongReadModel else reads.very_long_share) > _MIXED_SHARE:
        log.warn(
            f"{reads.name}: there seem to be both long and short reads, and all are counted as with --protocol "
            f"{protocol.name}. Quantify each kind alone."
        )
    return protocol


def _detected(reads: InputSummary, endseq: bool, has_fragment_mean: bool, log: Log) -> type[LibraryModel]:
    reason = reads.sign_of_long_reads
    if reason and not has_fragment_mean:
        log.note(f"These are taken for long reads, since {reason}. If they are not, give --protocol fragments.")
        return LongReadModel
    if reads.read_length > _LONGEST_SHORT_READ and not reads.paired_share and not has_fragment_mean:
        log.warn(
            f"The reads have {reads.read_length} bases on average, and are taken for merged pairs. If each is a whole "
            "molecule, as from Nanopore or PacBio, give --protocol long. Otherwise give their mean length as -m."
        )
    return ThreePrimeModel if endseq else FragmentedModel
