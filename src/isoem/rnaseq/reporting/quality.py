"""The `quality` of run.json: where a library's bases lie, its duplicates, its biotypes and its 5' to 3' evenness."""

import threading
from typing import Any, NamedTuple

import numpy as np

from isoem.formats.alignments.rows import REVERSE, SECONDARY
from isoem.formats.annotation.transcripts import Isoforms, numbered, position_keys
from isoem.formats.io.names import match_chromosomes
from isoem.results.expression import Curve
from isoem.rnaseq.compatibility.sample import Sample
from isoem.rnaseq.reads.fragments import NO_MATE, Fragments
from isoem.rnaseq.reference.matching import Reference
from isoem.runtime import arrays
from isoem.runtime.arrays import bounds_of, merged, take_rows
from isoem.runtime.bits import mix
from isoem.runtime.jit import kernel

_SAMPLED = 200_000  # fragments, which give a share to 0.1 points
_FIVE_PRIME = (10, 30)  # percent of a transcript; clear of the end, where fewer fragments fit
_THREE_PRIME = (70, 90)
_NO_BIOTYPE = "unknown"


class Cover(NamedTuple):
    """Disjoint stretches of the genome, in order, as `position_keys`."""

    start: np.ndarray
    size: np.ndarray  # with a 0 at the end
    before: np.ndarray  # the bases of the stretches before it

    @classmethod
    def of(cls, start: np.ndarray, end: np.ndarray) -> "Cover":
        """That of some intervals."""
        start, end = merged(start, end)
        size = np.append(end - start, 0)
        return cls(start, size, bounds_of(size))

    def bases_in(self, start: np.ndarray, end: np.ndarray) -> int:
        """The bases that these intervals have in the stretches, summed."""
        return self._bases_before(end) - self._bases_before(start)

    def _bases_before(self, keys: np.ndarray) -> int:
        stretch = np.searchsorted(self.start, keys, "right") - 1
        return int(
            (self.before[stretch] + (keys - self.start[stretch]).clip(0, self.size[stretch]))[stretch >= 0].sum()
        )


class Regions(NamedTuple):
    """What any isoform covers, on either strand."""

    exons: Cover
    spans: Cover


class ReadQuality(NamedTuple):
    """The sums of a `QualityTally`."""

    bases: np.ndarray  # of some fragments: all aligned ones, those in exons, and those in isoforms' spans
    n_fragments: int
    n_duplicates: int  # of those: all but one of the fragments with the same ends


def regions_of(isoforms: Isoforms) -> Regions:
    chromosome = np.repeat(isoforms.chromosome, np.diff(isoforms.exon_bounds))
    exons = Cover.of(position_keys(chromosome, isoforms.exon_start), position_keys(chromosome, isoforms.exon_end))
    spans = Cover.of(
        position_keys(isoforms.chromosome, isoforms.starts), position_keys(isoforms.chromosome, isoforms.ends)
    )
    return Regions(exons, spans)


