"""`isoem joint` and `--coverage-model`."""

import json
import math
import os
import random
import subprocess
import sys

import numpy as np
import pytest
import toy
from conftest import TABLES, read_tsv
from results.test_outputs import check_posteriors, tagged

GENES = [
    toy.Transcript(f"g{i}.{k}", f"g{i}", [(4000 * i + a, 4000 * i + b) for a, b in exons], "+-"[i % 2])
    for i in range(12)
    for k, exons in enumerate(([(0, 600), (1000, 1400), (2000, 2700)], [(0, 600), (2000, 2700)]))
]
SIZES = {"chr1": 48_000}


def pattern(seed):
    knots = np.random.default_rng(seed).normal(0, 0.6, 250)
    places = {t.id: np.exp(np.interp(np.array(t.positions) / 200, np.arange(250), knots) - 1.5) for t in GENES}
    return lambda t, start, end: places[t.id][(start + end) // 2]


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """Five samples with one pattern, one with another and two with none: the path and true counts of each."""
    folder, samples = tmp_path_factory.mktemp("cohort"), {}
    for seed, keep in enumerate([pattern(0)] * 5 + [pattern(1), None, None]):
        rng = random.Random(seed)
        fragments = toy.draw(9000, GENES, [rng.lognormvariate(0, 1) for _ in GENES], seed=seed, keep=keep)
        bam = toy.write_bam(folder / f"s{seed}.bam", toy.on_genome(fragments, genome=None, read_length=30), SIZES)
        samples[f"s{seed}"] = bam, {t.id: sum(own is t for own, _, _ in fragments) for t in GENES}
    return samples


def joint(bench, cohort, numbers, *flags, folder=None):
    sheet = bench.file("Alignments;Sample\r\n" + "".join(f'"{cohort[f"s{i}"][0]}";s{i}\r\n' for i in numbers))
    return bench.isoem("joint", sheet, "-G", bench.gtf(GENES), *flags, folder=folder or bench.path())


def misplaced(counts, truth):
    return sum(abs(counts[name] - truth[name]) for name in truth)


def test_a_shared_pattern_is_learned_and_carries_over_to_another_sample(bench, cohort):
    result = joint(bench, cohort, range(4), "-t", 2)
    together = sum(misplaced(result.column(f"s{i}", "isoform_counts.tsv"), cohort[f"s{i}"][1]) for i in range(4))

    def misplaced_alone(*options):
        samples = [cohort[f"s{i}"] for i in range(4)]
        return sum(misplaced(bench.quantify(bam, *options, gtf=GENES).counts, truth) for bam, truth in samples)

    assert together < misplaced_alone()
    assert together < 0.8 * misplaced_alone("--bias", "none")
    assert not result.warnings
    assert math.sqrt(result.run["coverage"]["log_variance"]) == pytest.approx(0.45, abs=0.12)
    loci = read_tsv(result.folder / "loci.tsv")
    assert sorted(row["genes"] for row in loci) == sorted({t.gene for t in GENES})
    assert all(float(row["chi2_learned"]) < float(row["chi2_uniform"]) for row in loci)

    flags = ["--coverage-model", result.folder / "coverage_model.npz"]
    assert bench.quantify(cohort["s0"][0], *flags, "-t", 1, gtf=GENES).tables == [
        (result.folder / "s0" / name).read_bytes() for name in TABLES
    ]
    left_out = bench.quantify(cohort["s4"][0], *flags, "--posterior-bam", out := bench.path(), gtf=GENES)
    assert left_out.run["coverage_fit"]["chi2_learned"] < 0.5 * left_out.run["coverage_fit"]["chi2_uniform"]
    check_posteriors(tagged(out), left_out)
    assert "worse than uniform" in bench.quantify(cohort["s5"][0], *flags, gtf=GENES).warnings
    assert "another annotation" in bench.quantify(cohort["s0"][0], *flags, gtf=GENES[1:]).error
    assert joint(bench, cohort, range(4), "-t", 1).column("s1", "isoform_tpm.tsv") == result.column(
        "s1", "isoform_tpm.tsv"
    )
    assert bench.isoem("merge", result.folder / "s0", left_out.folder, folder=bench.path()).status == 0


def test_a_sample_that_disagrees_is_named_and_a_rerun_drops_it(bench, cohort):
    result = joint(bench, cohort, range(6))
    assert len(result.run["warnings"]) == 1
    assert "sample s5" in result.warnings
    assert "disagrees" in json.loads((result.folder / "s5/run.json").read_text())["warnings"][0]
    assert joint(bench, cohort, range(2), folder=result.folder).status == 0
    assert not (result.folder / "s5").exists()


def test_without_a_pattern_nothing_is_learned(bench, cohort):
    result = joint(bench, cohort, [6, 7])
    assert "share no coverage pattern" in result.stderr
    assert result.column("s6", "isoform_counts.tsv") == pytest.approx(
        bench.quantify(cohort["s6"][0], gtf=GENES).counts, abs=1
    )


def test_two_small_samples_draw_no_warning(bench, records):
    paths = [bench.bam(records[:200]), bench.bam(records[200:260])]
    result = bench.isoem("joint", bench.file(f"a\t{paths[0]}\nb\t{paths[1]}\n"), "-G", bench.gtf(), folder=bench.path())
    assert result.status == 0
    assert not result.warnings


def test_a_model_warns_of_other_options(bench, cohort):
    flags = ("--coverage-model", joint(bench, cohort, range(3), "--no-unspliced").folder / "coverage_model.npz")
    sample = cohort["s0"][0]
    assert not bench.quantify(sample, *flags, "--no-unspliced", gtf=GENES).warnings
    warning = bench.quantify(sample, *flags, "--ignore-duplicates", gtf=GENES).warnings
    assert "with --no-unspliced and without --ignore-duplicates" in warning


def test_sheets(bench, records):
    (bench.folder / "data").mkdir()
    for name, part in (("a1", records[:1000]), ("a2", records[1000:2000]), ("b", records[2000:])):
        toy.write_bam(bench.folder / "data" / f"{name}.bam", part)

    def run(text):
        return bench.isoem("joint", bench.file(text), "-G", bench.gtf(), folder=bench.path())

    result = run("a data/a1.bam\nb data/b.bam\na data/a2.bam\n")
    assert [(row["sample"], row["total"]) for row in read_tsv(result.folder / "samples.tsv")] == [
        ("a", "1000"),
        ("b", "1000"),
    ]
    for name in ("../x", "/tmp/x", "..", "a\\b", "A", "run.json"):
        assert "line 3" in run(f"sample,alignments\na,data/a1.bam\n{name},data/b.bam\n").error
    assert "relative to the sheet" in run("a\tdata/a1.bam\nb\tb.bam\n").error
    assert "its own row" in run("sample\talignments\na\tdata/a1.bam\tdata/a2.bam\nb\tdata/b.bam\n").error
    assert "also on line 1" in run("a\tdata/b.bam\nb\tdata/b.bam\n").error
    assert "two or more" in run("a\tdata/b.bam\n").error
    assert "two or more" in run("\xe9\tdata/a1.bam\ne\u0301\tdata/a2.bam\n").error


def test_a_name_that_the_locale_cannot_spell(bench, bam):
    command = [
        sys.executable,
        "-m",
        "isoem",
        "joint",
        bench.file(f"\xe9\t{bam}\n"),
        "-G",
        bench.gtf(),
        "-o",
        bench.path(),
    ]
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    result = subprocess.run(command, env=ascii_only, capture_output=True, text=True)
    assert result.returncode == 1
    assert result.stderr.count("\n") == 1
    assert "PYTHONUTF8" in result.stderr


def test_damaged_and_later_models_are_refused(bench, bam):
    np.savez(later := bench.path(".npz"), format_version=99)
    assert "later version" in bench.quantify(bam, "--coverage-model", later).error
    for path in (bam, bench.file(later.read_bytes()[:99])):
        assert "expected the coverage_model.npz" in bench.quantify(bam, "--coverage-model", path).error


def test_a_model_under_other_chromosome_names_and_a_rerun_of_joint(bench, cohort):
    out, sample = joint(bench, cohort, range(3)).folder, cohort["s0"][0]
    flags = ("--coverage-model", out / "coverage_model.npz")
    plain, other = (bench.file(toy.gtf_text(GENES).replace("chr1", name)) for name in ("1", "NC_1"))
    assert bench.quantify(sample, *flags, gtf=plain).tables == bench.quantify(sample, *flags, gtf=GENES).tables
    renamed = bench.bam([toy.Record("r", 0, "NC_1", 100, "50M")], {"NC_1": 48_000})
    assert "was learned on chr1" in bench.quantify(renamed, *flags, gtf=other).error
    assert bench.quantify(sample, "--bootstraps", 2, gtf=GENES, folder=out / "s0").status == 0
    assert joint(bench, cohort, range(3), folder=out).status == 0
    assert not list(out.rglob("bootstraps.gz"))
