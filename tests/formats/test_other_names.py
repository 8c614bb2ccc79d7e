"""Transcripts that another file calls by another of their names, and the columns of gene maps."""

import numpy as np
import pytest
import toy

from isoem.formats.annotation.aliases import places_of_transcripts, transcripts_named
from isoem.formats.annotation.reading import read_annotation
from isoem.formats.io.names import match_chromosomes, match_transcripts
from isoem.log import Log

T = toy.TRANSCRIPTS


def gff3(attributes):
    """The toy annotation, with `attributes` on each mRNA. {t} is its usual id and {n} its number."""
    lines = []
    for n, t in enumerate(T):
        own = attributes.format(t=t.id, n=n)
        parent = own.split(";")[0].removeprefix("ID=")
        rows = [("mRNA", t.exons[0][0], t.exons[-1][1], f"{own};Parent={t.gene}")]
        rows += [("exon", start, end, f"Parent={parent}") for start, end in t.exons]
        lines += [f"{t.chrom}\tx\t{kind}\t{a + 1}\t{b}\t.\t{t.strand}\t.\t{rest}\n" for kind, a, b, rest in rows]
    return "".join(lines)


RENAMED = {
    "name": gff3("ID=rna{n};Name={t}"),
    "transcript_id": gff3("ID=rna{n};Name=same;transcript_id={t}"),
    "alias": gff3("ID=rna{n};Alias=same,{t}"),
    "locus_tag": gff3("ID=rna{n};locus_tag={t}"),
    "prefix": gff3("ID=Transcript:{t}"),
    "prefix and version": gff3("ID=rna{n};Name=mRNA:{t}.3"),
    "gtf": toy.gtf_text().replace('transcript_id "', 'transcript_id "x').replace("gene_name", "transcript_name"),
}
for t in T:
    RENAMED["gtf"] = RENAMED["gtf"].replace(
        f'{t.id}"; transcript_name "name{t.gene}', f'{t.id}"; transcript_name "{t.id}'
    )


@pytest.fixture
def on_transcripts(bench, fragments):
    return bench.bam(toy.on_transcripts(fragments[:500]), {t.id: t.length for t in T})


@pytest.mark.parametrize("form", RENAMED)
def test_alignments_to_transcripts_by_another_name(bench, on_transcripts, form):
    fasta = bench.file(toy.fasta_text({t.id: t.sequence(toy.GENOME) for t in T}))
    expected = bench.quantify(on_transcripts, "--transcripts", fasta)
    result = bench.quantify(on_transcripts, "--transcripts", fasta, gtf=bench.file(RENAMED[form]))
    assert list(result.counts.values()) == pytest.approx(list(expected.counts.values()), abs=0.01)
    assert result.warnings == expected.warnings


def catalogue(bench, content):
    return read_annotation(str(bench.file(content)), None, Log(silent=True)).catalogue


def test_ids_come_first_and_a_shared_name_is_nobodys(bench):
    known = catalogue(bench, gff3("ID=rna{n};Name={t};Alias=shared").replace("Name=A1.1", "Name=rna1"))
    names = ["rna1", "shared", T[2].id, "A", "D", "C.2"]
    assert transcripts_named(names, known).tolist() == [1, -1, 2, -1, 5, -1]
    assert places_of_transcripts(known, names).tolist() == [-1, 0, 2, -1, -1, 4]


@pytest.mark.parametrize("name", ["b01", "NP_1.1", "NP_1", "lcl|NC_1.3_cds_NP_1.1_7", "gi|5|ref|NP_1.1|"])
def test_a_bacterial_gene_goes_by_the_names_of_its_cds(bench, name):
    rows = [("gene", "ID=gene0"), ("CDS", "ID=cds0;Parent=gene0;Name=NP_1.1;locus_tag=b01")]
    content = "".join(f"c\tx\t{kind}\t1\t90\t.\t+\t.\t{attributes}\n" for kind, attributes in rows)
    assert transcripts_named([name], catalogue(bench, content)).tolist() == [0]


def test_a_spike_in_goes_by_its_sequence(bench, fragments):
    spike = toy.Transcript("DQ459430", "spike", [(0, 1000)], chrom="ERCC-00002")
    records = toy.on_transcripts(fragments[:500]) + toy.on_genome(toy.draw(40, [spike], [1]), genome=None, prefix="s")
    result = bench.quantify(bench.bam(records, {t.id: t.length for t in T} | {spike.chrom: 1000}), gtf=[*T, spike])
    assert result.counts["DQ459430"] == 40
    assert not result.warnings


