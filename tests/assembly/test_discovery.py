"""`--discover`: what the user gets, short reads, and studies."""

import gzip
import os
import random
import threading
from dataclasses import replace

import numpy as np
import pytest
import toy
from conftest import REAL, read_tsv
from discovery_cases import (
    GAINS,
    KNOWN,
    MAIN,
    MINUS,
    NEXT,
    RETAINS,
    SHIFTS,
    SIZES,
    SKIPS,
    UNKNOWN,
    chain,
    discover,
    edited,
    long_reads,
    new_in,
    short_reads,
    study,
    transcripts_in,
)

import isoem
from isoem.assembly.discovery import novelty
from isoem.assembly.discovery.short_reads.nascent import nascent_in
from isoem.assembly.graph import READ_CLASS
from isoem.assembly.junctions import Junctions
from isoem.assembly.nodes import nodes_at
from isoem.rnaseq.evidence.junctions import UNIT

BASE = [(MAIN, 10), (NEXT, 5), (MINUS, 10)]
FILES = ("isoforms.tsv", "genes.tsv", "new_isoforms.tsv", "isoforms.gtf", "new_junctions.tsv")


@pytest.mark.parametrize("library", ["reverse", "unstranded"])
@pytest.mark.parametrize("hidden", [SKIPS, GAINS, SHIFTS, RETAINS], ids=lambda t: t.id)
def test_each_kind_of_change_is_found_named_and_counted(bench, hidden, library):
    molecules = [*BASE, (hidden, 6)]
    result = discover(bench, short_reads(molecules, library=library))
    (row,) = new_in(result).values()
    assert list(new_in(result)) == [chain(hidden)]
    nearest = "minus" if hidden is SHIFTS else "main"
    assert (row["change"], row["nearest_known"], row["gene_id"]) == (hidden.id, nearest, hidden.gene)
    assert result.tpm[row["transcript_id"]] == pytest.approx(6 / 31 * 1e6, rel=0.2)
    assert float(row["fragments"]) == result.counts[row["transcript_id"]]
    assert [own["new"] for own in read_tsv(result.folder / "isoforms.tsv")] == ["false"] * 3 + ["true"]
    assert [own["new"] for own in read_tsv(result.folder / "genes.tsv")] == ["false"] * 3


def test_a_complete_annotation_gains_nothing_and_keeps_its_counts(bench):
    bam = bench.bam(short_reads([*BASE, (SKIPS, 4)]), SIZES)
    found, plain = (bench.quantify(bam, *flags, gtf=[*KNOWN, SKIPS]) for flags in (["--discover"], []))
    assert not new_in(found)
    assert found.counts == plain.counts
    assert "new" not in read_tsv(plain.folder / "isoforms.tsv")[0]
    assert not (plain.folder / "isoforms.gtf").exists()


def test_pre_mrna_and_read_through_make_no_isoform(bench):
    unspliced = replace(MAIN, id="pre", exons=[(1000, 6900)])
    through = replace(MAIN, id="through", exons=MAIN.exons[:-1] + NEXT.exons[1:])
    assert not new_in(discover(bench, short_reads([*BASE, (unspliced, 2), (through, 1)])))


@pytest.mark.parametrize("change", [{5: [(6000, 6030)]}, {0: [(1370, 1400)]}], ids=["last", "first"])
def test_an_outer_exon_that_is_far_shorter_than_annotated_makes_no_isoform(bench, change):
    short = edited(MAIN, "short", change)
    assert not new_in(discover(bench, short_reads([(short, 1), (NEXT, 1), (MINUS, 1)], 20_000)))


def test_an_isoform_that_ends_in_an_inner_exon_is_found_without_a_new_junction(bench):
    early = edited(MAIN, "early", {3: [(4000, 4800)], 4: [], 5: []})
    records = short_reads([(early, 3), (NEXT, 3), (MINUS, 3), (MAIN, 2)], 20_000)
    assert list(new_in(discover(bench, records))) == [chain(early)]


