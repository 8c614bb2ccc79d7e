"""`isoem quantify` from end to end: the numbers, the files and the flags."""

import ctypes
import errno
import random
import subprocess
import sys
from collections import Counter

import pytest
import toy
from conftest import EXAMPLES, REAL, read_tsv

from isoem.rnaseq.reads import buckets, partitions
from isoem.runtime import paging

TRUE_TPM = {t.id: 1e6 * n / sum(toy.MOLECULES) for t, n in zip(toy.TRANSCRIPTS, toy.MOLECULES, strict=True)}


def test_the_example_finds_its_truth(bench):
    result = bench.quantify(EXAMPLES / "sample.bam", gtf=EXAMPLES / "genes.gtf")
    truth = {row["transcript_id"]: float(row["tpm"]) for row in read_tsv(EXAMPLES / "truth.tsv")}
    assert result.tpm == pytest.approx(truth, abs=20_000)


@pytest.mark.parametrize("library", ["forward", "reverse", "unstranded"])
@pytest.mark.parametrize("paired", [True, False])
def test_library_type_and_abundances(bench, library, paired):
    fragments = toy.draw(8000, seed=1)
    result = bench.quantify(toy.on_genome(fragments, library, paired), *([] if paired else ["-m", 200, "-d", 25]))
    assert result.run["library"]["type"] == library
    assert not result.warnings
    assert result.tpm == pytest.approx(TRUE_TPM, abs=15_000)
    assert result.fates == {"assigned": 8000}


def test_fragment_lengths_are_corrected_for_short_transcripts(bench):
    short = [toy.Transcript("s", "S", [(100, 450)])]
    fragments = toy.draw(6000, short, [1], mean=200, sd=45)
    assert sum(end - start for _, start, end in fragments) / 6000 < 190
    learned = bench.quantify(toy.on_genome(fragments), gtf=short).run["fragment_length"]
    assert learned == {"source": "learned", "mean": pytest.approx(200, abs=3), "std_dev": pytest.approx(45, abs=3)}


def test_single_reads_get_a_default_and_a_note_in_the_published_model(bench, fragments):
    records = toy.on_genome(fragments, paired=False)
    assert bench.quantify(records).run["fragment_length"]["source"] == "coverage"
    result = bench.quantify(records, "--bias", "none")
    assert result.run["fragment_length"]["source"] == "default"
    assert "give -m and -d" in result.stderr


def test_the_tables(bench, bam, fragments):
    result = bench.quantify(bam, "-m", 200, "-d", 25, "--bias", "none")
    isoforms, genes, salmon = (read_tsv(result.folder / name) for name in ("isoforms.tsv", "genes.tsv", "quant.sf"))
    columns = "transcript_id gene_id gene_name length effective_length count tpm fpkm isoform_share"
    assert list(isoforms[0])[:9] == columns.split()
    assert list(genes[0])[:8] == [
        "gene_id",
        "gene_name",
        "isoforms",
        "length",
        "effective_length",
        "count",
        "tpm",
        "fpkm",
    ]
    assert list(salmon[0]) == ["Name", "Length", "EffectiveLength", "TPM", "NumReads"]
    assert [(row["transcript_id"], row["gene_name"]) for row in isoforms] == [
        (t.id, f"name{t.gene}") for t in toy.TRANSCRIPTS
    ]
    assert result.column("effective_length") == pytest.approx({t.id: t.length - 199 for t in toy.TRANSCRIPTS}, abs=0.1)
    assert result.column("count", "genes.tsv") == pytest.approx({"D": 0, **Counter(t.gene for t, _, _ in fragments)})
    assert sum(result.tpm.values()) == pytest.approx(1e6)
    assert result.column("fpkm")["C1.1"] == pytest.approx(result.counts["C1.1"] * 1e9 / 2000 / 1001, rel=1e-4)
    assert result.column("isoform_share")["A1.1"] == pytest.approx(
        result.tpm["A1.1"] / result.column("tpm", "genes.tsv")["A"], abs=1e-6
    )
    assert result.column("NumReads", "quant.sf") == result.counts
    assert result.run["format_version"] == 1


