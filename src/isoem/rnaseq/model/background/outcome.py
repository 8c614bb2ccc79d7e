"""What a fitted background leaves to the isoforms, and what the rest is made of."""

from typing import NamedTuple

import numpy as np

from isoem.inference import em
from isoem.inference.classes import ReadClasses
from isoem.runtime.jit import kernel

_EXPRESSION_PENALTY = (
    2.0  # nats: the log odds against a gene that does not rise above its background, with its free level
)
_MOST_LOG_ODDS = 30.0  # beyond which a chance is 1
_LEAST_TIMES = 1.001  # the background, that a class's mass is taken to be; at 1 the gain below is 0 / 0
_TINY = 1e-30


class Origins(NamedTuple):
    """The fragments that fit some target, by what they come from."""

    kept: np.ndarray  # per isoform, the share of EM's count that is mature RNA
    unspliced: np.ndarray  # per gene, in fragments
    dna: float
    all_dna: float  # with the fragments that fit no target
    fits_an_isoform: bool  # whether any fragment does, though the background may explain it


class Background(NamedTuple):
    """A sample's fitted background. Its counts are from a rough solution, which the final one hardly moves."""

    n_fragments: float  # in all read classes, with those of background alone
    nascent_counts: np.ndarray  # per gene, of the fragments that EM leaves to the background
    dna_count: float  # the rest of those
    mature_share: np.ndarray  # per isoform, of its fragments: those that are no spliced part of nascent RNA
    expressed_chance: np.ndarray  # per gene
    dna_fragments: float  # in all, also between genes and on the wrong strand
    fits_an_isoform: bool  # whether any fragment does
    dna_mass: np.ndarray  # per class, as is the next: DNA's part of its fixed mass
    foreign_mass: np.ndarray  # that with the part of introns, which is there whether or not the gene is expressed

    def origins(self, counts: np.ndarray, gene: np.ndarray) -> Origins:
        """`counts` are EM's final ones. Both arrays are per isoform."""
        expressed = counts * self.expressed_chance[gene]
        left = max(self.n_fragments - expressed.sum(), 0)
        scale = left / max(self.nascent_counts.sum() + self.dna_count, _TINY)
        spliced_parts = np.bincount(gene, expressed * (1 - self.mature_share), len(self.nascent_counts))
        kept = self.expressed_chance[gene] * self.mature_share
        unspliced = scale * self.nascent_counts + spliced_parts
        return Origins(kept, unspliced, scale * self.dna_count, self.dna_fragments, self.fits_an_isoform)


def origins_without_background(counts: np.ndarray, gene: np.ndarray, n_isoforms: int, n_genes: int) -> Origins:
    """Where pre-mRNA targets stand for all that is not mature. Both arrays are per target."""
    unspliced = np.bincount(gene[n_isoforms:], counts[n_isoforms:], n_genes).astype(float)
    return Origins(np.ones(n_isoforms), unspliced, 0.0, 0.0, bool(counts[:n_isoforms].sum() >= 1))


def expressed_chance(
    classes: ReadClasses, rates: np.ndarray, foreign_mass: np.ndarray, gene: np.ndarray, n_genes: int
) -> np.ndarray:
    """Per gene, the chance that it is expressed at all. `foreign_mass` is per class, and `gene` per target.

    Maximum likelihood gives a silent gene every chance excess of DNA or of a host's intron, and never a deficit. One
    spliced read settles it, since those have no such mass.
    """
    masses = em.class_masses(classes, rates)
    times = np.maximum(masses / np.maximum(foreign_mass, _TINY), _LEAST_TIMES)
    # The log likelihood ratio for each fragment that an isoform is given, less the 1 that it is then expected to give.
    gain = np.log(times) / (1 - 1 / times) - 1
    by_slot = np.zeros(len(classes.members))
    _add_to_slots(classes, gain * classes.counts / np.where(masses > 0, masses, 1), by_slot)
    evidence = np.bincount(gene[classes.members], by_slot * rates[classes.members], n_genes)
    return 1 / (1 + np.exp(np.maximum(_EXPRESSION_PENALTY - evidence, -_MOST_LOG_ODDS)))


@kernel
def _add_to_slots(classes: ReadClasses, values: np.ndarray, out: np.ndarray) -> None:
    """Add each class's value to its entries' slots, times their weights."""
    for row in range(len(values)):
        for entry in range(classes.bounds[row], classes.bounds[row + 1]):
            out[classes.slots[entry]] += classes.weights[entry] * values[row]
