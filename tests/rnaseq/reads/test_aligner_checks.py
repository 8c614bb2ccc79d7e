"""Warnings for alignments that cannot give a right answer, and none for those that can."""

import pytest
import toy

SIZES = {"long": 2000, "short": 1000}


def on_transcripts(bench, tags, header="", with_secondary=False, quality=1):
    records = [toy.Record(f"r{i}", 0, ("long", "short")[i % 2], 9 * i, "50M", tags=tags) for i in range(100)]
    if with_secondary:
        records += [r.but(flag=256, chrom="short" if r.chrom == "long" else "long") for r in records]
    text = toy.sam_text(records, SIZES, header).replace("\t60\t50M", f"\t{quality}\t50M")
    return bench.quantify(bench.file(text, ".sam"), "--gene-map", bench.file("long\tg\nshort\tg\n"), gtf=None).warnings


@pytest.mark.parametrize("tags", [{"AS": 0, "XS": 0}, {"AS": -5, "ZS": -5}, {"NH": 2}, {"AS": 100, "s2": 40}])
def test_one_of_several_equal_placements(bench, tags):
    assert "only one of them" in on_transcripts(bench, tags, quality=0)
    assert not on_transcripts(bench, tags, with_secondary=True, quality=0)


def test_a_worse_second_placement_is_no_tie(bench):
    assert not on_transcripts(bench, {"AS": 0, "XS": -12}, quality=30)


@pytest.mark.parametrize(("flags", "warns"), [("-S --best", True), ("-k 1", True), ("-a", False), ("-k 200", False)])
def test_bowtie_1_is_judged_by_its_command_line(bench, flags, warns):
    header = f'@PG\tID:Bowtie\tVN:1.3.1\tCL:"bowtie-align-s --wrapper basic-0 {flags} index reads.fq"\n'
    assert ("Bowtie kept only one" in on_transcripts(bench, {}, header)) == warns


def split_at_junctions(records):
    """As GATK's SplitNCigarReads leaves them: the second piece is a supplementary record."""
    for record in records:
        if "N" not in record.cigar:
            yield record
            continue
        before, intron, after = map(int, record.cigar.replace("N", "M").split("M")[:3])
        yield record.but(cigar=f"{before}M{after}S")
        yield record.but(flag=record.flag | 2048, start=record.start + before + intron, cigar=f"{before}S{after}M")


def test_reads_that_were_split_at_junctions(bench, bam, records):
    split = list(split_at_junctions(records))
    assert "SplitNCigarReads" in bench.quantify(split).warnings
    primary = toy.sam_text([r for r in split if not r.flag & 2048], header="@PG\tID:GATK SplitNCigarReads\n")
    assert "split at their junctions" in bench.quantify(bench.file(primary, ".sam")).warnings
    assert not bench.quantify(bam).warnings


@pytest.mark.parametrize(("tag", "expected"), [("XS:A:-", "-"), ("TS:A:-", "-"), ("TS:A:+", "+")])
def test_the_transcript_strand_tags(bench, tag, expected):
    gene = toy.Transcript("T", "G", [(1000, 1500), (2000, 2500)])
    records = toy.on_genome(toy.draw(400, [gene], [1]), "unstranded", paired=False, genome=None)
    text = toy.sam_text([]) + "".join(r.line() + (f"\t{tag}\n" if "N" in r.cigar else "\n") for r in records)
    lines = bench.isoem("assemble", bench.file(text, ".sam")).stdout.splitlines()
    assert {line.split("\t")[6] for line in lines[1:]} == {expected}


def test_bwas_secondary_record_pairs_with_a_primary_on_its_own_transcript(bench):
    """As `bwa mem -a -P` writes a pair of which only read 2 tells the transcripts apart."""
    records = []
    for i in range(20):
        records += [
            toy.Record(f"r{i}x", 97, "major", 100 + i, "50M", 250 + i, mate_chrom="minor"),
            toy.Record(f"r{i}x", 353, "minor", 100 + i, "50M", 250 + i),
            toy.Record(f"r{i}x", 145, "minor", 250 + i, "50M", 100 + i, mate_chrom="major"),
        ]
        records += toy.pair(f"m{i}x", "major", range(400, 450), range(550, 600))
    result = bench.quantify(bench.bam(records, {"major": 1000, "minor": 1000}), "--bias", "none", gtf=None)
    assert result.counts == pytest.approx({"major": 20, "minor": 20}, abs=0.01)
