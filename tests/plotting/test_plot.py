import random
from collections import Counter
from xml.etree import ElementTree

import numpy as np
import pysam
import pytest
import toy
from conftest import ROOT

import isoem
from isoem.plotting import gene as genes
from isoem.plotting.axis import genome_axis
from isoem.plotting.samples import SampleFolder
from isoem.results.profile import packed_depths, unpacked_depths
from isoem.results.transcripts import read_transcript_table

OLD = ROOT / "tests/releases/b0e2daf"


def taken(folder, gene_id):
    sample = SampleFolder(folder)
    gene = genes.gene_in(sample.isoforms, read_transcript_table(folder, sample.isoforms.n_rows), gene_id)
    return sample.take(gene, genes.structure_in_profile(gene, sample.profile))


def texts_of(path):
    return [element.text for element in ElementTree.parse(path).iter("{http://www.w3.org/2000/svg}text")]


@pytest.mark.parametrize("library", ["reverse", "forward", "unstranded"])
@pytest.mark.parametrize("gene_id", ["A", "B"])
def test_depths_and_junctions_are_those_of_the_bam(bench, fragments, library, gene_id):
    novel = [toy.Record(f"n{k}x", 0, "chr1", start, cigar) for k in range(3) for start, cigar in [(4570, "30M300N20M")]]
    bam = bench.bam(toy.on_genome(fragments, library) + novel * (library == "unstranded"))
    reads = taken(bench.quantify(bam, "--library", library).folder, gene_id).reads
    depth = np.zeros(20_000)
    junctions = Counter()
    with pysam.AlignmentFile(bam) as file:
        for record in file:
            blocks = record.get_blocks()
            is_own = (record.reference_start < 3000) == (gene_id == "A")
            if record.reference_name == "chr1" and (is_own or library == "unstranded"):
                depth[record.get_reference_positions()] += 1
            if record.reference_name == "chr1" and len(blocks) == 2 and min(b - a for a, b in blocks) >= 10:
                junctions[blocks[0][1], blocks[1][0]] += 1
    middles = (reads.edges[:-1] + reads.edges[1:]) / 2
    near = np.array([depth[np.floor(middles - 0.01).astype(int)], depth[np.floor(middles + 0.01).astype(int)]])
    assert reads.depths.max() > 20
    assert (np.abs(reads.depths - near) <= 0.03 * near + 0.6).any(axis=0).all()
    assert reads.junctions
    assert dict(reads.junctions) == {intron: junctions[intron] for intron in reads.junctions}
    assert ((4600, 4900) in reads.junctions) == (library == "unstranded")


def test_stored_depths_are_within_three_percent():
    depths = np.unique(np.geomspace(1, 2e7, 500).astype(int))
    assert (np.abs(unpacked_depths(packed_depths(depths)) - depths) < 0.03 * depths + 0.52).all()


def test_a_multi_mapping_read_lies_only_at_its_primary_place(bench):
    twins = [toy.Transcript("a", "A", [(0, 1000)]), toy.Transcript("b", "B", [(9000, 10_000)])]
    records = [toy.Record(f"r{k}x", flag, "chr1", at, "50M") for k in range(9) for flag, at in ((256, 500), (0, 9500))]
    folder = bench.quantify(records, gtf=twins).folder
    assert [round(taken(folder, gene).reads.depths.max()) for gene in "AB"] == [0, 9]


@pytest.mark.parametrize(("library", "paired"), [("reverse", True), ("reverse", False), ("forward", False)])
@pytest.mark.parametrize("strand", "+-")
def test_the_implied_depth_follows_reads_that_obey_the_model(bench, library, paired, strand):
    gene = [toy.Transcript("T", "G", [(1000, 2000)], strand)]
    records = toy.on_genome(toy.draw(15_000, gene, [1]), library, paired, genome=None)
    reads = taken(bench.quantify(records, "-m", 200, "-d", 25, "--bias", "none", gtf=gene).folder, "G").reads
    middles = (reads.edges[:-1] + reads.edges[1:]) / 2
    is_inside = (middles > 1000) & (middles < 2000)
    (implied,) = reads.implied
    assert implied[middles[is_inside].astype(int) - 1000] == pytest.approx(
        reads.depths[is_inside], abs=0.1 * implied.max()
    )


def test_the_axis_keeps_exons_to_scale_and_shrinks_introns():
    axis = genome_axis(np.array([[100, 300], [50_000, 50_400], [200, 400], [50_410, 50_510]]))
    widths = np.diff(axis.place_of(np.array([100, 400, 50_000, 50_400, 50_410, 50_510])))
    assert widths[::2] / widths[4] == pytest.approx([3, 4, 1])
    assert widths[3] <= widths[4] / 10
    assert widths[1] < widths[0]


@pytest.mark.parametrize(("ending", "start"), [(".svg", b"<?xml"), (".PNG", b"\x89PNG"), (".pdf", b"%PDF")])
def test_the_format_goes_by_the_ending_and_the_bytes_repeat(bench, bam, ending, start):
    folder = bench.quantify(bam).folder
    paths = [bench.path(ending), bench.path(ending)]
    for path in paths:
        assert bench.isoem("plot", "A", folder, "-o", path).status == 0
    assert paths[0].read_bytes().startswith(start)
    assert paths[0].read_bytes() == paths[1].read_bytes()


