"""The keys under which reads may be copies of one molecule: its cell and well, and its position or its gene."""

import numpy as np

from isoem.formats.alignments.bam_labels import ID_BIT
from isoem.formats.alignments.rows import REVERSE, SECOND_MATE
from isoem.rnaseq.compatibility.blocks import block_end, block_size, block_start, whole_read
from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.reads.fragments import NO_MATE, Fragments
from isoem.rnaseq.reference.index import TranscriptIndex
from isoem.runtime.bits import mix, shift_down, wide
from isoem.runtime.jit import inline, kernel

# One read under one key.
KEYED_READ = np.dtype(
    [
        ("key", "i8"),
        ("umi", "i8"),
        ("fragment", "i8"),  # its number in the whole sample
        ("rank", "i4"),  # of reads that are one molecule, the lowest stands for it
        ("is_first", "i2"),  # of this read's keys
        ("is_shared", "i2"),  # whether it has others
    ]
)
_RANDOM_BITS = 20  # of a rank; the bits above them say how much worse a read is than a perfect one
_WORST = (1 << 10) - 1
_OFF_THE_EXONS = 1 << 9  # how much worse a read is that lies only in introns or past annotated ends
_SURE_BLOCK = 15  # bases; aligners splice a shorter end of a read in one copy, and clip it in the next
_NO_BASES = 1  # the UMI of a read whose molecule has an id, which is a key of its own
_LOOK_BACK = 32  # keys of one read among which a repeated one is noticed, so that the search is not quadratic


def keys_by_position(fragments: Fragments, is_wanted: np.ndarray, first_fragment: int) -> np.ndarray:
    """A KEYED_READ for each placement of the wanted fragments, by the directions and outer ends of its reads."""
    placements = fragments.placements[is_wanted[fragments.placements["fragment"]]]
    places = np.empty(len(placements), np.int64)
    flaws = np.zeros(len(is_wanted), np.int64)
    _place_all(fragments, placements, places, flaws)
    return _keyed(fragments, placements["fragment"].astype(np.int64), places, flaws, first_fragment)


def keys_by_gene(
    fragments: Fragments, found: Compatibilities, allowed_sides: int, index: TranscriptIndex, first_fragment: int
) -> np.ndarray:
    """A KEYED_READ for each gene of each fragment. `found` is on the targets with their flanks.

    Introns and flanks count only for a fragment that is in no gene's exons.
    """
    entries = found.entries
    target = entries["target"]
    fragment = np.repeat(found.fragment, np.diff(found.bounds)).astype(np.int64)
    is_allowed = entries["flags"] & allowed_sides != 0
    is_in_exons = is_allowed & (target < index.sequences.n_isoforms)
    is_in_exons &= (entries["end"] > 0) & (entries["start"] < index.targets.table["extent"][target])
    has_exons = np.bincount(fragment[is_in_exons], minlength=len(fragments.fates)) > 0
    is_used = np.where(has_exons[fragment], is_in_exons, is_allowed)
    genes = index.reference.catalogue.gene[index.molecules.transcript[target[is_used]]].astype(np.int64)
    return _keyed(fragments, fragment[is_used], genes, _OFF_THE_EXONS * ~has_exons, first_fragment)


def _keyed(
    fragments: Fragments, fragment: np.ndarray, places: np.ndarray, flaws: np.ndarray, first_fragment: int
) -> np.ndarray:
    out = np.empty(len(places), KEYED_READ)
    return out[: _fill_keys(fragments.labels, fragment, places, flaws, first_fragment, out)]


@kernel
def _fill_keys(
    labels: np.ndarray,
    fragment: np.ndarray,
    places: np.ndarray,
    flaws: np.ndarray,
    first_fragment: int,
    out: np.ndarray,
) -> int:
    """Write each fragment's distinct keys, and return their number. `flaws` is per fragment, and `labels` too."""
    n_keys = 0
    first_key = 0
    for at, own in enumerate(fragment):
        is_id = labels[own]["umi"] >> ID_BIT == 1
        key = mix(mix(0, labels[own]["origin"]), labels[own]["umi"] if is_id else places[at])
        is_new = True
        for earlier in range(max(first_key, n_keys - _LOOK_BACK), n_keys):
            is_new &= out[earlier]["key"] != key
        if is_new:
            out[n_keys]["key"] = key
            out[n_keys]["umi"] = _NO_BASES if is_id else labels[own]["umi"]
            out[n_keys]["fragment"] = first_fragment + own
            out[n_keys]["is_first"] = n_keys == first_key
            n_keys += 1
        if at + 1 == len(fragment) or fragment[at + 1] != own:
            # Chance decides among equals. The first in order would put the most copied molecules in the first batches.
            worse = min(flaws[own] + n_keys - first_key, _WORST)
            rank = worse << _RANDOM_BITS | shift_down(mix(0, first_fragment + own), 64 - _RANDOM_BITS)
            for own_key in range(first_key, n_keys):
                out[own_key]["rank"] = rank
                out[own_key]["is_shared"] = n_keys > first_key + 1
            first_key = n_keys
    return n_keys


@kernel
def _place_all(fragments: Fragments, placements: np.ndarray, places: np.ndarray, flaws: np.ndarray) -> None:
    """Fill in a hash of each placement's ends, and each fragment's fewest mismatches and gaps plus 1."""
    for at, placement in enumerate(placements):
        places[at] = 0
        n_flaws = 1
        # The two strands of a molecule give pairs that differ only in which mate is read 1.
        told_apart = REVERSE | SECOND_MATE * (placement["second"] == NO_MATE)
        for index in (placement["first"], placement["second"]):
            if index != NO_MATE:
                row = fragments.rows[index]
                end = np.int64(row["contig"]) << 34 | (row["flags"] & told_apart) << 32
                places[at] += mix(0, end + _outer_end(fragments, index))
                n_flaws += row["mismatches"] + row["gaps"]
        own = placement["fragment"]
        flaws[own] = min(flaws[own], n_flaws) if flaws[own] else n_flaws


@inline
def _outer_end(fragments: Fragments, index: int) -> int:
    """Where a read's first base would lie if the read went on, unspliced and unclipped, from its first sure block."""
    row = fragments.rows[index]
    read = whole_read(fragments, index)
    is_reverse = row["flags"] & REVERSE != 0
    block = read.last_block if is_reverse else 0
    last_block = 0 if is_reverse else read.last_block
    n_before = wide(row["right_clip"] if is_reverse else row["left_clip"])
    while block != last_block and n_before + block_size(read, fragments.introns, block) < _SURE_BLOCK:
        n_before += block_size(read, fragments.introns, block)
        block += -1 if is_reverse else 1
    if is_reverse:
        return block_end(read, fragments.introns, block) + n_before
    return block_start(read, fragments.introns, block) - n_before
