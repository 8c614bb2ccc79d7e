"""Unspliced RNA and bias: each model moves the answer toward the truth, and leaves unbiased data alone."""

import math
import random

import numpy as np
import pytest
import toy
from conftest import read_tsv

from isoem.formats.annotation.transcripts import single_exons
from isoem.rnaseq.model.short_reads import curves
from isoem.rnaseq.model.short_reads.fragment_lengths import normal_lengths
from isoem.rnaseq.model.short_reads.model import FragmentedModel
from isoem.rnaseq.model.short_reads.repeat_shares import shares_outside_repeats
from isoem.rnaseq.reference.repeats import RepeatMask, intervals_of
from isoem.rnaseq.reference.targets import lay_out
from isoem.runtime.workers import Workers


def patchy_bases(size, seed):
    """Stretches of 300 bases, each with its own GC share around that of the whole."""
    rng, parts = random.Random(seed), []
    centre = rng.uniform(0.35, 0.65)
    for _ in range(size // 300 + 1):
        gc = centre + rng.uniform(-0.15, 0.15)
        parts += rng.choices("ACGT", [1 - gc, gc, gc, 1 - gc], k=300)
    return "".join(parts[:size])


GENOME = {f"c{i}": patchy_bases(500 + 50 * i, i) for i in range(80)}
SIZES = {name: len(bases) for name, bases in GENOME.items()}
GENES = [toy.Transcript(name, name.upper(), [(0, size)], "+-"[size // 50 % 2], name) for name, size in SIZES.items()]
EQUAL = [1] * len(GENES)


def sense_of(transcript, start, end):
    bases = GENOME[transcript.chrom][start:end]
    return toy.reverse_complement(bases) if transcript.strand == "-" else bases


def to_3_prime(transcript, start, end):
    return start if transcript.strand == "-" else transcript.length - end


def gc_of(bases):
    return (bases.count("G") + bases.count("C")) / len(bases)


SHAPES = {
    "decay": lambda t, start, end: 0.1 + 0.9 * math.exp(-to_3_prime(t, start, end) / 800),
    "from_5_prime": lambda t, start, end: (
        0.1 + 0.9 * math.exp(-(t.length - to_3_prime(t, start, end) - end + start) / 800)
    ),
    "gc": lambda t, start, end: math.exp(-(((gc_of(sense_of(t, start, end)) - 0.58) / 0.17) ** 2)),
    "priming": lambda t, start, end: 0.7 ** sum(base in "AT" for base in sense_of(t, start, end)[-5:]),
}


def error_of(result):
    return np.mean([abs(tpm * len(GENES) / 1e6 - 1) for tpm in result.tpm.values()])


def library(bench, shape, n=25_000, paired=True):
    fragments = toy.draw(n, GENES, EQUAL, keep=shape)
    return bench.bam(toy.on_genome(fragments, paired=paired, genome=GENOME, read_length=30), SIZES)


@pytest.mark.parametrize(
    ("shape", "kind", "paired"),
    [
        ("decay", "position", True),
        ("from_5_prime", "position", True),
        ("gc", "gc", True),
        ("priming", "end_sequence", True),
        ("decay", "position", False),
        ("gc", "gc", False),
        ("priming", "end_sequence", False),
    ],
)
def test_each_bias_is_found_and_corrected(bench, shape, kind, paired):
    bam, flags = library(bench, SHAPES[shape], paired=paired), ["-g", bench.file(toy.fasta_text(GENOME))]
    flags += [] if paired else ["-m", 200, "-d", 25]
    corrected, plain = (
        bench.quantify(bam, *flags, "-t", 2, gtf=GENES),
        bench.quantify(bam, *flags, "--bias", "none", gtf=GENES),
    )
    assert corrected.run["bias"][kind]
    assert not any(plain.run["bias"].values())
    assert error_of(corrected) < min(0.085 if kind == "gc" else 0.075, 0.65 * error_of(plain))
    assert any(row["curve"].startswith("bias_") for row in read_tsv(corrected.folder / "curves.tsv"))
    assert bench.quantify(bam, *flags, "-t", 1, gtf=GENES).tables == corrected.tables


def test_a_relative_shape_does_not_tilt_long_against_short_transcripts(bench):
    bam = library(bench, lambda t, start, end: 0.15 + 0.85 * math.sin(math.pi * (start + end) / 2 / t.length) ** 2)
    result = bench.quantify(bam, gtf=GENES)
    assert "bias_relative" in {row["curve"] for row in read_tsv(result.folder / "curves.tsv")}
    assert error_of(result) < 0.07


def test_the_curves_do_not_depend_on_where_the_turns_begin(bench, monkeypatch):
    """A fall from both ends is a factor on length that no coverage shows, so only the prior can take it back."""
    bam, train = library(bench, None), FragmentedModel.train.__func__
    expected = bench.quantify(bam, gtf=GENES)

    def train_with_falls(*arguments):
        trained = train(*arguments)
        coefficients = curves.LEVEL.copy()
        coefficients[np.concatenate(curves.FAR)] = np.tile([-0.1, -0.1, -0.2, -0.4, -0.8, 0, 0], 2)
        return trained._replace(model=trained.model.with_coefficients(coefficients))

    monkeypatch.setattr(FragmentedModel, "train", classmethod(train_with_falls))
    assert bench.quantify(bam, gtf=GENES).tpm == pytest.approx(expected.tpm, rel=0.02)


@pytest.mark.parametrize(("shape", "n"), [(None, 25_000), ("decay", 300)])
def test_an_even_library_or_a_small_sample_loses_little(bench, shape, n):
    bam, genome = library(bench, SHAPES.get(shape), n), bench.file(toy.fasta_text(GENOME))
    default = bench.quantify(bam, "-g", genome, gtf=GENES)
    plain = bench.quantify(bam, "--bias", "none", gtf=GENES)
    assert default.counts == plain.counts
    assert error_of(default) < 1.15 * error_of(plain)


def test_the_bumps_of_a_few_genes_are_no_bias(bench):
    fragments = toy.draw(9000, GENES[60:63], [1, 1, 1], keep=lambda t, start, _: 1 if start // 400 % 2 else 0.2)
    result = bench.quantify(bench.bam(toy.on_genome(fragments, genome=None), SIZES), gtf=GENES)
    assert not result.run["bias"]["position"]


def test_transcript_sequences_serve_as_the_genome_does(bench):
    bam, sequences = library(bench, SHAPES["gc"], 8000), {t.id + "|x": t.sequence(GENOME) for t in GENES}
    by_genome = bench.quantify(bam, "-g", bench.file(toy.fasta_text(GENOME)), gtf=GENES)
    renamed = [toy.Transcript(f"t{t.id}", t.gene, t.exons, t.strand, t.chrom) for t in GENES]
    fasta = bench.file(toy.fasta_text({f"t{name}": bases for name, bases in sequences.items()}))
    by_transcripts = bench.quantify(bam, "--transcripts", fasta, gtf=renamed)
    assert by_genome.run["bias"]["gc"]
    assert list(by_transcripts.tpm.values()) == list(by_genome.tpm.values())


def test_the_share_outside_repeats_against_the_sum_over_every_fragment():
    lengths = normal_lengths(150, 30, "given")
    sizes, each = np.array([500, 650, 1550]), np.arange(3)
    table = lay_out(single_exons(each, each, np.ones(3), 0 * each, sizes), 3, 0 * each).table
    repeats = intervals_of(np.array([0, 2, 2]), np.array([100, 0, 700]), np.array([180, 90, 1000]), 3)
    mask = RepeatMask(repeats, 20, 50, 0.5, 1.0)
    with Workers(1) as workers:
        found = shares_outside_repeats(lengths, mask, table, workers)
    for target, size in enumerate(sizes):
        start, end = np.triu_indices(size + 1, 1)
        start, end = start[end - start < 400], end[end - start < 400]
        is_repeat = np.zeros(size, bool)
        for first, last in {0: [(100, 180)], 2: [(0, 90), (700, 1000)]}.get(target, []):
            is_repeat[first:last] = True
        before, read = np.r_[0, np.cumsum(is_repeat)], np.minimum(50, end - start)
        keeps_first, keeps_last = before[start + read] - before[start] <= 20, before[end] - before[end - read] <= 20
        kept = 0.5 * (keeps_first & keeps_last) + 0.5 * keeps_first
        assert found[target] == pytest.approx(np.average(kept, weights=lengths.probability[end - start]), rel=0.01)


HOST = [
    toy.Transcript("spliced", "H", [(0, 600), (1200, 1600), (9000, 9800)]),
    toy.Transcript("retained", "H", [(0, 1600), (9000, 9800)]),
    toy.Transcript("nested", "N", [(4000, 5000)]),
]


def test_unspliced_rna_inflates_neither_retained_introns_nor_nested_genes(bench):
    precursor = toy.Transcript("pre", "H", [(0, 9800)])
    fragments = toy.draw(9000, [*HOST, precursor], [10, 0, 1, 2])
    truth = {t.id: sum(own is t for own, _, _ in fragments) for t in (*HOST, precursor)}
    bam = bench.bam(toy.on_genome(fragments))
    result, plain = bench.quantify(bam, gtf=HOST), bench.quantify(bam, "--no-unspliced", gtf=HOST)
    assert plain.counts["retained"] > 900
    assert plain.counts["nested"] > 2.5 * truth["nested"]
    # About 400 ± 20 fragments lie in the retained intron, a third of its isoform: 180 is three standard deviations.
    assert result.counts == pytest.approx({t.id: truth[t.id] for t in HOST}, abs=180)
    assert result.column("unspliced_count", "genes.tsv") == pytest.approx({"H": truth["pre"], "N": 0}, abs=150)
    assert result.fates["unspliced"] + result.fates["assigned"] == 9000
    assert "unspliced" not in plain.fates
    assert result.run["unspliced_share"] == pytest.approx(truth["pre"] / 9000, abs=0.02)
    assert sum(result.tpm.values()) == pytest.approx(1e6)


def test_a_true_retained_intron_keeps_its_reads(bench):
    fragments = toy.draw(4000, HOST, [1, 1, 1])
    result, plain = (bench.quantify(toy.on_genome(fragments), *flags, gtf=HOST) for flags in ([], ["--no-unspliced"]))
    assert result.counts == pytest.approx(plain.counts, abs=5)
    assert result.fates.get("unspliced", 0) < 3