def test_without_a_folder_the_table_goes_to_standard_output(bench, bam):
    printed = bench.isoem("quantify", bam, "-G", bench.gtf(), "--quiet")
    assert printed.stdout.encode() == bench.quantify(bam).tables[0]
    assert not printed.stderr


def test_the_same_bytes_in_any_order_at_any_thread_count_and_after_spilling(bench, records, monkeypatch):
    monkeypatch.setattr(buckets, "BATCH_ROWS", 300)
    copies = [
        r.but(flag=r.flag | 256, chrom="chr2", start=r.start + 900, mate_start=r.mate_start + 900)
        for r in records[:900]
    ]
    records = records + [r for r in copies if r.start < 5000 and r.mate_start < 5000]
    expected = bench.quantify(records, "-t", 1).tables
    assert bench.quantify(sorted(records, key=lambda r: (r.chrom, r.start)), "-t", 2).tables == expected
    monkeypatch.setattr(partitions, "MEMORY_BUDGET", 10_000)
    monkeypatch.setattr(buckets, "STRIPE_SIZE", 100)
    shuffled = random.Random(0).sample(records, len(records))
    assert bench.quantify(bench.bam(shuffled[:1500]), bench.bam(shuffled[1500:]), "-t", 3).tables == expected


def test_sam_through_a_pipe(bench, bam, records):
    command = [sys.executable, "-m", "isoem", "quantify", "-", "-G", bench.gtf()]
    piped = subprocess.run(command, input=toy.sam_text(records).encode(), capture_output=True, check=True)
    assert piped.stdout == bench.quantify(bam).tables[0]


def test_transcript_alignments_with_and_without_annotation(bench, bam, fragments):
    path = bench.bam(toy.on_transcripts(fragments), {t.id: t.length for t in toy.TRANSCRIPTS})
    lifted = bench.quantify(path)
    assert lifted.run["aligned_to"] == "transcripts"
    assert lifted.run["library"]["type"] == "reverse"
    assert lifted.counts == pytest.approx(bench.quantify(bam).counts, abs=3)
    gene_map = bench.file("".join(f"{t.id}\t{t.gene}\n" for t in toy.TRANSCRIPTS))
    alone = bench.quantify(path, "--gene-map", gene_map, gtf=None)
    assert alone.column("count", "genes.tsv") == pytest.approx(lifted.column("count", "genes.tsv"))
    assert alone.counts == pytest.approx(lifted.counts, abs=1)
    assert list(bench.quantify(path, gtf=None).column("count", "genes.tsv")) == list(alone.counts)


def test_a_genome_alignment_needs_an_annotation(bench, records):
    assert "-G" in bench.quantify(bench.bam(records, {"chr1": 10**8, "chr2": 10**8}), gtf=None).error


TWINS = [toy.Transcript("left", "L", [(0, 1000)]), toy.Transcript("right", "R", [(2000, 3000)])]


