"""Reads that are copies of one molecule count once, however the kit marks them."""

import random

import pytest
import toy
from rnaseq.test_umis import GENE, amplified, label_of, molecules, packed, random_umi

from isoem.formats.alignments.bam_fields import tag_code

WHOLE = toy.Record("r", 0, "chr1", 100, "900M1000N1000M")


def pair_at(name, start, first_is_left=True, **tags):
    both = toy.pair(name, "chr1", range(start, start + 50), range(start + 150, start + 200), first_is_left)
    return [mate.but(tags=tags) for mate in both]


def n_molecules(bench, records, tag):
    return bench.quantify(records, "--umi", tag, "--library", "unstranded", gtf=GENE).run["umi"]["molecules"]


def test_a_duplex_read_stands_for_its_parents(bench):
    records = [WHOLE.but(name=f"r{i}x{k}", tags={"dx": dx}) for i in range(20) for k, dx in enumerate((-1, -1, 1, 0))]
    result = bench.quantify(records, gtf=GENE)
    assert result.counts["T"] == pytest.approx(40)
    assert result.fates["duplicate"] == 40


@pytest.mark.parametrize(("top", "bottom"), [("ACGTA-TTGCC", "TTGCC-ACGTA"), ("ACG+TTGCCAT", "TTGCCAT+ACG")])
def test_the_two_strands_of_a_duplex_umi_are_one_molecule(bench, top, bottom):
    assert n_molecules(bench, pair_at("a", 200, RX=top) + pair_at("b", 200, False, RX=bottom), "RX") == 1
    assert molecules(bench, pair_at(f"ax:{top}", 200) + pair_at(f"bx:{bottom}", 200, False)) == 1
    assert n_molecules(bench, pair_at("a", 200, RX=top) + pair_at("b", 200, RX=bottom), "RX") == 2


@pytest.mark.parametrize("spell", [str, int, "{}/A".format], ids=["text", "number", "strand"])
def test_ids_name_molecules_and_are_never_errors_of_each_other(bench, spell):
    records = [mate for i in range(300) for mate in pair_at(f"a{i}x", 200, MI=spell(i))]
    records += [mate for i in range(100) for mate in pair_at(f"b{i}x", 260, False, MI=f"{i}/B")]
    result = bench.quantify(records, "--umi", "MI", "--library", "unstranded", gtf=GENE)
    assert (result.run["umi"]["molecules"], result.run["umi"]["reads"]) == (300, 400)
    assert "UMI" not in result.warnings


def test_a_count_of_mismatches_names_no_molecule(bench):
    records = [mate for i in range(30) for mate in pair_at(f"a{i}x", 200 + i, XM=i % 2)]
    assert "UMI" in bench.quantify(records, "--umi", "XM", gtf=GENE).error


def test_each_file_numbers_its_molecules_anew(bench):
    lanes = [bench.bam(pair_at(name, 200, MI="1")) for name in "ab"]
    result = bench.isoem("quantify", *lanes, "-G", bench.gtf(GENE), "--umi", "MI", folder=bench.path())
    assert result.run["umi"]["molecules"] == 2


@pytest.mark.parametrize("form", ["{}/{}:{}", "{}/{}_{}", "{}_R{}:{}", "{}/{}:UMI_{}", "{}.{}_ACGTAC_{}"])
def test_a_mate_mark_before_the_umi_splits_no_pair(bench, records, form):
    def with_mark(record):
        stem, umi = record.name.split("_")
        return record.but(name=form.format(stem, 1 + (record.flag >= 128), umi))

    copies = amplified(records[:600], error_rate=0)
    result = bench.quantify(list(map(with_mark, copies)), "--umi", "name")
    assert result.run["umi"]["molecules"] == 300
    assert result.run["fragments"]["total"] == len(copies) // 2


def test_starsolos_raw_umi_stands_in_where_it_gives_none():
    def umi_with(tags):
        return label_of("r", tags, tag_code(b"UB"))["umi"]

    assert umi_with(b"URZACGTAA\0CBZTTTT\0UBZ-\0") == packed("ACGTAA")
    assert umi_with(b"URZACGTAA\0CBZTTTT\0UBZACGTAC\0") == packed("ACGTAC")
    assert umi_with(b"URZACGTAA\0CBZ-\0UBZ-\0") == 0


def test_bc_is_a_cell_barcode_only_beside_ub(bench):
    def two_with(tag):
        return [mate for cell in ("AAAA", "CCCC") for mate in pair_at(cell, 200, BC=cell, **{tag: "ACGTACGT"})]

    assert n_molecules(bench, two_with("UB"), "UB") == 2
    assert n_molecules(bench, two_with("RX"), "RX") == 1


def test_a_5_prime_library_counts_its_molecules_whatever_their_length(bench):
    rng = random.Random(0)
    genes = [toy.Transcript(f"t{k}", f"g{k}", [(5000 * k, 5000 * k + 800 + 300 * k)]) for k in range(8)]
    records = toy.on_genome(toy.draw(400, genes, [1] * 8), "unstranded", genome=None, prefix="inner")
    for gene in genes:
        for molecule in range(30):
            copies = [(gene, molecule % 5, rng.randrange(150, 700)) for _ in range(3)]
            own = toy.on_genome(copies, "forward", genome=None, prefix=f"{gene.id}m{molecule}c")
            umi = random_umi(rng)
            records += [record.but(tags={"UB": umi}) for record in own]
    result = bench.quantify(bench.bam(records, {"chr1": 50_000}), "--umi", "UB", gtf=genes)
    assert result.run["protocol"] == "5prime"
    assert list(result.counts.values()) == pytest.approx([30] * 8, abs=1)
    assert list(result.tpm.values()) == pytest.approx([1e6 / 8] * 8, rel=0.04)
    assert not result.warnings
    assert "Only the 5' reads" in result.stderr


@pytest.mark.parametrize("titles", ["barcode,condition,label\n", "Barcode,Plate,Position\n", ""])
def test_a_guessed_column_of_names_sums_no_wells(bench, titles):
    records = pair_at("a", 200, CB="AAAA") + pair_at("b", 300, CB="CCCC")

    def with_table(rows):
        return bench.quantify(records, "--sample-tag", "CB", "--barcodes", bench.file(titles + rows), gtf=GENE)

    assert "any column may name the samples" in with_table("AAAA,x,x1\nCCCC,x,x2\n").error
    assert with_table("AAAA,x,1\nCCCC,y,1\n").run["samples"] == ["x", "y"]
