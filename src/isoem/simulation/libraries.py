"""The two protocols, RNA-Seq and DGE: how fragments or tags are drawn from molecules.

The command makes a protocol from its options. `steps` prepares a `Library` with it, draws from that chunk by chunk, and
passes the fragments on to be sequenced.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from isoem.dge.enzymes import enzyme_of
from isoem.dge.sites import find_sites
from isoem.errors import IsoemError
from isoem.formats.annotation.transcripts import Isoforms
from isoem.formats.sequences.transcriptome import Transcriptome
from isoem.rnaseq.model.short_reads.fragment_lengths import normal_lengths
from isoem.rnaseq.model.strandedness import SENSE_SHARE
from isoem.runtime.workers import Workers
from isoem.simulation.coverage import chosen_by_rate, fill_log_rates
from isoem.simulation.molecules import dna_strands, pre_mrnas, with_moved_ends
from isoem.simulation.sequencer import Molecules

_LEAST_FITTING_SHARE = 1e-3  # of the drawn fragments; if fewer fit their molecules, drawing again would take too long
_SPARE_DRAWS = 1000  # fragments drawn beyond those wanted, since some will not fit; a round figure
_CANDIDATES = 8  # even fragments for each uneven one; more take longer, and fewer give more duplicates


class Fragments(NamedTuple):
    """Stretches of molecules, zero-based and half-open from the 5' end. They may reach into the poly(A) tail."""

    molecule: np.ndarray  # places in `Molecules`; int64, as are the others
    start: np.ndarray
    end: np.ndarray

    def take(self, chosen: np.ndarray | slice) -> "Fragments":
        return Fragments(molecule=self.molecule[chosen], start=self.start[chosen], end=self.end[chosen])

    def joined(self, other: "Fragments") -> "Fragments":
        return Fragments(
            molecule=np.r_[self.molecule, other.molecule],
            start=np.r_[self.start, other.start],
            end=np.r_[self.end, other.end],
        )


Sampler = Callable[[int, np.random.Generator], Fragments]  # draws so many fragments, not always in a random order


class Library(NamedTuple):
    """A sample that is ready to be sequenced."""

    molecules: Molecules  # the reference's isoforms, then any pre-mRNAs, then any DNA
    n_rnas: int  # the molecules that are not DNA
    draw: Sampler
    read_length: int  # bases
    sense_share: float  # the chance that read 1 is on the molecule's own strand
    paired: bool


@dataclass(frozen=True, kw_only=True)
class RnaSeq:
    """The protocol of `isoem simulate`. Each field is the option of the same name."""

    paired: bool
    library: str  # the strandedness: unstranded, forward or reverse
    read_length: int  # bases, as are the next four
    fragment_mean: float
    fragment_std_dev: float
    polya: int  # the length of the tail
    decay: float | None  # the distance from the 3' end over which coverage falls by a factor of e
    spikes: float  # the standard deviation of the log of a base's rate of beginning a fragment, and of ending one
    bumps: float  # that of the log of a rate that varies smoothly along the genome
    moved_ends: float  # the share of first and last exons that end elsewhere than annotated
    unspliced: float  # the share of the RNA's fragments that come from pre-mRNA
    spliced_introns: float  # the share of its introns that pre-mRNA has lost
    dna: float  # the share of all fragments that come from genomic DNA

    def prepare(
        self, reference: Transcriptome, frequency: np.ndarray, rng: np.random.Generator, workers: Workers
    ) -> Library:
        """The library of a sample in which `frequency` is each isoform's relative number of molecules."""
        molecules = reference.isoforms
        if self.moved_ends:
            molecules = with_moved_ends(molecules, reference.bases.lengths, self.moved_ends, rng)
        draw = self._sampler(molecules, frequency, self.polya, self.decay)
        if self.unspliced:
            nascent, parent = pre_mrnas(molecules, self.spliced_introns, rng)
            has_introns = nascent.lengths > molecules.lengths[parent]
            nascent_frequency = frequency[parent] * has_introns
            if not nascent_frequency.any():
                raise IsoemError("--unspliced needs expressed transcripts with introns. Give -G and --genome.")
            draw_nascent = self._sampler(nascent, nascent_frequency)
            draw = _mixed_sampler(draw, draw_nascent, self.unspliced, first_added=len(molecules.strand))
            molecules = molecules.joined(nascent)
        n_rnas = len(molecules.strand)
        if self.dna:
            strands = dna_strands(reference.bases.lengths)
            draw_dna = self._sampler(strands, np.ones(len(strands.strand)))
            draw = _mixed_sampler(draw, draw_dna, self.dna, first_added=n_rnas)
            molecules = molecules.joined(strands)
        return Library(
            molecules=Molecules(isoforms=molecules, lengths=molecules.lengths, bases=reference.bases),
            n_rnas=n_rnas,
            draw=draw,
            read_length=self.read_length,
            sense_share=SENSE_SHARE[self.library],
            paired=self.paired,
        )

    def _sampler(
        self, molecules: Isoforms, frequency: np.ndarray, tail: int = 0, decay: float | None = None
    ) -> Sampler:
        """A sampler of one kind of molecule. With spikes or bumps, it chooses among evenly drawn candidates."""
        lengths = molecules.lengths
        draw_even = _fragment_sampler(lengths + tail, frequency, self.fragment_mean, self.fragment_std_dev, decay)

        def draw_uneven(n: int, rng: np.random.Generator) -> Fragments:
            candidates = draw_even(_CANDIDATES * n + _SPARE_DRAWS, rng)
            log_rates = np.empty(len(candidates.molecule))
            fill_log_rates(molecules, lengths, candidates, self.spikes, self.bumps, log_rates)
            return candidates.take(chosen_by_rate(log_rates, n, rng))

        return draw_uneven if self.spikes or self.bumps else draw_even


