"""`simulate --spikes` and `--bumps`."""

import numpy as np
import pysam
import pytest
import toy

SIZE = 100  # of every fragment, where a test reads them back


def simulate(bench, transcripts, *flags):
    genome = {"chr1": toy.random_bases(max(t.exons[-1][1] for t in transcripts))}
    reference = ["-G", bench.gtf(transcripts), "-g", bench.file(toy.fasta_text(genome))]
    result = bench.isoem("simulate", *reference, "--spread", 0, "--bam", *flags, folder=bench.path())
    assert result.status == 0, result.stderr
    return result


def end_counts(bench, transcripts, *flags):
    """How many fragments have their leftmost base at each position, and how many their rightmost."""
    result = simulate(bench, transcripts, "--single", "--read-length", SIZE, "-m", SIZE, "-d", 0.01, *flags)
    with pysam.AlignmentFile(str(result.folder / "genome.bam")) as file:
        ends = np.array([(read.reference_start, read.reference_end - 1) for read in file])
    assert sum(result.column("count", "truth.tsv").values()) == len(ends)
    return [np.bincount(side, minlength=max(t.exons[-1][1] for t in transcripts)) for side in ends.T]


def one_exon(length):
    return [toy.Transcript("t", "g", [(0, length)])]


def correlation(first, second):
    return np.corrcoef(np.log1p(first), np.log1p(second))[0, 1]


@pytest.mark.parametrize("spikes", [0.3, 0.8])
def test_spikes_have_the_asked_spread_and_neighbours_are_independent(bench, spikes):
    """With one fragment length, a start's count has the spikes of both ends."""
    starts = end_counts(bench, one_exon(2000), "-n", 300_000, "--spikes", spikes)[0][: -SIZE + 1]
    assert np.log(starts + 0.5).std() == pytest.approx(spikes * np.sqrt(2), rel=0.06)
    assert abs(correlation(starts[1:], starts[:-1])) < 0.08
    assert abs(correlation(starts[SIZE - 1 :], starts[: -SIZE + 1])) < 0.08  # where one ends and another begins


def test_bumps_have_the_asked_spread_and_are_a_few_hundred_bases_wide(bench):
    starts = end_counts(bench, one_exon(150_000), "-n", 400_000, "--bumps", 0.5)[0]
    windows = starts[:-SIZE].reshape(-1, 50).sum(axis=1)
    assert np.log(windows).std() == pytest.approx(0.5, rel=0.12)  # 500 bumps, and counting adds a little
    assert correlation(windows[1:], windows[:-1]) > 0.85
    assert correlation(windows[6:], windows[:-6]) == pytest.approx(0.3, abs=0.1)
    assert abs(correlation(windows[12:], windows[:-12])) < 0.1


@pytest.mark.parametrize("flag", ["--spikes", "--bumps"])
def test_the_pattern_belongs_to_the_genome_whatever_the_isoform_strand_tail_and_seed(bench, flag):
    shared = (2000, 4000)
    plus = [toy.Transcript("t", "g", [(0, 333), shared])]
    minus = [toy.Transcript("t", "g", [(500, 620), (900, 1400), shared, (4500, 4700)], "-")]
    first = end_counts(bench, plus, "-n", 100_000, flag, 0.8)[0]
    second = end_counts(bench, minus, "-n", 100_000, flag, 0.8, "--seed", 1, "--polyA", 50)[0]
    assert correlation(first[2000 : 4000 - SIZE], second[2000 : 4000 - SIZE]) > 0.85


def test_few_fragments_are_duplicates(bench):
    starts = end_counts(bench, one_exon(1_000_000), "-n", 3000, "--spikes", 0.8, "--bumps", 0.25)[0]
    assert np.count_nonzero(starts) > 0.93 * 3000


def test_tpm_and_the_shares_of_other_molecules_stay_and_threads_change_nothing(bench):
    flags = ["-n", 50_000, "--unspliced", 0.25, "--dna", 0.2]
    even = simulate(bench, toy.TRANSCRIPTS[:4], *flags)
    one, three = (simulate(bench, toy.TRANSCRIPTS[:4], *flags, "--spikes", 1, "--bumps", 1, "-t", n) for n in (1, 3))
    assert (one.folder / "genome.bam").read_bytes() == (three.folder / "genome.bam").read_bytes()
    assert one.column("tpm", "truth.tsv") == even.column("tpm", "truth.tsv")
    assert [one.run["unspliced_fragments"], one.run["dna_fragments"]] == pytest.approx([10_000, 10_000], abs=300)
    assert one.run["settings"].keys() - even.run["settings"].keys() == {"spikes", "bumps"}


def test_a_kind_of_molecule_may_get_no_fragment(bench):
    assert simulate(bench, one_exon(1000), "-n", 1, "--dna", 1, "--spikes", 0.8).run["dna_fragments"] == 1


def test_quantify_learns_the_roughness(bench):
    genes = [toy.Transcript(f"t{i}", f"g{i}", [(5000 * i + 500, 5000 * i + 3500)]) for i in range(60)]
    result = simulate(bench, genes, "-n", 100_000, "--spikes", 0.8, "--bumps", 0.25)
    learned = bench.quantify(result.folder / "genome.bam", gtf=genes).run["local_coverage"]
    assert learned["base_variance"] == pytest.approx(np.expm1(0.8**2), rel=0.3)
    assert learned["log_variance"] == pytest.approx(0.25**2, rel=0.6)


@pytest.mark.parametrize("flag", ["--spikes", "--bumps"])
def test_they_are_refused_without_a_genome_for_tags_and_out_of_range(bench, flag):
    reference = ["--transcripts", bench.file(toy.fasta_text(toy.SEQUENCES))]
    error = bench.isoem("simulate", *reference, flag, 0.5, folder=bench.path()).error
    assert flag in error
    assert "Give -G and --genome" in error
    assert flag in bench.dgeem("simulate", *reference, flag, 0.5, folder=bench.path()).error
    assert "not in the range" in bench.isoem("simulate", *reference, flag, 2, folder=bench.path()).error
