"""Hexamer weights, repeats, poly(A) tails, mismatch limits and 3' libraries, each on data where it matters."""

import math

import pytest
import toy
from rnaseq.model.test_bias import EQUAL, GENES, GENOME, SIZES, error_of, library, sense_of, to_3_prime

PLAIN = ("--bias", "none", "-m", 200, "-d", 25)
TWINS = [toy.Transcript("left", "L", [(0, 500), (700, 1200)], "-"), toy.Transcript("right", "R", [(2000, 3000)])]


def test_hexamer_weights_undo_priming(bench):
    def priming(transcript, start, end):
        return 0.6 ** sum(base in "AT" for base in sense_of(transcript, start, end)[-4:])

    bam = library(bench, priming, 40_000, paired=False)
    weighted, plain = bench.quantify(bam, *PLAIN, "-b", gtf=GENES), bench.quantify(bam, *PLAIN, gtf=GENES)
    assert error_of(weighted) < 0.7 * error_of(plain)
    assert sum(weighted.counts.values()) == pytest.approx(40_000, abs=0.1)
    assert not bench.quantify(bam, "-b", "-g", bench.file(toy.fasta_text(GENOME)), gtf=GENES).run["bias"][
        "end_sequence"
    ]


REPEAT_FILES = {
    "bed": "chr1\t200\t800\tAlu\n",
    "gtf": '1\trmsk\texon\t201\t800\t99\t+\t.\tgene_id "Alu";\n',
    "out": "   SW  perc perc perc  query position in query \nscore  div. del. ins. sequence\n\n"
    "  463   1.3  0.6  1.7  chr1  201  800 (11200) C  AluY  SINE/Alu  (0) 311 1  1\n",
    "rmsk": "585\t463\t13\t6\t17\tchr1\t200\t800\t-11200\t+\tAluY\tSINE\tAlu\t1\t311\t0\t1\n",
}


@pytest.mark.parametrize("paired", [True, False])
def test_repeats_drop_foreign_reads_and_shorten_the_transcript(bench, paired):
    element = toy.Transcript("alu", "", [(200, 500), (700, 800)], "-")
    fragments = toy.draw(12_000, [*TWINS, element], [1, 1, 4])
    bam = bench.bam(toy.on_genome(fragments, paired=paired))
    assert bench.quantify(bam, *PLAIN, gtf=TWINS).tpm["left"] > 620_000
    results = [bench.quantify(bam, *PLAIN, "-r", bench.file(text), gtf=TWINS) for text in REPEAT_FILES.values()]
    assert results[0].tpm["left"] == pytest.approx(500_000, abs=20_000)
    assert results[0].fates["in_repeat"] > 4000
    assert all(result.tables == results[0].tables for result in results)


def test_the_repeat_threshold_counts_aligned_bases(bench):
    reads = [toy.Record(f"r{n}", 0, "chr1", 2050 + n, "50M") for n in (20, 21)] + [
        toy.Record("s", 0, "chr1", 475, "25M200N25M")
    ]
    flags = ["-r", bench.file("chr1\t2100\t2500\nchr1\t490\t710\n")]
    assert bench.quantify(reads, *flags, gtf=TWINS).fates == {"assigned": 2, "in_repeat": 1}
    assert bench.quantify(reads, *flags, "--repeat-threshold", 21, gtf=TWINS).fates == {"assigned": 3}
    assert "line 2" in bench.quantify(reads, "-r", bench.file("chr1\t1\t5\nchr1\t7\n"), gtf=TWINS).error
    assert "same assembly" in bench.quantify(reads, "-r", bench.file("other\t1\t5\n"), gtf=TWINS).error


def test_poly_a_tails(bench):
    """Sense reads of fragments that end in the tail favour short transcripts, unless the tail is counted."""
    short, long = toy.Transcript("short", "S", [(0, 450)]), toy.Transcript("long", "L", [(1000, 4000)])
    tailed = [toy.Transcript(t.id, t.gene, [(t.exons[0][0], t.exons[0][1] + 140)]) for t in (short, long)]
    records = toy.on_genome(toy.draw(9000, tailed, [1, 1]), "forward", paired=False)
    assert bench.quantify(records, *PLAIN, gtf=[short, long]).tpm["short"] > 570_000
    result = bench.quantify(records, *PLAIN, "--polyA", 140, gtf=[short, long])
    assert result.tpm["short"] == pytest.approx(500_000, abs=20_000)
    assert result.column("length")["short"] == 450
    on_tails = [r.but(chrom="long", start=r.start - 1000) if r.start >= 1000 else r.but(chrom="short") for r in records]
    aligned = bench.quantify(
        bench.bam(on_tails, {t.id: t.length for t in tailed}), *PLAIN, "--polyA", 140, gtf=[short, long]
    )
    assert aligned.tpm == pytest.approx(result.tpm, abs=2000)
    assert not aligned.warnings