@dataclass(frozen=True, kw_only=True)
class Dge:
    """The protocol of `dgeem simulate`. Each field is the option of the same name."""

    enzyme: str  # a name or a site
    tag_length: int  # bases, with the site
    cut_probability: float

    def prepare(
        self, reference: Transcriptome, frequency: np.ndarray, rng: np.random.Generator, workers: Workers
    ) -> Library:
        """The library of a sample in which `frequency` is each isoform's relative number of molecules."""
        enzyme = enzyme_of(self.enzyme)
        sites = find_sites(reference, enzyme, with_site=True, workers=workers)
        isoform = sites.isoform.astype(np.int64)
        position = sites.position.astype(np.int64)
        # A site gives the tag if none nearer the 3' end is cut. The chance of its own cut is the same for all.
        cumulative_weights = np.cumsum(frequency[isoform] * (1 - self.cut_probability) ** sites.rank)
        if not cumulative_weights.any():
            raise IsoemError(f"No expressed transcript has the site {enzyme}. Choose another --enzyme.")

        def draw(n: int, rng: np.random.Generator) -> Fragments:
            site = _weighted_choice(cumulative_weights, n, rng)
            return Fragments(molecule=isoform[site], start=position[site], end=position[site] + self.tag_length)

        return Library(
            molecules=Molecules(isoforms=reference.isoforms, lengths=reference.isoforms.lengths, bases=reference.bases),
            n_rnas=len(frequency),
            draw=draw,
            read_length=self.tag_length,
            sense_share=1.0,
            paired=False,
        )


def _fragment_sampler(
    lengths: np.ndarray, frequency: np.ndarray, mean: float, std_dev: float, decay: float | None
) -> Sampler:
    """A sampler of fragments from molecules with these lengths (with any tail) and frequencies.

    It draws a fragment's 3' end and a normal length, and keeps the fragment if it fits. The 3' ends are uniform, or
    with `decay` they thin out exponentially away from the molecule's 3' end.
    """
    fitting_positions = normal_lengths(mean, std_dev, "").start_positions(lengths)
    if (frequency * fitting_positions).sum() < _LEAST_FITTING_SHARE * (frequency * lengths).sum():
        raise IsoemError("The expressed transcripts are too short for fragments of this length. Lower -m.")
    # The density of 3' ends, summed over each molecule.
    end_mass = -np.expm1(-lengths / decay) if decay else lengths
    cumulative_weights = np.cumsum(frequency * end_mass)

    def draw_fitting(n_tries: int, rng: np.random.Generator) -> Fragments:
        molecule = _weighted_choice(cumulative_weights, n_tries, rng)
        mass_to_end = rng.random(n_tries) * end_mass[molecule]
        distance_to_end = -decay * np.log1p(-mass_to_end) if decay else mass_to_end
        end = lengths[molecule] - distance_to_end.astype(np.int64)
        start = end - np.round(rng.normal(mean, std_dev, n_tries)).astype(np.int64)
        fitting = np.flatnonzero((start >= 0) & (start < end))
        # Shuffled, or dropping the surplus would always drop the last molecules.
        return Fragments(molecule=molecule, start=start, end=end).take(rng.permutation(fitting))

    def draw(n: int, rng: np.random.Generator) -> Fragments:
        empty = np.empty(0, np.int64)
        fragments = Fragments(molecule=empty, start=empty, end=empty)
        while len(fragments.molecule) < n:
            fragments = fragments.joined(draw_fitting(n + _SPARE_DRAWS, rng))
        return fragments.take(slice(n))

    return draw


def _mixed_sampler(draw_others: Sampler, draw_added: Sampler, added_share: float, first_added: int) -> Sampler:
    """A sampler with one more kind of molecule, which gives this share of fragments and is numbered after the rest."""

    def draw(n: int, rng: np.random.Generator) -> Fragments:
        n_added = rng.binomial(n, added_share)
        added = draw_added(n_added, rng)
        others = draw_others(n - n_added, rng)
        return others.joined(added._replace(molecule=added.molecule + first_added))

    return draw


def _weighted_choice(cumulative_weights: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """n indices, drawn with replacement in proportion to their weights. They ascend, which is quicker to search for."""
    targets = np.sort(rng.random(n)) * cumulative_weights[-1]
    return np.searchsorted(cumulative_weights, targets, "right")
