"""Each gene gets its own molecules: in operons, under read-through and DNA, and where its isoforms are unknown."""

import random

import pytest
import toy
from conftest import read_tsv

SIZES = {"chr1": 400_000}


def long_read(name, *blocks, flag=0):
    positions = [at for start, end in blocks for at in range(start, end)]
    return toy.Record(name, flag, "chr1", positions[0], toy.cigar_of(positions))


def gene_at(name, *exons, strand="+"):
    return toy.Transcript(name, name, list(exons), strand)


def pairs_from(transcript, n, library="reverse", prefix="r", **tags):
    fragments = toy.draw(n, [transcript], [1], seed=n)
    return [own.but(tags=tags) for own in toy.on_genome(fragments, library, genome=None, prefix=prefix + transcript.id)]


@pytest.mark.parametrize("strand", "+-")
@pytest.mark.parametrize("is_stranded", [True, False])
def test_a_long_read_counts_for_each_gene_that_it_spans(bench, strand, is_stranded):
    spans = {"a": (1000, 1210), "b": (1170, 1900), "c": (1950, 3400), "alone": (9000, 10_000), "within": (9300, 9400)}
    genes = [gene_at(name, span, strand=strand) for name, span in spans.items()]
    flags = [16 * (strand == "-" if is_stranded else i % 2) for i in range(60)]
    records = [long_read(f"o{i}x", (990 + i % 7, 3405 - i % 5), flag=flag) for i, flag in enumerate(flags)]
    records += [long_read(f"s{i}x", (9000 + i % 7, 10_000), flag=flag) for i, flag in enumerate(flags)]
    result = bench.quantify(bench.bam(records, SIZES), gtf=genes)
    assert result.counts == pytest.approx({"a": 60, "b": 60, "c": 60, "alone": 60, "within": 0}, abs=0.5)
    assert [result.tpm[name] for name in "abc"] == pytest.approx([result.tpm["alone"]] * 3, rel=0.03)


def test_a_long_read_within_one_of_two_overlapping_genes_is_not_cut(bench):
    genes = [gene_at("a", (1000, 2500)), gene_at("b", (2400, 4000))]
    result = bench.quantify(bench.bam([long_read(f"r{i}x", (1000, 2500)) for i in range(100)], SIZES), gtf=genes)
    assert result.counts == pytest.approx({"a": 100, "b": 0}, abs=0.5)


def test_an_operons_rna_does_not_pass_over_its_own_genes(bench):
    genes = [gene_at(f"g{k}", (10_000 + 950 * k, 10_900 + 950 * k)) for k in range(7)]
    records = pairs_from(gene_at("operon", (9950, 16_650)), 7000)
    counts = bench.quantify(bench.bam(records, SIZES), gtf=genes).counts
    assert min(counts.values()) > 700


def test_small_rnas_get_nothing_from_a_read_of_the_intron_that_holds_them(bench):
    genes = [gene_at("host", (100, 600), (5000, 5600)), gene_at("x", (2000, 2100)), gene_at("y", (3000, 3100))]
    records = [long_read(f"m{i}x", (100, 600), (5000, 5600)) for i in range(30)]
    records += [long_read(f"n{i}x", (100, 5600)) for i in range(30)]
    counts = bench.quantify(bench.bam(records, SIZES), gtf=genes).counts
    assert counts == pytest.approx({"host": 30, "x": 0, "y": 0}, abs=0.5)


@pytest.mark.parametrize("strand", "+-")
def test_read_through_makes_no_gene_and_a_long_utr_costs_none(bench, strand):
    genes = [gene_at(name, (at, at + 2000), strand=strand) for name, at in (("silent", 20_000), ("on", 30_000))]
    genes += [
        gene_at("longer", (100_000, 102_000), strand=strand),
        gene_at("last", (200_000, 201_000), (202_000, 203_000)),
    ]
    real = (100_000, 104_500) if strand == "+" else (97_500, 102_000)
    records = pairs_from(gene_at("passing", (12_000, 40_000), strand=strand), 2800) + pairs_from(genes[1], 500)
    records += pairs_from(gene_at("real", real, strand=strand), 900) + pairs_from(genes[3], 300)
    counts = bench.quantify(bench.bam(records, SIZES), gtf=genes).counts
    assert counts["silent"] < 20
    assert counts["on"] == pytest.approx(500, rel=0.1)
    assert counts["longer"] == pytest.approx(900, rel=0.1)


