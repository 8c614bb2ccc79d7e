"""No single locus decides what is learned."""

import math

import pytest
import toy

SIZES = {"chr1": 200_000, "chrM": 40_000}
GENES = [toy.Transcript(f"T{i}", f"G{i}", [(3000 * i, 3000 * i + 2500)]) for i in range(30)]
ONE_GENE = [toy.Transcript("rRNA", "rRNA", [(100_000, 102_500)])]
MITOCHONDRION = [toy.Transcript(f"M{i}", f"M{i}", [(3000 * i, 3000 * i + 2500)], "+", "chrM") for i in range(13)]
MANY_ISOFORMS = [toy.Transcript(f"I{i}", "I", [(100_000 + 3000 * i, 102_500 + 3000 * i)]) for i in range(30)]


def with_odd_locus(bench, locus, library="reverse", **how):
    usual = toy.on_genome(toy.draw(1500, GENES, [1] * len(GENES)), genome=None)
    odd = toy.on_genome(toy.draw(12_000, locus, [1] * len(locus), seed=1, **how), library, genome=None, prefix="o")
    return bench.quantify(bench.bam(usual + odd, SIZES), gtf=GENES + locus)


@pytest.mark.parametrize("locus", [ONE_GENE, MITOCHONDRION])
@pytest.mark.parametrize("library", ["forward", "unstranded"])
def test_strandedness(bench, locus, library):
    result = with_odd_locus(bench, locus, library)
    assert result.run["library"]["type"] == "reverse"
    assert sum(result.counts[gene.id] for gene in GENES) == 1500


@pytest.mark.parametrize("locus", [ONE_GENE, MITOCHONDRION])
def test_fragment_lengths(bench, locus):
    assert with_odd_locus(bench, locus, mean=100, sd=10).run["fragment_length"]["mean"] == pytest.approx(200, abs=6)


@pytest.mark.parametrize("locus", [ONE_GENE, MITOCHONDRION, MANY_ISOFORMS])
def test_bias(bench, locus):
    result = with_odd_locus(bench, locus, keep=lambda t, _, end: math.exp((end - t.length) / 150))
    assert not result.run["bias"]["position"]
    assert "--endseq" not in result.warnings
