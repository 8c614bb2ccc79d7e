"""Libraries of ends are told from fragmented ones, and no doubt is passed over in silence."""

import math
import random

import pysam
import pytest
import toy
from conftest import REAL, read_tsv
from rnaseq.model.test_three_prime import GENES, N_GENES, SIZES, bam_of, gene, primed, usual_fragments
from rnaseq.test_umis import random_umi


@pytest.mark.parametrize("paired", [True, False])
def test_degraded_rna_is_no_3_prime_library(bench, paired):
    def decay(transcript, start, end):
        return math.exp(-(start if transcript.strand == "-" else transcript.length - end) / 400)

    records = toy.on_genome(toy.draw(3000, GENES, [1] * N_GENES, keep=decay), paired=paired, genome=None)
    result = bench.quantify(bench.bam(records, SIZES), gtf=GENES)
    assert result.run["protocol"] == "fragments"
    assert not result.warnings


def test_a_few_peaked_genes_draw_a_warning(bench):
    result = bench.quantify(bam_of(bench, usual_fragments(range(5, N_GENES))), gtf=GENES)
    assert result.run["protocol"] == "fragments"
    assert "--protocol 3prime" in result.warnings


@pytest.mark.parametrize("lie_apart", [True, False])
def test_copies_that_lie_apart_settle_it_for_few_genes(bench, lie_apart):
    rng = random.Random(0)
    records = toy.on_genome(usual_fragments(range(2, N_GENES)), "forward", paired=False, genome=None)
    umis = [random_umi(rng) for _ in records]
    if not lie_apart:
        records = [records[i // 4 * 4].but(name=f"r{i}x") for i in range(len(records))]
    tagged = [record.but(tags={"UB": umis[i // 4]}) for i, record in enumerate(records)]
    result = bench.quantify(bench.bam(tagged, SIZES), "--umi", "UB", gtf=GENES)
    assert result.run["protocol"] == ("3prime" if lie_apart else "fragments")
    assert result.run["umi"]["molecules"] == 50


@pytest.mark.parametrize("kinds", [["exon"], ["exon", "CDS"], ["CDS"]])
@pytest.mark.parametrize("flags", [[], ["--protocol", "3prime"]])
def test_genes_without_utrs_get_their_reads_and_their_sites(bench, kinds, flags):
    fragments = [own for number in range(N_GENES) for own in primed(gene(number, 2500 + 20 * number), 60)]
    gtf = bench.file("".join(toy.gtf_text(GENES).replace("\texon\t", f"\t{kind}\t") for kind in kinds), ".gtf")
    result = bench.quantify(bam_of(bench, fragments), *flags, gtf=gtf)
    assert result.run["protocol"] == "3prime"
    assert list(result.counts.values()) == pytest.approx([60] * N_GENES, abs=3)
    sites = read_tsv(result.folder / "polya_sites.tsv")
    assert len({row["gene_id"] for row in sites if row["annotated"] == "false"}) == N_GENES


@pytest.mark.skipif(not REAL.exists(), reason="needs the real samples")
@pytest.mark.parametrize("share", [0.05, 0.3, 0.5, 0.7, 0.9])
def test_any_part_of_real_10x_reads_is_a_3_prime_library(bench, share):
    part = bench.path(".bam")
    pysam.view("-b", "-s", str(7 + share), "-o", str(part), str(REAL / "mouse-10x/reads.bam"), catch_stdout=False)
    assert bench.quantify(part, "--umi", "UB", gtf=REAL / "mouse-10x/genes.gtf.gz").run["protocol"] == "3prime"


@pytest.mark.parametrize(("n_of_ends", "words"), [(3, "This is no 5' library"), (1, "seems to be a 5' library")])
def test_joint_names_a_sample_of_another_kind(bench, n_of_ends, words):
    def at_start(transcript, start, end):
        return (transcript.length - end if transcript.strand == "-" else start) < 100

    def bam(**keep):
        return bench.bam(toy.on_genome(toy.draw(2000, GENES, [1] * N_GENES, **keep), genome=None), SIZES)

    bams = [bam(keep=at_start)] * n_of_ends + [bam()] * (4 - n_of_ends)
    rows = "".join(f"s{k},{bench.file(path.read_bytes(), '.bam')}\n" for k, path in enumerate(bams))
    result = bench.isoem("joint", bench.file("sample,bam\n" + rows), "-G", bench.gtf(GENES), folder=bench.path())
    assert words in result.stderr
