"""Pre-mRNA targets take what their introns show, and no more."""

import math
import random

import numpy as np
import pytest
import toy

from isoem.formats.annotation.reading import read_annotation
from isoem.inference.classes import ClassTable, FragmentWeights
from isoem.log import Log
from isoem.rnaseq.model.pre_mrna import with_pre_mrna_ceilings
from isoem.rnaseq.reference.pre_mrna import intron_shares, pre_mrnas_of
from isoem.rnaseq.reference.targets import lay_out


@pytest.mark.parametrize("seed", range(5))
def test_intron_shares_against_each_base(bench, seed):
    rng = random.Random(seed)
    transcripts = toy.random_locus(rng, 3) + toy.random_locus(rng, 2, origin=20_000)
    isoforms = read_annotation(str(bench.gtf(transcripts)), None, Log()).isoforms
    pre_mrnas, exonic = pre_mrnas_of(isoforms), {at for t in transcripts for at in t.positions}
    expected = [
        np.mean([at not in exonic for at in range(a, b)]) for a, b in zip(pre_mrnas.starts, pre_mrnas.ends, strict=True)
    ]
    assert expected
    assert intron_shares(lay_out(isoforms.joined(pre_mrnas), 1, np.zeros(5, int)), 5) == pytest.approx(expected)


@pytest.mark.parametrize("intron_reads", [0, 1])
def test_a_gene_that_departs_from_the_bias_keeps_its_reads(bench, intron_reads):
    genes = [
        toy.Transcript(f"T{i}", f"G{i}", [(3000 * i, 3000 * i + 30), (3000 * i + 330, 3000 * i + 1800)])
        for i in range(50)
    ]
    leaning = toy.draw(9000, genes[:45], [1] * 45, keep=lambda t, _, end: math.exp((end - t.length) / 700))
    even = toy.draw(1500, genes[45:], [1] * 5, seed=2)
    records = toy.on_genome(leaning + even, paired=False, genome=None)
    records += [toy.Record(f"i{i}", 16, "chr1", 3000 * i + 100, "50M") for i in range(45, 45 + 5 * intron_reads)]
    result = bench.quantify(bench.bam(records, {"chr1": 150_000}), "-m", 200, "-d", 25, gtf=genes)
    assert result.run["bias"]["position"]
    assert sum(result.counts[t.id] for t in genes[45:]) > 0.95 * 1500


def test_intron_reads_do_not_take_the_reads_of_a_3_prime_library(bench):
    rng, gene = random.Random(1), toy.Transcript("T", "G", [(0, 300), (8000, 10_500)])
    starts = [10_500 - rng.randrange(100, 400) for _ in range(400)] + [rng.randrange(400, 7800) for _ in range(40)]
    records = [toy.Record(f"r{i}", 0, "chr1", start, "75M") for i, start in enumerate(starts)]
    assert bench.quantify(bench.bam(records, {"chr1": 11_000}), "--endseq", gtf=[gene]).counts["T"] > 390


@pytest.mark.parametrize("rich", [200, 50_000])
def test_a_pre_mrnas_ceiling_follows_its_intron_reads_and_without_room_for_any_its_gene(rich):
    # Each gene has one isoform and one pre-mRNA, with 1,000 fragments that fit both and so many that fit only that.
    in_introns = np.array([50] * 20 + [rich, 0, 0])
    shares = np.array([0.5] * 22 + [0.0])
    n_genes = len(shares)
    items = np.concatenate([[gene, n_genes + gene, n_genes + gene] for gene in range(n_genes)]).astype(np.int32)
    bounds = np.r_[0, np.cumsum([2, 1] * n_genes)]
    counts = np.c_[np.full(n_genes, 1000), in_introns].ravel()
    table = ClassTable(2 * n_genes)
    table.add(FragmentWeights(bounds, items, np.zeros(len(items), np.float32), counts))
    classes = with_pre_mrna_ceilings(table.classes(), shares, np.tile(np.arange(n_genes), 2))
    of_isoforms, of_pre_mrnas = np.split(classes.ceilings[np.argsort(classes.members)], 2)
    assert np.isinf(of_isoforms).all()
    assert of_pre_mrnas[:21] == pytest.approx(in_introns[:21] / 0.5, rel=0.1)
    assert of_pre_mrnas[21] < 30
    assert 70 < of_pre_mrnas[22] < 300
