"""Every text format, however it was compressed, encoded or saved."""

import bz2
import gzip
import lzma
import os
import threading
from collections import Counter

import pysam
import pytest
import toy

from isoem.formats.io import text
from isoem.formats.io.streams import zstd

TAGS = toy.draw_tags(1500)
FILES = {
    "gtf": toy.gtf_text(),
    "gene_map": "".join(f"{t.id}\tG{t.gene}\n" for t in toy.TRANSCRIPTS),
    "genome": toy.fasta_text(),
    "repeats": "chr1\t150\t300\nchr2\t1200\t1300\n",
    "fastq": toy.fastq_text(TAGS),
    "counts": "".join(f"{tag}\t{count}\n" for tag, count in Counter(TAGS).items()),
}
FORMS = {
    "gzip": lambda s: gzip.compress(s.encode()),
    "gzip members": lambda s: gzip.compress(s[:99].encode()) + gzip.compress(s[99:].encode()),
    "bzip2": lambda s: bz2.compress(s.encode()),
    "xz": lambda s: lzma.compress(s.encode()),
    "zstd": lambda s: zstd.compress(s.encode()),
    "bom": lambda s: s.encode("utf-8-sig"),
    "utf-16": lambda s: s.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda s: s.encode("utf-16-be"),
    "latin-1 comment": lambda s: "# Müller\n".encode("latin-1") + s.encode(),
    "crlf": lambda s: s.replace("\n", "\r\n"),
    "cr": lambda s: s.replace("\n", "\r"),
    "no last newline": lambda s: s[:-1],
    "blank lines and comments": lambda s: "\n# made today\n\n" + s + "\n\n# end\n",
    "trailing spaces": lambda s: s.replace("\n", "  \n"),
}


@pytest.fixture
def tables_with(bench, bam):
    def run(kind, path):
        if kind in ("fastq", "counts"):
            return bench.tags(path)
        if kind == "genome":
            return bench.tags(TAGS, "-G", bench.gtf(), "-g", path, sequences=None)
        if kind == "gtf":
            return bench.quantify(bam, gtf=path)
        return bench.quantify(bam, "--" + kind.replace("_", "-"), path)

    return run


@pytest.mark.parametrize("kind", FILES)
def test_any_saved_form_gives_the_same(bench, tables_with, kind, monkeypatch):
    plain = bench.file(FILES[kind])
    expected = tables_with(kind, plain).tables
    for name, form in FORMS.items():
        assert tables_with(kind, bench.file(form(FILES[kind]), ".dat")).tables == expected, name
    pysam.tabix_compress(str(plain), str(blocked := bench.path()))
    assert tables_with(kind, blocked).tables == expected
    os.mkfifo(pipe := bench.path())
    threading.Thread(target=pipe.write_bytes, args=(FORMS["gzip"](FILES[kind]),), daemon=True).start()
    assert tables_with(kind, pipe).tables == expected
    monkeypatch.setattr(text, "CHUNK_SIZE", 211)
    assert tables_with(kind, bench.file(FORMS["crlf"](FILES[kind]))).tables == expected


@pytest.mark.parametrize("kind", FILES)
def test_wrong_and_damaged_files(bench, bam, tables_with, kind):
    assert "an empty file" in tables_with(kind, bench.file("")).error
    assert "an HTML page" in tables_with(kind, bench.file("<!DOCTYPE html>\n<html>404</html>")).error
    assert "a BAM file" in tables_with(kind, bam).error
    assert "cannot open" in tables_with(kind, bench.folder / "missing").error
    for form in ("gzip", "bzip2", "xz", "zstd"):
        assert "truncated or corrupt" in tables_with(kind, bench.file(FORMS[form](FILES[kind])[:-9])).error