def test_two_far_changes_are_never_surely_of_one_isoform(bench):
    first, last = edited(MAIN, "first", {1: []}), edited(MAIN, "last", {4: []})
    new = new_in(discover(bench, short_reads([(MAIN, 5), (first, 5), (last, 5)])))
    assert new
    assert all(own in (chain(first), chain(last)) or float(row["probability"]) <= 0.6 for own, row in new.items())


def test_one_spliced_read_makes_no_gene_of_stray_coverage(bench):
    stray = [toy.Transcript(name, name, [exon], "-") for name, exon in (("a", (1500, 1900)), ("b", (2400, 2900)))]
    joining = toy.pair("joining", "chr1", [*range(1860, 1900), *range(2400, 2435)], list(range(2500, 2575)))
    assert not new_in(discover(bench, short_reads([*BASE, (stray[0], 20), (stray[1], 20)]) + joining))


def test_samples_that_spell_a_chromosome_differently_share_its_new_gene(bench):
    reads = long_reads([(MAIN, 20), (UNKNOWN, 20)])
    renamed = bench.bam(
        [own.but(chrom=own.chrom[3:]) for own in reads], {name[3:]: size for name, size in SIZES.items()}
    )
    (row,) = new_in(study(bench, [reads, renamed])[1]).values()
    assert (row["samples"], row["fragments"]) == ("2", "40.000")


def test_new_junctions_are_listed_with_or_without_the_flag(bench):
    records = short_reads([*BASE, (SKIPS, 3)])
    reads = 0
    for record in records:
        before, found, after = record.cigar.partition("M1700N")
        reads += bool(found) and min(int(before), int(after[:-1])) >= 10
    expected = ["chr1", "2301", "4000", "+", "G", "nameG", "2", str(reads)]
    for flags in ([], ["--discover"]):
        folder = bench.quantify(bench.bam(records, SIZES), *flags, gtf=KNOWN).folder
        assert [list(row.values()) for row in read_tsv(folder / "new_junctions.tsv")] == [expected]


def test_the_same_bytes_in_any_order_and_the_same_id_from_other_reads(bench):
    records = short_reads([*BASE, (SKIPS, 3), (SHIFTS, 4)])
    first = discover(bench, records, "-t", 1)
    shuffled = bench.bam(random.Random(0).sample(records, len(records)), dict(reversed(SIZES.items())))
    second = bench.quantify(shuffled, "--discover", "-t", 3, gtf=KNOWN)
    assert all((first.folder / name).read_bytes() == (second.folder / name).read_bytes() for name in FILES)
    other = discover(bench, long_reads([(MAIN, 20), (SKIPS, 20)]))
    assert new_in(other)[chain(SKIPS)]["transcript_id"] == new_in(first)[chain(SKIPS)]["transcript_id"]


def test_its_gtf_gives_the_same_results_and_nothing_more(bench):
    bam = bench.bam(short_reads([*BASE, (GAINS, 5)]), SIZES)
    found = bench.quantify(bam, "--discover", gtf=KNOWN)
    again = bench.quantify(bam, "--discover", gtf=found.folder / "isoforms.gtf")
    assert again.counts == found.counts
    assert again.run["annotation_digest"] == found.run["annotation_digest"]


def test_the_least_probability(bench):
    records = long_reads([(MAIN, 40), (SKIPS, 30), (GAINS, 2)], intact=1)
    probability = float(new_in(discover(bench, records, "--min-probability", 0.05))[chain(GAINS)]["probability"])
    assert probability < 0.95
    assert list(new_in(discover(bench, records, "--min-probability", probability + 0.01))) == [chain(SKIPS)]


