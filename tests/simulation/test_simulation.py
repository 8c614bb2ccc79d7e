"""`simulate`, `evaluate` and the baselines."""

import gzip
import math
from collections import Counter
from xml.etree import ElementTree

import numpy as np
import pysam
import pytest
import toy
from conftest import read_tsv
from dge.test_dge import ONE, THREE, TWO
from rnaseq.test_quantify import TRUE_TPM
from scipy import stats

AMOUNTS = "".join(f"{name}\t{tpm}\n" for name, tpm in TRUE_TPM.items())


@pytest.fixture
def simulate(bench):
    reference = ["-G", bench.gtf(), "-g", bench.file(toy.fasta_text())]

    def run(*flags, program=bench.isoem, amounts=AMOUNTS):
        result = program(
            "simulate",
            *reference,
            *(["--abundances", bench.file(amounts)] if amounts else []),
            *flags,
            folder=bench.path(),
        )
        assert result.status == 0, result.stderr
        return result

    return run


def reads_of(path):
    lines = gzip.decompress(path.read_bytes()).decode().splitlines()
    return list(zip(lines[1::4], lines[3::4], strict=True))


def test_pairs_are_the_ends_of_fragments_and_the_counts_are_true(simulate):
    result = simulate("-n", 6000, "--error-rate", 0, "--read-length", 40, "-m", 200, "-d", 20)
    first, second = (reads_of(result.folder / f"reads_{mate}.fq.gz") for mate in (1, 2))
    genes, sizes = Counter(), []
    for (antisense, _), (sense, _) in zip(first, second, strict=True):
        end = toy.reverse_complement(antisense)
        found = {
            name: own.find(end) + 40 - own.find(sense)
            for name, own in toy.SEQUENCES.items()
            if sense in own and end in own
        }
        genes[next(iter(found))[0]] += 1
        sizes += list(found.values())[: len(set(found.values())) == 1]
    counts = result.column("count", "truth.tsv")
    assert genes == {gene: sum(n for name, n in counts.items() if name[0] == gene) for gene in "ABC"}
    mass = {t.id: TRUE_TPM[t.id] * (t.length - 199) for t in toy.TRANSCRIPTS}
    assert counts == pytest.approx({name: 6000 * x / sum(mass.values()) for name, x in mass.items()}, abs=120)
    assert np.mean(sizes) == pytest.approx(200, abs=2)
    assert np.std(sizes) == pytest.approx(20, abs=1.5)
    assert result.column("tpm", "truth.tsv") == pytest.approx(TRUE_TPM)


def test_the_bam_holds_the_same_reads_where_they_came_from(bench, simulate):
    flags = [
        "-n",
        1500,
        "--error-rate",
        0.02,
        "--read-length",
        51,
        "--polyA",
        120,
        "--library",
        "unstranded",
        "--unspliced",
        0.2,
    ]
    result, fastq = simulate(*flags, "--bam"), simulate(*flags)
    with pysam.AlignmentFile(str(result.folder / "genome.bam")) as file:
        records = list(file)
    assert [r.get_forward_sequence() for r in records[1::2]] == [
        read for read, _ in reads_of(fastq.folder / "reads_2.fq.gz")
    ]
    mapped = [r for r in records if not r.is_unmapped]
    for record in mapped:
        pairs = record.get_aligned_pairs(matches_only=True, with_seq=True)
        assert all(base.upper() == toy.GENOME[record.reference_name][at] for _, at, base in pairs)
        assert record.get_tag("NM") == sum(record.query_sequence[i] != base.upper() for i, _, base in pairs)
    assert sum(r.get_tag("NM") for r in mapped) / (51 * len(mapped)) == pytest.approx(0.02, abs=0.002)
    assert len(mapped) < len(records)
    assert any("S" in r.cigarstring for r in mapped)
    assert all(
        a.next_reference_start == b.reference_start and a.template_length == -b.template_length
        for a, b in zip(records[::2], records[1::2], strict=True)
    )
    assert result.run["unspliced_fragments"] == pytest.approx(300, abs=50)
    assert bench.quantify(result.folder / "genome.bam", "--polyA", 120).fates["unspliced"] == pytest.approx(300, abs=70)


