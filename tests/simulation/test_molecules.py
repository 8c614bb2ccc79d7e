from itertools import pairwise

import numpy as np
import pytest

from isoem.formats.annotation.transcripts import MINUS, PLUS, Isoforms
from isoem.runtime.arrays import bounds_of
from isoem.simulation.molecules import dna_strands, pre_mrnas, with_moved_ends

FIVE_EXONS = [(1000, 1200), (2000, 2100), (3000, 3100), (4000, 4100), (5000, 6000)]


def isoforms_of(chains, strand=PLUS, chromosomes=None):
    exons = np.array([exon for chain in chains for exon in chain], np.int32)
    return Isoforms(
        transcript=np.arange(len(chains), dtype=np.int32),
        chromosome=np.array(chromosomes or [0] * len(chains), np.int32),
        strand=np.full(len(chains), strand, np.int8),
        exon_bounds=bounds_of(np.array([len(chain) for chain in chains])),
        exon_start=exons[:, 0].copy(),
        exon_end=exons[:, 1].copy(),
    )


def chains_of(isoforms):
    exons = list(zip(isoforms.exon_start.tolist(), isoforms.exon_end.tolist(), strict=True))
    return [exons[first:last] for first, last in pairwise(isoforms.exon_bounds)]


def introns_of(chain):
    return [(left[1], right[0]) for left, right in pairwise(chain)]


@pytest.mark.parametrize("seed", range(5))
def test_isoforms_that_share_an_outer_exon_share_its_moved_end(seed):
    chains = [FIVE_EXONS, [(1100, 1200), (3000, 3100), (5000, 5500)], [(7000, 7500)]]
    moved = chains_of(with_moved_ends(isoforms_of(chains), np.array([10**6]), 1, np.random.default_rng(seed)))
    assert moved[0][0] == moved[1][0] != FIVE_EXONS[0]
    assert moved[0][-1] == moved[1][-1] != FIVE_EXONS[-1]
    assert [introns_of(chain) for chain in moved] == [introns_of(chain) for chain in chains]
    assert moved[2] == chains[2]


def test_the_asked_share_of_ends_moves_and_none_leaves_its_chromosome():
    n = 2000
    isoforms = isoforms_of([[(50, 200), (500, 900)]] * n, chromosomes=list(range(n)))
    moved = with_moved_ends(isoforms, np.full(n, 1000), 0.3, np.random.default_rng(1))
    assert (moved.starts != 50).mean() == pytest.approx(0.3, abs=0.04)
    assert (moved.ends != 900).mean() == pytest.approx(0.3, abs=0.04)
    assert (moved.starts.min(), moved.ends.max()) == (0, 1000)


def test_unspliced_pre_mrna_is_the_isoforms_span():
    molecules, parent = pre_mrnas(isoforms_of([FIVE_EXONS, [(7000, 7500)]]), 0, np.random.default_rng(1))
    assert chains_of(molecules) == [[(1000, 6000)], [(7000, 7500)]]
    assert parent.tolist() == [0, 1]


@pytest.mark.parametrize("strand", [PLUS, MINUS])
def test_introns_near_the_five_prime_end_are_lost_first(strand):
    molecules, _ = pre_mrnas(isoforms_of([FIVE_EXONS] * 500, strand), 0.5, np.random.default_rng(1))
    lost = [introns_of(chain) for chain in chains_of(molecules)]
    introns = introns_of(FIVE_EXONS)[:: -1 if strand == MINUS else 1]
    shares = [np.mean([intron in own for own in lost]) for intron in introns]
    assert shares == pytest.approx([0.875, 0.625, 0.375, 0.125], abs=0.04)
    assert all(set(own) < set(introns) for own in lost)
    assert (set(molecules.starts), set(molecules.ends)) == ({1000}, {6000})


def test_dna_is_both_strands_of_the_chromosomes_that_have_bases():
    strands = dna_strands(np.array([500, 0, 900]))
    assert chains_of(strands) == [[(0, 500)], [(0, 500)], [(0, 900)], [(0, 900)]]
    assert strands.chromosome.tolist() == [0, 0, 2, 2]
    assert strands.strand.tolist() == [PLUS, MINUS, PLUS, MINUS]
