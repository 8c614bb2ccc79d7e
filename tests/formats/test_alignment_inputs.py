"""Alignments as aligners and later steps leave them."""

import gzip
import math
import struct
import subprocess
import sys

import pytest
import toy
from rnaseq.test_quantify import TWINS, share_of_left

from isoem.formats.io import bgzf

GIVEN = ("-m", 200, "-d", 25)


def test_sam_gzipped_sam_and_a_lying_header(bench, bam, records):
    expected, sam = bench.quantify(bam).tables, toy.sam_text(records, header="@HD\tVN:1.6\tSO:coordinate\n")
    for content in (sam, gzip.compress(sam.encode()), sam.replace("\n", "\r\n"), gzip.decompress(bam.read_bytes())):
        assert bench.quantify(bench.file(content)).tables == expected
    assert "without its header" in bench.quantify(bench.file(sam.split("\n", 3)[3])).error


def test_cram_needs_its_genome_and_never_looks_for_it(bench, bam, records):
    fasta = toy.fasta_text(toy.GENOME | {"chr1": toy.GENOME["chr1"][:300] + "R" + toy.GENOME["chr1"][301:]})
    original = bench.file(fasta, ".fa")
    cram = toy.write_bam(bench.path(), records, mode="wc", reference_filename=str(original))
    original.unlink()
    genome = bench.file(gzip.compress(fasta.lower().encode()))
    expected = bench.quantify(bam, "-g", genome).tables
    assert bench.quantify(cram, "-g", genome).tables == expected
    assert bench.quantify(cram, "-g", bench.file(fasta.replace(">chr", ">"))).tables == expected
    assert "--genome" in bench.quantify(cram).error
    assert "truncated" in bench.quantify(bench.file(cram.read_bytes()[:-38]), "-g", genome).error


def test_files_with_different_headers(bench, bam, records):
    first = bench.bam([r for r in records if r.chrom == "chr2"], {"extra": 5, "chr2": 6000})
    second = bench.bam([r.but(chrom="1") for r in records if r.chrom == "chr1"], {"1": 12_000})
    assert bench.quantify(first, second).tables == bench.quantify(bam).tables
    assert "given twice" in bench.quantify(bam, bam).error
    assert "more than one file" in bench.quantify(bam, bench.bam(records)).warnings


def test_tags_are_not_needed_and_nh_is_not_believed(bench, bam, records):
    expected = bench.quantify(bam).tables
    assert bench.quantify([r.but(tags={}) for r in records]).tables == expected
    assert bench.quantify([r.but(tags={"NH": 7}) for r in records]).tables == expected


@pytest.mark.parametrize("by", ["positions", "HI"])
def test_mates_are_not_joined_by_adjacency(bench, by):
    """Joined in the order of the file, both placements would be 700 long."""
    near, far = (toy.pair("r", "chr1", range(at, at + 50), range(at + 150, at + 200)) for at in (100, 600))
    if by == "HI":
        near, far = ([r.but(mate_start=-1, tags={"HI": i}) for r in both] for i, both in enumerate((near, far)))
    short = [toy.Transcript("near", "N", [(50, 350)]), toy.Transcript("far", "F", [(550, 850)])]
    result = bench.quantify([near[0], far[1], far[0], near[1]], *GIVEN, gtf=short)
    assert result.counts == {"near": 0.5, "far": 0.5}


@pytest.mark.parametrize("tags", [{}, {"HI": 2}])
def test_secondary_pairs_whose_mate_fields_point_to_the_primary(bench, tags):
    primary, other = (toy.pair("r", "chr1", range(at, at + 50), range(at + 150, at + 200)) for at in (100, 2100))
    secondary = [
        r.but(flag=r.flag | 256, mate_start=p.mate_start, tags=tags) for r, p in zip(other, primary, strict=True)
    ]
    assert bench.quantify(primary + secondary, *GIVEN, gtf=TWINS).counts == {"left": 0.5, "right": 0.5}


def test_a_duplicate_goes_with_its_unmarked_secondary_records(bench):
    read = toy.Record("r", 1024, "chr1", 100, "50M")
    records = [read, read.but(flag=256, start=2100), read.but(name="kept", flag=0)]
    assert bench.quantify(records, "--ignore-duplicates", gtf=TWINS).fates == {"assigned": 1, "duplicate": 1}


