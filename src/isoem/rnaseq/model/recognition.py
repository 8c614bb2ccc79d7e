"""Telling a library of molecules' ends from a fragmented one, by two signs.

- On most long isoforms the reads form one sharp peak, near the 3' or the 5' end. Degraded RNA has most of its reads
  near the 3' end too, but they thin out slowly. The peak need not be at the annotated end.
- The copies of one UMI lie in different places, since the molecules were amplified before they were cut.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import COORDINATE_BITS, MAX_COORDINATE, MINUS, position_keys
from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.compatibility.sample import HeldRows
from isoem.rnaseq.reads.fragments import Fragments
from isoem.rnaseq.reference.flanks import flanked
from isoem.rnaseq.reference.index import TranscriptIndex
from isoem.rnaseq.umis.places import keys_by_position
from isoem.runtime.arrays import distinct, joint_keys, row_of_each, run_starts

_ROWS = 60_000  # that are looked at; they give hundreds of genes ten reads each
_LONG_ISOFORM = 1500  # bases; even coverage puts about a quarter of its fragments into one peak
_PEAK = 400  # bases
_PEAK_SHARE = 0.55  # of an isoform's fragments; the main one of two sites usually has more
_SHOULDER = 0.2  # of a sharp peak's fragments, in as many bases further in; decay that makes a peak leaves over a third
_VALLEY = 0.07  # the same in half as many, should a second site follow; decay leaves over a fifth
_NEAR_END = 600  # bases
_FEWEST_FRAGMENTS = 10  # of an isoform, to judge it from; and of copies, to judge a library from
_FEWEST_PLACES = 4  # of those fragments, so that PCR copies make no peak
_FEWEST_GENES = 8  # to judge a library from
_FEWEST_FOR_DOUBT = 3  # genes
_DOUBTFUL_SHARE = 0.35  # of the genes; fragmented libraries mostly have a sharp peak in under a tenth


class EndSigns(NamedTuple):
    """What speaks for a library of ends. All are counts, so those of several samples add up."""

    n_judged: int = 0  # genes with a long, well covered isoform
    n_peaked: int = 0  # those in which that has a peak towards the 3' end
    n_sharp: int = 0  # those of them in which the peak is sharp
    n_peaked_at_5_prime: int = 0  # sharply
    n_copies_together: int = 0  # reads with the UMI and the place of another
    n_copies_apart: int = 0  # those with the UMI and only the gene of another, beyond chance

    @property
    def copies_lie_apart(self) -> bool:
        return self.n_copies_apart >= max(_FEWEST_FRAGMENTS, self.n_copies_together / 2)

    @property
    def is_5_prime(self) -> bool:
        has_enough = self.n_judged >= _FEWEST_GENES or self.copies_lie_apart
        return has_enough and 2 * self.n_peaked_at_5_prime > self.n_judged

    @property
    def is_3_prime(self) -> bool:
        if self.copies_lie_apart:
            return not self.is_5_prime and not self.is_fragmented
        return self.n_judged >= _FEWEST_GENES and 4 * self.n_sharp > 2 * self.n_peaked > self.n_judged

    @property
    def end(self) -> int:
        """5 or 3 for a library of those ends, or else 0."""
        return 5 if self.is_5_prime else 3 * self.is_3_prime

    @property
    def may_be_3_prime(self) -> bool:
        return self.n_judged >= _FEWEST_FOR_DOUBT and self.n_sharp > _DOUBTFUL_SHARE * self.n_judged

    @property
    def is_fragmented(self) -> bool:
        return self.n_judged >= _FEWEST_GENES and 4 * (self.n_peaked + self.n_peaked_at_5_prime) < self.n_judged

    def __str__(self) -> str:
        end, n_genes = (5, self.n_peaked_at_5_prime) if self.is_5_prime else (3, self.n_peaked)
        peaks = f"in {n_genes:,} of {self.n_judged:,} long genes, most reads lie in one peak near the {end}' end"
        copies = "the copies of a UMI lie in different places of their gene"
        return " and ".join([copies] * self.copies_lie_apart + [peaks] * bool(n_genes))


NO_SIGNS = EndSigns()


def end_signs(held: HeldRows) -> EndSigns:
    """What the first of a sample's fragments show."""
    sample = replace(held.sample, filters=held.sample.filters._replace(needs_well=False))  # some wells have few reads
    rows = held.partitions.load(held.partitions.first_buckets(_ROWS))
    grouped = replace(held, sample=sample).grouped(rows)
    fragments, parts = sample.swept(grouped)
    found = next(iter(parts))
    if 2 * len(found.fragment) < len(distinct(fragments.placements["fragment"])):  # as where UTRs are not annotated
        sample = replace(sample, index=flanked(sample.index.with_closed_ends(), is_stranded=False))
        found = next(iter(sample.compatibilities(fragments)))
    return EndSigns(*_peaked_genes(found.entries, sample.index), *_copies(fragments, found, sample.index))


