"""Long reads, from alignments to counts. The model of their ends has its own tests in model/test_read_ends.py."""

import random
from collections import Counter
from dataclasses import replace

import pytest
import toy
from conftest import REAL, read_tsv
from results.test_outputs import check_posteriors, tagged

SIZES = {"chr1": 100_000}
FULL = toy.Transcript("full", "G", [(1000, 1400), (2000, 2300), (3000, 3030), (4000, 4300), (5000, 5900)])
SKIPS_SMALL = replace(FULL, id="skips_small", exons=FULL.exons[:2] + FULL.exons[3:])
SKIPS_LARGE = replace(FULL, id="skips_large", exons=FULL.exons[:1] + FULL.exons[2:])
STARTS_LATE = replace(FULL, id="starts_late", exons=[(4050, 4300), (5000, 5900)])
OTHER = toy.Transcript("other", "H", [(20_000, 20_800), (22_000, 22_200), (23_000, 23_500)], "-")
GENES = [FULL, SKIPS_SMALL, SKIPS_LARGE, STARTS_LATE, OTHER]
MINIMAP2 = "@PG\tID:minimap2\tPN:minimap2\tCL:minimap2 -ax splice genome.fa reads.fq\n"


def read_of(transcript, name, size=None, flag=None, **tags):
    """A read from the 3' end, of the whole molecule or of so many bases."""
    positions = transcript.positions
    if size:
        positions = positions[:size] if transcript.strand == "-" else positions[-size:]
    flag = 16 * (transcript.strand == "-") if flag is None else flag
    return toy.Record(name, flag, transcript.chrom, positions[0], toy.cigar_of(positions), tags={"NM": 0} | tags)


def library(molecules, seed=0, mean_reach=1200):
    """Reads that stop at random on their way from the 3' end. `molecules` is pairs of a transcript and a number."""
    rng = random.Random(seed)
    return [
        read_of(transcript, f"{transcript.id}.{seed}.{i}", 150 + int(rng.expovariate(1 / mean_reach)))
        for transcript, count in molecules
        for i in range(count)
    ]


def copies(count, start, cigar, name="r", chrom="chr1", flag=0, **tags):
    return [toy.Record(f"{name}{i}x", flag, chrom, start, cigar, tags={"NM": 0} | tags) for i in range(count)]


def quantified(bench, records, *flags, gtf=GENES, sizes=SIZES):
    return bench.quantify(bench.bam(records, sizes), *flags, gtf=gtf)


def nonzero(result):
    return {name: round(count) for name, count in result.counts.items() if round(count)}


def test_cut_reads_are_shared_fairly_and_whole_ones_speak_for_their_isoform(bench):
    """Most reads of `full` fit `starts_late` or a sibling too, and every read of `starts_late` fits `full`."""
    result = quantified(bench, library([(FULL, 1500), (SKIPS_LARGE, 500), (STARTS_LATE, 300), (OTHER, 700)]))
    truth = {"full": 1500, "skips_small": 0, "skips_large": 500, "starts_late": 300, "other": 700}
    assert result.counts == pytest.approx(truth, abs=75)  # 2.5 standard deviations of `starts_late`
    assert result.counts["skips_small"] < 5
    assert result.tpm["other"] == pytest.approx(1e6 * 700 / 3000)
    assert result.run["real_ends"] == 0
    assert not result.warnings


def test_what_is_reported_of_the_reads(bench):
    records = library([(OTHER, 2000)])
    result = quantified(bench, records)
    whole = Counter(record.cigar for record in records)[toy.cigar_of(OTHER.positions)] / 2000
    assert result.run["protocol"] == "long"
    assert result.run["long_read_model"]["full_length_share"] == pytest.approx(whole, abs=0.03)
    assert result.run["junction_fit"] is None
    assert "Protocol: long reads" in result.stderr
    page = (result.folder / "report.html").read_text()
    assert all(text in page for text in ("Read lengths", "full-length", "Coverage along transcripts"))
    coverage = [float(row["y"]) for row in read_tsv(result.folder / "curves.tsv") if row["curve"] == "coverage"]
    assert coverage == sorted(coverage)
    assert coverage[0] / coverage[-1] == pytest.approx(whole, abs=0.05)


