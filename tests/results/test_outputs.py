"""The report, MultiQC's files, merging, the Java layout, the posterior BAM and the Python functions."""

import inspect
import json
import re
import shutil
import subprocess
import sys
from collections import Counter
from dataclasses import fields, replace

import numpy as np
import pysam
import pytest
import toy
from conftest import read_tsv

import isoem
from isoem.dge.options import Options as TagOptions
from isoem.rnaseq.options import Options


def test_the_report_is_self_contained_and_keeps_text_as_text(bench, bam):
    hostile = [
        replace(toy.TRANSCRIPTS[0], gene="</script><b>$x"),
        *toy.TRANSCRIPTS[1:],
        replace(toy.TRANSCRIPTS[0], id="z", chrom="<i>"),
    ]
    result = bench.quantify(bam, gtf=hostile, folder=bench.folder / "<u>")
    page = (result.folder / "report.html").read_text()
    assert not re.search(r"src=|href=|url\(|<u>|<i>|<b>\$x", page)
    assert "&lt;i&gt;" in page
    assert all(
        title in page for title in ("Fate of the fragments", "Library type", "Fragment lengths", "Coverage along")
    )
    genes = json.loads(re.search(r'application/json">(.*?)</script>', page)[1])
    assert dict(zip(genes["id"], genes["tpm"], strict=True)) == pytest.approx(
        result.column("tpm", "genes.tsv"), abs=0.01
    )
    b = genes["id"].index("B")
    assert genes["isoform"][genes["bounds"][b] : genes["bounds"][b + 1]] == ["B2.2", "B1.1"]
    assert "Tags by site" in (bench.tags(toy.draw_tags(500)).folder / "report.html").read_text()


def test_multiqc_files_name_the_sample(bench, bam):
    out = bench.quantify(bam, folder=bench.folder / "liver").folder
    found = {path.name: json.loads(path.read_text())["data"]["liver"] for path in out.glob("*_mqc.json")}
    assert len(found) == 4
    assert found["isoem_fates_mqc.json"]["assigned"] == found["isoem_statistics_mqc.json"]["total"] == 2000


def test_merge(bench, bam, records):
    odd = [replace(toy.TRANSCRIPTS[0], id="#a"), *toy.TRANSCRIPTS[1:]]
    results = [
        bench.quantify(reads, gtf=odd, folder=bench.folder / name / "out")
        for name, reads in (("a", bam), ("b", records[:900]))
    ]
    merged = bench.isoem("merge", *(result.folder for result in results), folder=bench.path())
    for name, result in zip("ab", results, strict=True):
        assert merged.column(name, "isoform_counts.tsv") == result.counts
        assert merged.column(name, "isoform_tpm.tsv") == result.tpm
        assert merged.column(name, "gene_tpm.tsv") == result.column("tpm", "genes.tsv")
        assert merged.column(name, "gene_counts.tsv") == result.column("count", "genes.tsv")
    assert [(row["sample"], row["assigned"], row["library"]) for row in read_tsv(merged.folder / "samples.tsv")] == [
        ("a", "2000", "reverse"),
        ("b", "450", "reverse"),
    ]


def test_merge_takes_a_folder_of_samples(bench, bam):
    results = {name: bench.quantify(bam, folder=bench.folder / "all" / name) for name in "ab"}
    for _ in range(2):  # the second time, the folder also holds the matrices
        merged = bench.isoem("merge", bench.folder / "all", folder=bench.folder / "all/matrices")
        assert [row["sample"] for row in read_tsv(merged.folder / "samples.tsv")] == list(results)


