"""The DGE model: sites, the search, the weights and the cut probability."""

import random
from collections import Counter

import numpy as np
import pytest
import toy
from conftest import EXAMPLES, REAL, read_tsv

from isoem.dge import weights
from isoem.dge.collapse import Tags
from isoem.dge.enzymes import enzyme_of
from isoem.dge.index import Index, search
from isoem.dge.layout import Layout
from isoem.runtime.workers import Workers

MANY = {f"t{i}": toy.random_bases(400 + 30 * i, 100 + i) for i in range(60)}
AMOUNTS = [1 + i % 7 for i in range(60)]


def packed(tag):
    bases = sum("ACGT".find(base) << 62 - 2 * at for at, base in enumerate(tag) if base != "N")
    known = sum(3 << 62 - 2 * at for at, base in enumerate(tag) if base != "N")
    return np.array([bases, known], np.uint64).view(np.int64)


def mutated(tag, rng, n, letters="ACGT"):
    for at in rng.sample(range(len(tag)), n):
        tag = tag[:at] + rng.choice(letters) + tag[at + 1 :]
    return tag


@pytest.mark.parametrize("most", [0, 1, 2, 3])
@pytest.mark.parametrize(("length", "with_site"), [(10, True), (13, False), (21, True), (32, False)])
def test_the_search_against_comparing_every_pair(most, length, with_site):
    rng = random.Random(length)
    roots = [toy.random_bases(length, seed) for seed in range(6)]
    reference = sorted({mutated(rng.choice(roots), rng, 3) for _ in range(150)})
    reads = [
        mutated(rng.choice(reference), rng, rng.randrange(4), "ACGTN" if length > 10 else "ACGT") for _ in range(200)
    ]
    index = Index(
        np.array([packed(tag)[0] for tag in reference]), None, None, Layout(enzyme_of("CATG"), with_site, length)
    )
    bases, known = np.array([packed(read) for read in reads]).T.copy()
    with Workers(1) as workers:
        found = search(index, Tags(bases, known, None), most, workers)
    for i, read in enumerate(reads):
        near = [
            j for j, tag in enumerate(reference) if sum("N" != a != b for a, b in zip(read, tag, strict=True)) <= most
        ]
        assert found.numbers[found.bounds[i] : found.bounds[i + 1]].tolist() == near


def slow_dge_em(reads, sequences):
    """The paper's EM, tag by tag."""
    sites = {name: toy.tags_of(sequence) for name, sequence in sequences.items()}
    places = {
        tag: [(name, j) for name in sites for j, own in enumerate(sites[name]) if own == tag] for tag in set(reads)
    }
    f, p, tally = dict.fromkeys(sequences, 1.0), 0.5, Counter(reads)
    for _ in range(3000):
        counts, first = Counter(), 0
        for tag, n in tally.items():
            total = sum(f[name] * (1 - p) ** j for name, j in places[tag])
            for name, j in places[tag]:
                share = n * f[name] * (1 - p) ** j / total
                counts[name] += share
                first += share * (j == 0)
        f = {name: counts[name] / (1 - (1 - p) ** len(sites[name])) for name in sequences}
        p = first / sum(f.values())
    return {name: 1e6 * value / sum(f.values()) for name, value in f.items()}, p


def test_frequencies_and_cut_probability_against_the_papers_em(bench):
    reads = toy.draw_tags(20_000, p=0.35)
    tpm, p = slow_dge_em(reads, toy.SEQUENCES)
    result = bench.tags(reads, "--no-prior")
    assert result.run["cut_probability"] == pytest.approx(p, abs=0.002)
    assert p == pytest.approx(0.35, abs=0.02)
    assert result.tpm == pytest.approx(tpm, abs=4000)
    assert sum(result.run["tags_by_site_rank"]) == pytest.approx(20_000, abs=0.1)
    assert result.fates == {"assigned": 20_000}