def test_reads_of_moved_ends_partly_spliced_rna_and_dna_match_the_genome(simulate):
    flags = ["--moved-ends", 1, "--unspliced", 0.3, "--spliced-introns", 0.5, "--dna", 0.2, "--error-rate", 0]
    result = simulate("-n", 3000, "--bam", *flags)
    with pysam.AlignmentFile(str(result.folder / "genome.bam")) as file:
        for record in file:
            chromosome = toy.GENOME[record.reference_name]
            assert record.query_sequence == "".join(chromosome[start:end] for start, end in record.get_blocks())
    assert result.run["dna_fragments"] == pytest.approx(600, abs=70)
    assert result.run["unspliced_fragments"] == pytest.approx(720, abs=80)
    mature = sum(result.column("count", "truth.tsv").values())
    assert mature + result.run["unspliced_fragments"] + result.run["dna_fragments"] == 3000


@pytest.mark.parametrize(
    ("flag", "remedy"),
    [("--dna", "Give -G and --genome"), ("--moved-ends", "Give -G and --genome"), ("--spliced-introns", "--unspliced")],
)
def test_an_option_that_could_have_no_effect_is_refused(bench, flag, remedy):
    transcripts = bench.file("".join(f">{name}\n{bases}\n" for name, bases in toy.SEQUENCES.items()))
    result = bench.isoem("simulate", "--transcripts", transcripts, flag, 0.5, folder=bench.path())
    assert result.status != 0
    assert flag in result.stderr
    assert remedy in result.stderr


def test_decay_and_single_reads(simulate):
    result = simulate(
        "-n", 4000, "--single", "--library", "reverse", "--decay", 100, "--error-rate", 0, amounts="C1.1\t1\n"
    )
    distances = [
        1100 - toy.SEQUENCES["C1.1"].find(toy.reverse_complement(read))
        for read, _ in reads_of(result.folder / "reads_1.fq.gz")
    ]
    assert np.mean(distances) == pytest.approx(99.5, abs=5)
    assert not (result.folder / "reads_2.fq.gz").exists()


def test_seeds_threads_and_shares(simulate):
    def reads(*flags):
        return (simulate("-n", 100_000, *flags, amounts=None).folder / "reads_1.fq.gz").read_bytes()

    assert reads("-t", 1) == reads("-t", 3) != reads("--seed", 1)
    assert simulate("-n", 1, amounts="A\t3\nC\t1\n").column("tpm", "truth.tsv")["A2.1"] == 375_000


def test_geometric_and_uniform_shares(bench):
    fasta, genes = (
        bench.file(toy.fasta_text(toy.SEQUENCES)),
        bench.file("".join(f"{t.id} G\n" for t in toy.TRANSCRIPTS)),
    )
    for shares, expected in (("geometric", [1, 1, 2, 4, 8, 16]), ("uniform", [32 / 6] * 6)):
        result = bench.isoem(
            "simulate", "--transcripts", fasta, "--gene-map", genes, "-n", 1, "--shares", shares, folder=bench.path()
        )
        assert sorted(result.column("tpm", "truth.tsv").values()) == pytest.approx([1e6 * x / 32 for x in expected])
    assert "too short" in bench.isoem("simulate", "--transcripts", fasta, "-m", 5000, folder=bench.path()).error
    assert "--genome" in bench.isoem("simulate", "--transcripts", fasta, "--bam", folder=bench.path()).error


def test_tags_follow_the_cut_probability(bench, simulate):
    result = simulate(
        "-n",
        8000,
        "--enzyme",
        "DpnII",
        "--tag-length",
        18,
        "--cut-probability",
        0.7,
        "--error-rate",
        0,
        program=bench.dgeem,
        amounts="B1.1\t1\n",
    )
    seen, tags = (
        Counter(read for read, _ in reads_of(result.folder / "reads_1.fq.gz")),
        toy.tags_of(toy.SEQUENCES["B1.1"], "GATC", 18),
    )
    assert set(seen) <= set(tags)
    assert seen[tags[1]] / seen[tags[0]] == pytest.approx(0.3, abs=0.03)


