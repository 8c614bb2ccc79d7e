"""Annotations in each format and dialect, and names that differ between files."""

import random
import re
from dataclasses import replace

import pytest
import toy
from conftest import read_tsv

from isoem.formats.annotation.reading import read_annotation
from isoem.formats.io import text
from isoem.formats.io.names import match_transcripts
from isoem.log import Log

T = toy.TRANSCRIPTS


def row(t, kind, start, end, attributes):
    return f"{t.chrom}\tx\t{kind}\t{start + 1}\t{end}\t.\t{t.strand}\t.\t{attributes}\n"


def gtf(attributes, kind="exon", gene_row=""):
    return "".join(
        (row(t, "gene", t.exons[0][0], t.exons[-1][1], gene_row.format(g=t.gene)) if gene_row else "")
        + "".join(row(t, kind, *exon, attributes.format(t=t.id, g=t.gene)) for exon in t.exons)
        for t in T
    )


def gff3(transcript="{}", gene="{}"):
    parents = {}
    for t in T:
        for exon in t.exons:
            parents.setdefault((t.gene, exon), []).append(t)
    lines = [
        row(ts[0], "exon", *exon, "Parent=" + ",".join(transcript.format(t.id) for t in ts))
        for (_, exon), ts in parents.items()
    ]
    for t in T:
        span = t.exons[0][0], t.exons[-1][1]
        lines.append(row(t, "mRNA", *span, f"ID={transcript.format(t.id)};Parent={gene.format(t.gene)};Note=a%3Bb"))
        lines.append(row(t, "gene", *span, f"ID={gene.format(t.gene)};Name=name{t.gene}"))
        lines.append(row(t, "CDS", span[0] + 9, span[0] + 90, f"ID=cds{t.id};Parent={transcript.format(t.id)}"))
    return "##gff-version 3\n" + "".join(lines) + "##FASTA\n>chr1\nACGT\n"


def joined(numbers):
    return "".join(f"{number}," for number in numbers)


def bed(t):
    start, end = t.exons[0][0], t.exons[-1][1]
    blocks = [joined(b - a for a, b in t.exons), joined(a - start for a, _ in t.exons)]
    return "\t".join(map(str, [t.chrom, start, end, t.id, 0, t.strand, start, end, 0, len(t.exons), *blocks])) + "\n"


def genepred(t):
    span = [t.exons[0][0], t.exons[-1][1]]
    return "\t".join(
        map(str, [t.id, t.chrom, t.strand, *span, *span, len(t.exons), *map(joined, zip(*t.exons, strict=True))])
    )


def shuffled(content):
    lines = content.splitlines(keepends=True)
    return "".join(random.Random(0).sample(lines, len(lines)))


DIALECTS = {
    "ncbi": gtf(
        'gene_id "{g}"; transcript_id "{t}"; db_xref "a"; db_xref "b"; gene "n";',
        gene_row='gene_id "{g}"; transcript_id "";',
    ),
    "quotes": gtf('note "a; transcript_id x # b"; gene_id "{g}"; transcript_id "{t}"; # a remark'),
    "unquoted": gtf("exon_number 1; transcript_id {t}; gene_id {g}"),
    "lookalike keys": gtf('ref_gene_id "r"; old_transcript_id "o"; gene_id "{g}"; transcript_id "{t}";'),
    "shuffled": 'track name="x"\nbrowser position chr1:1-5\n' + shuffled(toy.gtf_text()),
    "cds only": gtf('gene_id "{g}"; transcript_id "{t}";', "CDS"),
    "cds for some": toy.gtf_text(T[:3])
    + toy.gtf_text(T[3:]).replace("\texon\t", "\tCDS\t")
    + row(T[0], "CDS", 150, 200, 'transcript_id "A1.1";'),
    "split exons": toy.gtf_text(
        [
            replace(t, exons=[x for a, b in t.exons for x in ((a, a + 50), (a + 50, b), (a + 9, b), (a + 9, b))])
            for t in T
        ]
    ),
    "gff3": gff3(),
    "ensembl gff3": gff3("transcript:{}", "gene:{}"),
    "tair": re.sub(r"(ID=cds.*;Parent=)(.*)", r"\1\2,\2-Protein", gff3()).replace("\texon\t", "\tpseudogenic_exon\t"),
    "utrs for exons": gtf('gene_id "{g}"; transcript_id "{t}";', "5UTR"),
    "operons": "chr1\tx\toperon\t1\t9\t.\t+\t.\tID=op\n" + gff3().replace(";Name=name", ";Parent=op;Name=name"),
    "exons of the gene": row(T[4], "exon", 1000, 2200, "Parent=C") + gff3(),
    "flybase": "chr1\tx\tchromosome_band\t-2043\t9\t.\t+\t.\tID=band\n" + gff3(),
    "refflat": "".join(f"{t.gene}\t{genepred(t)}\n" for t in T),
    "ucsc table": "".join(f"585\t{genepred(t)}\t0\t{t.gene}\tcmpl\tcmpl\t0,\n" for t in T),
    "1 for chr1": toy.gtf_text().replace("chr", ""),
}


