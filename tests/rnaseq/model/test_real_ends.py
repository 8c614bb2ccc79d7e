"""Real ends, from reads to `ends.bed`. The kernels' own tests are in test_fit_kernels.py."""

import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import toy
from conftest import TABLES, read_tsv
from results.test_outputs import check_posteriors, tagged

from isoem.rnaseq.model.fit import loci

SIZES = {"chr1": 80_000}
ANNOTATED = [
    # As in SRSF3: the used isoform is annotated with a long UTR, and an unused sibling with about the real one.
    toy.Transcript("used", "short", [(1000, 1300), (2000, 2400), (3000, 6000)]),
    toy.Transcript("unused", "short", [(500, 560), (2000, 2400), (3000, 3700)]),
    # Two isoforms whose shared last exon really is longer.
    toy.Transcript("whole", "long", [(21_000, 21_500), (22_000, 22_300), (23_000, 23_600)], "-"),
    toy.Transcript("skips", "long", [(21_000, 21_500), (23_000, 23_600)], "-"),
    toy.Transcript("late", "late", [(40_000, 41_200), (42_000, 43_000)]),
    toy.Transcript("right", "right", [(60_000, 60_800), (62_000, 63_000)], "-"),
]
# By transcript, the side of the genome on which it is wrong, and its real outermost base there.
MOVES = {"used": (1, 3799), "whole": (0, 20_100), "skips": (0, 20_100), "late": (0, 40_700)}
MOLECULES = {"used": 30, "unused": 0, "whole": 10, "skips": 20, "late": 20, "right": 20}
TRUE_TPM = {name: 10_000 * count for name, count in MOLECULES.items()}


def as_in_the_cell(transcript):
    exons = list(transcript.exons)
    side, base = MOVES.get(transcript.id, (None, None))
    if side == 0:
        exons[0] = (base, exons[0][1])
    if side == 1:
        exons[-1] = (exons[-1][0], base + 1)
    return replace(transcript, exons=exons)


REAL = [as_in_the_cell(transcript) for transcript in ANNOTATED]


def aligned(n=8000, seed=0, **settings):
    return toy.on_genome(toy.draw(n, REAL, list(MOLECULES.values()), seed), genome=None, **settings)


@pytest.fixture(scope="module")
def moved_bam(tmp_path_factory):
    return toy.write_bam(tmp_path_factory.mktemp("ends") / "sample.bam", aligned(), SIZES)


def used_ends(folder):
    """By transcript, the most used row of ends.bed at an end that most of its molecules have moved."""
    rows = sorted(read_tsv(folder / "ends.bed"), key=lambda row: float(row["share"]))
    moved = Counter()
    for row in rows:
        moved[row["transcript_ids"], row["transcript_end"]] += float(row["share"])
    rows = [row for row in rows if moved[row["transcript_ids"], row["transcript_end"]] > 0.5]
    return {name: row for row in rows for name in row["transcript_ids"].split(",")}


@pytest.mark.parametrize("library", ["reverse", "forward", "unstranded"])
@pytest.mark.parametrize("paired", [True, False])
def test_ends_are_found_and_used(bench, library, paired):
    bam = bench.bam(aligned(library=library, paired=paired), SIZES)
    result = bench.quantify(bam, "-m", 200, "-d", 25, gtf=ANNOTATED)
    found = used_ends(result.folder)
    assert set(found) - {"unused"} == set(MOVES)
    for name, (_, base) in MOVES.items():
        assert int(found[name]["start"]) == pytest.approx(base, abs=25 if paired else 60)
    assert result.tpm == pytest.approx(TRUE_TPM, rel=0.15, abs=15_000)
    assert result.column("length") == {t.id: t.length for t in ANNOTATED}


@pytest.mark.parametrize("paired", [True, False])
def test_a_locus_gets_the_same_ends_alone_as_in_a_batch(bench, monkeypatch, paired):
    bam = bench.bam(aligned(paired=paired), SIZES)
    together = bench.quantify(bam, "-m", 200, "-d", 25, gtf=ANNOTATED)
    monkeypatch.setattr(loci, "_BATCH_WORK", 1)
    alone = bench.quantify(bam, "-m", 200, "-d", 25, gtf=ANNOTATED)
    assert len(used_ends(alone.folder)) >= len(MOVES)
    assert read_tsv(alone.folder / "ends.bed") == read_tsv(together.folder / "ends.bed")


