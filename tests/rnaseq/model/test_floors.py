"""Floors on accuracy and stability: on a frozen rough library of our own, and on real reads where those are at hand."""

import csv
import hashlib
from collections import Counter

import numpy as np
import pysam
import pytest
import rough
import toy
from conftest import REAL, read_tsv

import isoem

TRUE_TPM = 1e6 * rough.MOLECULES / rough.MOLECULES.sum()


class Library:
    def __init__(self, folder):
        self.folder, self.serial = folder, 0
        self.fragments = rough.draw(36_000)
        self.bam = self.aligned(self.fragments)
        self.result = self.quantify(self.bam, bootstraps=60)

    def path(self, suffix):
        self.serial += 1
        return self.folder / f"{self.serial}{suffix}"

    def aligned(self, fragments, change=list, **settings):
        records = toy.on_genome(fragments, genome=None, read_length=75, **settings)
        return toy.write_bam(self.path(".bam"), change(records), rough.SIZES)

    def quantify(self, bam, transcripts=rough.ANNOTATED, **options):
        (gtf := self.path(".gtf")).write_text(toy.gtf_text(transcripts))
        return isoem.quantify(bam, gtf, **options)


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    return Library(tmp_path_factory.mktemp("rough"))


def test_the_shares_and_the_tpm(library):
    tpm = library.result.isoforms.tpm
    assert rough.moved(tpm, TRUE_TPM) < 7
    assert np.abs(tpm - TRUE_TPM).sum() / 2e4 < 8
    assert rough.moved(library.quantify(library.bam, bias="none").isoforms.tpm, TRUE_TPM) > 10


def test_what_is_learned_of_the_library(library):
    run, curves = library.result.run, library.result.curves
    assert run["local_coverage"]["base_variance"] == pytest.approx(np.e - 1, rel=0.3)
    assert 0.02 < run["local_coverage"]["log_variance"] < 0.12
    for end in ("5_prime", "3_prime"):
        assert curves[f"bias_from_{end}"].y[0] == pytest.approx(2.7, rel=0.25)


def test_siblings_share_their_ends(library):
    ends = library.result.ends
    shares = Counter()
    for names, share, shift in zip(ends.transcript_ids, ends.share, ends.shift, strict=True):
        shares.update(dict.fromkeys(names.split(","), share * (abs(shift) > 100)))
    used = {name for name, share in shares.items() if share > 0.6}
    moved = {real.id for real, annotated in zip(rough.REAL, rough.ANNOTATED, strict=True) if real != annotated}
    assert len(moved - used) <= 4  # of 32
    assert not used - moved


def test_intervals_hold_the_truth_without_being_idle(library):
    table = library.result.isoforms
    assert np.mean((table.tpm_low <= TRUE_TPM) & (table.tpm_high >= TRUE_TPM)) >= 0.88
    assert np.median(table.tpm_high / table.tpm_low) < 2.3


def test_overdispersions_hold_the_doubt_about_the_factors(library):
    plain = library.quantify(library.bam, bias="none").overdispersion.isoforms
    assert np.median(library.result.overdispersion.isoforms / plain) > 1.5


def test_other_names_move_nothing(library):
    tpm = library.quantify(library.aligned(library.fragments, rough.renamed)).isoforms.tpm
    assert tpm == pytest.approx(library.result.isoforms.tpm, rel=1e-4)


def test_dropping_a_twentieth_of_the_reads_moves_little(library):
    tpm = library.quantify(library.aligned(library.fragments[1800:])).isoforms.tpm
    assert rough.moved(tpm, library.result.isoforms.tpm) < 1.3
    assert np.abs(rough.shares(tpm) - rough.shares(library.result.isoforms.tpm)).max() < 0.05


def test_removing_another_gene_moves_little(library):
    tpm = library.quantify(library.bam, rough.ANNOTATED[3:]).isoforms.tpm
    assert rough.moved(tpm, library.result.isoforms.tpm[3:]) < 0.4


def test_a_piece_that_only_fits_bumps_gets_next_to_nothing(library):
    def share_of_pieces(**options):
        table = library.quantify(library.bam, rough.ANNOTATED + rough.PIECES, **options).isoforms
        return table.isoform_share[len(rough.ANNOTATED) :].mean()

    assert share_of_pieces() < 0.015
    assert share_of_pieces(bias="none") > 0.03


