"""What makes one fragment: read groups, comments, mate marks, and mates that were aligned one at a time."""

import pysam
import pytest
import toy

N = 300


@pytest.fixture(scope="module")
def pairs():
    """Reverse-stranded pairs, each as (read 1, read 2)."""
    records = toy.on_genome(toy.draw(N))
    return [sorted(both, key=lambda r: r.flag & 128) for both in zip(records[::2], records[1::2], strict=True)]


def alone(record, name):
    return record.but(name=name, flag=record.flag & 16, mate_start=-1)


def quantified(bench, records):
    return bench.quantify(bench.file(toy.sam_text(records), ".sam"))


MARKS = [
    ("r{}/1", "r{}/2"),
    ("r{}/1", "r{}/3"),
    ("r{}", "r{}/2"),
    ("r{}_1", "r{}_2"),
    ("r{}:1", "r{}:2"),
    ("r{}_R1", "r{}_R2"),
    ("SRR1.{}.1", "SRR1.{}.2"),
    ("r{}#0/1", "r{}#0/2"),
    ("r{}", "r{} 2:N:0:ACGT"),
    ("r{} 1:N:0:ACGT", "r{} 2:N:0:ACGT"),
    ("SRR1.{} HWI:7/1", "SRR1.{} HWI:7/2"),
    ("r{}/1 length=50", "r{}/2 length=49"),
]


@pytest.mark.parametrize(("first", "second"), MARKS)
def test_marked_mates_are_one_fragment(bench, pairs, first, second):
    records = [r for i, (a, b) in enumerate(pairs) for r in (a.but(name=first.format(i)), b.but(name=second.format(i)))]
    result = quantified(bench, records)
    assert result.fates == {"assigned": N}
    assert result.run["fragment_length"]["source"] == "learned"
    assert not result.warnings


@pytest.mark.parametrize(("first", "second"), [marks for marks in MARKS if marks[0] != "r{}" and "/3" not in marks[1]])
def test_mates_that_were_aligned_one_at_a_time_are_a_pair(bench, pairs, first, second):
    records = [alone(a, first.format(i)).but(tags={"RG": "a"}) for i, (a, _) in enumerate(pairs)]
    records += [alone(b, second.format(i)).but(tags={"RG": "b"}) for i, (_, b) in enumerate(pairs)]
    result = quantified(bench, records)
    assert result.fates == {"assigned": N}
    assert result.run["library"]["type"] == "reverse"
    assert result.counts == pytest.approx(quantified(bench, [r for both in pairs for r in both]).counts, abs=0.01)


@pytest.mark.parametrize("name", ["x{0}/{1}", "x{0}_{1}", "x{0}.{1}", "read {0}{1}"])
@pytest.mark.parametrize("kept", ["pairs", "first mates", "single reads"])
def test_numbered_reads_are_no_mates(bench, pairs, name, kept):
    records = []
    for i, (first, second) in enumerate(pairs):
        own = name.format(i // 3, i % 3 + 1)
        records += {
            "pairs": [first.but(name=own), second.but(name=own)],
            "first mates": [first.but(name=own)],
            "single reads": [alone(first, own)],
        }[kept]
    assert quantified(bench, records).fates == {"assigned": N}


@pytest.mark.parametrize("every", [1, 2, 30])
def test_a_single_read_whose_name_merely_ends_in_2_keeps_its_strand(bench, pairs, every):
    records = [alone(first, f"r{i}" if i % every else f"r{i}/2") for i, (first, _) in enumerate(pairs)]
    assert bench.quantify(records, "--library", "reverse").fates == {"assigned": N}


def test_orphans_beside_pairs_keep_their_mate_number(bench, pairs):
    records = [r for both in pairs[:200] for r in both]
    records += [alone(both[i % 2], f"o{i}/{i % 2 + 1}") for i, both in enumerate(pairs[200:])]
    assert bench.quantify(records, "--library", "reverse").fates == {"assigned": N}


def test_read_groups_may_reuse_names(bench, pairs):
    records = [r.but(name=f"r{i // 2}", tags={"RG": f"run{i % 2}"}) for i, both in enumerate(pairs) for r in both]
    result = bench.quantify(records)
    assert result.fates == {"assigned": N}
    assert not result.warnings


def test_mates_aligned_one_at_a_time_get_their_posteriors(bench, pairs):
    records = [alone(r, f"r{i}/{mate + 1}") for i, both in enumerate(pairs) for mate, r in enumerate(both)]
    path = bench.path(".bam")
    assert bench.quantify(records, "--posterior-bam", path).status == 0
    with pysam.AlignmentFile(path) as file:
        assert [record.get_tag("ZW") for record in file] == pytest.approx([1] * 2 * N, abs=1e-4)
