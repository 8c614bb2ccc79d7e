"""The columns of abundances, tag counts and repeats are told by their titles and contents, and no row is lost."""

import pytest

from isoem.errors import IsoemError
from isoem.formats.annotation.repeats import read_repeats
from isoem.formats.io.text import open_text
from isoem.formats.tables.abundances import read_abundances
from isoem.formats.tables.tag_tables import read_tag_table
from isoem.log import Log


def amounts(bench, content, log=None):
    table = read_abundances(str(bench.file(content)), log or Log())
    return dict(zip(table.names, table.values.tolist(), strict=True))


def tag_counts(bench, content):
    with open_text(str(bench.file(content))) as text:
        return dict(zip(*read_tag_table(text), strict=True))


def places(bench, content):
    found = read_repeats(str(bench.file(content)), Log())
    names = [found.chromosomes[i] for i in found.chromosome]
    return list(zip(names, found.start.tolist(), found.end.tolist(), strict=True))


@pytest.mark.parametrize(
    "content",
    [
        "1.5\tt1\n20.25\tt2\n",
        "amount,name\n1.5,t1\n20.25,t2\n",
        "name,amount,lot\nt1,1.5,7\nt2,20.25,8\n",
        "t1;1,5\nt2;20,25\n",
        "name;tpm;description\nt1;1,5;long, rare\nt2;20,25;short, rare\n",
        'name,tpm,description\nt1,1.5,a;b\nt2,20.25,"c;d"\n',
        "length\tname\ttpm\n900\tt1\t1.5\n800\tt2\t20.25\n",
        "gene_id\ttarget_id\ttpm\ng\tt1\t1.5\ng\tt2\t20.25\n",
        "sample\tname\ttpm\nliver\tt1\t1.5\nliver\tt2\t20.25\n",
        ",name,tpm\n0,t1,1.5\n1,t2,20.25\n",
        '"name" "tpm"\n"1" "t1" 1.5\n"2" "t2" 20.25\n',
        "Spike-ins\n\nname\ttpm\nt1\t1.5\nt2\t20.25\nTotal\t21.75\n",
    ],
)
def test_abundances_in_any_layout(bench, content):
    assert amounts(bench, content) == {"t1": 1.5, "t2": 20.25}


def test_numbers_may_be_names(bench):
    assert amounts(bench, "7157\t2\n672\t3\n") == {"7157": 2, "672": 3}
    assert amounts(bench, "amount\tentrez\n2\t7157\n3\t672\n") == {"7157": 2, "672": 3}


def test_a_total_that_is_no_sum_is_a_name(bench):
    assert amounts(bench, "t1\t1\nSUM\t5\n") == {"t1": 1, "SUM": 5}


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        ("name\tlength\nt1\t900\n", "title is 'length'"),
        ("name\ttpm\ttpm\nt1\t1\t2\n", "several columns"),
        ("Length\tTPM\tNumReads\n900\t1\t5\n", "a column of names"),
        ("name\tamount\nt1\t\nt2\t2\n", "line 2: expected an amount"),
        ("name\tamount\nt1\tabout 1\nt2\t2\n", "line 2: expected an amount"),
        ("\t1\nt2\t2\n", "line 1: expected a name"),
    ],
)
def test_abundances_that_are_refused(bench, content, problem):
    with pytest.raises(IsoemError, match=problem):
        amounts(bench, content)


@pytest.mark.parametrize("first", ["t1\t", "t1\t<0.1", "probe\tMix 1"])
def test_a_first_line_that_may_be_a_row_is_not_left_out_in_silence(bench, first):
    log = Log()
    assert amounts(bench, f"{first}\nt2\t2\n", log) == {"t2": 2}
    assert "line 1: taken for a heading" in log.notes[0]


@pytest.mark.parametrize(
    "content",
    [
        "7\tCATGAA\n30\tCATGCC\n",
        "0,1\nCATGAA,7\nCATGCC,30\n",
        "tag\t2019\nCATGAA\t7\nCATGCC\t30\n",
        "tag\tlength\tliver\nCATGAA\t6\t7\nCATGCC\t6\t30\n",
        "CATG\tCATGAA\t7\nCATG\tCATGCC\t30\n",
        "1\tCATGAA\t7\n2\tCATGCC\t30\n",
        '"tag" "n"\n"5" "CATGAA" 7\n"9" "CATGCC" 30\n',
    ],
)
def test_tag_counts_in_any_layout(bench, content):
    assert tag_counts(bench, content) == {"CATGAA": 7, "CATGCC": 30}


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        ("tag\tlength\nCATGAA\t6\n", "seems to hold counts"),
        ("CATGAA\tCATGAT\t7\nCATGCC\tCATGCT\t30\n", "several columns hold bases"),
        ("CATGAA\t\nCATGCC\t30\n", "line 1: expected a tag"),
        ("CAT?AA\t7\nCATGCC\t30\n", "line 1: expected a tag"),
    ],
)
def test_tag_counts_that_are_refused(bench, content, problem):
    with pytest.raises(IsoemError, match=problem):
        tag_counts(bench, content)


@pytest.mark.parametrize(
    "content",
    [
        "1\t150\t100000\n",
        "1\t150\t1e+05\n",
        "1,150.0,100000.0\n",
        '"1";"150";"100000"\n',
        "#bin\tchrom\tchromStart\tchromEnd\tname\n585\t1\t150\t100000\ttrf\n",
        "585\t463\t13\t6\t17\t1\t150\t100000\t-9\t+\tAluY\n",
        "463\t13\t6\t17\t1\t150\t100000\t-9\t+\tAluY\n",
        "Repeats\n\nstart\tend\tchrom\n150\t100000\t1\n",
        '"seqnames" "start" "end"\n"7" "1" 151 1e+05\n',
        "GeneID\tChr\tStart\tEnd\tStrand\nAluY\t1\t151\t100000\t+\n",
        '1\trmsk\texon\t151\t1e+05\t.\t+\t.\t"gene_id ""AluY"";"\n',
    ],
)
def test_repeats_in_any_layout(bench, content):
    assert places(bench, content) == [("1", 150, 100000)]


@pytest.mark.parametrize("first", ["chr1\tNA\t300", "chr1\t150\t1.23E+08", "chr1\t150\t" + "9" * 5000])
def test_a_damaged_first_repeat_is_refused(bench, first):
    with pytest.raises(IsoemError, match="line 1"):
        places(bench, f"{first}\nchr1\t400\t500\n")


@pytest.mark.parametrize("mark", ["#", ""])
def test_an_rmsk_table_without_its_chromosomes_is_refused(bench, bam, mark):
    titles = "bin\tswScore\tmilliDiv\tmilliDel\tmilliIns\tgenoStart\tgenoEnd\tgenoLeft\tstrand\trepName\n"
    table = bench.file(mark + titles + "585\t400\t13\t2\t1\t4200\t4400\t-7600\t+\tAluY\n")
    assert "no genoName" in bench.quantify(bam, "-r", table).error
