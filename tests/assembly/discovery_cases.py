"""The genes and reads that the tests of `--discover` share."""

import random
from dataclasses import replace

import toy
from conftest import read_tsv

MAIN = toy.Transcript("main", "G", [(1000, 1400), (2000, 2300), (3000, 3200), (4000, 4300), (5000, 5250), (6000, 6900)])
NEXT = toy.Transcript("next", "H", [(9000, 9400), (10_000, 10_300), (11_000, 11_600)])
MINUS = toy.Transcript("minus", "M", [(20_000, 20_800), (22_000, 22_200), (23_000, 23_300), (24_000, 24_400)], "-")
KNOWN = [MAIN, NEXT, MINUS]


def edited(transcript, name, changes):
    """`changes` has the exons that replace each numbered one."""
    exons = [own for number, exon in enumerate(transcript.exons) for own in changes.get(number, [exon])]
    return replace(transcript, id=name, exons=exons)


SKIPS = edited(MAIN, "skipped_exon", {2: []})
GAINS = edited(MAIN, "new_exon", {3: [(3500, 3620), (4000, 4300)]})
SHIFTS = edited(MINUS, "other_splice_site", {1: [(22_000, 22_120)]})
RETAINS = edited(MAIN, "retained_intron", {3: [(4000, 5250)], 4: []})
UNKNOWN = toy.Transcript("new_gene", "U", [(2000, 2400), (3000, 3200), (4000, 4700)], "-", "chr2")
SIZES = {"chr1": 40_000, "chr2": 10_000}


def genome_of(transcripts):
    """Random bases, with GT and AG at the ends of these transcripts' introns."""
    genome = {name: list(toy.random_bases(size, size)) for name, size in SIZES.items()}
    for t in transcripts:
        for (_, start), (end, _) in zip(t.exons, t.exons[1:], strict=False):
            genome[t.chrom][start : start + 2], genome[t.chrom][end - 2 : end] = (
                ("CT", "AC") if t.strand == "-" else ("GT", "AG")
            )
    return {name: "".join(bases) for name, bases in genome.items()}


def short_reads(molecules, n=6000, seed=0, **flags):
    """`molecules` is pairs of a transcript and a number."""
    return toy.on_genome(toy.draw(n, *zip(*molecules, strict=True), seed=seed), genome=None, read_length=75, **flags)


def long_read(transcript, name, part=slice(None)):
    positions = transcript.positions[part]
    flag = 16 * (transcript.strand == "-")
    return toy.Record(name, flag, transcript.chrom, positions[0], toy.cigar_of(positions), tags={"NM": 0, "ts": "+"})


def long_reads(molecules, seed=0, intact=0.5):
    """Reads from the 3' end, of which some stop at random on their way."""
    rng = random.Random(seed)
    reads = []
    for t, count in molecules:
        for i in range(count):
            size = t.length - rng.randrange(20) if rng.random() < intact else rng.randrange(200, t.length)
            reads.append(long_read(t, f"{t.id}.{seed}.{i}x", slice(size) if t.strand == "-" else slice(-size, None)))
    return reads


def chain(transcript):
    return transcript.chrom, transcript.strand, tuple(at for exon in transcript.exons for at in exon)[1:-1]


def transcripts_in(gtf):
    found = {}
    for line in gtf.splitlines():
        if not line.startswith("#"):
            chrom, _, kind, start, end, _, strand, _, rest = line.split("\t")
            name, gene = (rest.split(f'{key} "')[1].split('"')[0] for key in ("transcript_id", "gene_id"))
            own = found.setdefault(name, toy.Transcript(name, gene, [], strand, chrom))
            own.exons += [(int(start) - 1, int(end))] * (kind == "exon")
    return found


def new_in(result):
    """The rows of new_isoforms.tsv, by their chains in isoforms.gtf."""
    assert result.status == 0, result.stderr
    transcripts = transcripts_in((result.folder / "isoforms.gtf").read_text())
    return {chain(transcripts[row["transcript_id"]]): row for row in read_tsv(result.folder / "new_isoforms.tsv")}


def discover(bench, records, *flags, gtf=KNOWN):
    return bench.quantify(bench.bam(records, SIZES), "--discover", *flags, gtf=gtf)


def study(bench, samples, *flags, conditions="", gtf=KNOWN):
    """The sheet and the outcome of `isoem joint --discover`. Each sample is a list of records or a path."""
    paths = [bench.bam(own, SIZES) if isinstance(own, list) else own for own in samples]
    rows = [f"s{i}\t{path}\t{conditions[i : i + 1] or 'a'}\n" for i, path in enumerate(paths)]
    sheet = bench.file("sample\talignments\tcondition\n" + "".join(rows), ".tsv")
    return sheet, bench.isoem("joint", sheet, "-G", bench.gtf(gtf), "--discover", *flags, folder=bench.path())