def test_real_ends_keep_reads_from_a_sibling_whose_annotated_end_is_nearer(bench):
    sibling = replace(SKIPS_LARGE, exons=[*SKIPS_LARGE.exons[:-1], (5000, 5400)])
    real = replace(FULL, exons=[(900, 1400), *FULL.exons[1:-1], (5000, 5403)])
    records = library([(real, 600), (sibling, 60), (OTHER, 600)], mean_reach=600)
    result = quantified(bench, records, gtf=[FULL, sibling, OTHER])
    assert result.counts["full"] == pytest.approx(600, abs=25)
    shifts = {
        row["transcript_end"]: int(row["shift"])
        for row in read_tsv(result.folder / "ends.bed")
        if "full" in row["transcript_ids"]
    }
    assert shifts == pytest.approx({"5_prime": 100, "3_prime": -497}, abs=5)
    assert quantified(bench, records, "--bias", "none", gtf=[FULL, sibling, OTHER]).run["real_ends"] is None


@pytest.mark.parametrize("apart", [3, 12])
def test_an_exact_site_beats_a_near_one(bench, apart):
    near = replace(OTHER, id="near", exons=[*OTHER.exons[:2], (23_000 + apart, 23_500)])
    records = [read_of(OTHER if i % 5 else near, f"r{i}x") for i in range(200)]
    assert nonzero(quantified(bench, records, gtf=[OTHER, near])) == {"other": 160, "near": 40}


def test_a_gap_beside_a_junction_shows_the_site_that_the_aligner_passed_over(bench):
    near = replace(OTHER, id="near", exons=[*OTHER.exons[:2], (22_997, 23_500)])
    records = copies(60, 20_000, "800M1200N200M800N500M") + copies(40, 20_000, "800M1200N200M800N3I500M", "moved", NM=3)
    records += library([(FULL, 600)])
    counts = quantified(bench, records, "--library", "unstranded", gtf=[OTHER, near, FULL]).counts
    assert counts["near"] == pytest.approx(40, abs=8)


@pytest.mark.parametrize(("errors", "fate"), [(130, "assigned"), (0, "no_fitting_isoform")])
def test_a_site_far_off_fits_only_in_noisy_reads(bench, errors, fate):
    records = copies(30, 20_000, "800M1200N200M800N500M", NM=errors) + copies(
        5, 20_000, "800M1200N200M830N470M", "off", NM=errors
    )
    assert quantified(bench, records).fates[fate] == (35 if fate == "assigned" else 5)


@pytest.mark.parametrize(
    ("junction", "isoform"),
    [
        ("300M1700N300M", "skips_small"),
        ("300M30I1700N300M", "full"),  # swallowed in an insertion
        ("294M12I6M1700N4M17I296M", "full"),  # in two, a little way off
        ("330M1670N300M", "full"),  # aligned on into the intron
    ],
)
def test_a_small_exon_that_the_aligner_missed(bench, junction, isoform):
    records = copies(20, 1000, f"400M600N{junction}700N900M", NM=130)
    assert nonzero(quantified(bench, records)) == {isoform: 20}


def test_a_short_false_intron_or_a_stray_last_block_does_not_lose_a_noisy_read(bench):
    records = copies(10, 20_000, "400M45D355M1200N200M800N500M", NM=150, flag=16)
    records += copies(10, 15_000, "18M4982N800M1200N200M800N500M", "tail", NM=120, flag=16)
    assert nonzero(quantified(bench, records)) == {"other": 20}


def test_unknown_isoforms_and_pre_mrna_are_not_forced_on_an_annotated_one(bench):
    records = library([(OTHER, 100)])
    records += copies(7, 20_000, "800M2200N500M", "skips", flag=16)
    records += copies(5, 20_000, "800M1200N1500M", "retains", flag=16)
    records += copies(3, 20_000, "800M1200N500M", "stops_in_intron", flag=16)
    records += copies(9, 20_500, "1000M", "unspliced", flag=16)
    result = quantified(bench, records)
    assert result.fates == pytest.approx({"assigned": 100, "no_fitting_isoform": 15, "unspliced": 9}, abs=1)


@pytest.mark.parametrize("strand", ["+", "."])
def test_a_silent_gene_in_an_intron_does_not_stretch_to_hold_its_host_s_pre_mrna(bench, strand):
    host = toy.Transcript("host", "H", [(1000, 1400), (3000, 3600)])
    nested = toy.Transcript("nested", "N", [(2400, 2700)], strand)
    unspliced = replace(host, id="unspliced", exons=[(1000, 3600)])
    result = quantified(bench, library([(host, 300), (unspliced, 100)], mean_reach=2000), gtf=[host, nested])
    assert result.counts["nested"] < 2
    assert 75 <= result.fates["unspliced"] <= 105  # a fifth of them lie within the last exon