def test_finding_a_gene(bench, bam):
    folder = bench.quantify(bam).folder
    assert [genes.find_gene_id(query, folder) for query in ("B", "b", "NAMEB", "B.7", "b2")] == ["B"] * 5
    assert "Did you mean nameB" in bench.isoem("plot", "nameBB", folder, "-o", bench.path(".svg")).error
    assert ".svg, .png or .pdf" in bench.isoem("plot", "A", folder, "-o", bench.path(".jpg")).error
    twice = bench.file(toy.gtf_text().replace("nameB", "nameA"), ".gtf")
    assert "A, B. Give an id" in bench.isoem("plot", "nameA", bench.quantify(bam, gtf=twice).folder).error
    assert not list(bench.folder.glob("*.svg"))


def test_a_gene_on_both_strands_shows_both_and_two_shares_mirror_each_other(bench):
    both = [toy.Transcript("a", "G", [(0, 1000)]), toy.Transcript("b", "G", [(2000, 2400)], "-")]
    sample = taken(bench.quantify(toy.on_genome(toy.draw(300, both, [9, 1])), gtf=both).folder, "G")
    assert sample.reads.depths[sample.reads.edges[:-1] >= 2000].max() > 1
    assert sample.intervals[:, 0] == pytest.approx(1 - sample.intervals[::-1, 1])


def test_groups_real_ends_and_odd_names(bench):
    annotated = toy.Transcript("$t_1$<b>", "=G", [(0, 600), (1000, 5000)])
    short = toy.Transcript("t", "G", [(0, 600), (1000, 2000)])
    for seed, name in enumerate(["a1", "a2", "b1"]):
        fragments = toy.draw(1500, [short if name == "b1" else annotated], [1], seed=seed)
        bench.quantify(toy.on_genome(fragments), gtf=[annotated], folder=bench.folder / "study" / name)
    (variant,) = [own for own in taken(bench.folder / "study/b1", "'=G").reads.variants if own.fragments > 100]
    assert variant.exons[-1, 1] == pytest.approx(2000, abs=15)
    sheet = bench.file("sample\tkind\na1\tfirst\nb1\t_second\na2\tfirst\n")
    path = bench.path(".svg")
    figure = isoem.plot("=g", bench.folder / "study", samples=sheet, by="kind", output=path)
    assert {"first", "_second", "$t_1$<b>", "in 2 samples"} <= set(texts_of(path))
    assert any("Triangles" in text.get_text() for text in figure.texts)


def test_thirty_isoforms_have_labels_that_do_not_overlap(bench):
    transcripts = toy.random_locus(random.Random(2), 30)
    for own in transcripts:
        own.strand = "+"
    usable = [own for own in transcripts if own.length > 300]
    records = toy.on_genome(toy.draw(4000, usable, [1] * len(usable)))
    figure = isoem.plot("chr1.0", bench.quantify(records, gtf=transcripts).folder)
    figure.draw_without_rendering()
    for texts in (figure.axes[-2].get_yticklabels(), figure.axes[1].texts):
        boxes = [text.get_window_extent() for text in texts]
        assert len(boxes) >= 15
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)


@pytest.mark.parametrize("kind", ["rnaseq", "tags"])
def test_a_released_folder_gets_its_isoforms_and_says_what_is_missing(bench, kind):
    path = bench.path(".svg")
    with_exons = bench.isoem("plot", "g1", OLD / "stored" / kind, "-G", OLD / "inputs/genes.gtf", "-o", path)
    assert "No coverage, junctions or real ends" in with_exons.stderr
    assert {"g1.long", "g1.skip", "Position on chr1", "2,101"} <= set(texts_of(path))
    assert "as -G" in bench.isoem("plot", "g1", OLD / "stored" / kind, "-o", path).stderr
    assert "Length in bases" in texts_of(path)
    assert (
        "lacks the transcripts" in bench.isoem("plot", "g1", OLD / "stored" / kind, "-G", bench.gtf(), "-o", path).error
    )


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("isoforms.tsv", "transcript_id", "id"),
        ("isoforms.tsv", "gene_name", "name"),
        ("curves.tsv", "\t0.", "\tx."),
        ("run.json", '"reverse"', '"other"'),
    ],
)
def test_a_damaged_table_or_summary_gets_one_line(bench, fragments, name, old, new):
    folder = bench.quantify(bench.bam(toy.on_genome(fragments))).folder
    (folder / name).write_text((folder / name).read_text().replace(old, new))
    error = bench.isoem("plot", "A", folder).error
    assert name in error
    assert "Quantify the sample again" in error


def test_a_silent_gene_alignments_to_transcripts_and_a_damaged_profile(bench, fragments):
    bam = bench.bam(toy.on_transcripts(fragments), {name: len(bases) for name, bases in toy.SEQUENCES.items()})
    lifted = bench.quantify(bam).folder
    assert taken(lifted, "A").reads.junctions[500, 1600] > 5
    assert bench.isoem("plot", "D", lifted, "-o", bench.path(".png")).status == 0
    assert bench.isoem("plot", "A1.1", bench.quantify(bam, gtf=None).folder, "-o", bench.path(".png")).status == 0
    (lifted / "profile.npz").write_bytes((lifted / "profile.npz").read_bytes()[:-300])
    assert "damaged" in bench.isoem("plot", "A", lifted).error
