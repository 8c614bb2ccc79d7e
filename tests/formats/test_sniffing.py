"""A format is known by its whole signature, whatever name a table begins with."""

import bz2
import io
import tarfile
import zipfile

import pytest
import toy

from isoem.formats.io.sniff import Kind
from isoem.formats.io.text import open_text
from isoem.formats.tables.abundances import read_abundances
from isoem.log import Log

NAMES = [
    "BAMBI",
    "BAM",
    "CRAMP1",
    "CRAM",
    "BZh1",
    "BZh91AY",
    "PKM",
    "BAI1",
    "CSI2",
    "TBI",
    "track",
    "browser",
    "<html>",
]
MARKED_NAMES = ["@HD", "@SQ", "@g", ">g"]


def kind_of_file(path):
    with open_text(str(path)) as text:
        return text.kind


@pytest.mark.parametrize("name", NAMES + MARKED_NAMES)
@pytest.mark.parametrize("separator", ["\t", ","])
def test_a_table_may_begin_with_any_name(bench, name, separator):
    table = read_abundances(str(bench.file(f"{name}{separator}3\nother{separator}4\n")), Log())
    assert table.names == [name, "other"]
    assert table.values.tolist() == [3, 4]


@pytest.mark.parametrize("name", NAMES)
def test_an_annotation_may_begin_with_any_chromosome(bench, name):
    assert kind_of_file(bench.file(f'{name}\tx\texon\t1\t90\t.\t+\t.\tgene_id "g"; transcript_id "t";\n')) is Kind.GFF
    assert kind_of_file(bench.file(f"{name}\t0\t90\n")) is Kind.BED


@pytest.mark.parametrize(
    "line",
    [
        'chr1\tx\texon\t1\t90\t.\t+\t.\t"gene_id ""g""; transcript_id ""t"";"',
        '"chr1"\t"x"\t"exon"\t1\t90\t"."\t"+"\t"."\t"gene_id ""g""; transcript_id ""t"";"',
        '"#made, today"\n"chr1"\t"x"\t"exon"\t"1"\t"90"\t"."\t"+"\t"."\t"gene_id ""g""; transcript_id ""t"";"',
    ],
)
def test_a_gtf_that_a_spreadsheet_quoted_is_a_gtf(bench, line):
    assert kind_of_file(bench.file(line + "\n")) is Kind.GFF


def test_the_word_ustar_does_not_make_an_archive(bench):
    assert kind_of_file(bench.file("a" * 254 + "\t1\nustard\t2\n")) is Kind.TEXT


def test_true_signatures_are_still_known(bench, bam, records):
    zipped = io.BytesIO()
    with zipfile.ZipFile(zipped, "w") as archive:
        archive.writestr("genes.gtf", toy.gtf_text())
    with tarfile.open(tarred := bench.path(), "w") as archive:
        archive.add(bench.gtf(), "genes.gtf")
    genome = bench.file(toy.fasta_text(), ".fa")
    cram = toy.write_bam(bench.path(), records, mode="wc", reference_filename=str(genome))
    assert kind_of_file(bam) is Kind.BAM
    assert kind_of_file(cram) is Kind.CRAM
    assert kind_of_file(tarred) is Kind.ARCHIVE
    assert kind_of_file(bench.file(zipped.getvalue())) is Kind.ARCHIVE
    assert kind_of_file(bench.file(bz2.compress(b""))) is Kind.EMPTY
    assert kind_of_file(bench.file(">a gene\nACGT ACGT\n")) is Kind.FASTA
    assert kind_of_file(bench.file("@HD 1\nACGT\n+\nIIII\n")) is Kind.FASTQ
