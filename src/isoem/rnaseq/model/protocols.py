"""Which protocol a sample is of. This is the only place that lists their models."""

from isoem.errors import IsoemError
from isoem.log import Log
from isoem.rnaseq.model.fit.terms import Terms
from isoem.rnaseq.model.library import LibraryModel
from isoem.rnaseq.model.long_reads.model import LongReadModel
from isoem.rnaseq.model.long_reads.terms import LongReadTerms
from isoem.rnaseq.model.recognition import EndSigns
from isoem.rnaseq.model.short_reads.endseq import EndSeqModel, FivePrimeModel
from isoem.rnaseq.model.short_reads.model import FragmentedModel
from isoem.rnaseq.model.short_reads.terms import ShortReadTerms
from isoem.rnaseq.model.three_prime.model import ThreePrimeModel
from isoem.rnaseq.model.three_prime.terms import ThreePrimeTerms
from isoem.rnaseq.reads.reading import InputSummary

# --protocol 3prime begins as `EndSeqModel`, the published one, until `with_model_of_ends` puts the better in its place.
_BY_NAME = {protocol.name: protocol for protocol in (FragmentedModel, LongReadModel, EndSeqModel, FivePrimeModel)}
_TERMS: dict[type[LibraryModel], type[Terms]] = {
    FragmentedModel: ShortReadTerms,
    EndSeqModel: ShortReadTerms,
    FivePrimeModel: ShortReadTerms,
    LongReadModel: LongReadTerms,
    ThreePrimeModel: ThreePrimeTerms,
}
_LONGEST_SHORT_READ = 310  # bases; short-read machines stop at about 300
_MIXED_SHARE = 0.01  # of the reads, from which those of the other kind are no accident


def terms_of(model: LibraryModel) -> type[Terms]:
    return _TERMS[type(model)]


def choose_protocol(
    reads: InputSummary, stated: str, endseq: bool, has_fragment_mean: bool, log: Log
) -> type[LibraryModel]:
    """The model class for a sample. `stated` is --protocol. A given fragment length marks merged pairs."""
    if stated == LongReadModel.name and reads.paired_share > 0.5:
        raise IsoemError(f"{reads.name}: these are pairs of reads, and no long reads. Leave out --protocol long.")
    protocol = _detected(reads, endseq, has_fragment_mean, log) if stated == "auto" else _BY_NAME[stated]
    if (reads.paired_share if protocol.has_long_reads else reads.very_long_share) > _MIXED_SHARE:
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
    return EndSeqModel if endseq else FragmentedModel


def with_model_of_ends(
    protocol: type[LibraryModel], signs: EndSigns, may_detect: bool, may_learn_priming: bool, log: Log
) -> type[LibraryModel]:
    """The protocol once the reads have been set against the annotation, which can show that they are of ends."""
    if protocol is EndSeqModel:
        return ThreePrimeModel if may_learn_priming else protocol
    if protocol is not FragmentedModel:
        return protocol
    end, model = (5, FivePrimeModel) if signs.is_5_prime else (3, ThreePrimeModel)
    if signs.end and may_detect and may_learn_priming:
        log.note(f"This is taken for a {end}' library, since {signs}. If it is not, give --protocol fragments.")
        return model
    if signs.end or (signs.may_be_3_prime and may_detect):
        log.warn(f"If this is a {end}' library, give --protocol {model.name}, or TPM and UMIs go wrong: {signs}.")
    elif signs.copies_lie_apart:
        log.warn(
            "The copies of a UMI lie in different places of their gene. To count each once, give --same-molecule gene."
        )
    return protocol