def evaluated(bench, *arguments):
    result = bench.isoem("evaluate", *arguments)
    assert result.status == 0, result.stderr
    return {(row["level"], row["range"]): row for row in read_tsv(bench.file(result.stdout))}


def test_the_measures_by_hand(bench):
    truth, estimate = [50, 30, 20, 0, 0], [55, 15, 20, 10, 0]
    truth_file = bench.file("transcript\tgene\ttpm\n" + "".join(f"t{i}\tg{i // 2}\t{x}\n" for i, x in enumerate(truth)))
    layouts = {
        "Name\tLength\tEffectiveLength\tTPM\tNumReads\n": "t{0}\t9\t8\t{1}\t7\n",
        "target_id\tlength\teff_length\test_counts\ttpm\n": "t{0}|x|\t9\t8\t7\t{1}\n",
        "transcript_id\tgene_id\tlength\texpected_count\tTPM\tFPKM\n": "t{0}\tg\t9\t7\t{1}\t1\n",
    }
    for header, row in layouts.items():
        found = evaluated(
            bench, truth_file, bench.file(header + "".join(row.format(i, 1e4 * x) for i, x in enumerate(estimate)))
        )
        figures = {name: float(found["isoform", "all"][name]) for name in ("r2", "mpe", "ef15", "spearman", "mard")}
        expected = [
            stats.pearsonr(truth, estimate)[0] ** 2,
            10,
            40,
            stats.spearmanr(truth, estimate)[0],
            (5 / 105 + 15 / 45 + 1) / 5,
        ]
        assert list(figures.values()) == pytest.approx(expected, abs=1e-4)
        assert math.isinf(float(found["isoform", "0"]["mpe"]))
        assert found["isoform", "(0.01,1]"]["features"] == "3"
        assert float(found["gene", "all"]["mpe"]) == 12.5


def test_columns_in_any_order_and_a_damaged_first_row(bench):
    def evaluate(truth):
        return bench.isoem("evaluate", bench.file(truth), estimate)

    estimate = bench.file("a\t1\nb\t2\nc\t4\n")
    plain = evaluate("a\t2\nb\t3\nc\t5\n").stdout
    assert plain
    assert evaluate("tpm\ttranscript_id\n2\ta\n3\tb\n5\tc\n").stdout == plain
    for top in ("name\ttpm\na\t", "name\ttpm\na\tabout 2", "gene\tqPCR\na\tn/a", "a\t#DIV/0!"):
        assert f"line {len(top.splitlines())}: expected an amount" in evaluate(f"{top}\nb\t3\nc\t5\n").error


def test_a_truth_of_a_few_genes_and_the_plot(bench, bam):
    out, plot = bench.quantify(bam).folder, bench.path(".svg")
    for names in (("A", "C"), ("nameA", "nameC")):
        found = evaluated(
            bench, bench.file(f"qPCR\n\ngene;amount\n{names[0]};0,4\n{names[1]};0,2\n"), out, "--plot", plot
        )
        assert next(iter(found)) == ("gene", "all")
        assert float(found["gene", "all"]["mpe"]) < 8
    assert ElementTree.parse(plot).getroot().tag.endswith("svg")
    assert "no name in common" in bench.isoem("evaluate", bench.file("x\t1\n"), out).error
    assert "line 2" in bench.isoem("evaluate", bench.file("A\t1\nB\t-1\n"), out).error


LOCUS = [
    toy.Transcript("long", "G", [(0, 2000)]),
    toy.Transcript("short", "G", [(1500, 2500)]),
    toy.Transcript("near", "N", [(3000, 4000)]),
    toy.Transcript("far", "F", [(0, 1000)], "+", "chr2"),
]