@pytest.mark.parametrize("cigars", [("110M40S", "110H40M"), ("30S900M300S", "30S600M600S")])
def test_a_shorter_alignment_does_not_win_by_having_fewer_errors(bench, cigars):
    whole = toy.Record("r", 0, "chr1", 50, cigars[0], tags={"NM": 9})
    part = toy.Record("r", 256, "chr1", 2200, cigars[1], tags={"NM": 0})
    assert bench.quantify([whole, part], gtf=TWINS).counts["left"] > 0.99


def test_introns_written_as_deletions_and_names_with_descriptions(bench, bam, records):
    bbmap = [r.but(cigar=r.cigar.replace("N", "D"), chrom=f"{r.chrom} AC:1") for r in records]
    sizes = {f"{name} AC:1": size for name, size in toy.SIZES.items()}
    assert bench.quantify(bench.bam(bbmap, sizes)).tables == bench.quantify(bam).tables


def test_lone_mates_count_once_by_their_own_number_and_strand(bench, records):
    changes = [
        lambda first, second: [first],
        lambda first, second: [second],
        lambda first, second: [first.but(flag=first.flag | 8), second.but(flag=second.flag | 4, cigar="*")],
        lambda first, second: [first.but(mate_chrom="other"), second.but(chrom="other", mate_chrom=first.chrom)],
        lambda first, second: [first.but(name=first.name + "/1"), second.but(name=first.name + "/2")],
        lambda first, second: [first.but(flag=first.flag & 16, mate_start=-1)],
        lambda first, second: [first, second],
    ]
    pairs = [sorted(both, key=lambda r: r.flag & 128) for both in zip(records[::2], records[1::2], strict=True)]
    mixed = [r for i, both in enumerate(pairs) for r in changes[i % len(changes)](*both)]
    result = bench.quantify(bench.bam(mixed, toy.SIZES | {"other": 12_000}))
    assert result.fates == {"assigned": 2000}
    assert result.run["library"]["sense"] == 0
    assert result.column("count", "genes.tsv") == pytest.approx(
        bench.quantify(records).column("count", "genes.tsv"), abs=0.01
    )


