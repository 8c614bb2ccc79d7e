"""The parts of the background model, against base-by-base versions and hand-worked cases."""

import random
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import pytest
import toy
from stages import stages_of

from isoem.inference import em
from isoem.inference.classes import ClassTable, FragmentWeights
from isoem.inference.fixed_items import split_fixed_items
from isoem.rnaseq.model.background.entries import places_of, with_background
from isoem.rnaseq.model.background.nascent import Observed, nascent_of
from isoem.rnaseq.model.background.tally import UNIT, Tally
from isoem.rnaseq.model.background.tracks import gene_segments
from isoem.rnaseq.options import Options
from isoem.runtime.workers import Workers

GENE = toy.Transcript("t", "g", [(100, 400), (1000, 1060), (2000, 2300), (3000, 3300)])
SKIPS = toy.Transcript("skips", "g", [(100, 400), (2000, 2300), (3000, 3300)])


@contextmanager
def opened(bench, records, transcripts):
    """The first stages of a sample, and the segments of its isoforms on one track."""
    options = Options(gtf=str(bench.gtf(transcripts)), bias="none", fragment_mean=200, fragment_std_dev=50)
    with stages_of(bench.bam(records), options) as run:
        index = run.sample.index
        gene = index.reference.catalogue.gene[index.molecules.transcript[: index.sequences.n_isoforms]]
        yield run, gene_segments(index.targets, gene, is_stranded=False)


def read(name, *blocks):
    positions = [at for start, end in blocks for at in range(start, end)]
    return toy.Record(name, 0, "chr1", positions[0], toy.cigar_of(positions))


def tallied(run, segments):
    tally = Tally(run.sample, segments.line, "unstranded")
    for own in run.swept():
        tally.add(own.fragments)
    return tally.counts


@pytest.mark.parametrize("seed", range(3))
def test_segments_and_their_counts_agree_with_single_bases(bench, seed):
    rng = random.Random(seed)
    transcripts = toy.random_locus(rng, 6) + toy.random_locus(rng, 4, origin=3000)
    last_base = max(t.exons[-1][1] for t in transcripts)
    starts = rng.choices(range(last_base - 100), k=300)
    records = [read(f"r{i}", (start, start + 20), (start + 50, start + 80)) for i, start in enumerate(starts)]
    with opened(bench, records, transcripts) as (run, segments):
        counts = tallied(run, segments)
    exonic = {at for transcript in transcripts for at in transcript.positions}
    middles = [start + 55 for start in starts]
    for segment, (start, end) in enumerate(pairwise(segments.line.segments.edges)):
        assert {at in exonic for at in range(start, end)} == {segments.line.is_exonic[segment]}
        assert counts.in_segments[segment] == UNIT * sum(start <= middle < end for middle in middles)


def test_what_reads_from_an_intron_show_at_the_next_site(bench):
    records = [
        read("spliced", (970, 1060), (2000, 2020)),
        read("unspliced", (970, 1080)),
        read("also_unspliced", (960, 1075)),
        read("too_short_past_it", (970, 1065)),
        read("begins_in_the_exon", (995, 1060), (2000, 2030)),
        read("short_first_block", (394, 400), (1000, 1060), (2000, 2030)),  # its 10th base is not 10 from its start
    ]
    with opened(bench, records, [GENE]) as (run, segments):
        counts = tallied(run, segments).at_next_site
    assert counts[list(segments.line.segments.edges).index(1060)].tolist() == [1, 2]
    assert counts.sum() == 3


@pytest.mark.parametrize(
    ("blocks", "place"),
    [
        ([(150, 250)], ("segment", 100)),
        ([(350, 450)], ("segment", 400)),  # its least used one
        ([(350, 400), (2000, 2050)], None),  # it may be nascent, but nothing shows that
        ([(1010, 1060), (2000, 2050)], None),
    ],
)
def test_the_place_of_a_path(bench, blocks, place):
    with opened(bench, [read("r", *blocks)], [GENE, SKIPS]) as (run, segments):
        targets = run.sample.index.targets
        places = places_of(segments, np.ones(2), len(targets.table))
        [found] = [part for own in run.swept() for part in own.parts]
        weights, no_bias = run.model.weigh(found).weights, np.zeros(len(targets.table), np.float32)
        items = with_background(
            found, weights, places, targets, run.model.tables.log_probability, no_bias
        ).weights.items
    found_places = [("segment", segments.line.segments.edges[item - places.first_item]) for item in items[items >= 2]]
    assert found_places == ([place] if place else [])


def test_introns_take_their_own_levels_and_an_unmeasured_one_its_rivals(bench):
    hides = toy.Transcript("hides", "g", [(100, 400), (1000, 2300)])
    with opened(bench, [read("r", (150, 250))], [GENE, SKIPS, hides]) as (run, segments):
        edges = segments.line.segments.edges
        rates = np.array([1, 1, 1e-6])[run.sample.index.molecules.transcript[:3]]
    # The first intron is ten times as slow as the last. The gene's level alone would give 1060:2000 about 1.1.
    density = np.select([(edges[:-1] >= 400) & (edges[:-1] < 1000), edges[:-1] >= 2300], [2.0, 0.2])
    none = np.zeros(segments.n_segments)
    use = segments.intron_use(rates)
    evidence = Observed(density * np.diff(edges), np.zeros((len(none), 2), int), none, none, none, use)
    levels = nascent_of(segments, evidence, 1, None).levels
    at = segments.introns.sum_per_segment(levels, segments.n_segments)[np.searchsorted(edges, [500, 1500, 2500]) - 1]
    assert at[[0, 2]] == pytest.approx([2.0, 0.2], rel=0.1)
    assert at[1] > 1.3


def test_a_fixed_mass_takes_its_share_in_em():
    """Of 100 fragments that fit a target of length 10, a fixed rate of 4 explains 40. Another 7 fit nothing else."""
    table = ClassTable(2, n_fixed_items=3)
    items = np.array([0, 3, 4, 1], np.int32)
    table.add(FragmentWeights(np.array([0, 2, 3, 4]), items, np.zeros(4, np.float32), np.array([100, 7, 5])))
    classes, fixed = split_fixed_items(table.classes(), 2)
    rates = np.array([9.0, 4.0, 1.0])
    classes = classes._replace(fixed_mass=fixed.mass(rates, len(classes.counts)))
    with Workers(1) as workers:
        estimate = em.estimate(classes, np.full(2, 10.0), em.Settings(prior=False, tolerance=1e-8), workers)
    assert estimate.counts == pytest.approx([60, 5])
    assert fixed.fragments(classes, estimate.rates, rates) == pytest.approx([0, 40, 7])
