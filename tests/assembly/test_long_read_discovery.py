"""New isoforms from long reads, and what must make none."""

import random
from dataclasses import replace

import numpy as np
import pytest
import toy
from conftest import read_tsv
from discovery_cases import (
    GAINS,
    KNOWN,
    MAIN,
    MINUS,
    NEXT,
    RETAINS,
    SHIFTS,
    SIZES,
    SKIPS,
    UNKNOWN,
    chain,
    discover,
    edited,
    genome_of,
    long_read,
    long_reads,
    new_in,
    short_reads,
    transcripts_in,
)

from isoem.assembly.discovery.long_reads.ends import best_pile

BASE = [(MAIN, 200), (NEXT, 50), (MINUS, 100)]
HIDDEN = [SKIPS, GAINS, SHIFTS, RETAINS, UNKNOWN]


def with_genome(bench, transcripts, a_runs=()):
    genome = genome_of(transcripts)
    for at in a_runs:
        genome["chr1"] = genome["chr1"][:at] + "A" * 20 + genome["chr1"][at + 20 :]
    return "-g", bench.file(toy.fasta_text(genome), ".fa")


def test_whole_chains_and_new_genes(bench):
    records = long_reads([*BASE, *((t, 80) for t in HIDDEN)])
    result = discover(bench, records, *with_genome(bench, KNOWN + HIDDEN))
    new = new_in(result)
    assert {own: row["change"] for own, row in new.items()} == {chain(t): t.id for t in HIDDEN}
    assert all(float(row["fragments"]) == pytest.approx(80, rel=0.2) for row in new.values())
    genes = read_tsv(result.folder / "genes.tsv")
    assert [(row["gene_id"][:7], row["new"]) for row in genes] == [
        *((own, "false") for own in "GHM"),
        ("ISOEMG-", "true"),
    ]
    row = new[chain(UNKNOWN)]
    assert (row["chromosome"], row["start"], row["nearest_known"]) == ("chr2", "2001", "NA")
    assert int(row["end"]) == pytest.approx(4700, abs=20)

    shuffled = bench.bam(random.Random(0).sample(records, len(records)), dict(reversed(SIZES.items())))
    flags = ("--discover", "-t", 3, *with_genome(bench, KNOWN + HIDDEN))
    assert bench.quantify(shuffled, *flags, gtf=KNOWN).tables == result.tables


def test_cut_reads_make_none_but_a_pile_in_an_inner_exon_is_a_start(bench):
    assert not new_in(discover(bench, long_reads([(MAIN, 3000), (MINUS, 500)], intact=0.1)))
    late = edited(MAIN, "late", {0: [], 1: [], 2: [], 3: [(4100, 4300)]})
    assert list(new_in(discover(bench, long_reads([*BASE, (late, 400)], intact=0.8)))) == [chain(late)]


def test_an_isoform_whose_reads_are_all_cut_goes_on_as_the_known_one_does(bench):
    skips_late = edited(MAIN, "late", {4: []})
    cut = [long_read(skips_late, f"cut{i}x", slice(-950 - 25 * i, None)) for i in range(18)]
    assert list(new_in(discover(bench, long_reads(BASE) + cut))) == [chain(skips_late)]


@pytest.mark.parametrize(
    "changes", [{1: [(2000, 2303)]}, {1: [(2000, 2295)], 2: [(2995, 3200)]}, {2: [(3006, 3200)]}], ids=str
)
def test_shifted_junctions_make_none(bench, changes):
    assert not new_in(discover(bench, long_reads([*BASE, (edited(MAIN, "shifted", changes), 25)])))


def test_a_small_exon_that_the_aligner_misses_makes_none(bench):
    small = edited(MAIN, "small", {2: [(3000, 3020)]})
    missed = [long_read(SKIPS, f"missed{i}x") for i in range(60)]
    missed = [read.but(cigar=read.cigar.replace("1700N", "20I1700N")) for read in missed]
    assert not new_in(discover(bench, long_reads([(small, 30)]) + missed, gtf=[small]))
    assert list(new_in(discover(bench, long_reads([(small, 30), (SKIPS, 30)]), gtf=[small]))) == [chain(SKIPS)]


