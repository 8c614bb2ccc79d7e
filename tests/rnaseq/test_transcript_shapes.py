"""Transcripts of unusual shape: without UTRs, across the origin of a circle, and without a strand."""

import re

import pysam
import pytest
import toy

CODING = {"a": (500, 1100), "b": (1120, 1420), "c": (1440, 1590), "d": (1610, 2500), "e": (5000, 6000)}


def bacterial_gff3(genes, strand="+", first_line=""):
    rows = [
        f"chr1\tx\t{kind}\t{start + 1}\t{end}\t.\t{strand}\t.\t{attributes}\n"
        for name, (start, end) in genes.items()
        for kind, attributes in (("gene", f"ID={name}"), ("CDS", f"ID=cds-{name};Parent={name}"))
    ]
    return "##gff-version 3\n" + first_line + "".join(rows)


@pytest.mark.parametrize("strand", "+-")
@pytest.mark.parametrize("paired", [True, False])
def test_the_genes_of_an_operon_have_its_level(bench, strand, paired):
    operon = toy.Transcript("operon", "O", [(300, 2700)], strand)
    lone = toy.Transcript("lone", "L", [(4970, 6030)], strand)
    records = toy.on_genome(toy.draw(40_000, [operon, lone], [1, 3]), paired=paired, genome=None)
    result = bench.quantify(records, "-m", 200, "-d", 25, gtf=bench.file(bacterial_gff3(CODING, strand), ".gff3"))
    *in_operon, alone = result.column("tpm", "genes.tsv").values()
    assert in_operon == pytest.approx([1e6 / 7] * 4, rel=0.08)
    assert alone == pytest.approx(3e6 / 7, rel=0.03)
    assert not result.warnings


def test_reads_that_end_with_the_coding_part_change_nothing(bench):
    genes = [toy.Transcript(name, name, [span]) for name, span in CODING.items()]
    records = toy.on_genome(toy.draw(3000, genes, [1, 2, 3, 4, 5]))
    coding = bench.quantify(records, gtf=bench.file(bacterial_gff3(CODING), ".gff3"))
    assert list(coding.tpm.values()) == pytest.approx(list(bench.quantify(records, gtf=genes).tpm.values()), rel=0.01)


def test_the_published_model_counts_only_fragments_inside(bench):
    records = toy.on_genome(toy.draw(2000, [toy.Transcript("operon", "O", [(300, 2700)])], [1]))
    result = bench.quantify(records, "--bias", "none", gtf=bench.file(bacterial_gff3(CODING), ".gff3"))
    assert result.column("count", "genes.tsv")["c"] < 3


def circular_sample(bench, strand):
    """A BAM, a GFF3 in which one of two genes crosses the origin, and each gene's fragments."""
    size = 3000
    genes = {"inner": (1000, 1900), "across": (2600, 3500)}
    transcripts = [toy.Transcript(name, name, [span], strand) for name, span in genes.items()]
    fragments = [f for f in toy.draw(600, transcripts, [1, 1]) if not any(350 < at < 400 for at in (f[1], f[2] - 50))]
    records = [
        r.but(start=r.start % size, mate_start=r.mate_start % size) for r in toy.on_genome(fragments, genome=None)
    ]
    region = f"chr1\tx\tregion\t1\t{size}\t.\t+\t.\tID=chr1;Is_circular=true\n"
    gff3 = bench.file(bacterial_gff3(genes, strand, region), ".gff3")
    counts = {name: sum(f[0].id == name for f in fragments) for name in genes}
    return bench.bam(records, {"chr1": size}), gff3, counts


@pytest.mark.parametrize("strand", "+-")
def test_a_gene_across_the_origin(bench, strand):
    bam, gff3, counts = circular_sample(bench, strand)
    path = bench.path(".bam")
    result = bench.quantify(bam, "--posterior-bam", path, gtf=gff3)
    assert result.column("count", "genes.tsv") == counts
    assert not result.warnings
    with pysam.AlignmentFile(path) as file:
        assert {record.get_tag("ZW") for record in file} == {1}


def assembled_counts(bench, bam, gff3):
    result = bench.isoem("assemble", bam, "-G", gff3)
    assert result.status == 0, result.stderr
    return {name: float(n) for name, n in re.findall(r'transcript_id "([^"]+)".* count "([^"]+)"', result.stdout)}


@pytest.mark.parametrize("strand", "+-")
def test_assembly_counts_a_known_gene_across_the_origin(bench, strand):
    bam, gff3, counts = circular_sample(bench, strand)
    assert assembled_counts(bench, bam, gff3) == pytest.approx(counts, abs=1)


def test_assembly_counts_the_fragments_across_the_ends_of_a_known_coding_part(bench):
    bam = bench.bam(toy.on_genome(toy.draw(1000, [toy.Transcript("lone", "L", [(4970, 6030)])], [1])))
    assert assembled_counts(bench, bam, bench.file(bacterial_gff3(CODING), ".gff3"))["e"] == pytest.approx(1000, abs=1)


@pytest.mark.parametrize("true_strand", "+-")
@pytest.mark.parametrize("as_star_writes", [False, True])
def test_a_transcript_without_a_strand_on_transcript_alignments(bench, true_strand, as_star_writes):
    known = toy.Transcript("known", "K", [(0, 1500)], chrom="known")
    unknown = toy.Transcript("unknown", "U", [(0, 1500)], true_strand, "unknown")
    records = toy.on_genome(toy.draw(200, [known], [1]), genome=None)
    others = toy.on_genome(toy.draw(300, [unknown], [1]), genome=None, prefix="u")
    records += [r.but(flag=r.flag ^ 48) if as_star_writes else r for r in others]
    gtf = [toy.Transcript("known", "K", [(500, 2000)]), toy.Transcript("unknown", "U", [(3000, 4500)], ".")]
    result = bench.quantify(bench.bam(records, {"known": 1500, "unknown": 1500}), gtf=gtf)
    assert result.counts == {"known": 200, "unknown": 300}
    assert result.run["library"]["type"] == "reverse"


def test_single_reads_on_genes_without_utrs_show_their_bias(bench):
    coding = {f"g{i}": (3000 * i + 400, 3000 * i + 1600 + 20 * i) for i in range(40)}
    genes = [toy.Transcript(name, name, [(start - 100, end + 100)]) for name, (start, end) in coding.items()]
    fragments = toy.draw(12_000, genes, [1] * len(genes), keep=lambda t, start, end: 0.5 ** ((t.length - end) / 500))
    bam = bench.bam(toy.on_genome(fragments, paired=False, genome=None), {"chr1": 125_000})
    result = bench.quantify(bam, "-m", 200, "-d", 25, gtf=bench.file(bacterial_gff3(coding), ".gff3"))
    assert result.run["bias"]["position"]


def test_joint_on_genes_that_all_lack_utrs(bench):
    operon = toy.Transcript("operon", "O", [(300, 2700)])
    bams = [bench.bam(toy.on_genome(toy.draw(8000, [operon], [1], seed), genome=None)) for seed in range(2)]
    sheet = bench.file(f"a\t{bams[0]}\nb\t{bams[1]}\n")
    result = bench.isoem("joint", sheet, "-G", bench.file(bacterial_gff3(CODING), ".gff3"), folder=bench.path())
    assert list(result.column("a", "gene_tpm.tsv").values())[:4] == pytest.approx([250_000] * 4, rel=0.15)