def test_merge_refusals(bench, bam):
    def refusal(*folders):
        return bench.isoem("merge", *folders, folder=bench.path()).error

    one, two = bench.quantify(bam).folder, bench.quantify(bam).folder
    shifted = [*toy.TRANSCRIPTS[:5], replace(toy.TRANSCRIPTS[5], exons=[(3001, 3401), (4000, 4500)])]
    assert "different annotations" in refusal(one, bench.quantify(bam, gtf=shifted).folder)
    assert "given twice" in refusal(one, one)
    assert "output folder" in refusal(one, bench.folder / "nowhere")
    (damaged := bench.path()).mkdir()
    (damaged / "run.json").write_text('{"format_version": 1, "program": "isoem", "command": "joint", "files": []}')
    assert "output folder" in refusal(damaged)
    shutil.copytree(two, later := bench.path())
    (later / "run.json").write_text(
        (two / "run.json").read_text().replace('"format_version": 1', '"format_version": 2')
    )
    assert "later version" in refusal(one, later)
    (two / "genes.tsv").write_text("".join((one / "genes.tsv").read_text().splitlines(keepends=True)[:-1]))
    assert "its rows are not those" in refusal(one, two)


@pytest.mark.parametrize(
    ("key", "value"), [("fragments", {"total": 9, "fates": {}}), ("settings", 3), ("fragment_length", {"mean": "x"})]
)
def test_a_damaged_run_summary_gets_one_line(bench, bam, key, value):
    file = bench.quantify(bam).folder / "run.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {key: value}))
    assert f"{file}: a value is missing or damaged" in bench.isoem("merge", file.parent, "-o", bench.path()).error


@pytest.mark.parametrize("number", ["1e300", "9" * 30, "-1"])
def test_an_impossible_number_in_a_table_gets_one_line(bench, bam, number):
    file = bench.quantify(bam).folder / "isoforms.tsv"
    rows = [line.split("\t") for line in file.read_text().splitlines()]
    rows[1][rows[0].index("count")] = number
    file.write_text("".join("\t".join(row) + "\n" for row in rows))
    assert f"{file}: cannot read it" in bench.isoem("merge", file.parent, "-o", bench.path()).error
    assert f"{file}: cannot read it" in bench.isoem("plot", "A", file.parent).error


def test_the_java_layout(bench, bam):
    result = bench.quantify(bam, "--java-layout")
    for stem, table in (("Isoforms/iso", "isoforms.tsv"), ("Genes/gene", "genes.tsv")):
        for unit in ("fpkm", "tpm"):
            lines = (result.folder / f"output/{stem}_{unit}_estimates").read_text().splitlines()
            assert {name: float(value) for name, value in map(str.split, lines)} == result.column(unit, table)


def tagged(path):
    with pysam.AlignmentFile(str(path)) as file:
        return list(file)


def check_posteriors(records, result):
    per_mate = Counter()
    for record in records:
        per_mate[record.query_name, record.is_read2] += record.get_tag("ZW") if record.has_tag("ZW") else 0
    assert all(total == 0 or total == pytest.approx(1, abs=1e-5) for total in per_mate.values())
    assert sum(total for (_, second), total in per_mate.items() if not second) == pytest.approx(
        result.fates["assigned"] + result.fates.get("unspliced", 0), abs=0.01
    )


def test_posterior_bam_on_the_genome(bench, records):
    copy = toy.Transcript("copy", "X", [(5000, 5900)], "+", "chr2")
    echoes = [
        r.but(flag=r.flag | 256, start=r.start + 4000, mate_start=r.mate_start + 4000)
        for r in records
        if r.chrom == "chr2" and max(r.start, r.mate_start) < 1800
    ]
    own = toy.on_genome(toy.draw(100, [copy], [1]), prefix="x")
    odd = [
        toy.Record("lost", 0, "chr1", 9000, "50M", tags={"ZT": "old", "ZW": 3}),
        records[0].but(flag=2048 | 65),
        toy.Record("u", 4, "*", -1, "*"),
    ]
    given, out = records + echoes + echoes[:2] + own + odd, bench.path(".bam")
    result = bench.quantify(given, "--posterior-bam", out, "--no-prior", gtf=[*toy.TRANSCRIPTS, copy])
    found = tagged(out)
    assert [(r.query_name, r.flag, r.reference_start) for r in found] == [(r.name, r.flag, r.start) for r in given]
    check_posteriors(found, result)
    on_copy = sum(r.get_tag("ZW") for r in found if r.is_read1 and r.has_tag("ZT") and r.get_tag("ZT") == "copy")
    assert on_copy == pytest.approx(result.counts["copy"], rel=0.01)
    assert found[-3].get_tags() == [("ZW", 0)]
    assert found[0].get_tag("MD") == "50"
    assert {r.get_tag("ZT") for r in found if "N" in (r.cigarstring or "") and "1100N" in r.cigarstring} == {"A2.1"}