def numbers(result):
    return result.counts, result.tpm, result.column("length")


@pytest.mark.parametrize("dialect", DIALECTS)
def test_dialects(bench, bam, dialect):
    expected, result = bench.quantify(bam), bench.quantify(bam, gtf=bench.file(DIALECTS[dialect]))
    rounding = 1e-7 if dialect.startswith("cds") else 0  # genes without UTRs have their lengths summed in another way
    for found, wanted in zip(numbers(result), numbers(expected), strict=True):
        assert found == pytest.approx(wanted, rel=rounding, abs=0)
    assert not result.warnings
    assert result.column("tpm", "genes.tsv") == pytest.approx(expected.column("tpm", "genes.tsv"), rel=rounding, abs=0)
    assert ("spell sequence names differently" in result.stderr) == (dialect == "1 for chr1")


@pytest.mark.parametrize(
    "content",
    [
        "".join(map(bed, T)),
        "".join(genepred(t) + "\n" for t in T),
        gtf('transcript_id "{t}";'),
        gtf('gene_id "{t}"; transcript_id "{t}";'),
    ],
)
def test_formats_without_genes(bench, bam, content):
    result = bench.quantify(bam, gtf=bench.file(content))
    for found, expected in zip(numbers(result), numbers(bench.quantify(bam)), strict=True):
        assert found == pytest.approx(expected, rel=1e-3)  # learning is weighted by gene, and the genes differ
    assert "--gene-map" in result.warnings
    assert result.column("count", "genes.tsv") == result.counts


@pytest.mark.parametrize("chunk", [150, 400, 1 << 20])
@pytest.mark.parametrize("form", ['gene_id "G"; gene_name "g"; transcript_id "{}";', "gene_id G; transcript_id {}"])
def test_lines_that_begin_alike_are_told_apart_wherever_a_chunk_ends(bench, monkeypatch, chunk, form):
    monkeypatch.setattr(text, "CHUNK_SIZE", chunk)
    places = [("t", "c1", "+"), ("t1", "c1", "+"), ("t1 1", "c1", "+"), ("t1 1", "c11", "+"), ("t1 1", "c11", "-")]
    transcripts = [toy.Transcript(name, "G", [(0, 9), (20, 29), (40, 49)], s, c) for name, c, s in places]
    content = "".join(row(t, "exon", *exon, form.format(t.id)) for t in transcripts for exon in t.exons)
    catalogue, chromosomes, isoforms = read_annotation(str(bench.file(content)), None, Log(silent=True))
    found = [
        (catalogue.transcript_ids[t], chromosomes[c], "+" if s > 0 else "-")
        for t, c, s in zip(*isoforms[:3], strict=True)
    ]
    assert sorted(found) == places
    assert isoforms.lengths.tolist() == [27] * 5


def test_escapes_and_latin_1_in_names(bench, bam):
    for content, name in (
        (gff3().replace("nameA", "a%3Bb%2Cc"), "a;b,c"),
        (toy.gtf_text().replace("nameA", "é").encode("latin-1"), "é"),
    ):
        assert read_tsv(bench.quantify(bam, gtf=bench.file(content)).folder / "genes.tsv")[0]["gene_name"] == name


def test_one_id_at_several_loci(bench, bam):
    expected, result = bench.quantify(bam), bench.quantify(bam, gtf=[*T[:4], replace(T[4], id="A1.1", gene="A"), T[5]])
    assert result.counts["A1.1"] == pytest.approx(expected.counts["A1.1"] + expected.counts["C1.1"], abs=1)
    assert len(result.counts) == 5
    assert "several loci" in result.warnings
    assert result.column("length")["A1.1"] == 1400


def test_one_id_under_several_genes(bench, bam):
    def lengths(shared):
        return bench.quantify(bam, gtf=[replace(t, id=shared, strand="+") for t in (T[0], T[2])]).column("length")

    assert lengths("unknown_transcript_1") == {"A": 1400, "B": 1400}
    assert lengths("same") == {"same": 1400}