def test_a_read_of_an_unknown_isoform_does_not_go_to_a_pseudogene(bench):
    pseudogene = toy.Transcript("pseudo", "P", [(50_000, 51_300)], "-")
    records = library([(OTHER, 20)]) + copies(10, 20_000, "800M2200N500M", flag=16)
    records += copies(10, 50_000, "1300M", flag=16 | 256, NM=60)
    assert nonzero(quantified(bench, records, gtf=[OTHER, pseudogene])) == {"other": 20}


def test_cdna_comes_in_either_orientation_and_the_ts_tag_tells_the_strand(bench):
    antisense = replace(OTHER, id="antisense", gene="A", strand="+")
    records = [read_of(OTHER, f"r{i}x", flag=16 * (i % 4 > 0)) for i in range(120)]
    lines = [record.line() + ("\tts:A:+" if record.flag else "\tts:A:-") for record in records]
    sam = bench.file(toy.sam_text([], SIZES) + "\n".join(lines) + "\n", ".sam")
    assert nonzero(bench.quantify(sam, gtf=[OTHER, antisense])) == {"other": 120}
    result = bench.quantify(sam, gtf=[OTHER])
    assert (result.run["library"]["type"], result.fates, result.warnings) == ("unstranded", {"assigned": 120}, "")


def test_a_chimera_counts_once(bench):
    records = copies(10, 20_000, "800M1200N200M800N500M1150S", flag=16)
    records += copies(10, 4050, "1500H250M700N900M", flag=2048)
    result = quantified(bench, records)
    assert nonzero(result) == {"other": 10}
    assert not result.warnings


TRANSCRIPT_SIZES = {transcript.id: transcript.length for transcript in GENES}


@pytest.mark.parametrize("gtf", [GENES, None])
def test_on_transcripts_a_missing_exon_is_no_fit(bench, gtf):
    records = copies(20, 0, "400M300I1230M", chrom="skips_large", NM=300) + copies(
        20, 0, "1930M", chrom="full", flag=256
    )
    records += copies(4, 0, "800M150I700M", "unknown_exon", chrom="other", NM=150)
    records += copies(3, 700, "400S800M", "unknown_start", chrom="other")
    result = quantified(bench, records, gtf=gtf, sizes=TRANSCRIPT_SIZES)
    assert nonzero(result) == {"full": 20}
    assert result.fates["no_fitting_isoform"] == 7


@pytest.mark.parametrize("source", ["NM", "MD", "CIGAR", "AS"])
def test_no_count_of_errors_saturates(bench, source):
    def alignment(chrom, n_wrong, flag):
        rest = 60_000 - 20 * n_wrong
        cigar = "19=1X" * n_wrong + f"{rest}=" if source == "CIGAR" else "60000M"
        tags = {"NM": {"NM": n_wrong}, "MD": {"MD": "19A" * n_wrong + str(rest)}, "AS": {"AS": 120_000 - 6 * n_wrong}}
        return toy.Record("r", flag, chrom, 0, cigar, tags=tags.get(source, {}))

    records = [alignment("paralog", 1010, 0), alignment("true", 1000, 256)]
    result = quantified(bench, records, gtf=None, sizes={"true": 60_000, "paralog": 60_000})
    assert nonzero(result) == {"true": 1}


def short_molecules(cigar="120M600N130M", **tags):
    gene = toy.Transcript("short", "S", [(1000, 1120), (1720, 1850)])
    return copies(50, 1000, cigar, **tags), [gene]


@pytest.mark.parametrize(
    ("cigar", "errors", "header", "flags", "protocol"),
    [
        ("120M600N130M", 0, "", [], "fragments"),
        ("120M600N130M", 0, "", ["--protocol", "long"], "long"),
        ("120M600N130M", 0, MINIMAP2, [], "long"),
        ("120M600N130M", 0, MINIMAP2.replace("splice", "splice:sr"), [], "fragments"),
        ("120M600N130M", 0, "@RG\tID:a\tPL:PACBIO\n", [], "long"),
        ("120M600N130M", 0, MINIMAP2, ["--protocol", "fragments"], "fragments"),
        ("120M600N130M", 0, "", ["--protocol", "3prime"], "3prime"),
        ("120M600N130M", 0, "", ["--endseq"], "3prime"),
        ("60M1I60M600N30M2D40M1I58M", 12, "", [], "long"),
        ("100M", 0, MINIMAP2, [], "fragments"),
    ],
)
def test_the_protocol_that_is_chosen(bench, cigar, errors, header, flags, protocol):
    records, gtf = short_molecules(cigar, NM=errors)
    result = bench.quantify(bench.file(toy.sam_text(records, SIZES, header), ".sam"), *flags, gtf=gtf)
    assert result.run["protocol"] == protocol
    assert result.run["long_reads"] == (protocol == "long")


