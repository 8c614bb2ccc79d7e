"""The published `--endseq`: a 3' library is modelled as a fragmented one, without length normalisation.

It serves `--bias none`, and the coverage models that were learned under it. Otherwise `three_prime/` takes its place.
5' libraries are modelled in the same way.
"""

from dataclasses import dataclass

import numpy as np

from isoem.inference.em import UNNORMALISED_LENGTH
from isoem.rnaseq.model.pre_mrna import PRE_MRNA_HANDICAP
from isoem.rnaseq.model.short_reads.model import FragmentedModel
from isoem.runtime.workers import Workers


@dataclass(frozen=True)
class EndSeqModel(FragmentedModel):
    """A fragmented library whose TPM are its counts, scaled. EM alone may still use effective lengths."""

    name = "3prime"
    counts_molecules = True
    shows_ends = False

    def effective_lengths(self, workers: Workers) -> np.ndarray:
        """All isoforms have the same."""
        extents = self.sequences.table["extent"]
        effective = self.plain_lengths(extents)
        # An isoform's fragments are at its end, but a pre-mRNA is primed anywhere along it.
        pre_mrnas = slice(self.sequences.n_isoforms, None)
        effective[pre_mrnas] *= PRE_MRNA_HANDICAP * np.maximum(extents[pre_mrnas] / self.fragment_lengths.mean, 1)
        return effective

    def length_corrections(self, workers: Workers) -> np.ndarray:
        return np.ones(len(self.sequences.table))

    def plain_lengths(self, lengths: np.ndarray) -> np.ndarray:
        """All equal, as `LibraryModel` has them, and unlike those of the `FragmentedModel` that this builds on."""
        return np.full(len(lengths), UNNORMALISED_LENGTH)


@dataclass(frozen=True)
class FivePrimeModel(EndSeqModel):
    """A library that reads each molecule once, at its 5' end, as the UMI reads of Smart-seq3 do."""

    name = "5prime"
    has_coverage_model = False