def _peaked_genes(entries: np.ndarray, index: TranscriptIndex) -> tuple[int, int, int, int]:
    """The first four of the `EndSigns`. Each gene is judged by the isoform that fits most fragments."""
    table = index.targets.table
    entries = entries[entries["end"] > 0]
    n_fitting = np.bincount(entries["target"], minlength=len(table))[: index.sequences.n_isoforms]
    gene = index.sequences.locus
    judged = np.flatnonzero(n_fitting >= _FEWEST_FRAGMENTS)
    judged = judged[np.lexsort((table["length"][judged], -n_fitting[judged], gene[judged]))]
    judged = judged[run_starts(gene[judged])]
    judged = np.sort(judged[table["length"][judged] >= _LONG_ISOFORM])
    entries = entries[np.isin(entries["target"], judged)]
    if not len(entries):
        return 0, 0, 0, 0

    middles = entries["start"] + entries["end"] & MAX_COORDINATE
    n_places = np.bincount(distinct(position_keys(entries["target"], middles)) >> COORDINATE_BITS)[judged]
    has_places = n_places >= _FEWEST_PLACES
    own = table[entries["target"]]
    last_exon = index.targets.exons[np.where(own["strand"] == MINUS, own["first_exon"], own["last_exon"])]
    is_late = own["length"] - entries["end"] < np.maximum(last_exon["end"] - last_exon["start"], _NEAR_END)
    is_peak, is_sharp = _peaks(entries["target"], entries["end"], is_late & (entries["end"] > _NEAR_END), judged)
    from_3_prime = (own["length"] - entries["start"]).clip(0)
    is_early = _peaks(entries["target"], from_3_prime, entries["start"] < _NEAR_END, judged)[1]
    n_peaked, n_sharp, n_early = (int((has_places & sign).sum()) for sign in (is_peak, is_sharp, is_early))
    return int(has_places.sum()), n_peaked, n_sharp, n_early


def _peaks(
    target: np.ndarray, outward: np.ndarray, is_near_end: np.ndarray, judged: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each judged target, whether it has a peak, and whether its highest is sharp. The rest are per fragment."""
    keys = position_keys(target, outward)
    ordered = np.sort(keys)
    up_to, before_peak, before_valley, before_shoulder = (
        np.searchsorted(ordered, keys - np.minimum(outward, int(peaks * _PEAK)), "right") for peaks in (0, 1, 1.5, 2)
    )
    in_peak = (up_to - before_peak) * is_near_end  # in the stretch that each fragment ends
    is_sharp = (before_peak - before_shoulder < _SHOULDER * in_peak) | (before_peak - before_valley < _VALLEY * in_peak)
    order = np.lexsort((-in_peak, target))
    highest = order[run_starts(target[order])]
    is_peak = in_peak[highest] >= _PEAK_SHARE * np.bincount(target)[judged]
    return is_peak, is_peak & is_sharp[highest]


def _copies(fragments: Fragments, found: Compatibilities, index: TranscriptIndex) -> tuple[int, int]:
    """The last two of the `EndSigns`, from the fragments that have one placement."""
    if not len(fragments.labels):
        return 0, 0
    gene = np.full(len(fragments.fates), -1)
    gene[found.fragment[row_of_each(found.bounds)]] = index.sequences.locus[found.entries["target"]]
    n_placements = np.bincount(fragments.placements["fragment"], minlength=len(gene))
    reads = keys_by_position(fragments, (gene >= 0) & (n_placements == 1) & (fragments.labels["umi"] > 0), 0)
    if not len(reads):
        return 0, 0
    labels = fragments.labels[reads["fragment"]]
    pool = _ranks(joint_keys(labels["origin"], gene[reads["fragment"]]))  # a gene in a cell
    umi = _ranks(labels["umi"])
    placed = np.unique(joint_keys(pool, umi, _ranks(reads["key"])), return_index=True)[1]
    molecules = np.unique(joint_keys(pool, umi), return_index=True)[1]
    chance_alike = _n_pairs(np.bincount(umi[molecules])) / max(_n_pairs(np.array([len(molecules)])), 1)
    chance_alike = max(chance_alike, 1 / 2.0 ** (int(labels["umi"].max()).bit_length() - 1))
    by_chance = chance_alike * _n_pairs(np.bincount(pool[placed]))
    return len(reads) - len(placed), max(round(len(placed) - len(molecules) - 2 * by_chance), 0)


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]


def _n_pairs(sizes: np.ndarray) -> float:
    """Within groups of these sizes."""
    return float(sizes @ (sizes - 1.0) / 2)