ONE, TWO, THREE = ("CATG" + toy.random_bases(17, seed).replace("CATG", "CCCC") for seed in range(3))


def test_a_hand_worked_case_with_uncut_molecules_and_an_isoform_without_a_site(bench):
    sequences = {"two_sites": ONE + TWO, "one_site": THREE, "none": "ACGA" * 20}
    result = bench.tags([TWO] * 200 + [ONE] * 100 + [THREE] * 200, "--enzyme", "NlaIII", sequences=sequences)
    assert result.run["cut_probability"] == pytest.approx(0.5, abs=1e-3)
    assert result.run["tags_by_site_rank"] == [
        400,
        100,
    ]
    assert result.tpm == pytest.approx({"two_sites": 5e5, "one_site": 5e5, "none": 0}, abs=200)
    for table in ("isoforms.tsv", "genes.tsv"):
        assert [row["measurable"] for row in read_tsv(result.folder / table)] == ["true", "true", "false"]
    assert result.column("sites") == {"two_sites": 2, "one_site": 1, "none": 0}
    assert set(result.column("EffectiveLength", "quant.sf").values()) == {1000}


def test_complete_digestion(bench):
    sequences = {"a": ONE + TWO, "b": THREE + ONE}
    result = bench.tags([TWO] * 30 + [ONE] * 10 + [THREE] * 5, "--cut-probability", 1, sequences=sequences)
    assert result.counts == {"a": 30, "b": 10}
    assert result.fates == {"assigned": 40, "upstream_site": 5}
    estimated = bench.tags(toy.draw_tags(3000, MANY, AMOUNTS, p=1), sequences=MANY)
    assert estimated.run["cut_probability"] > 0.999


def test_base_quality_decides_between_near_tags(bench):
    sequences = {"a": ONE[:10] + "A" + ONE[11:], "c": ONE[:10] + "C" + ONE[11:]}
    anchors = [*sequences.values()] * 2000

    def share_of_a(base, quality):
        read = (ONE[:10] + base + ONE[11:], "I" * 10 + quality + "I" * 10)
        return bench.tags([*anchors, read], "--no-prior", sequences=sequences).counts["a"] - 2000

    assert share_of_a("A", "+") == pytest.approx(0.9 / (0.9 + 0.1 / 3), abs=0.003)
    assert share_of_a("C", "I") == pytest.approx(0, abs=0.002)
    assert share_of_a("N", "I") == pytest.approx(0.5, abs=0.002)


def test_the_copies_of_a_common_read_with_many_matches_share_one_class(bench, monkeypatch):
    near = {f"n{at}": ONE[:at] + "ACGTA"["ACGT".find(ONE[at]) + 1] + ONE[at + 1 :] for at in range(8, 20)}
    sequences, rng = {"hub": ONE} | near, random.Random(0)

    def sequenced(tag):
        qualities = "".join(rng.choices("+I", [1, 4], k=21))
        wrong = [at >= 4 and quality == "+" and rng.random() < 0.1 for at, quality in enumerate(qualities)]
        bases = [rng.choice("ACGT".replace(base, "")) if bad else base for base, bad in zip(tag, wrong, strict=True)]
        return "".join(bases), qualities

    reads = [sequenced(tag) for tag in [ONE] * 1000 + [*near.values()] * 1000]
    flags = ["--enzyme", "NlaIII", "--tag-length", 21]
    pooled = bench.tags(reads, *flags, "-t", 1, sequences=sequences)
    assert bench.tags(reads[::-1], *flags, "-t", 3, sequences=sequences).tables == pooled.tables
    monkeypatch.setattr(weights, "COMMON_COUNT", 10**9)
    one_by_one = bench.tags(reads, *flags, sequences=sequences)
    assert pooled.counts == pytest.approx(one_by_one.counts, rel=0.03)
    assert pooled.run["em"]["classes"] < one_by_one.run["em"]["classes"] - 200