WORDY = (
    '#!genome-build toy\nchr1\tsrc\tgene\t1001\t6900\t.\t+\t.\tgene_id "G"; gene_type "protein_coding";\n'
    + toy.gtf_text(KNOWN).replace("\n", ' tag "basic"; level 2;\n')
    + 'chr1\tsrc\tCDS\t1101\t1400\t.\t+\t0\tgene_id "G"; transcript_id "main"; protein_id "P1";\n'
)
GFF3 = (
    "##gff-version 3\nchr1\tsrc\tgene\t1001\t6900\t.\t+\t.\tID=gene:G;Name=nameG\n"
    "chr1\tsrc\tmRNA\t1001\t6900\t.\t+\t.\tID=transcript:main;Parent=gene:G;biotype=coding;Note=a%3B%22b\n"
    + "".join(f"chr1\tsrc\texon\t{a + 1}\t{b}\t.\t+\t.\tParent=transcript:main;rank={a}\n" for a, b in MAIN.exons)
    + "chr1\tsrc\tCDS\t1101\t1400\t.\t+\t0\tID=CDS:P1;Parent=transcript:main;protein_id=P1\n"
)


def test_a_gtf_is_kept_as_it_was_even_from_a_pipe(bench):
    pipe = bench.path()
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_bytes, args=[gzip.compress(WORDY.encode())], daemon=True).start()
    text = (discover(bench, long_reads([(MAIN, 9), (SKIPS, 9)]), gtf=pipe).folder / "isoforms.gtf").read_text()
    assert text.startswith(WORDY)
    assert text.removeprefix(WORDY).splitlines()[0].endswith('gene_name "nameG"; status "new";')


@pytest.mark.parametrize("command", ["discover", "assemble"])
@pytest.mark.parametrize("annotation", [WORDY, GFF3], ids=["gtf", "gff3"])
def test_known_rows_and_attributes_are_kept(bench, annotation, command):
    bam, known = bench.bam(long_reads([(MAIN, 9), (SKIPS, 9)]), SIZES), bench.file(annotation)
    if command == "assemble":
        text = bench.isoem("assemble", bam, "-G", known).stdout
    else:
        gene_map = ["--gene-map", bench.file("main\tG\n")]
        text = (bench.quantify(bam, "--discover", *gene_map, gtf=known).folder / "isoforms.gtf").read_text()
    ids = 'gene_id "G"; transcript_id "main"; gene_name "nameG";'
    assert f'chr1\tsrc\tCDS\t1101\t1400\t.\t+\t0\t{ids} protein_id "P1";\n' in text
    for kept in ('tag "basic"; level "2";',) if annotation is WORDY else ('rank "2000";', 'Note "a;%22b";'):
        assert kept in text
    assert {chain(MAIN), chain(SKIPS)} <= set(map(chain, transcripts_in(text).values()))
    assert bench.quantify(bam, gtf=bench.file(text)).counts["main"] == pytest.approx(9, abs=3)


@pytest.mark.parametrize(
    ("changes", "kinds"),
    [
        ({1: [], 2: []}, "skipped_exon"),
        ({0: [(1000, 1350)]}, "other_splice_site"),
        ({5: [(5900, 6900)]}, "other_splice_site"),
        ({2: [(3400, 3500)]}, "new_exon,skipped_exon"),
        ({5: [(6000, 6200), (6400, 6900)]}, "new_intron"),
        ({0: [(1600, 1800)]}, "other_first_exon"),
        ({0: [], 1: [(1600, 1800)]}, "other_first_exon"),
        ({0: [], 1: []}, "other_first_exon"),
        ({5: [(7000, 7400)]}, "other_last_exon"),
        ({0: [(1000, 2300)], 1: []}, "retained_intron"),
        ({2: [], 4: []}, "new_combination"),
    ],
)
def test_what_is_new(changes, kinds):
    own, *known = (
        tuple(at for exon in t.exons for at in exon)
        for t in (edited(MAIN, "", changes), MAIN, SKIPS, edited(MAIN, "", {4: []}))
    )
    assert ",".join(novelty.changes(own, known[0], 1, known)) == kinds
    assert novelty.nearest(known[1], known) == 1