def test_transcripts_without_a_strand(bench, bam):
    expected = bench.quantify(bam)
    result = bench.quantify(bam, gtf=[replace(t, strand=".") if t.gene in "AB" else t for t in T])
    assert result.counts == pytest.approx(expected.counts, abs=0.5)
    assert result.run["library"]["type"] == "reverse"
    assert result.run["library"]["antisense"] == expected.counts["C1.1"]


@pytest.mark.parametrize(
    "mark",
    [lambda s: s.replace("\t+\t", "\t?\t"), lambda s: s.replace("gene_name", 'exception "trans-splicing"; gene')],
)
def test_unusable_transcripts_get_a_zero_row(bench, bam, mark):
    result = bench.quantify(bam, gtf=bench.file(toy.gtf_text(T[:4]) + mark(toy.gtf_text(T[4:5]))))
    assert result.counts["C1.1"] == 0 < result.counts["A1.1"]
    assert "C1.1" in result.warnings


def test_identical_transcripts_share_equally(bench, bam):
    counts = bench.quantify(bam, gtf=[*T, replace(T[4], id="twin")]).counts
    assert counts["twin"] == counts["C1.1"] == bench.quantify(bam).counts["C1.1"] / 2


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("chr1\tx\texon\t5", "9 columns"),
        ('chr1 x exon 5 9 . + . transcript_id "t";', "spaces for tabs"),
        ('chr1\tx\texon\t9\t5\t.\t+\t.\ttranscript_id "t";', "before the start"),
        ('chr1\tx\texon\t1e3\t5\t.\t+\t.\ttranscript_id "t";', "whole numbers"),
        ('chr1\tx\texon\t5\t9\t.\t+\t.\tgene_id "A"; transcript_id "A', "closing quote"),
        ('chr1\tx\texon\t5\t9\t.\t+\t.\tgene_id "A"; transc', "transcript_id"),
        ('chr1\tx\texon\t5\t2147483648\t.\t+\t.\ttranscript_id "t";', "limit"),
    ],
)
def test_a_damaged_line_is_named(bench, bam, line, expected):
    path = bench.file(toy.gtf_text() + line)
    assert f"{path}, line 14:" in (error := bench.quantify(bam, gtf=path).error)
    assert expected in error


def test_transcript_names():
    known = ["T1.2", "T2", "F54D7.7.1", "F54D7.7.2", "T3.1", "T3.1_PAR_Y", "T4.1"]
    names = ["T1.2|G|x|", "T2.5", "F54D7.7", "T3.1_PAR_Y", "T3", "T4.2"]
    assert match_transcripts(names, known).tolist() == [0, 1, -1, 5, 4, -1]


def test_the_mitochondrion_by_either_name(bench, records):
    bam = bench.bam([r.but(chrom={"chr1": "1", "chr2": "MT"}[r.chrom]) for r in records], {"1": 12_000, "MT": 6000})
    assert bench.quantify(bam, gtf=bench.file(toy.gtf_text().replace("chr2", "chrM"))).fates == {"assigned": 2000}


def test_few_or_no_names_in_common(bench, bam):
    error = bench.quantify(bam, gtf=bench.file(toy.gtf_text().replace("chr", "NC_"))).error
    assert "chr1" in error
    assert "NC_1" in error
    some = bench.quantify(bam, gtf=bench.file(toy.gtf_text().replace("chr2", "scaffold")))
    assert len(some.run["warnings"]) == 1
    assert "2 of 6 transcripts" in some.warnings
    assert some.counts["C1.1"] == 0


def test_another_assembly(bench, bam, records, fragments):
    assert "D1.1" in bench.quantify(bench.bam(records, {"chr1": 12_000, "chr2": 4400})).warnings
    genome = bench.file(toy.fasta_text(toy.GENOME | {"chr2": toy.GENOME["chr2"] + "A"}))
    assert "chr2 has 6,000 bases here but 6,001" in bench.quantify(bam, "-g", genome).error
    longer = bench.bam(toy.on_transcripts(fragments), {t.id: t.length + 7 * (t.id == "B1.1") for t in T})
    assert "such as B1.1" in bench.quantify(longer).warnings


def test_very_short_gff3_rows_fit_in_the_scanners_arrays(bench, bam):
    annotation = bench.file(gff3() + "c\t\t\t\t\t\t+\t\t\n" * 5000, ".gff3")
    assert bench.quantify(bam, gtf=annotation).counts == bench.quantify(bam).counts