def test_max_mismatches_drops_reads_of_an_unknown_paralog(bench):
    own = toy.on_genome(toy.draw(4000, TWINS, [1, 1]))
    foreign = [
        r.but(tags={"NM": 4 * (r.flag & 64 > 0)}) for r in toy.on_genome(toy.draw(1000, TWINS, [1, 0]), prefix="f")
    ]
    assert bench.quantify(own + foreign, "--max-mismatches", 4, gtf=TWINS).tpm["left"] > 580_000
    result = bench.quantify(own + foreign, "--max-mismatches", 3, gtf=TWINS)
    assert result.counts == pytest.approx(bench.quantify(own, gtf=TWINS).counts)
    assert result.fates["too_many_mismatches"] == 1000


def test_a_library_of_3_prime_ends(bench):
    fragments = toy.draw(8000, GENES, EQUAL, keep=lambda t, start, end: math.exp(-to_3_prime(t, start, end) / 120))
    bam = bench.bam(toy.on_genome(fragments, "forward", paired=False, genome=None), SIZES)
    published, flagged = bench.quantify(bam, *PLAIN, gtf=GENES), bench.quantify(bam, "--endseq", gtf=GENES)
    assert "--protocol 3prime" in published.warnings
    assert not flagged.warnings
    assert error_of(flagged) < 0.1 < 0.4 < error_of(published)
    assert set(flagged.column("effective_length").values()) == {1000}


def test_the_published_endseq_does_not_normalise_by_length(bench):
    genes = [toy.Transcript("short", "S", [(0, 600)]), toy.Transcript("long", "L", [(1000, 4000)])]
    records = toy.on_genome([(gene, gene.length - 200, gene.length) for gene in genes] * 50, "forward", genome=None)
    result = bench.quantify(records, *PLAIN, "--endseq", gtf=genes)
    assert result.column("effective_length") == {"short": 1000, "long": 1000}
    assert result.tpm == pytest.approx({"short": 500_000, "long": 500_000})


def test_the_distance_to_the_end_tells_3_prime_isoforms_apart(bench):
    near, far = (
        toy.Transcript("near", "X", [(0, 1500)], "+", "c79"),
        toy.Transcript("far", "X", [(0, 4000)], "+", "c79"),
    )
    genes = [*GENES[:79], near, far]
    fragments = toy.draw(
        9000, genes, [1] * 79 + [6, 6], keep=lambda t, start, end: math.exp(-to_3_prime(t, start, end) / 120)
    )
    result = bench.quantify(bench.bam(toy.on_genome(fragments, "forward", genome=None), SIZES), "--endseq", gtf=genes)
    assert result.column("isoform_share")["near"] == pytest.approx(0.5, abs=0.05)


def test_a_mate_in_a_tail_says_nothing_of_length_or_coverage(bench):
    """The aligner reports such a mate at the tail's start, wherever it was."""
    tail = 200
    genes = [toy.Transcript(f"t{n}", f"g{n}", [(2000 * n, 2000 * n + 300 + 40 * n)]) for n in range(20)]
    tailed = [toy.Transcript(t.id, t.gene, [(0, t.length + tail)]) for t in genes]
    records = []
    for number, (transcript, start, end) in enumerate(toy.draw(20_000, tailed, [1] * len(genes), mean=250)):
        mate_start = min(end - 50, transcript.length - tail)
        records += toy.pair(
            f"r{number}", transcript.id, range(start, start + 50), range(mate_start, mate_start + 50), True, None
        )
    result = bench.quantify(bench.bam(records, {t.id: t.length for t in tailed}), "--polyA", tail, gtf=genes)
    assert result.fates == {"assigned": 20_000}
    assert result.run["fragment_length"]["mean"] == pytest.approx(250, abs=8)
    assert result.run["local_coverage"] is None
    assert list(result.tpm.values()) == pytest.approx([50_000] * len(genes), rel=0.15)