def test_refusals(bench, fragments):
    bam = bench.bam(short_reads(BASE, 300), SIZES)
    assert "Give --discover too" in bench.quantify(bam, "--min-probability", 0.9, gtf=KNOWN).error
    assert "Give one with -G" in bench.quantify(bam, "--discover", gtf=None).error
    assert "finds no new isoforms" in bench.quantify(bam, "--discover", "--method", "uniq", gtf=KNOWN).error
    assert "only the ends" in bench.quantify(bam, "--discover", "--protocol", "3prime", gtf=KNOWN).error
    assert "isoforms.gtf as -G" in bench.quantify(bam, "--discover", "--coverage-model", bam, gtf=KNOWN).error
    assert "no aligned reads" in discover(bench, []).error
    on_transcripts = bench.bam(toy.on_transcripts(fragments), {t.id: t.length for t in toy.TRANSCRIPTS})
    assert "Align them to the genome" in bench.quantify(on_transcripts, "--discover").error


@pytest.mark.parametrize("reads", [short_reads, long_reads])
def test_genes_without_introns_and_reads_without_junctions(bench, reads):
    single = replace(MAIN, exons=[(1000, 3000)])
    assert not new_in(discover(bench, reads([(single, 50)]), gtf=[single]))


def test_single_reads_and_the_python_function(bench):
    bam = bench.bam(short_reads([*BASE, (SKIPS, 6)], paired=False), SIZES)
    result = isoem.quantify(bam, bench.gtf(KNOWN), discover=True)
    assert result.isoforms.new.tolist() == [False, False, False, True]
    assert result.new_isoforms.change.tolist() == ["skipped_exon"]


def test_a_study_shares_one_set_that_goes_through_compare_and_plot(bench):
    samples = [short_reads([*BASE, *[(SKIPS, 9)] * (seed > 2)], 3000, seed) for seed in range(6)]
    sheet, result = study(bench, samples, conditions="aaabbb")
    (row,) = new_in(result).values()
    assert row["samples"] == "3"
    calls = bench.isoem("compare", sheet, result.folder, folder=bench.path())
    switch = read_tsv(calls.folder / "switches.tsv")[0]
    assert (switch["rising"], float(switch["fdr"]) < 0.01) == (row["transcript_id"], True)
    marked = [own["transcript_id"] for own in read_tsv(calls.folder / "isoforms.tsv") if own["new"] == "true"]
    assert marked == [row["transcript_id"]]
    assert row["transcript_id"] in bench.isoem("plot", "G", result.folder).stdout


def test_a_study_from_folders_and_in_any_order(bench):
    bams = [bench.bam(short_reads([*BASE, (hidden, 5)], 2000), SIZES) for hidden in (SKIPS, SHIFTS)]
    folders = [bench.quantify(bam, "--discover", gtf=KNOWN).folder for bam in bams]
    assert "isoem joint --discover" in bench.isoem("merge", *folders, folder=bench.path()).error
    from_bams, from_folders = study(bench, bams)[1], study(bench, folders)[1]
    assert set(new_in(from_bams)) == {chain(SKIPS), chain(SHIFTS)}
    assert new_in(from_bams) == new_in(from_folders)
    reordered = bench.file(f"sample\talignments\ns1\t{bams[1]}\ns0\t{bams[0]}\n")
    again = bench.isoem("joint", reordered, "-G", bench.gtf(KNOWN), "--discover", folder=bench.path())
    assert new_in(again) == new_in(from_bams)


def test_one_that_recurs_counts_for_more(bench):
    samples = [long_reads([(MAIN, 10), (SKIPS, 1)], seed, intact=1) for seed in range(3)]
    pooled = new_in(discover(bench, [read for own in samples for read in own]))[chain(SKIPS)]
    assert not new_in(discover(bench, samples[0]))
    assert float(new_in(study(bench, samples)[1])[chain(SKIPS)]["probability"]) > float(pooled["probability"])