def test_reads_trimmed_to_many_lengths(bench, fragments):
    records = [
        r
        for size in range(20, 60, 2)
        for r in toy.on_genome(fragments[(size - 20) // 2 :: 20], read_length=size, prefix=f"r{size}_")
    ]
    result = bench.quantify(records)
    assert result.fates == {"assigned": 2000}
    assert result.run["fragment_length"]["mean"] == pytest.approx(200, abs=3)


def test_missing_data_never_scores_best(bench):
    bare = {"bases": "*", "qualities": "*"}
    assert share_of_left(bench, {"tags": {"MD": "3C16"}}, bare | {"tags": {"MD": "3C16"}}) == pytest.approx(
        0.5, abs=0.01
    )
    assert share_of_left(bench, {"tags": {"MD": "3C16"}}, bare) == pytest.approx(0.5, abs=0.01)
    assert share_of_left(bench, {"tags": {"MD": "20"}}, bare | {"tags": {"MD": "3C16"}}) > 0.99


def test_supplementary_records_and_duplicates(bench, records):
    extra = [r.but(flag=r.flag | 2048, chrom="chr2", start=3100) for r in records[:10]]
    marked = [r.but(flag=r.flag | 1024 * (i < 200)) for i, r in enumerate(records)]
    result = bench.quantify(marked + extra)
    assert result.tables == bench.quantify(records).tables
    assert "10 supplementary" in result.stderr
    assert bench.quantify(marked, "--ignore-duplicates").fates == {"assigned": 1900, "duplicate": 100}


def test_overlapping_and_dovetailed_mates_and_overhangs(bench):
    spans = [
        ((100, 160), (120, 180)),
        ((104, 164), (100, 160)),
        ((900, 950), (954, 1004)),
        ((1996, 2046), (2100, 2150)),
    ]
    records = [r for i, (a, b) in enumerate(spans) for r in toy.pair(f"r{i}", "chr1", range(*a), range(*b))]
    assert bench.quantify(records, gtf=TWINS).counts == {"left": 3, "right": 1}


def test_a_contradicted_library_type_is_obeyed_loudly(bench, records, fragments):
    result = bench.quantify(
        records + toy.on_genome(fragments[:100], "forward", prefix="f"), "--library", "forward", "--quiet"
    )
    assert result.fates == {"assigned": 100, "wrong_strand": 2000}
    assert "WARNING: The library type" in result.stderr
    assert "wrong strand" in bench.quantify(records, "-s").error


def test_a_transcript_shorter_than_the_fragments(bench, records):
    reads = [toy.Record(f"s{i}", 16, "chr1", 8000, "30M") for i in range(3)]
    result = bench.quantify(records + reads, gtf=[*toy.TRANSCRIPTS, toy.Transcript("tiny", "T", [(8000, 8035)])])
    assert result.counts["tiny"] == 3
    assert result.tpm["tiny"] < 100_000
    assert all(map(math.isfinite, result.tpm.values()))


def block_ends(data):
    at = 0
    while at < len(data):
        at += struct.unpack_from("<H", data, at + 16)[0] + 1
        yield at


@pytest.mark.parametrize("direct", [True, False])
def test_truncated_and_corrupt_files(bench, bam, records, direct, monkeypatch):
    expected = bench.quantify(bam).tables
    if not direct:
        monkeypatch.setattr(bgzf, "_libdeflate", lambda: None)
    monkeypatch.setattr(bgzf, "GROUP_SIZE", 70_000)
    monkeypatch.setattr(bgzf, "HEADROOM", 50)
    assert (
        bench.quantify(bench.file(bgzf.compress(gzip.decompress(bam.read_bytes())) + bgzf.BGZF_END)).tables == expected
    )
    data, sam = bam.read_bytes(), toy.sam_text(records).encode()
    ends = list(block_ends(data))
    flipped = data[: ends[1] + 99] + bytes([data[ends[1] + 99] ^ 1]) + data[ends[1] + 100 :]
    for damaged in (
        data[:40],
        data[: ends[2]],
        data[: ends[-2]],
        data[:-1],
        flipped,
        gzip.compress(sam)[:-99],
        sam[:-3],
    ):
        assert "truncated or corrupt" in bench.quantify(bench.file(damaged)).error
    assert "line 4003" in bench.quantify(bench.file(sam + b"x\t0\tchr1\n")).error
    assert "chr9" in bench.quantify(bench.file(sam + toy.Record("x", 0, "chr9", 5, "9M").line().encode() + b"\n")).error
    command = [sys.executable, "-m", "isoem", "quantify", "-", "-G", bench.gtf()]
    piped = subprocess.run(command, input=data[: ends[2]], capture_output=True)
    assert piped.returncode == 1
    assert not piped.stdout
    assert b"standard input: the file is truncated" in piped.stderr


def test_nothing_assigned_names_the_likeliest_cause(bench):
    assert "no reads" in bench.quantify([]).error
    assert "unmapped" in bench.quantify([toy.Record("r", 4, "*", -1, "*")]).error
    assert "outside all exons" in bench.quantify([toy.Record("r", 0, "chr1", 9000, "50M")]).error
    assert "introns" in bench.quantify([toy.Record("r", 0, "chr1", 600, "50M")]).error


def test_names_that_are_not_those_of_fragments_draw_a_warning(bench, bam, records):
    assert not bench.quantify(bam).warnings
    apart = [record.but(name=f"{record.name}.{i % 2}_ACGT") for i, record in enumerate(records)]
    assert "no mate of the same name" in bench.quantify(apart).warnings
    assert "no mate" not in bench.quantify([record for record in records if record.flag & 64]).warnings
    assert "several primary records" in bench.quantify(records + toy.on_genome(toy.draw(2000, seed=1))).warnings


def test_chromosomes_as_decoys_beside_the_transcripts(bench, fragments):
    records, sizes = toy.on_transcripts(fragments), {t.id: t.length for t in toy.TRANSCRIPTS}
    assert (
        bench.quantify(bench.bam(records, sizes | toy.SIZES)).counts == bench.quantify(bench.bam(records, sizes)).counts
    )


def test_merged_pairs_are_no_long_reads_once_their_length_is_given(bench):
    places = [(t.chrom, t.positions[start:end]) for t, start, end in toy.draw(500, mean=430, sd=10)]
    merged = [toy.Record(f"r{i}", 0, chrom, own[0], toy.cigar_of(own)) for i, (chrom, own) in enumerate(places)]
    assert bench.quantify(merged).run["long_reads"]
    assert not bench.quantify(merged, "-m", 430).run["long_reads"]
