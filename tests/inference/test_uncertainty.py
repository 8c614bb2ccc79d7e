"""Replicates, intervals, and groups of isoforms that the data cannot tell apart."""

import gzip
import json
import zlib
from dataclasses import replace

import numpy as np
import pytest
import toy
from conftest import read_tsv
from rnaseq.test_quantify import TRUE_TPM

import isoem

TWINNED = [*toy.TRANSCRIPTS, replace(toy.TRANSCRIPTS[4], id="twin")]


def stored_replicates(result):
    packed = (result.folder / "aux_info/bootstrap/bootstraps.gz").read_bytes()
    member = zlib.decompressobj(31)
    data = member.decompress(packed)
    assert member.eof
    assert not member.unused_data
    return np.frombuffer(data, "<f8").reshape(-1, len(result.counts))


def test_intervals_cover_the_truth_as_often_as_they_say(bench):
    gtf, covered = bench.gtf(), []
    for seed in range(25):
        bam = bench.bam(toy.on_genome(toy.draw(600, seed=seed), genome=None))
        found = isoem.quantify(bam, gtf, bootstraps=60, confidence=80, threads=1).isoforms
        truth = np.array(list(TRUE_TPM.values()))
        covered += list((found.tpm_low <= truth) & (truth <= found.tpm_high))[:5]
    assert 0.7 < np.mean(covered) < 0.9


def test_replicates_are_seeded_whatever_the_threads(bench, bam):
    first, again, other = (
        bench.quantify(bam, "--bootstraps", 30, *flags) for flags in (["-t", 1], ["-t", 3], ["--seed", 5])
    )
    assert first.tables == again.tables
    assert first.tables[0] != other.tables[0]
    assert first.counts == other.counts
    assert np.array_equal(stored_replicates(first), stored_replicates(again))
    assert first.tables[2] == bench.quantify(bam).tables[2]


def test_confidence_alone_turns_on_200_replicates_and_genes_are_their_sums(bench, bam):
    result = bench.quantify(bam, "-C", 90)
    counts = stored_replicates(result)
    assert counts.shape == (200, 6)
    assert counts.sum(axis=1) == pytest.approx(2000, abs=15)
    rates = counts / np.array(list(result.column("effective_length").values()))
    gene_a = 1e6 * rates[:, :2].sum(axis=1) / rates.sum(axis=1)
    found = [result.column(name, "genes.tsv")["A"] for name in ("tpm_low", "tpm_high")]
    assert found == pytest.approx(np.quantile(gene_a, [0.05, 0.95], method="weibull"), rel=1e-4)
    assert result.column("tpm_low")["D1.1"] == 0 < result.column("tpm_high")["D1.1"] < 5000


def test_identical_isoforms_are_a_group_with_a_wide_interval(bench, bam):
    nearly = replace(toy.TRANSCRIPTS[0], id="nearly", exons=[(99, 500), (900, 1200), (1600, 2300)])
    result = bench.quantify(bam, "--bootstraps", 100, gtf=[*TWINNED, nearly])
    groups = [row["group"] for row in read_tsv(result.folder / "isoforms.tsv")]
    assert groups == ["A1.1+1", "A2.1", "B1.1", "B2.2", "C1.1+1", "D1.1", "C1.1+1", "A1.1+1"]
    assert result.column("tpm_low")["twin"] < 0.2 * result.tpm["twin"]
    assert result.column("tpm_high")["twin"] > 1.7 * result.tpm["twin"]


def test_tags_get_intervals_and_groups_too(bench):
    sequences = toy.SEQUENCES | {"twin": toy.SEQUENCES["C1.1"], "no_site": "ACGA" * 30}
    result = bench.tags(toy.draw_tags(3000), "--bootstraps", 50, sequences=sequences)
    rows = {row["transcript_id"]: row for row in read_tsv(result.folder / "isoforms.tsv")}
    assert rows["twin"]["group"] == "C1.1+1"
    assert rows["no_site"]["tpm_high"] == "NA"
    assert float(rows["B2.2"]["tpm_low"]) < float(rows["B2.2"]["tpm"]) < float(rows["B2.2"]["tpm_high"])
    assert stored_replicates(result).shape == (50, 8)


def test_a_rerun_without_replicates_leaves_none(bench, bam):
    out = bench.quantify(bam, "--bootstraps", 20, "--java-layout").folder
    assert gzip.decompress((out / "aux_info/bootstrap/names.tsv.gz").read_bytes()).split() == [
        t.id.encode() for t in toy.TRANSCRIPTS
    ]
    bench.quantify(bam, folder=out)
    meta = json.loads((out / "aux_info/meta_info.json").read_text())
    assert (meta["num_bootstraps"], meta["num_valid_targets"]) == (0, 6)
    assert "salmon_version" not in meta
    assert not (out / "aux_info/bootstrap").exists()
    assert not (out / "output").exists()


def test_pytximport_reads_the_folders_as_salmons(bench, bam):
    pandas, pytximport = pytest.importorskip("pandas"), pytest.importorskip("pytximport")
    results = [bench.quantify(bam, "--bootstraps", 20, "--seed", seed) for seed in (1, 2)]
    genes = pandas.DataFrame([(t.id, t.gene) for t in toy.TRANSCRIPTS], columns=["transcript_id", "gene_id"])
    data = pytximport.tximport(
        [result.folder / "quant.sf" for result in results],
        "salmon",
        genes,
        inferential_replicates=True,
        output_type="xarray",
        ignore_transcript_version=False,
    )
    assert data["counts"].sel(gene_id="A").values == pytest.approx(
        results[0].column("count", "genes.tsv")["A"], abs=0.01
    )
    found = data["inferential_replicates"].sel(gene_id="C").values
    assert found[:, 1] == pytest.approx(stored_replicates(results[1])[:, 4])