def test_long_reads_show_the_chain_and_short_ones_confirm_its_junctions(bench):
    far_apart = edited(MAIN, "both", {1: [], 4: [(5000, 5246)]})  # its second site is only 4 bases off
    short = short_reads([*BASE, (far_apart, 4)])
    long = long_reads([(MAIN, 40), (far_apart, 3)], intact=1)
    assert chain(far_apart) not in new_in(discover(bench, long))
    _, result = study(bench, [short, long])
    assert list(new_in(result)) == [chain(far_apart)]
    name = new_in(result)[chain(far_apart)]["transcript_id"]
    assert result.column("s1", "isoform_counts.tsv")[name] == pytest.approx(3, abs=0.5)
    assert result.column("s0", "isoform_tpm.tsv")[name] == pytest.approx(4 / 29 * 1e6, rel=0.25)


def test_compare_adjusts_for_the_kind_of_reads_and_refuses_one_kind_against_the_other(bench):
    samples = [short_reads(BASE, 1000, seed) for seed in range(3)]
    samples += [long_reads([(MAIN, 100 + seed), (NEXT, 200), (MINUS, 100)], seed) for seed in range(3)]
    sheet, result = study(bench, samples, conditions="aaabbb")
    refused = bench.isoem("compare", sheet, result.folder, folder=bench.path())
    assert "as long reads and short ones do" in refused.error
    crossed = bench.file("sample\tcondition\n" + "".join(f"s{i}\t{own}\n" for i, own in enumerate("aababb")))
    calls = bench.isoem("compare", crossed, result.folder, folder=bench.path())
    assert "adjusted for" in calls.stderr
    assert all(abs(change) < 0.3 for change in calls.column("log2_fold_change", "genes.tsv").values())


@pytest.mark.skipif(not REAL.exists(), reason="needs the shared data")
@pytest.mark.parametrize(("name", "fewest", "most_wrong"), [("cdna", 12, 1), ("direct_rna_E0", 9, 4)])
def test_real_spike_ins(bench, name, fewest, most_wrong):
    folder = REAL / "sirv-ont"
    flags = ("--discover", "-g", folder / "genome.fa")
    found = set(new_in(bench.quantify(folder / f"{name}.bam", *flags, gtf=folder / "genes_incomplete.gtf")))
    true = transcripts_in((folder / "genes.gtf").read_text()).values()
    right = found & {chain(replace(t, exons=sorted(t.exons))) for t in true}
    assert len(right) >= fewest
    assert len(found - right) <= most_wrong


def test_nascent_rna_follows_each_introns_use_and_not_its_own_excess():
    edges = np.array([0, 100, 1100, 1200, 2200, 2300, 3300, 3400])  # exons and introns by turns
    junctions = Junctions(edges[1:-1:2], edges[2::2], np.array([1000.0, 1000, 500]), np.ones(3), np.ones(3, bool))
    classes = np.zeros(3, READ_CLASS)
    classes["left_first"] = [1, 3, 5]
    classes["weight"] = UNIT * np.array([400, 800, 200])
    is_exonic = np.arange(7) % 2 == 0
    levels, spliced_share = nascent_in(nodes_at(edges[:-1], edges[1:]), is_exonic, classes, junctions, edges[:1], 100)
    assert levels / levels[1] == pytest.approx([1, 1, 1, 1, 1, 0.5, 1], abs=0.001)
    assert 0.4 < levels[1] < 0.6
    assert 0 < spliced_share < 0.5


@pytest.mark.parametrize("command", ["quantify", "assemble"])
def test_unannotated_contigs_with_descriptions_and_names_alike_each_keep_their_reads(bench, command):
    contigs = {"ctgA one": 20_000, "CTGA two": 20_000}
    reads = short_reads([(MAIN, 10)])
    copies = [own.but(name=f"{own.name}{name[0]}", chrom=name) for name in contigs for own in reads]
    bam = bench.bam(reads + copies, SIZES | contigs)
    if command == "quantify":
        assert not new_in(bench.quantify(bam, "--discover", gtf=KNOWN))
    else:
        result = bench.isoem("assemble", bam)
        assert {line.split("\t")[0] for line in result.stdout.splitlines()} >= {"chr1", "ctgA", "CTGA"}
