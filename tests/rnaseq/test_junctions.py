"""Junction use, observed against implied: `junctions.tsv`, run.json and the report's panels."""

import random
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
import pytest
import toy
from conftest import read_tsv
from stages import stages_of

from isoem.rnaseq.evidence.intervals import TRACK
from isoem.rnaseq.evidence.junctions import UNIT, Overhangs, junction_sums
from isoem.rnaseq.options import Options

INTRONS_OF_A = [(500, 900), (500, 1600), (1200, 1600)]


def crossed_introns(record):
    """The introns that a read crosses with 10 or more bases on both sides."""
    if "N" not in record.cigar:
        return []
    before, rest = record.cigar.split("M", 1)
    size, after = rest[:-1].split("N")
    start = record.start + int(before)
    return [(start, start + int(size))] if min(int(before), int(after)) >= 10 else []


def test_the_table_against_counting_by_hand(bench):
    records = toy.on_genome(toy.draw(6000), genome=None)
    multi_mapped = [r.but(name=f"twice{r.name}", flag=r.flag | 256 * copy) for r in records[:600] for copy in (0, 1)]
    multi_mapped = [
        r.but(start=r.start + 7000, mate_start=r.mate_start + 7000) if r.flag & 256 else r for r in multi_mapped
    ]
    multi_mapped = [r for r in multi_mapped if r.chrom == "chr1" and r.start < 10_000]
    result = bench.quantify(records + multi_mapped)
    seen = Counter(intron for record in records for intron in crossed_introns(record))
    rows = [row for row in read_tsv(result.folder / "junctions.tsv") if row["gene_name"] == "nameA"]
    introns = [(int(row["start"]) - 1, int(row["end"])) for row in rows]
    assert sorted(set(introns)) == INTRONS_OF_A
    assert [int(row["reads"]) for row in rows] == [seen[intron] for intron in introns]
    first = rows[introns.index((500, 900))]
    assert float(first["observed"]) == pytest.approx(seen[500, 900] / (seen[500, 900] + seen[500, 1600]), abs=1e-3)
    assert float(first["implied"]) == pytest.approx(result.column("isoform_share")["A1.1"], abs=1e-3)
    assert "No gene's estimates clearly contradict" in (result.folder / "report.html").read_text()


def test_a_gene_that_contradicts_its_junction_reads_is_named_as_text(bench):
    # Both annotated isoforms tie the first choice to the second. The cell makes only the other two combinations.
    def isoform(name, first, second):
        return toy.Transcript(name, "<b>", [(100, 500), first, (2000, 2500), second, (4000, 4500)])

    first = [(800, 900), (1200, 1300)]
    second = [(2800, 2900), (3200, 3300)]
    annotated = [isoform("a", first[0], second[0]), isoform("b", first[1], second[1])]
    made = replace(annotated[0], exons=isoform("", first[0], second[1]).exons)
    result = bench.quantify(toy.on_genome(toy.draw(4000, [made], [1]), genome=None), gtf=annotated)
    assert result.run["junction_fit"]["gap"] == pytest.approx(50, abs=5)
    page = (result.folder / "report.html").read_text()
    assert "<td>name&lt;b&gt;</td><td>chr1:" in page
    assert "name<b>" not in page


def test_without_rival_introns_there_is_no_panel(bench, bam):
    result = bench.quantify(bam, gtf=toy.TRANSCRIPTS[:1])
    assert result.run["junction_fit"] is None
    assert "Junction use" not in (result.folder / "report.html").read_text()


@pytest.mark.parametrize("loses_a_junction", [False, True])
def test_a_wide_gap_draws_a_warning(bench, loses_a_junction):
    """An aligner that is not told of splice sites may miss those of a short exon."""
    genes = []
    for origin in range(100, 16_000, 2000):
        exons = [(origin, origin + 300), (origin + 500, origin + 1100), (origin + 1300, origin + 1600)]
        genes += [toy.Transcript(f"{origin}.{step}", f"g{origin}", exons[::step]) for step in (1, 2)]
    records = toy.on_genome(toy.draw(24_000, genes, [1] * len(genes)), paired=False, genome=None)
    if loses_a_junction:
        records = [record for record in records if "200N" not in record.cigar]
    result = bench.quantify(records, "-m", 200, "-d", 25, "--bias", "none", gtf=genes)
    assert ("points from the junction reads" in result.warnings) == loses_a_junction


def test_junction_sums_against_counting_by_hand(bench):
    rng = random.Random(0)
    records = []
    expected = defaultdict(lambda: np.zeros(4, int))
    for number in range(400):
        before, exon, after = rng.randrange(1, 20), rng.choice([3, 40]), rng.randrange(1, 20)
        is_reverse = rng.random() < 0.5
        tag = rng.choice("+-")
        cigar = f"{before}M400N{exon}M{700 - exon}N{after}M"
        records.append(toy.Record(f"r{number}x", 16 * is_reverse, "chr1", 500 - before, cigar, tags={"XS": tag}))
        overhangs = {(500, 900): min(before, exon + after), (900 + exon, 1600): min(before + exon, after)}
        for (start, end), overhang in overhangs.items():
            if overhang >= 5:
                key = (is_reverse * TRACK + start, is_reverse * TRACK + end)
                expected[key] += (UNIT, overhang >= 12, 1 if tag == "+" else -1, 0)

    with stages_of(bench.bam(records), Options(gtf=str(bench.gtf()))) as stages:
        sample = stages.sample
        fragments = stages.evidence.fragments(stages.evidence.reads.chunks[0], sample).fragments
        weights = np.full(len(fragments.placements), UNIT)
        found = junction_sums(fragments, weights, sample.chromosome_of, sample.geometry, Overhangs(5, 12))
        none = junction_sums(fragments, 0 * weights, sample.chromosome_of, sample.geometry, Overhangs(5, 12))
    assert sorted(zip(found.start, found.end, found.values.tolist(), strict=True)) == sorted(
        (*key, sums.tolist()) for key, sums in expected.items()
    )
    assert not len(none.start)