def test_max_mismatches(bench):
    reads = [
        ONE,
        ONE[:8] + ONE[8:].translate(toy.COMPLEMENT)[:1] + ONE[9:],
        ONE[:18] + ONE[18:].translate(toy.COMPLEMENT),
    ]
    counts = [bench.tags(reads, "--max-mismatches", k, sequences={"t": ONE}).counts["t"] for k in range(4)]
    assert counts == [1, 2, 2, 3]


def test_overlapping_degenerate_sites_and_tags_in_the_tail(bench):
    sequences = {"overlap": "TTTTTGCGCGC" + "T" * 30, "tail": "CCCCCCCTGCGCTT"}
    reads = [tag for sequence in sequences.values() for tag in toy.tags_of(sequence, "GCGC")]
    result = bench.tags(reads, "--enzyme", "hhai", sequences=sequences)
    assert reads[-1].endswith("A" * 15)
    assert result.counts == result.column("sites") == {"overlap": 2, "tail": 1}
    degenerate = bench.tags(toy.draw_tags(5000, MANY, AMOUNTS, site="[AG]GC[CT]"), sequences=MANY)
    assert degenerate.run["enzyme"] == {"name": "CviJI", "site": "RGCY"}
    assert degenerate.fates == {"assigned": 5000}


@pytest.mark.parametrize("length", [10, 17, 27, 32])
def test_tag_lengths(bench, length):
    result = bench.tags(toy.draw_tags(3000, MANY, AMOUNTS, length=length), sequences=MANY)
    assert result.run["tag"]["length"] == length
    assert result.fates == {"assigned": 3000}
    assert result.run["tag"]["max_mismatches"] == (length > 10)


def test_annotation_and_genome_give_what_transcripts_give(bench):
    reads, genome = toy.draw_tags(3000), bench.file(toy.fasta_text())
    from_genome = bench.tags(reads, "-G", bench.gtf(), "-g", genome, sequences=None)
    assert from_genome.tables == bench.tags(reads, "-G", bench.gtf()).tables
    assert "--genome" in bench.tags(reads, "-G", bench.gtf(), sequences=None).error


@pytest.mark.parametrize(
    "header", ["{0}|G{0}|-|-|{0}-201|Name|99|protein_coding|", "{0} cdna chromosome:1 gene:G{0} gene_symbol:Name"]
)
def test_genes_from_fasta_headers(bench, header):
    result = bench.tags([ONE, TWO], sequences={header.format("t1"): ONE, header.format("t2"): TWO})
    rows = [
        (row["transcript_id"], row["gene_id"], row["gene_name"]) for row in read_tsv(result.folder / "isoforms.tsv")
    ]
    assert rows == [("t1", "Gt1", "Name"), ("t2", "Gt2", "Name")]


def test_the_same_bytes_in_any_order_and_at_any_thread_count(bench):
    rng = random.Random(0)
    sequences = MANY | {f"near_{name}": mutated(bases, rng, 20) for name, bases in MANY.items()}
    tags = toy.draw_tags(8000, sequences, AMOUNTS * 2)
    reads = [(mutated(tag, rng, rng.random() < 0.2), "".join(rng.choices("#+5?I", k=21))) for tag in tags]
    expected = bench.tags(reads, "-t", 1, sequences=sequences).tables
    rng.shuffle(reads)
    halves = bench.tags(reads[:3000], bench.file(toy.fastq_text(reads[3000:])), "-t", 3, sequences=sequences)
    assert halves.tables == expected