def test_dna_in_one_well_is_taken_from_that_well(bench):
    rng = random.Random(0)
    shared, one = gene_at("shared", (20_000, 21_000), (22_000, 23_000)), gene_at("one", (200_000, 204_000))
    records = pairs_from(shared, 1500, prefix="a", CB="clean") + pairs_from(one, 1000, prefix="a", CB="clean")
    records += pairs_from(shared, 1501, prefix="b", CB="dna")
    for i, at in enumerate(rng.choices(range(SIZES["chr1"] - 200), k=12_000)):
        both = toy.pair(f"d{i}x", "chr1", range(at, at + 50), range(at + 150, at + 200), rng.random() < 0.5)
        records += [mate.but(tags={"CB": "dna"}) for mate in both]
    plate = bench.quantify(bench.bam(records, SIZES), "--sample-tag", "CB", "--library", "reverse", gtf=[shared, one])
    assert plate.column("dna", "gene_counts.tsv")["one"] < 15
    assert plate.column("clean", "gene_counts.tsv")["one"] == pytest.approx(1000, abs=10)
    assert [int(row["dna"]) > 20 for row in read_tsv(plate.folder / "samples.tsv")] == [False, True]


KNOWN = [gene_at(f"g{k}", *((9000 * k + at, 9000 * k + at + 400) for at in (100, 1000, 2000))) for k in range(40)]
OTHER_STRAND = gene_at("anti", (900, 1500), strand="-")


def long_sample(bench, n_skipping, seed=0):
    """The first gene has 200 molecules, of which some skip its middle exon."""
    rng = random.Random(seed)
    chains = [own.exons for own in KNOWN[1:] for _ in range(rng.randint(45, 55))]
    chains += [KNOWN[0].exons] * (200 - n_skipping) + [KNOWN[0].exons[::2]] * n_skipping
    return bench.bam([long_read(f"r{i}x", *chain) for i, chain in enumerate(chains)], SIZES)


def test_reads_of_an_unknown_isoform_are_listed_under_their_gene(bench):
    result = bench.quantify(long_sample(bench, 120), gtf=[*KNOWN, OTHER_STRAND])
    lost = result.column("unexplained_count", "genes.tsv")
    assert (lost.pop("g0"), sum(lost.values())) == (120, 0)
    assert "<td>nameg0<td>120<td>60%" in (result.folder / "report.html").read_text()

    novel = [toy.Record(f"n{i}x", 16, "chr1", 475, "25M1500N25M") for i in range(9)]
    short = toy.on_genome(toy.draw(500, KNOWN[:1], [1]), paired=False, genome=None) + novel
    result = bench.quantify(bench.bam(short, SIZES), gtf=[KNOWN[0], gene_at("anti", (300, 700), strand="-")])
    assert result.column("unexplained_count", "genes.tsv") == {"g0": 9, "anti": 0}


def test_compare_doubts_a_fall_that_is_a_switch_to_an_unknown_isoform(bench):
    for number, name in enumerate("abcdef"):
        bench.quantify(long_sample(bench, 150 * (number > 2), number), gtf=KNOWN, folder=bench.folder / "study" / name)
    sheet = bench.file("sample,condition\na,wt\nb,wt\nc,wt\nd,ko\ne,ko\nf,ko\n")
    result = bench.isoem("compare", sheet, bench.folder / "study", folder=bench.path())
    first, *others = read_tsv(result.folder / "genes.tsv")
    assert (first["gene_id"], first["doubt"], first["unexplained_change"]) == ("g0", "unexplained reads", "0.7500")
    assert not any(row["doubt"] for row in others)
    assert "In nameg0, the groups differ" in result.warnings