def test_a_chromosome_is_no_transcript_by_an_alias(bench):
    bam = bench.bam([], {"1": 9_000_000, "2": 8_000_000})
    annotation = bench.file(gff3("ID=rna{n};Alias={n}").replace("chr", "NC_"))
    assert "no sequence name in common" in bench.quantify(bam, gtf=annotation).error


def mapped(bench, row, annotation=None):
    """The arguments for the toy annotation and a gene map with this row for each transcript."""
    rows = [row.format(t=t.id, g=t.gene, n=n, e=ord(t.gene), size=t.length) for n, t in enumerate(T)]
    return str(bench.file(annotation or toy.gtf_text())), str(bench.file("\n".join(rows).replace(" ", "\t")))


def genes_of(paths):
    found = read_annotation(*paths, Log(silent=True)).catalogue
    return np.array(found.gene_ids)[found.gene].tolist()


@pytest.mark.parametrize(
    "row",
    [
        "{t} 100{n} x{g}",
        "{t} {size} x{g}",
        "{t} 0.{n} + x{g}",
        "{t} chr1 protein_coding x{g}",
        "{n} {t} x{g}",
        "x{g} 100{n} {t}",
        "x{g} symbol{g} {t}",
        "{t} x{g} symbol{g} name{n} chr1 10{n} +",
    ],
)
def test_the_gene_column_is_told_by_its_contents(bench, row):
    assert genes_of(mapped(bench, row)) == [f"x{t.gene}" for t in T]


@pytest.mark.parametrize("row", ["{t} {e}", "{e} {t}", "{t} {e} symbol{g}", "{t} {e} protein_coding"])
def test_genes_may_be_numbers(bench, row):
    assert genes_of(mapped(bench, row)) == [str(ord(t.gene)) for t in T]


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("{t} {size}", "lengths"),
        ("{t} 1.{n}", "decimal"),
        ("{t} lncRNA", "biotypes"),
        ("{t} name{n} x{g}", "column 2 (name5) or column 3"),
        ("{t} 7 x{g}", "column 2 (7) or column 3"),
    ],
)
def test_a_map_without_a_plain_gene_column_is_refused(bench, bam, row, reason):
    error = bench.quantify(bam, "--gene-map", mapped(bench, row)[1]).error
    assert reason in error
    assert "header" in error


def test_a_gene_map_by_another_name(bench):
    assert genes_of(mapped(bench, "{t} x{g}", RENAMED["name"])) == [f"x{t.gene}" for t in T]


def test_a_failed_look_up_is_no_gene(bench):
    assert genes_of((str(bench.gtf()), str(bench.file("A1.1\tx\nA2.1\t#N/A\nB1.1\t#N/A\n"))))[:3] == ["x", "A", "B"]


@pytest.mark.parametrize(("other", "is_suspect"), [("A2.1\tabc", True), ("A2.1\tAbc.", True), ("B1.1\tabc", False)])
def test_one_gene_in_two_spellings(bench, bam, other, is_suspect):
    warnings = bench.quantify(bam, "--gene-map", bench.file(f"A1.1\tAbc\n{other}\n")).warnings
    assert ("spelled almost alike" in warnings) == is_suspect


def test_an_accent_is_the_same_however_it_is_typed(bench):
    gene_map = bench.file("A1.1\t\u00e9\nA2.1\te\u0301\n")
    assert genes_of((str(bench.gtf()), str(gene_map)))[:2] == ["\u00e9", "\u00e9"]


def test_a_gene_map_with_only_a_header(bench, bam):
    assert "no row gives" in bench.quantify(bam, "--gene-map", bench.file("transcript_id,gene_id\n")).error


@pytest.mark.parametrize(("name", "known"), [("caf\u00e9", "cafe\u0301"), ("cafe\u0301", "caf\u00e9")])
def test_an_accent_matches_however_it_is_encoded(bench, name, known):
    assert match_chromosomes([name], ["cafe", known]).tolist() == [1]
    assert match_transcripts([f"{name}.2"], ["cafe", known]).tolist() == [1]
    assert match_transcripts([name, known], [known, name]).tolist() == [1, 0]
    annotation = read_annotation(str(bench.file(gff3(f"ID=rna{{n}};Name={known}{{n}}"))), None, Log(silent=True))
    assert transcripts_named([f"{name}3"], annotation.catalogue).tolist() == [3]