def test_posterior_bam_on_transcripts_from_a_pipe_and_from_several_files(bench, fragments, records):
    out, sam = (
        bench.path(".bam"),
        toy.sam_text(toy.on_transcripts(fragments), {t.id: t.length for t in toy.TRANSCRIPTS}),
    )
    result = bench.quantify(bench.file(sam))
    command = [sys.executable, "-m", "isoem", "quantify", "-", "-G", bench.gtf(), "--posterior-bam", out]
    subprocess.run(command, input=sam.encode(), capture_output=True, check=True)
    check_posteriors(found := tagged(out), result)
    assert sum(r.get_tag("ZW") for r in found if r.reference_name == "A2.1") / 2 == pytest.approx(
        result.counts["A2.1"], rel=0.01
    )
    parts = [
        bench.bam([r for r in records if r.chrom == name], {name: size}) for name, size in reversed(toy.SIZES.items())
    ]
    bench.quantify(*parts, "--posterior-bam", out)
    assert Counter(r.next_reference_name for r in tagged(out)) == Counter(r.chrom for r in records)
    assert "also an input" in bench.quantify(parts[0], "--posterior-bam", parts[0]).error
    before = out.read_bytes()
    assert bench.quantify(bench.file("junk"), "--posterior-bam", out).status == 1
    assert out.read_bytes() == before


def test_the_python_functions_give_what_the_commands_give(bench, bam):
    result = isoem.quantify(bam, bench.gtf(), output=(out := bench.path()), bootstraps=np.int64(20))
    assert isinstance(result, isoem.Quantification)
    assert result.replicates.shape == (20, 6)
    command = bench.quantify(bam, "--bootstraps", 20)
    assert result.isoforms.tpm == pytest.approx(list(command.tpm.values()))
    assert (out / "isoforms.tsv").read_bytes() == command.tables[0]
    reads = toy.draw_tags(500)
    tags = isoem.quantify_tags([bench.file(toy.fastq_text(reads))], bench.file(toy.fasta_text(toy.SEQUENCES)))
    assert tags.isoforms.count == pytest.approx(list(bench.tags(reads).counts.values()), abs=1e-3)
    for wrong in ({"library": "ISR"}, {"bootstraps": 1.5}, {"fragment_mean": float("nan")}, {"genome": "missing"}):
        with pytest.raises(isoem.IsoemError):
            isoem.quantify(bam, bench.gtf(), **wrong)


@pytest.mark.parametrize(("function", "options"), [(isoem.quantify, Options), (isoem.quantify_tags, TagOptions)])
def test_the_functions_have_every_option_with_its_default(function, options):
    defaults = {name: parameter.default for name, parameter in inspect.signature(function).parameters.items()}
    assert {field.name: field.default for field in fields(options)}.items() <= defaults.items()


def test_merge_shows_unlike_samples_and_what_is_not_measurable(bench, bam):
    unlike = bench.isoem(
        "merge", bench.quantify(bam).folder, bench.quantify(bam, "--endseq").folder, folder=bench.path()
    )
    assert re.search(r"with --protocol fragments \(file\d+\) and with --protocol 3prime", unlike.stderr)
    sample = bench.tags(toy.draw_tags(500), sequences=toy.SEQUENCES | {"none": "AC" * 100}).folder
    merged = bench.isoem("merge", sample, folder=bench.path()).folder
    assert [read_tsv(merged / name)[-1][sample.name] for name in ("gene_tpm.tsv", "gene_counts.tsv")] == ["NA", "0.000"]


def test_none_means_the_default_in_python(bench, bam):
    usual, unset = (
        isoem.quantify(bam, bench.gtf()),
        isoem.quantify(bam, bench.gtf(), method=None, polya=None, seed=None),
    )
    assert usual.isoforms.count.tolist() == unset.isoforms.count.tolist()
