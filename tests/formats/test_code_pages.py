"""Text in a legacy code page is read as Windows-1252, with a warning if a name depends on that."""

import pytest
import toy

from isoem.formats.annotation.reading import read_annotation
from isoem.formats.annotation.repeats import read_repeats
from isoem.formats.sequences.fasta import Sequences
from isoem.formats.tables.abundances import read_abundances
from isoem.log import Log

NAME = "Müller€Œ"  # with letters that Latin-1 lacks
GTF = 'chr1\tx\texon\t1\t90\t.\t+\t.\tgene_id "g"; transcript_id "{}";\n'
# For each format: its text with a place for a name, and how to get the names from a file
READERS = {
    "abundances": ("{}\t1\n", lambda path, log: read_abundances(path, log).names),
    "repeats": ("{}\t1\t9\n", lambda path, log: read_repeats(path, log).chromosomes),
    "fasta": (">{}\nACGT\n", lambda path, log: Sequences(path, log).names),
    "gtf": (GTF, lambda path, log: read_annotation(path, None, log).catalogue.transcript_ids),
}


def names_and_warnings(bench, kind, name, encoding, comment=""):
    template, read = READERS[kind]
    log = Log(silent=True)
    names = read(str(bench.file((comment + template.format(name)).encode(encoding))), log)
    return list(names), "\n".join(log.warnings)


@pytest.mark.parametrize("kind", READERS)
def test_windows_1252_is_read_right(bench, kind):
    assert names_and_warnings(bench, kind, NAME, "cp1252")[0] == [NAME]


@pytest.mark.parametrize("kind", READERS)
@pytest.mark.parametrize(("name", "encoding"), [("Ген", "cp1251"), ("遺伝子", "shift_jis"), ("Müller", "mac_roman")])
def test_another_code_page_gets_a_warning_that_names_the_guess(bench, kind, name, encoding):
    assert "Windows-1252" in names_and_warnings(bench, kind, name, encoding)[1]


@pytest.mark.parametrize("kind", READERS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_unicode_gets_no_warning(bench, kind, encoding):
    assert names_and_warnings(bench, kind, NAME, encoding) == ([NAME], "")


@pytest.mark.parametrize("kind", READERS)
def test_a_comment_in_a_code_page_gets_no_warning(bench, kind):
    assert names_and_warnings(bench, kind, "plain", "cp1251", comment="# Ген\n") == (["plain"], "")


def test_names_that_differ_stay_different(bench):
    table = read_abundances(str(bench.file(b"a\x81\t1\na\x8d\t2\n")), Log(silent=True))
    assert len(set(table.names)) == 2


def test_a_gene_map_in_a_code_page(bench, bam):
    gene_map = bench.file("".join(f"{transcript.id}\t{NAME}\n" for transcript in toy.TRANSCRIPTS).encode("cp1252"))
    result = bench.quantify(bam, "--gene-map", gene_map)
    assert NAME.encode() in result.tables[1]
    assert f"{gene_map} is not in UTF-8" in result.warnings
