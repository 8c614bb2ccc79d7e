"""A sample's measures of quality, on reads that can be counted by hand."""

import json

import numpy as np
import pytest
import toy
from conftest import read_tsv

from isoem.rnaseq.reporting.quality import Cover

SIZES = {"chr1": 9000, "MT": 2000, "other": 500}
GENES = [
    ("chr1", "coding", "protein_coding", [(1000, 1500), (2500, 3000)]),
    ("chr1", "ribosomal", "rRNA", [(5000, 5800)]),
    ("MT", "mitochondrial", "<b>odd", [(100, 1500)]),
]


def gtf_text(key):
    return "".join(
        f'{chromosome}\t.\texon\t{start + 1}\t{end}\t.\t+\t.\tgene_id "{name}"; transcript_id "{name}"; '
        f'{key} "{kind}";\n'
        for chromosome, name, kind, exons in GENES
        for start, end in exons
    )


def reads():
    places = [("chr1", 1000 + 7 * k, "50M") for k in range(40)] + [("chr1", 1475, "25M1000N25M")] * 10
    places += [("chr1", 5100 + 9 * k, "50M") for k in range(30)] + [("MT", 200 + 11 * k, "50M") for k in range(20)]
    places += [("chr1", 1600 + 5 * k, "50M") for k in range(14)] + [("chr1", 7000 + k, "50M") for k in range(4)]
    places += [("other", 100, "50M"), ("chr1", 5790, "50M")]
    return [toy.Record(f"r{number}", 0, *place) for number, place in enumerate(places)]


@pytest.mark.parametrize("key", ["transcript_biotype", "gene_type"])
def test_the_shares_by_hand(bench, key):
    bam = bench.bam(reads(), SIZES)
    flags = ("-m", 60, "-d", 5, "--bias", "none", "--no-unspliced")
    result = bench.quantify(bam, *flags, gtf=bench.file(gtf_text(key), ".gtf"))
    quality = result.run["quality"]
    in_bases = [quality[f"{name}_percent"] * 60 for name in ("exonic", "intronic", "intergenic")]
    assert in_bases == pytest.approx([5010, 700, 290], abs=0.5)
    assert quality["duplicate_percent"] == 7.5
    assert (quality["rrna_percent"], quality["mitochondrial_percent"]) == (30, 20)
    assert quality["biotypes"] == {"protein_coding": 50, "rRNA": 30, "<b>odd": 20}

    page = (result.folder / "report.html").read_text()
    assert "<b>30.0%</b>rRNA" in page
    assert "<b>odd" not in page
    assert "<" not in (result.folder / "isoem_biotypes_mqc.json").read_text()
    (statistics,) = json.loads((result.folder / "isoem_statistics_mqc.json").read_text())["data"].values()
    assert statistics["rrna_percent"] == 30
    (row,) = read_tsv(bench.isoem("merge", result.folder, folder=bench.path()).folder / "samples.tsv")
    assert (row["mitochondrial_percent"], row["biotype_percent:rRNA"]) == ("20.0", "30.0")


def test_what_the_annotation_does_not_say_is_unknown(bench, bam):
    quality = bench.quantify(bam).run["quality"]
    assert quality["exonic_percent"] == 100
    assert (quality["rrna_percent"], quality["mitochondrial_percent"], quality["biotypes"]) == (None, None, {})


def test_decay_lowers_the_ratio_of_5_to_3_prime_coverage(bench):
    transcripts = bench.file(toy.fasta_text({"chr1": toy.random_bases(9000)}), ".fa")
    gtf = bench.file('chr1\t.\texon\t1001\t4000\t.\t-\t.\tgene_id "g"; transcript_id "t";\n', ".gtf")

    def ratio(*flags):
        made = bench.isoem("simulate", "-G", gtf, "-g", transcripts, "-n", 60_000, "--bam", *flags, folder=bench.path())
        return bench.quantify(made.folder / "genome.bam", gtf=gtf).run["quality"]["five_to_three_ratio"]

    assert ratio() == pytest.approx(1, abs=0.05)
    assert ratio("--decay", 1800) == pytest.approx(np.exp(-1), abs=0.06)


def test_bases_in_a_cover_against_counting_each():
    rng = np.random.default_rng(0)
    edges = np.sort(rng.choice(300, 20, replace=False))
    is_covered = np.searchsorted(edges, np.arange(400), "right") % 2
    start, end = np.sort(rng.integers(0, 400, (2, 50)), axis=0)
    expected = sum(is_covered[first:last].sum() for first, last in zip(start, end, strict=True))
    assert Cover.of(edges[::2], edges[1::2]).bases_in(start, end) == expected