class QualityTally:
    """Counts the chunks of a sample's evidence, from any number of threads."""

    def __init__(self, regions: Regions, sample: Sample, n_fragments: int) -> None:
        self._regions = regions
        self._chromosome_of = np.append(sample.chromosome_of, -1)
        self._past_chromosomes = len(sample.index.reference.chromosomes)
        self._every = max(n_fragments // _SAMPLED, 1)
        self._lock = threading.Lock()
        self.result = ReadQuality(np.zeros(3, np.int64), 0, 0)

    def add(self, fragments: Fragments) -> None:
        bases = self._bases(fragments)
        n_duplicates = _n_duplicates(fragments)
        with self._lock:
            before = self.result
            self.result = ReadQuality(
                before.bases + bases, before.n_fragments + len(fragments.fates), before.n_duplicates + n_duplicates
            )

    def _bases(self, fragments: Fragments) -> np.ndarray:
        """Those of the primary alignments, as Picard counts them."""
        placements = fragments.placements[:: self._every]
        chosen = np.r_[placements["first"], placements["second"][placements["second"] != NO_MATE]]
        chosen = chosen[fragments.rows["flags"][chosen] & SECONDARY == 0]
        rows = fragments.rows[chosen]
        bounds, of_rows = take_rows(fragments.intron_bounds, chosen)
        introns = fragments.introns[of_rows]
        chromosome = self._chromosome_of[rows["contig"]]
        chromosome = np.where(chromosome < 0, self._past_chromosomes, chromosome)
        of_intron = np.repeat(chromosome, np.diff(bounds))
        starts = np.r_[position_keys(chromosome, rows["start"]), position_keys(of_intron, introns[:, 1])]
        ends = np.r_[position_keys(chromosome, rows["end"]), position_keys(of_intron, introns[:, 0])]
        return np.array([(ends - starts).sum(), *(cover.bases_in(starts, ends) for cover in self._regions)])


def _n_duplicates(fragments: Fragments) -> int:
    """Fragments that begin at one place are in one chunk. Each counts at its first placement."""
    hashes = np.empty(len(fragments.fates), np.int64)
    hashes = hashes[: _hash_ends(fragments.placements, fragments.rows, hashes)]
    return len(hashes) - len(arrays.numbered(hashes)[0])


@kernel
def _hash_ends(placements: np.ndarray, rows: np.ndarray, out: np.ndarray) -> int:
    """Hash where the reads of each placed fragment begin, and return the number of such fragments."""
    n_fragments = 0
    latest = -1
    for placement in placements:
        if placement["fragment"] == latest:
            continue
        latest = placement["fragment"]
        own = mix(0, rows[placement["first"]]["contig"])
        for row in (placement["first"], placement["second"]):
            if row != NO_MATE:
                own = mix(own, -rows[row]["end"] if rows[row]["flags"] & REVERSE else rows[row]["start"])
        out[n_fragments] = own
        n_fragments += 1
    return n_fragments


class Biotypes(NamedTuple):
    """What kind of RNA each transcript is."""

    names: list[str]  # empty if the annotation has none
    number: np.ndarray  # per transcript, as is the next
    is_mitochondrial: np.ndarray

    def summary(self, transcripts: np.ndarray | slice, counts: np.ndarray) -> dict[str, Any]:
        """The keys of `quality` that the counts of some transcripts give, in percent of those."""
        percent = 100 * counts / (counts.sum() or 1)
        sums = np.bincount(self.number[transcripts], percent, len(self.names)).tolist()
        by_name = sorted(zip(self.names, sums, strict=False), key=lambda own: (-own[1], own[0]))
        of_rrna = sum(own for name, own in by_name if "rrna" in name.lower())
        of_mitochondrion = float(percent[self.is_mitochondrial[transcripts]].sum())
        return {
            "rrna_percent": round(of_rrna, 2) if self.names else None,
            "mitochondrial_percent": round(of_mitochondrion, 2) if self.is_mitochondrial.any() else None,
            "biotypes": {name: round(own, 2) for name, own in by_name},
        }


def biotypes_of(reference: Reference) -> Biotypes:
    catalogue = reference.catalogue
    names, number = numbered(catalogue.biotypes) if catalogue.biotypes else ([], np.zeros(len(catalogue.gene), int))
    mitochondrion = match_chromosomes(["MT"], reference.chromosomes)[0]
    is_mitochondrial = np.zeros(len(number), bool)
    is_mitochondrial[reference.isoforms.transcript[reference.isoforms.chromosome == mitochondrion]] = True
    return Biotypes([name or _NO_BIOTYPE for name in names], number, is_mitochondrial)


def quality_summary(
    reads: ReadQuality, sample: Sample, fates: dict[str, int], coverage: Curve | None
) -> dict[str, float | None]:
    """The other keys. `fates` are the fragments by fate."""
    total, in_exons, in_spans = reads.bases.tolist()
    parts = {"exonic": in_exons, "intronic": in_spans - in_exons, "intergenic": total - in_spans}
    is_known = total and not sample.index.reference.on_transcripts
    summary = {f"{name}_percent": round(100 * bases / total, 2) if is_known else None for name, bases in parts.items()}

    n_removed = fates["duplicate"] + fates.get("pcr_copy", 0)
    n_duplicates = n_removed + (0 if sample.filters.needs_umi else reads.n_duplicates)
    has_duplicates = sample.filters.needs_umi or not sample.fit_rule.goes_by_score  # whole molecules share ends anyway
    summary["duplicate_percent"] = (
        round(100 * n_duplicates / (n_removed + reads.n_fragments), 2) if has_duplicates else None
    )

    summary["five_to_three_ratio"] = None
    if coverage:
        five, three = (
            coverage.y[(coverage.x > low) & (coverage.x < high)].mean() for low, high in (_FIVE_PRIME, _THREE_PRIME)
        )
        summary["five_to_three_ratio"] = round(float(five / three), 3) if three else None
    return summary
