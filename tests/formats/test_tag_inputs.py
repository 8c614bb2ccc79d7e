"""Tags as users have them."""

import random
from collections import Counter

import pytest
import toy
from dge.test_dge import AMOUNTS, MANY

from isoem.formats.io import text

READS = toy.draw_tags(4000, MANY, AMOUNTS)
ADAPTER = "TCGTATGCCGTCTTCTGCTTG"


@pytest.fixture
def run(bench):
    return lambda reads, *flags: bench.tags(
        bench.file(reads) if isinstance(reads, str) else reads, *flags, sequences=MANY
    )


def test_fasta_and_count_tables(run, monkeypatch):
    expected, tally = run(READS).tables, Counter(READS).items()
    fasta = run(toy.fasta_text({f"r{i}": read for i, read in enumerate(READS)}, width=15))
    assert fasta.tables == expected
    assert "1% errors" in fasta.stderr
    for header, row in [
        ("", "{0}\t{1}\n"),
        ("Library 1\nTAG;COUNT\n", '"{0}";{1}\n'),
        ("", "   {1} {0}\n"),
        ("tag,rank,count\n", "{0},1,{1}.0\n"),
        ('"tag" "count"\n', '"7" "{0}" {1}\n'),
    ]:
        assert run(header + "".join(row.format(*item) for item in tally)).tables == expected
    monkeypatch.setattr(text, "CHUNK_SIZE", 997)
    assert run(READS).tables == run("".join(f">r\n{read}\n" for read in READS)).tables == expected


def test_a_table_of_several_samples_or_with_a_bad_count(run):
    assert "each sample its own" in run(f"tag\ta\tb\n{READS[0]}\t1\t2\n").error
    assert "line 2: expected a tag and its count" in run(f"{READS[0]}\t1\n{READS[1]}\t-3\n").error


@pytest.mark.parametrize("top", ["{}\tNA", "{}\tabout 3", "tag\tcount\n{}", "tag\tcount\n<b>{}\t3", "tag\tliver\n{}\t"])
def test_a_damaged_first_row_is_not_taken_for_a_header(run, top):
    table = top.format(READS[0]) + "".join(f"\n{read}\t1" for read in READS[:20])
    assert f"line {len(top.splitlines())}: expected a tag and its count" in run(table).error


def test_tags_without_the_site(run):
    bare = [read[4:] for read in READS]
    result = run(bare, "--enzyme", "NlaIII")
    assert result.tables == run(READS).tables
    assert not result.run["tag"]["begins_with_site"]
    assert "--enzyme" in run(bare).error


def test_adapters_and_mixed_lengths(run):
    expected, rng = run(READS), random.Random(0)
    assert run([read + ADAPTER for read in READS]).tables == expected.tables
    assert run([read + toy.random_bases(9, i) for i, read in enumerate(READS)]).tables == expected.tables
    assert run([read + ADAPTER for read in READS], "--tag-length", 21).tables == expected.tables
    mixed = [read[: rng.choice([20, 21])] for read in READS]
    assert run(mixed).tables == expected.tables
    with_adapter = run([(read + ADAPTER)[:36] for read in mixed])
    assert with_adapter.run["tag"]["length"] == 20
    assert with_adapter.tables == expected.tables
    assert "--tag-length" in run(READS, "--tag-length", 25).error


def test_n_is_no_evidence_and_empty_reads_are_counted(run):
    masked = [read[:at] + "N" + read[at + 1 :] for read, at in zip(READS, [9, 15, 20, 5] * 1000, strict=True)]
    result = run([*masked, "", "CATG" + "N" * 17], "--max-mismatches", 0)
    assert result.counts == run(READS).counts
    assert result.fates == {"assigned": 4000, "too_short": 2}


def test_phred_64(bench):
    near = {"a": READS[0][:10] + "A" + READS[0][11:], "c": READS[0][:10] + "C" + READS[0][11:]}
    scores = [[40] * 10 + [2 + i % 30] + [35] * 10 for i in range(90)]
    results = [
        bench.tags(
            [(near["aac"[i % 3]], bytes(q + offset for q in own).decode()) for i, own in enumerate(scores)],
            sequences=near,
        )
        for offset in (33, 64)
    ]
    assert results[0].tables == results[1].tables
    assert results[1].run["tag"]["phred_offsets"] == [64]


def test_the_wrong_enzyme(run):
    assert "begin with CATG (NlaIII)" in run(READS, "--enzyme", "DpnII").error
    assert "follow the site CATG (NlaIII)" in run([read[4:] for read in READS], "--enzyme", "DpnII").error


def test_another_organism_is_not_matched_by_shortening_the_tags(bench):
    other = {f"o{i}": toy.random_bases(3000, 900 + i) for i in range(200)}
    result = bench.tags(READS, sequences=other | {"t0": MANY["t0"]})
    assert result.run["tag"]["length"] == 21
    assert "% of the tags were assigned" in result.warnings
    assert "no tag was assigned" in bench.tags(READS, sequences={"t": "CATG" + "C" * 30}).error


@pytest.mark.parametrize(
    ("last", "problem"),
    [
        ("@x\nCATGAAA\n+\n", "cut short"),
        ("@x\nCATG", "cut short"),
        ("@x\nCATGAAA\n+\nIII\n", "differ in length"),
        ("@x\nCATGAAA\n@y\nCATG\n+\nIIII\n", "four lines"),
        ("@x\nT0123\n+\nIIIII\n", "expected bases"),
        ("CATG\n+\nIIII\n", "header"),
    ],
)
def test_a_damaged_record_is_named(run, last, problem):
    error = run(toy.fastq_text(READS[:7]) + last).error
    assert "record 8:" in error
    assert problem in error


def test_collapsed_fasta_draws_a_warning(run):
    distinct = sorted(set(READS)) + ["CATG" + toy.random_bases(17, i) for i in range(1000)]
    assert "no tag occurs twice" in run("".join(f">{i}-5\n{tag}\n" for i, tag in enumerate(distinct))).warnings