def test_pre_mrna_makes_none(bench):
    rng = random.Random(0)
    nascent = []
    for i in range(150):
        edges = [
            at for a, b in zip(MAIN.exons, MAIN.exons[1:], strict=False) if rng.random() < 0.7 for at in (a[1], b[0])
        ]
        edges = [1000, *edges, 6900]
        molecule = replace(MAIN, exons=list(zip(edges[::2], edges[1::2], strict=True)))
        nascent.append(long_read(molecule, f"pre{i}x", slice(rng.choice([None, rng.randrange(300, molecule.length)]))))
    assert not new_in(discover(bench, long_reads(BASE) + nascent))


@pytest.mark.parametrize("end", [4150, 4700], ids=["exon", "intron"])
def test_internal_priming_makes_none(bench, end):
    short = edited(MAIN, "short", {3: [(4000, end)], 4: [], 5: []})
    records = long_reads([*BASE, (short, 150)])
    assert not new_in(discover(bench, records, *with_genome(bench, KNOWN, a_runs=[end])))
    assert list(new_in(discover(bench, records, *with_genome(bench, KNOWN)))) == [chain(short)]


def test_chimeras_make_none_and_merge_no_genes(bench):
    through = replace(MAIN, id="through", exons=MAIN.exons[:-1] + NEXT.exons[1:])
    ligated = replace(MAIN, id="ligated", exons=MAIN.exons + NEXT.exons)
    result = discover(bench, long_reads([*BASE, (through, 30), (ligated, 30)]))
    assert not new_in(result)
    assert list(result.column("count", "genes.tsv")) == ["G", "H", "M"]


def test_a_new_gene_of_one_exon_needs_two_sharp_ends(bench):
    single = toy.Transcript("single", "S", [(32_000, 33_200)])
    rng = random.Random(0)
    dna = [toy.Record(f"d{i}x", 0, "chr2", rng.randrange(8000), f"{rng.randrange(500, 1500)}M") for i in range(100)]
    (row,) = new_in(discover(bench, long_reads([*BASE, (single, 30)]) + dna)).values()
    assert (row["change"], row["strand"], row["end"]) == ("new_gene", "+", "33200")
    assert float(row["fragments"]) == pytest.approx(30, abs=1)


@pytest.mark.parametrize("known", [[], KNOWN], ids=["alone", "annotated"])
def test_assemble_takes_long_reads(bench, known):
    bams = [bench.bam(long_reads([*BASE, (SKIPS, 40), (UNKNOWN, 30)], seed), SIZES) for seed in range(2)]
    result = bench.isoem("assemble", *bams, *(["-G", bench.gtf(known)] if known else []))
    found = transcripts_in(result.stdout)
    assert sorted(map(chain, found.values())) == sorted(map(chain, [*KNOWN, SKIPS, UNKNOWN]))
    assert len({t.gene for t in found.values()}) == 4
    short = bench.bam(short_reads(BASE, 100), SIZES)
    assert "has long reads, but" in bench.isoem("assemble", bams[0], short).error


def test_a_retained_intron_is_not_hidden_by_its_own_reads_or_by_known_ones(bench):
    def retaining(intron):
        exons = MAIN.exons
        return edited(MAIN, f"keeps{intron}", {intron: [(exons[intron][0], exons[intron + 1][1])], intron + 1: []})

    annotated = [retaining(intron) for intron in (0, 1, 2)]
    records = long_reads([(MAIN, 100), *((own, 100) for own in annotated), (retaining(4), 40)], intact=1)
    assert list(new_in(discover(bench, records, gtf=[MAIN, *annotated]))) == [chain(retaining(4))]


def test_the_best_pile_is_at_a_step_down_and_not_at_the_last_read():
    cut = [(position, 1) for position in range(0, 900, 60)]
    position, n_piled, surprise = best_pile(np.array([*cut, (500, 10), (505, 20), (510, 10)]), 0, 0.02)
    assert (position, n_piled) == (505, 40)
    assert surprise > 5 > best_pile(np.array(cut), 0, 0.02)[2]
    assert best_pile(np.array([(-70, 1)]), 0, 0.02)[:2] == (-70, 1)


@pytest.mark.parametrize("n_piled", [2, 3, 5, 50])
@pytest.mark.parametrize("stray", [1035, 1060, 1100, 2000, 900])
def test_one_stray_read_does_not_take_the_end_from_a_pile(n_piled, stray):
    position, n_reads, _ = best_pile(np.array([(1000, n_piled), (stray, 1)]), 0, 0.02)
    assert position == 1000
    assert n_reads >= n_piled