def test_a_pseudogene_with_patches_of_its_parent_s_reads_keeps_its_ends(bench):
    pseudogene = toy.Transcript("pseudogene", "pseudogene", [(70_000, 72_000)])
    patch = replace(pseudogene, exons=[(70_000, 70_900)])
    own = toy.on_genome(toy.draw(600, [patch], [1]), genome=None, prefix="p")
    elsewhere = [r.but(flag=r.flag | 256, start=r.start + 5000, mate_start=r.mate_start + 5000) for r in own[:400]]
    for records, has_moved in ((own, True), (own + elsewhere, False)):
        result = bench.quantify(bench.bam(aligned(4000) + records, SIZES), gtf=[*ANNOTATED, pseudogene])
        assert ("pseudogene" in used_ends(result.folder)) == has_moved
        assert all(float(row["fragments"]) >= 0.5 for row in read_tsv(result.folder / "ends.bed"))


def test_a_gc_rich_dip_is_no_start_if_the_genome_is_given(bench):
    def keep(transcript, start, end):
        if transcript.id == "late" and start < 400:
            return 0.02
        return bumps[transcript.id][(start + end) // 400]

    rng = random.Random(0)
    bumps = {transcript.id: [rng.uniform(0.5, 1) for _ in range(20)] for transcript in ANNOTATED}
    bases = toy.random_bases(SIZES["chr1"])
    genome = bases[:40_000] + "".join(rng.choices("GGGCCCAT", k=450)) + bases[40_450:]
    fragments = toy.draw(12_000, ANNOTATED, list(MOLECULES.values()), keep=keep)
    bam = bench.bam(toy.on_genome(fragments, genome=None), SIZES)
    assert "late" in used_ends(bench.quantify(bam, gtf=ANNOTATED).folder)
    fasta = bench.file(toy.fasta_text({"chr1": genome}), ".fa")
    assert "late" not in used_ends(bench.quantify(bam, "-g", fasta, gtf=ANNOTATED).folder)


def test_the_rows_of_ends_bed(bench, moved_bam):
    result = bench.quantify(moved_bam, gtf=ANNOTATED)
    rows = read_tsv(result.folder / "ends.bed")
    assert len(rows) == result.run["real_ends"]
    assert [int(row["start"]) for row in rows] == sorted(int(row["start"]) for row in rows)
    shared = used_ends(result.folder)["whole"]
    assert shared["transcript_ids"] == "whole,skips"
    assert (shared["#chromosome"], shared["gene_name"], shared["strand"]) == ("chr1", "namelong", "-")
    assert shared["transcript_end"] == "3_prime"
    assert int(shared["end"]) == int(shared["start"]) + 1
    assert int(shared["shift"]) == 21_000 - int(shared["start"])
    assert 0 <= int(shared["score"]) <= 1000
    assert float(shared["fragments"]) == pytest.approx(result.counts["whole"] + result.counts["skips"], rel=0.05)
    late = used_ends(result.folder)["late"]
    assert late["transcript_end"] == "5_prime"
    assert int(late["shift"]) == 40_000 - int(late["start"])


def test_bias_none_keeps_the_annotated_ends(bench, moved_bam):
    result = bench.quantify(moved_bam, "--bias", "none", gtf=ANNOTATED)
    assert not (result.folder / "ends.bed").exists()
    assert result.run["real_ends"] is None
    assert result.fates["outside_exons"] > 500
    assert result.tpm["late"] / result.tpm["right"] == pytest.approx(1300 / 2000, rel=0.1)


def test_two_poly_a_sites_of_one_exon(bench):
    gene = ANNOTATED[0]
    sites = [replace(gene, exons=[*gene.exons[:-1], (3000, end)]) for end in (4000, 6000)]
    records = toy.on_genome(toy.draw(5000, [*sites, ANNOTATED[-1]], [30, 10, 40]), genome=None)
    result = bench.quantify(bench.bam(records, SIZES), gtf=[gene, ANNOTATED[-1]])
    [row] = read_tsv(result.folder / "ends.bed")
    assert int(row["end"]) == pytest.approx(4000, abs=30)
    assert float(row["share"]) == pytest.approx(0.75, abs=0.05)
    assert result.tpm["used"] == pytest.approx(500_000, rel=0.05)


def test_a_splice_site_in_a_retained_intron_is_no_end(bench):
    genes = [
        toy.Transcript("spliced", "g", [(1000, 1500), (2000, 2600), (3600, 4500)]),
        toy.Transcript("retained", "g", [(1000, 1500), (2000, 4500)]),
    ]
    records = toy.on_genome(toy.draw(8000, genes, [80, 20]), genome=None)
    result = bench.quantify(bench.bam(records, SIZES), gtf=genes)
    assert result.run["real_ends"] == 0
    assert result.tpm["retained"] == pytest.approx(200_000, rel=0.1)


def test_alignments_to_transcripts_show_ends_short_of_the_annotation(bench):
    annotated = [toy.Transcript("long", "A", [(100, 600), (1000, 4000)]), *toy.TRANSCRIPTS[4:5]]
    real = [replace(annotated[0], exons=[(100, 600), (1000, 2000)]), annotated[1]]
    records = toy.on_transcripts(toy.draw(3000, real, [1, 1]), annotated)
    result = bench.quantify(bench.bam(records, {t.id: t.length for t in annotated}), gtf=annotated)
    assert int(used_ends(result.folder)["long"]["end"]) == pytest.approx(2000, abs=25)
    assert result.tpm["long"] == pytest.approx(500_000, rel=0.06)


def test_the_same_bytes_in_any_order_and_on_any_threads(bench, moved_bam):
    records = aligned()
    random.Random(0).shuffle(records)
    first = bench.quantify(moved_bam, "-t", 1, gtf=ANNOTATED)
    second = bench.quantify(bench.bam(records, SIZES), "-t", 3, gtf=ANNOTATED)
    assert second.tables == first.tables
    assert (second.folder / "ends.bed").read_bytes() == (first.folder / "ends.bed").read_bytes()


def test_bootstraps_and_posteriors_are_by_annotated_isoform(bench, moved_bam):
    result = bench.quantify(moved_bam, "--bootstraps", 40, "--posterior-bam", out := bench.path(), gtf=ANNOTATED)
    check_posteriors(tagged(out), result)
    assert len(set(read_tsv(result.folder / "isoforms.tsv")[0]["group"].split("+"))) == 1
    for name in ("used", "whole", "late"):
        assert 0.7 * result.tpm[name] < result.column("tpm_low")[name] < result.tpm[name]
        assert 1.3 * result.tpm[name] > result.column("tpm_high")[name] > result.tpm[name]


def joint_folder(bench, *bams):
    sheet = bench.file("".join(f"s{i}\t{bam}\n" for i, bam in enumerate(bams)))
    result = bench.isoem("joint", sheet, "-G", bench.gtf(ANNOTATED), folder=bench.path())
    assert result.status == 0, result.stderr
    return result.folder


def test_joint_gives_all_samples_one_set_of_ends_and_saves_it(bench, moved_bam):
    shallow = bench.bam(aligned(300, seed=1), SIZES)
    folder = joint_folder(bench, shallow, moved_bam)
    in_shallow = np.array([int(row["start"]) for row in read_tsv(folder / "s0" / "ends.bed")])
    assert all(np.abs(in_shallow - int(row["start"])).min() < 100 for row in used_ends(folder / "s1").values())
    assert set(used_ends(folder / "s1")) >= set(MOVES)
    again = bench.quantify(shallow, "--coverage-model", folder / "coverage_model.npz", gtf=ANNOTATED)
    assert again.tables == [(folder / "s0" / name).read_bytes() for name in TABLES]


@pytest.mark.parametrize(
    "damage",
    [
        lambda arrays: {"site_track": arrays["site_track"] + 2},
        lambda arrays: {"site_position": arrays["site_position"] << 30},
        lambda arrays: {"site_position": arrays["site_position"][1:]},
        lambda arrays: {"site_support": -1 - arrays["site_support"]},
        lambda arrays: {"site_support": np.nan * arrays["site_support"]},
        lambda arrays: {"roughness": np.array([-1.0, 0.0])},
    ],
)
def test_a_model_with_impossible_ends_is_refused(bench, moved_bam, damage):
    folder = joint_folder(bench, moved_bam, bench.bam(aligned(30), SIZES))
    arrays = dict(np.load(folder / "coverage_model.npz"))
    np.savez(damaged := bench.path(".npz"), **arrays | damage(arrays))
    result = bench.quantify(moved_bam, "--coverage-model", damaged, gtf=ANNOTATED)
    assert "expected the coverage_model.npz" in result.error