def test_the_enzyme_table_by_hand(bench):
    fasta = bench.file(toy.fasta_text({"a1": ONE + TWO, "a2": TWO, "b1": ONE, "c1": "ACGA" * 9}))
    genes = bench.file("a1 A\na2 A\nb1 B\nc1 C\n")
    printed = bench.dgeem("enzymes", "--transcripts", fasta, "--gene-map", genes, "--enzyme", "catg").stdout
    # The tags weigh 1/2 + 1/2 (TWO, one gene) and 1/4 + 1/2 (ONE, two genes).
    assert printed.splitlines()[1].split() == ["NlaIII", "CATG", "0.6667", "0.7500", "0.4375", "0.5714", "0.0000"]
    assert len(bench.dgeem("enzymes", "--transcripts", fasta).stdout.splitlines()) == 16
    assert "NlaIII" in bench.dgeem("enzymes", "--transcripts", fasta, "--enzyme", "EcoXYZ").error


def test_the_example(bench):
    flags = ["--transcripts", EXAMPLES / "transcripts.fa", "--gene-map", EXAMPLES / "tx2gene.tsv"]
    result = bench.tags(EXAMPLES / "tags.fq.gz", *flags, sequences=None)
    truth = {"ALPHA": 400_000, "BETA": 350_000, "GAMMA": 170_000, "DELTA": 80_000}
    assert result.column("tpm", "genes.tsv") == pytest.approx(truth, abs=15_000)


@pytest.mark.skipif(not REAL.exists(), reason="needs the shared data")
def test_real_sage_tags_on_part_of_the_genome(bench):
    reference = ["-G", REAL.parent / "human/chr20X.gtf.gz", "-g", REAL.parent / "human/chr20X.fa.gz"]
    result = bench.tags(REAL / "sage-human/NC1.txt", *reference, "--enzyme", "NlaIII", sequences=None)
    assert "% of the tags were assigned" in result.warnings
    assert not result.run["tag"]["begins_with_site"]


@pytest.mark.parametrize("flags", [[], ["--enzyme", "NlaIII"]])
def test_junk_reads_do_not_hide_the_site(bench, flags):
    reads = toy.draw_tags(5000, MANY, AMOUNTS)
    junk = [toy.random_bases(21, 5000 + i) for i in range(1500)]
    assert bench.tags(reads + junk, *flags, sequences=MANY).counts == bench.tags(reads, sequences=MANY).counts


@pytest.mark.parametrize("cycle", [0, 11, 14])
def test_a_failed_cycle_changes_neither_site_nor_length(bench, cycle):
    reads = [tag[:cycle] + "N" + tag[cycle + 1 :] for tag in toy.draw_tags(3000, MANY, AMOUNTS)]
    result = bench.tags(reads, sequences=MANY)
    assert (result.run["enzyme"]["site"], result.run["tag"]["length"], result.fates) == ("CATG", 21, {"assigned": 3000})


def test_tags_of_a_transcript_without_a_strand(bench):
    bases = toy.random_bases(2000, 7)
    reads = toy.draw_tags(200, {"t": toy.reverse_complement(bases)}, [1])
    reference = ["-G", bench.gtf([toy.Transcript("t", "g", [(0, 2000)], ".")]), "-g", bench.file(f">chr1\n{bases}\n")]
    assert bench.tags(reads, *reference, sequences=None).counts == {"t": 200}


def test_tags_that_ignore_the_3_prime_end_draw_a_warning(bench):
    reads = [tag for bases in MANY.values() for tag in toy.tags_of(bases)] * 3
    assert "cut probability comes out" in bench.tags(reads, sequences=MANY).warnings


@pytest.mark.parametrize("count", ["1,000", "12.000"])
def test_a_count_with_a_thousands_separator_is_refused(bench, count):
    assert "whole number or a decimal" in bench.tags(bench.file(f"{toy.draw_tags(1)[0]}\t{count}\n")).error


@pytest.mark.parametrize("threads", [1, 2])
def test_a_bad_reference_is_named_before_bad_tags_at_any_thread_count(bench, threads):
    transcripts = bench.file("not a FASTA file\n", ".fa")
    result = bench.tags(bench.file("@cut\nCATG", ".fq"), "--transcripts", transcripts, "-t", threads, sequences=None)
    assert transcripts.name in result.error