def test_swapped_arguments(bench, bam):
    gtf, fastq = bench.gtf(), bench.file(FILES["fastq"])
    assert "looks like a" in bench.quantify(gtf, gtf=bam).error
    assert "looks like a FASTQ file" in bench.quantify(fastq).error
    assert "looks like a GTF" in bench.quantify(bam, "-g", gtf).error
    assert "looks like a FASTQ" in bench.tags(bench.file(FILES["genome"]), "--transcripts", fastq, sequences=None).error


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{t},{g}"),
        ("TXNAME;GENEID\n", '"{t}";"{g}"'),
        ("Gene map, release 3\n\nGene stable ID\tTranscript stable ID\n", "{g}\t{t}"),
        ("", "{g} {t}"),
        ('sep=,\n"","tx","gene"\n', '"1","{t}","{g}"'),
        ("transcript_id,gene_id,,\n,,,\n", "{t} , {g},,"),
    ],
)
def test_gene_maps_as_spreadsheets_save_them(bench, tables_with, header, row):
    content = header + "".join(row.format(t=t.id, g=f"G{t.gene}") + "\n" for t in toy.TRANSCRIPTS)
    assert (
        tables_with("gene_map", bench.file(content)).tables
        == tables_with("gene_map", bench.file(FILES["gene_map"])).tables
    )


def test_a_gene_map_that_is_partial_foreign_or_at_odds_with_itself(bench, tables_with):
    assert "4 of 6 transcripts are not in it" in tables_with("gene_map", bench.file("A1\tX\nA2\tX\n")).warnings
    assert "A1.1" in (error := tables_with("gene_map", bench.file("x\tX\ny\tY\n")).error)
    assert "x, y" in error
    assert "line 2" in tables_with("gene_map", bench.file("A1.1\tX\nA1.1\tY\n")).error


def test_bases_in_any_case_and_lines_of_any_width(bench, tables_with):
    uneven = "".join(
        f">{name} é\n{bases[:7].lower()}\n\n{bases[7:5000].replace('T', 'U')}\n{bases[5000:].lower()}\n"
        for name, bases in toy.GENOME.items()
    )
    before = set(bench.folder.iterdir())
    expected = tables_with("genome", bench.file(FILES["genome"])).tables
    assert tables_with("genome", bench.file(uneven.encode("latin-1"))).tables == expected
    assert not [path for path in set(bench.folder.iterdir()) - before if path.suffix == ".fai"]
    assert "line 3" in tables_with("genome", bench.file(">chr1\nACGT\nAC1T\n")).error


def test_users_text_stays_text(bench, bam):
    odd = [toy.Transcript("=1+1", "@g", t.exons) for t in toy.TRANSCRIPTS[:1]]
    assert bench.quantify(bam, gtf=odd).tables[0].splitlines()[1].startswith(b"'=1+1\t'@g\t")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ('"target_id" "ens_gene" "ext_gene"', '"{n}" "{t}" "{g}" "same"'),
        ('"","target_id","ens_gene","ext_gene"', '"{n}","{t}","{g}","same"'),
        ('"V1" "V2"', '"{n}" "{t}" "{g}"'),
        ("target_id\tens_gene\tgene_name", "{t}\t{g}\tsame"),
        ("TXID\tTXNAME\tGENEID", "{n}\t{t}\t{g}"),
    ],
)
def test_gene_maps_as_r_writes_them(bench, bam, header, row):
    rows = [row.format(n=n, t=t.id, g=f"g{n % 2}") for n, t in enumerate(toy.TRANSCRIPTS, 3)]
    result = bench.quantify(bam, "--gene-map", bench.file("\n".join([header, *rows])))
    assert set(result.column("count", "genes.tsv")) == {"g0", "g1"}


def test_na_is_no_gene(bench, bam):
    rows = [f"{t.id}\t{'NA' if i else 'g'}\n" for i, t in enumerate(toy.TRANSCRIPTS)]
    genes = bench.quantify(bam, "--gene-map", bench.file("".join(rows))).column("count", "genes.tsv")
    assert set(genes) == {"g", *(t.gene for t in toy.TRANSCRIPTS[1:])}