def test_reads_too_long_for_illumina_get_a_warning(bench):
    assert "--protocol long" in quantified(bench, copies(50, 5000, "350M")).warnings


@pytest.mark.parametrize("n_pairs", [20, 2000])
def test_long_and_short_reads_in_one_sample_get_a_warning(bench, n_pairs):
    pairs = toy.on_genome(toy.draw(n_pairs, [OTHER], [1]), genome=None)
    assert "both long and short" in quantified(bench, library([(OTHER, 200)]) + pairs).warnings


def test_hexamer_weights_leave_long_reads_alone(bench):
    records = [read_of(OTHER, f"a{i}x").but(bases="AAAAAA" * 250) for i in range(50)]
    records += [read_of(STARTS_LATE, f"b{i}x").but(bases=toy.random_bases(1150, i)) for i in range(50)]
    assert nonzero(quantified(bench, records, "-b")) == {"other": 50, "starts_late": 50}


def test_a_protocol_that_cannot_be_right_is_refused(bench, bam):
    assert "pairs" in bench.quantify(bam, "--protocol", "long").error
    assert "--endseq" in bench.quantify(bam, "--protocol", "long", "--endseq").error


def test_order_threads_bootstraps_and_posteriors(bench):
    records = library([(FULL, 300), (SKIPS_LARGE, 200), (OTHER, 100)])
    path = bench.path(".bam")
    result = quantified(bench, records, "--bootstraps", 50, "--threads", 1, "--posterior-bam", path)
    shuffled = random.Random(0).sample(records, len(records))
    assert quantified(bench, shuffled, "--bootstraps", 50, "--threads", 3).tables == result.tables
    assert result.column("tpm_low")["full"] < 500_000 < result.column("tpm_high")["full"]
    check_posteriors(tagged(path), result)


def test_joint_and_merge(bench):
    real = replace(OTHER, exons=[(19_600, 20_800), *OTHER.exons[1:]])
    paths = [bench.bam(library([(real, 100), (FULL, 100 * seed)], seed), SIZES) for seed in (1, 2)]
    sheet = bench.file(f"sample\talignments\na\t{paths[0]}\nb\t{paths[1]}\n", ".tsv")
    result = bench.isoem("joint", sheet, "-G", bench.gtf(GENES), folder=bench.path())
    assert result.column("b", "gene_counts.tsv") == {"G": 200, "H": 100}
    assert [row["shift"] for row in read_tsv(result.folder / "a" / "ends.bed")] == ["400"]

    short = quantified(bench, toy.on_genome(toy.draw(300, [OTHER], [1]), genome=None))
    assert "--protocol long" in bench.isoem("merge", result.folder / "a", short.folder, folder=bench.path()).stderr
    mixed = bench.file(f"sample\talignments\na\t{paths[0]}\nb\t{short.run['inputs'][0]}\n", ".tsv")
    both = bench.isoem("joint", mixed, "-G", bench.gtf(GENES), folder=bench.path())
    assert both.column("a", "gene_counts.tsv") == {"G": 100, "H": 100}
    assert both.column("b", "gene_counts.tsv") == pytest.approx({"G": 0, "H": 300}, abs=1)


@pytest.mark.skipif(not REAL.exists(), reason="needs the shared data")
@pytest.mark.parametrize(
    ("reads", "genes", "share"),
    [
        ("sirv-ont/direct_rna_E0.bam", "genes.gtf", 0.97),
        ("ont-human/direct_rna.bam", "genes.gtf.gz", 0.7),
        ("hifi-human/reads.bam", "genes.gtf.gz", 0.8),
    ],
)
def test_real_long_reads(bench, reads, genes, share):
    result = bench.quantify(REAL / reads, gtf=(REAL / reads).with_name(genes))
    assert result.fates["assigned"] > share * (result.run["fragments"]["total"] - result.fates.get("unmapped", 0))
    assert not result.warnings