def share_of_left(bench, left, right):
    """The posterior of one read's first alignment, between two transcripts that 200 other reads each hold equal."""
    anchors = [toy.Record(f"a{i}", 0, "chr1", i // 2 * 4 + 2000 * (i % 2), "20M") for i in range(400)]
    read = toy.Record("r", 0, "chr1", 100, "20M", bases="A" * 20, qualities="+" * 10 + "I" * 10)
    records = [*anchors, read.but(**left), read.but(flag=256, start=2100, **right)]
    return bench.quantify(records, "--no-prior", gtf=TWINS).counts["left"] - 200


def test_base_quality_weighs_alignments(bench):
    error = 0.1 + 0.001
    odds = (1 - error) / (error / 3)
    assert share_of_left(bench, {"tags": {"MD": "20"}}, {"tags": {"MD": "3C16"}}) == pytest.approx(
        odds / (1 + odds), abs=0.003
    )
    assert share_of_left(bench, {"tags": {"MD": "15C4"}}, {"tags": {"MD": "3C16"}}) < 0.02


@pytest.mark.parametrize(("better", "worse"), [({"NM": 0}, {"NM": 1}), ({"AS": 0}, {"AS": -6}), ({"nM": 0}, {"nM": 1})])
def test_without_md_the_edit_distance_or_score_weighs(bench, better, worse):
    assert share_of_left(bench, {"tags": worse}, {"tags": better}) < 0.01


def test_every_fragment_has_one_fate(bench, records):
    single = toy.Record("x", 16, "chr1", 200, "50M")
    others = [
        single.but(name="unmapped", flag=77, chrom="*", start=-1, cigar="*"),
        single.but(name="unmapped", flag=141, chrom="*", start=-1, cigar="*"),
        single.but(name="qc", flag=512),
        single.but(name="duplicate", flag=16 | 1024),
        single.but(name="between", start=9000),
        single.but(name="novel", cigar="25M100N25M"),
        single.but(name="sense", flag=0),
        *toy.pair("far", "chr1", range(100, 150), range(2200, 2250), False),
    ]
    result = bench.quantify(records + others, "--ignore-duplicates")
    lost = [
        "unmapped",
        "failed_qc",
        "duplicate",
        "outside_exons",
        "no_fitting_isoform",
        "wrong_strand",
        "fragment_too_long",
    ]
    assert result.fates == {"assigned": 2000} | dict.fromkeys(lost, 1)
    assert result.run["fragments"]["total"] == 2007
    assert sum(result.counts.values()) == pytest.approx(2000, abs=0.01)


def test_the_java_flags(bench, bam, fragments):
    gtf, expected = bench.gtf(), bench.quantify(bam).tables
    assert bench.quantify(bam, "--GTF", gtf, "-a", "-q", "--antisense", gtf=None).tables == expected
    assert bench.quantify(bam, "-s", "--antisense").tables == expected
    assert bench.quantify(toy.on_genome(fragments, "forward"), "--directional").tables == expected
    clusters = bench.file("".join(f"{t.id}\tall\n" for t in toy.TRANSCRIPTS))
    assert bench.quantify(bam, "-c", clusters).column("count", "genes.tsv") == {"all": 2000}
    assert bench.isoem("quantify", bam, "-G", gtf, "-O", bench.folder / "runs").status == 0
    assert bench.isoem("quantify", bam, "-G", gtf, "-O", bench.folder / "runs", "-o", "named").status == 0
    assert sorted(path.parent.name for path in bench.folder.glob("runs/*/quant.sf")) == ["named", "sample"]
    assert "contradicts" in bench.quantify(bam, "-s", "--library", "reverse").error
    assert "only one" in bench.quantify(bam, "-a", "-m", 200).error


@pytest.mark.parametrize("flags", [["--mate-pairs"], []])
def test_mates_on_one_strand(bench, bam, records, flags):
    one_strand = [r.but(flag=r.flag ^ (32 if r.flag & 64 else 16)) for r in records]
    assert bench.quantify(one_strand, *flags).tables == bench.quantify(bam).tables


def test_mate_pairs_given_for_ordinary_pairs_is_named_as_the_cause(bench, bam):
    assert "with --mate-pairs they fit nothing" in bench.quantify(bam, "--mate-pairs").stderr


def test_memory_that_cannot_be_mapped_gets_one_line(bench, bam, monkeypatch):
    def refuse(*_):
        ctypes.set_errno(errno.ENOMEM)
        return -1

    monkeypatch.setattr(paging, "SMALL", 16)
    monkeypatch.setattr(paging._libc, "mmap", refuse)
    assert "out of memory" in bench.quantify(bam).error


def test_help_imports_nothing_heavy():
    code = "import sys, isoem.cli.isoem; print(sorted({'numpy', 'numba', 'pysam'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


@pytest.mark.skipif(not REAL.exists(), reason="needs the shared data")
@pytest.mark.parametrize(
    ("name", "library"),
    [
        ("airway-star/SRR1039508.bam", "unstranded"),
        ("fly-hisat2/paired.bam", "unstranded"),
        ("fly-hisat2/single.bam", "unstranded"),
        ("chr21-tophat/SRR873822.bam", "unstranded"),
        ("yeast-bowtie/reads.sam.gz", "forward"),
        ("human-hisat2-ont/short.bam", "reverse"),
    ],
)
def test_real_samples(bench, name, library):
    result = bench.quantify(REAL / name, gtf=next((REAL / name).parent.glob("genes.g*")))
    assert result.run["library"]["type"] == library
    assert sum(result.counts.values()) == pytest.approx(result.fates["assigned"], abs=1)
