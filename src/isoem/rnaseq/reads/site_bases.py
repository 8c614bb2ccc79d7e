"""`--variants`: the reads' bases at heterozygous sites, held by read name until their fragments are put together."""

from typing import NamedTuple

import numpy as np

from isoem.errors import IsoemError, examples
from isoem.formats.alignments.bam_alleles import FLAWS, SEEN, SiteMap, bases_at_sites
from isoem.formats.alignments.bam_fields import SAME_AS_REFERENCE
from isoem.formats.alignments.reading import Finder, Header
from isoem.formats.alignments.rows import N_BUCKETS, SECONDARY
from isoem.formats.annotation.transcripts import position_keys
from isoem.formats.annotation.variants import Genotypes
from isoem.formats.io.names import match_chromosomes
from isoem.formats.sequences.fasta import UNKNOWN_BASE
from isoem.rnaseq.reads.buckets import Buckets
from isoem.rnaseq.reads.fragments import NO_MATE, Fragments
from isoem.runtime.arrays import bounds_of, run_starts, sorted_hashes

BASE = np.dtype([("site", "i4"), ("base", "u1"), ("quality", "u1")])  # what one fragment has at one site
_MEMORY_BUDGET = 32 << 20  # bytes, or two million bases


class AtSites(NamedTuple):
    """The fragments of a batch that cover a site."""

    placements: np.ndarray  # the primary one of each
    n_bases: np.ndarray  # per fragment
    bases: np.ndarray  # BASE, by fragment and site
    n_flawed: np.ndarray  # the fragments that were left out, by their FLAWS


class SiteBases(Buckets):
    """What one sample's reads have at an individual's sites, in the buckets of their rows."""

    def __init__(self, genotypes: Genotypes) -> None:
        super().__init__(1, _MEMORY_BUDGET)
        self.genotypes = genotypes
        self._keys = position_keys(genotypes.sites["chromosome"], genotypes.sites["position"])

    def finder(self, header: Header, source: str) -> Finder:
        """The function that gives what `add` takes, from some records of a file with this header and their rows."""
        sites = SiteMap(self._keys, _chromosomes_of(header, source, self.genotypes))

        def find(records: np.ndarray, rows: np.ndarray) -> np.ndarray:
            seen = bases_at_sites(records, rows, sites)
            return seen.take(np.argsort(seen["name"].astype(np.uint8), kind="stable"))

        return find

    def add(self, seen: np.ndarray) -> None:
        self.add_arrays([seen], [bounds_of(np.bincount(seen["name"] & (N_BUCKETS - 1), minlength=N_BUCKETS))])

    def of_fragments(self, fragments: Fragments, batch: range) -> AtSites:
        """`fragments` are those of the batch."""
        seen = self.load_bytes(batch)[0].view(SEEN)
        placements = fragments.placements
        placements = placements.compress(fragments.rows["flags"][placements["first"]] & SECONDARY == 0)
        placements = placements.compress(np.bincount(placements["fragment"])[placements["fragment"]] == 1)
        second = np.where(placements["second"] == NO_MATE, placements["first"], placements["second"])
        first_names, second_names = np.ascontiguousarray(fragments.rows["name"]).take([placements["first"], second])
        differs = np.flatnonzero(first_names != second_names)  # by a mate mark
        names, order = sorted_hashes(np.r_[first_names, second_names[differs]])
        seen = seen.take(sorted_hashes(np.ascontiguousarray(seen["name"]))[1])
        at = np.searchsorted(names, seen["name"])
        is_placed = at < len(names)
        is_placed[is_placed] = names[at[is_placed]] == seen["name"][is_placed]
        seen = seen.compress(is_placed)
        owner = np.r_[np.arange(len(placements)), differs][order[at[is_placed]]]

        flaws = np.zeros(len(placements), np.uint16)
        np.bitwise_or.at(flaws, owner, seen["flaw"])
        seen["base"] = np.where(
            seen["base"] == SAME_AS_REFERENCE, self.genotypes.sites["reference"][seen["site"]], seen["base"]
        )
        is_used = (flaws[owner] == 0) & (seen["base"] != UNKNOWN_BASE)
        owner, bases = _once_each(owner[is_used], seen.compress(is_used))
        kept, n_bases = np.unique(owner, return_counts=True)
        return AtSites(placements[kept], n_bases, bases, np.array([(flaws & own > 0).sum() for own in FLAWS.values()]))


def _once_each(owner: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mates that overlap count once, by the surer. If they differ, its quality is less the other's; a tie is none."""
    order = np.lexsort((seen["base"], ~seen["quality"], owner << 32 | seen["site"]))
    owner = owner[order]
    seen = seen.take(order)
    is_first = run_starts(owner, seen["site"])
    is_contradicted = ~np.roll(is_first, -1) & (seen["base"] != np.roll(seen["base"], -1))
    bases = np.empty(len(seen), BASE)
    bases["site"] = seen["site"]
    bases["base"] = seen["base"]
    bases["quality"] = seen["quality"] - np.roll(seen["quality"], -1) * is_contradicted
    is_kept = is_first & ~(is_contradicted & (bases["quality"] == 0))
    return owner[is_kept], bases.compress(is_kept)


def _chromosomes_of(header: Header, source: str, genotypes: Genotypes) -> np.ndarray:
    """For each sequence of the header, the genotypes' chromosome or -1. Raises if those are of another reference."""
    with_length = list(genotypes.lengths)
    for contig, own in enumerate(match_chromosomes(header.names, with_length).tolist()):
        is_used = own >= 0 and with_length[own] in genotypes.chromosomes
        if is_used and genotypes.lengths[with_length[own]] != header.lengths[contig]:
            raise IsoemError(
                f"{genotypes.source}: {with_length[own]} has {genotypes.lengths[with_length[own]]:,} bases here but "
                f"{header.lengths[contig]:,} in {source}, so it is of another assembly. Lift it over to that one."
            )
    chromosome_of = match_chromosomes(header.names, genotypes.chromosomes)
    if (chromosome_of < 0).all():
        raise IsoemError(
            f"{genotypes.source}: its chromosomes ({examples(genotypes.chromosomes)}) are not those of {source} "
            f"({examples(header.names)}). Give alignments to the genome, and a VCF with the same names."
        )
    return chromosome_of