def test_one_abundant_gene_with_steep_coverage_sets_nothing_for_the_others(library):
    steep = toy.draw(40_000, rough.ANNOTATED[:1], [1], keep=lambda t, start, end: np.exp((end - t.length) / 400))
    result = library.quantify(library.aligned(library.fragments + steep))
    for key in ("log_variance", "base_variance"):
        assert result.run["local_coverage"][key] == pytest.approx(library.result.run["local_coverage"][key], rel=0.3)
    assert rough.moved(result.isoforms.tpm[3:], library.result.isoforms.tpm[3:]) < 1.5


@pytest.mark.parametrize("strands", ["reverse", "unstranded"])
def test_single_reads_learn_their_fragments_length(library, strands):
    levels = []
    for mean in (160, 250):
        result = library.quantify(library.aligned(rough.draw(30_000, mean=mean), paired=False, library=strands))
        assert result.run["fragment_length"]["mean"] == pytest.approx(mean, rel=0.15)
        assert result.run["fragment_length"]["source"] == "coverage"
        levels.append(rough.shares(result.isoforms.tpm)[:, 2])
    # Under one assumed length, the short isoforms would differ by a sixth.
    assert abs(np.log(levels[0] / levels[1]).mean()) < 0.1


def test_joint_is_about_as_good_as_alone_for_its_deepest_sample(library, bench):
    bams = [
        library.bam,
        *(library.aligned(rough.draw(12_000, seed, molecules=rough.MOLECULES[::-1])) for seed in (1, 2)),
    ]
    sheet = bench.file("".join(f"s{i}\t{bam}\n" for i, bam in enumerate(bams)))
    result = bench.isoem("joint", sheet, "-G", bench.gtf(rough.ANNOTATED), folder=bench.path())
    tpm = list(result.column("s0", "isoform_tpm.tsv").values())
    assert rough.moved(tpm, TRUE_TPM) < 1.1 * rough.moved(library.result.isoforms.tpm, TRUE_TPM)
    together = {int(row["start"]) for row in read_tsv(result.folder / "s0" / "ends.bed")}
    ends = library.result.ends
    assert all(min(abs(own - other) for other in together) <= 10 for own in ends.position[ends.share > 0.5])


needs_real = pytest.mark.skipif(not REAL.exists(), reason="needs the real samples")


def moved_by_gene(table, other):
    gene = np.unique(table.gene_id, return_inverse=True)[1]
    return 50 * np.abs(table.isoform_share - other / np.bincount(gene, other)[gene]).sum() / (gene.max() + 1)


@needs_real
def test_real_mixes_of_known_truth():
    folder, errors = REAL / "sirv-mixes", []
    truth = {row["transcript_id"]: row for row in csv.DictReader((folder / "truth.tsv").open(), delimiter="\t")}
    for mix in ("E0", "E1", "E2"):
        table = isoem.quantify(folder / f"{mix}_1.bam", folder / "genes.gtf.gz", genome=folder / "genome.fa").isoforms
        errors.append(moved_by_gene(table, np.array([float(truth[name][mix]) for name in table.transcript_id])))
    assert np.mean(errors) < 11.5


@needs_real
def test_halves_of_a_real_sample_are_no_switch(bench):
    folder, sheet = REAL / "human-deep", "sample\tcondition\n"
    for quarter in range(4):
        bam = bench.path(".bam")
        with (
            pysam.AlignmentFile(folder / "02H025.bam") as source,
            pysam.AlignmentFile(bam, "wb0", template=source) as out,
        ):
            for read in source:
                if hashlib.md5(read.query_name.encode()).digest()[0] % 4 == quarter:
                    out.write(read)
        assert (
            bench.quantify(bam, gtf=folder / "genes.gtf.gz", folder=bench.folder / "study" / f"q{quarter}").status == 0
        )
        sheet += f"q{quarter}\t{'ab'[quarter % 2]}\n"
    calls = bench.isoem("compare", bench.file(sheet), bench.folder / "study", folder=bench.path())
    assert calls.status == 0, calls.stderr
    assert all(row["fdr"] == "NA" or float(row["fdr"]) > 0.05 for row in read_tsv(calls.folder / "switches.tsv"))


def test_the_ends_are_also_written_as_strict_bed(library):
    library.quantify(library.bam, output=(folder := library.path("")))
    whole, strict = ((folder / name).read_text().splitlines() for name in ("ends.bed", "ends_browser.bed"))
    assert len(strict) > 10
    assert [line.split() for line in strict] == [line.split("\t")[:6] for line in whole[1:]]