@pytest.mark.parametrize(
    ("method", "isoforms", "genes"),
    [
        ("uniq", [60, 10, 30, 10], [110, 30, 10]),
        ("uniqln", [60, 10, 30, 10], [70, 30, 10]),
        ("rescue", [90, 20, 45, 15], [110, 45, 15]),
        ("geneem", [220 / 3, 110 / 3, 45, 15], [110, 45, 15]),
        ("gwie", [85.36, 24.64, 45, 15], [110, 45, 15]),
        ("chromie", [85.36, 24.64, 50, 30], [110, 50, 30]),
        ("raem", [85.36, 24.64, 30, 10], [110, 30, 10]),
    ],
)
def test_baselines_by_hand(bench, method, isoforms, genes):
    """GWIE's first count solves x = 60 + 40 x / (x + 2 (110 - x))."""
    places = (
        [("chr1", 500)] * 60
        + [("chr1", 2100)] * 10
        + [("chr1", 1600)] * 40
        + [("chr1", 3100)] * 50
        + [("chr2", 100)] * 10
    )
    records = [toy.Record(f"r{i}", 0, chrom, at, "50M") for i, (chrom, at) in enumerate(places)]
    records += [r.but(flag=256, chrom="chr2", start=100) for r in records[110:130]]
    result = bench.quantify(records, "--method", method, "-m", 200, "-d", 1, gtf=LOCUS)
    assert list(result.counts.values()) == pytest.approx(isoforms, abs=0.05)
    assert list(result.column("count", "genes.tsv").values()) == pytest.approx(genes, abs=0.1)
    lengths = [1500, 500, 801, 801] if method == "uniqln" else [2000, 1000, 1000, 1000]
    assert list(result.column("effective_length").values()) == pytest.approx(
        lengths, abs=20 if method == "uniqln" else 0
    )


def test_unique_tag_counting(bench):
    sequences, genes = {"a1": ONE + TWO, "a2": TWO, "b1": THREE + ONE}, bench.file("a1 A\na2 A\nb1 B\n")
    reads = [ONE] * 5 + [TWO] * 30 + [THREE] * 10 + [THREE[:-1] + THREE[-1].translate(toy.COMPLEMENT)]
    result = bench.tags(reads, "--method", "uniq", "--gene-map", genes, sequences=sequences)
    assert result.counts == {"a1": 0, "a2": 0, "b1": 10}
    assert result.column("tpm", "genes.tsv") == {
        "A": 750_000,
        "B": 250_000,
    }
    assert "no bootstraps" in bench.tags(reads, "--method", "uniq", "-C", 90).error


def test_gene_tables_and_tables_from_r(bench, bam):
    def overall(truth, estimate, *flags):
        result = bench.isoem("evaluate", truth, estimate, *flags)
        assert result.status == 0, result.stderr
        return [(row[1], row[5]) for line in result.stdout.splitlines() if (row := line.split("\t"))[2] == "all"]

    out = bench.quantify(bam, "--method", "uniq").folder
    genes = read_tsv(out / "genes.tsv")
    for key in ("gene_id", "gene_name"):
        truth = bench.file("".join(f"{row[key]}\t{row['tpm']}\n" for row in genes))
        assert overall(truth, out) == overall(truth, out / "genes.tsv") == [("gene", "0.00")]
    out = bench.quantify(bam).folder
    assert overall(out, out / "genes.tsv") == [("gene", "0.00")]
    isoforms = read_tsv(out / "isoforms.tsv")
    gene_map = bench.file("".join(f"{row['transcript_id']}\tall\n" for row in isoforms))
    assert overall(bench.file("all\t1\n"), out, "--gene-map", gene_map) == [("gene", "0.00")]
    for header, row in (
        ('"count" "tpm"', '"{transcript_id}" {count} {tpm}'),
        ('"id" "tpm"', '"{n}" "{transcript_id}" {tpm}'),
    ):
        truth = bench.file("\n".join([header, *(row.format(n=n, **own) for n, own in enumerate(isoforms, 1))]))
        assert overall(truth, out)[0] == ("isoform", "0.00")
