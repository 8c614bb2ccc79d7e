"""Inputs far past the usual still work, and those past a stated limit are refused."""

import gzip
import struct
from dataclasses import replace

import pytest
import toy

from isoem.formats.annotation import transcripts as annotation
from isoem.formats.io import text
from isoem.rnaseq.reads import grouping

TOP = 2**31 - 1


def test_coordinates_up_to_the_top(bench, bam, records):
    shift = TOP - 6500
    high = [replace(t, exons=[(a + shift, b + shift) for a, b in t.exons]) for t in toy.TRANSCRIPTS]
    moved = [r.but(start=r.start + shift, mate_start=r.mate_start + shift) for r in records]
    sizes = dict.fromkeys(toy.SIZES, TOP)
    at_the_top = bench.quantify(bench.bam(moved, sizes), gtf=high)
    usual = bench.quantify(bam)
    assert at_the_top.counts == usual.counts
    assert at_the_top.tpm == pytest.approx(usual.tpm, rel=1e-6)  # the bins of coverage fall elsewhere
    giants = [
        toy.Transcript("wide", "W", [(0, 99), (TOP - 99, TOP)]),
        toy.Transcript("long", "L", [(0, TOP)], "-", "chr2"),
    ]
    result = bench.quantify(
        bench.bam(moved, sizes), "--polyA", 50, "-r", bench.file("chr1\t5\t90\n"), gtf=high + giants
    )
    assert result.counts["C1.1"] == bench.quantify(bam).counts["C1.1"]


def test_a_locus_of_5000_isoforms(bench):
    locus = [toy.Transcript(f"t{i}", "G", [(0, 1000), (1100 + i, 1400 + i)]) for i in range(5000)]
    result = bench.quantify(toy.on_genome(toy.draw(400, locus[::2500], [1, 1]), genome=None), gtf=locus)
    assert result.fates == {"assigned": 400}
    assert result.counts["t0"] > 20 * result.counts["t4000"]


def test_a_read_with_10000_placements_on_200000_contigs(bench):
    sizes = {f"c{i}": 500 for i in range(200_000)}
    places = [
        r.but(flag=r.flag | 256 * (i > 0))
        for i in range(10_000)
        for r in toy.pair("r", f"c{20 * i}", range(50), range(150, 200))
    ]
    counts = bench.quantify(bench.bam(places, sizes), gtf=None).column("TPM", "quant.sf")
    assert len(counts) == 200_000
    assert counts["c40"] == pytest.approx(100)
    assert counts["c41"] == 0


def test_refusals(bench, bam, monkeypatch):
    raw = gzip.decompress(bam.read_bytes())
    assert "record 4,001" in bench.quantify(bench.file(raw + struct.pack("<i", 2**27) + bytes(99))).error
    monkeypatch.setattr(grouping, "MAX_RECORDS_PER_READ", 5)
    assert "limit of 5" in bench.quantify([toy.Record("r", 0, "chr1", 200, "50M")] * 6).error
    monkeypatch.setattr(annotation, "MAX_OVERLAPPING", 1)
    assert "2 transcripts overlap at chr1:101" in bench.quantify(bam).error
    monkeypatch.setattr(text, "CHUNK_SIZE", 1000)
    monkeypatch.setattr(text, "MAX_LINE", 5000)
    assert "line is longer than the limit" in bench.quantify(bam, gtf=bench.file(toy.gtf_text() + "x" * 9000)).error
