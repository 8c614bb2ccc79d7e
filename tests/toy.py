"""Small references and alignments for the tests, made in plain Python without the product's code."""

import random
import re
from bisect import bisect_right
from dataclasses import dataclass, field
from itertools import chain, starmap

import pysam

COMPLEMENT = str.maketrans("ACGT", "TGCA")


def reverse_complement(bases):
    return bases.translate(COMPLEMENT)[::-1]


def random_bases(size, seed=0):
    return "".join(random.Random(seed).choices("ACGT", k=size))


@dataclass
class Transcript:
    id: str
    gene: str
    exons: list
    strand: str = "+"
    chrom: str = "chr1"

    @property
    def positions(self):
        return list(chain.from_iterable(starmap(range, self.exons)))

    @property
    def length(self):
        return sum(end - start for start, end in self.exons)

    def sequence(self, genome):
        bases = "".join(genome[self.chrom][start:end] for start, end in self.exons)
        return reverse_complement(bases) if self.strand == "-" else bases


def tag_type(value):
    return "i" if isinstance(value, int) else "A" if value in ("+", "-") else "Z"


@dataclass
class Record:
    name: str
    flag: int
    chrom: str
    start: int
    cigar: str
    mate_start: int = -1
    bases: str = "*"
    qualities: str = "*"
    tags: dict = field(default_factory=dict)
    mate_chrom: str = "="

    def line(self):
        mate = f"{self.mate_chrom}\t{self.mate_start + 1}" if self.mate_start >= 0 else "*\t0"
        tags = "".join([f"\t{key}:{tag_type(value)}:{value}" for key, value in self.tags.items()])
        place = f"{self.chrom}\t{self.start + 1}\t60\t{self.cigar}"
        return f"{self.name}\t{self.flag}\t{place}\t{mate}\t0\t{self.bases}\t{self.qualities}{tags}"

    def but(self, **changes):
        return Record(**vars(self) | changes)


GENOME = {"chr1": random_bases(12_000, 1), "chr2": random_bases(6_000, 2)}
SIZES = {name: len(bases) for name, bases in GENOME.items()}
TRANSCRIPTS = [
    Transcript("A1.1", "A", [(100, 500), (900, 1200), (1600, 2300)]),
    Transcript("A2.1", "A", [(100, 500), (1600, 2300)]),
    Transcript("B1.1", "B", [(4000, 4600), (5000, 5300), (6000, 6500)], "-"),
    Transcript("B2.2", "B", [(4000, 4600), (5000, 5700)], "-"),
    Transcript("C1.1", "C", [(1000, 2200)], "+", "chr2"),
    Transcript("D1.1", "D", [(3000, 3400), (4000, 4500)], "-", "chr2"),
]
MOLECULES = [30, 10, 15, 25, 20, 0]
SEQUENCES = {t.id: t.sequence(GENOME) for t in TRANSCRIPTS}


def cigar_of(positions):
    """The CIGAR of a read that covers these ascending positions."""
    first = positions[0]
    if positions[-1] - first + 1 == len(positions):
        return f"{len(positions)}M"
    run = bisect_right(range(len(positions)), first, key=lambda i: positions[i] - i)
    return f"{run}M{positions[run] - positions[run - 1] - 1}N{cigar_of(positions[run:])}"


def pair(name, chrom, left, right, first_is_left=True, genome=None):
    """The two records of a pair whose mates cover the given genome positions."""
    flags = (99, 147) if first_is_left else (163, 83)
    records = []
    for flag, own, mate in zip(flags, (left, right), (right, left), strict=True):
        record = Record(name, flag, chrom, own[0], cigar_of(own), mate[0])
        if genome:
            letters, is_one_run = genome[chrom], own[-1] - own[0] + 1 == len(own)
            record.bases = letters[own[0] : own[-1] + 1] if is_one_run else "".join([letters[at] for at in own])
            record.qualities = "I" * len(own)
            record.tags = {"NM": 0, "MD": str(len(own))}
        records.append(record)
    return records


def draw(n, transcripts=TRANSCRIPTS, molecules=MOLECULES, seed=0, mean=200, sd=25, keep=None):
    """Fragments as (transcript, start, end), counted from the left of the genome. `keep` gives each one's chance."""
    rng = random.Random(seed)
    with_lengths = [(transcript, transcript.length) for transcript in transcripts]
    weights = [count * length for count, (_, length) in zip(molecules, with_lengths, strict=True)]
    fragments = []
    while len(fragments) < n:
        for transcript, length in rng.choices(with_lengths, weights, k=n - len(fragments)):
            start = rng.randrange(length)
            end = start + max(60, round(rng.gauss(mean, sd)))
            if end <= length and (keep is None or rng.random() < keep(transcript, start, end)):
                fragments.append((transcript, start, end))
    return fragments


def on_genome(fragments, library="reverse", paired=True, genome=GENOME, read_length=50, prefix="r"):
    rng, records, places = random.Random(0), [], {}
    for i, (transcript, start, end) in enumerate(fragments):
        if id(transcript) not in places:
            places[id(transcript)] = transcript.positions
        positions = places[id(transcript)]
        sense = {"forward": True, "reverse": False, "unstranded": rng.random() < 0.5}[library]
        left, right = positions[start : start + read_length], positions[end - read_length : end]
        both = pair(f"{prefix}{i}", transcript.chrom, left, right, sense == (transcript.strand != "-"), genome)
        records += both if paired else [r.but(flag=r.flag & 16, mate_start=-1) for r in both if r.flag & 64]
    return records


def on_transcripts(fragments, transcripts=TRANSCRIPTS, read_length=50):
    """Reverse-stranded pairs, aligned to every transcript that holds both mates."""
    sequences, records = {t.id: t.sequence(GENOME) for t in transcripts}, []
    for i, (transcript, start, end) in enumerate(fragments):
        if transcript.strand == "-":
            start, end = transcript.length - end, transcript.length - start
        own = sequences[transcript.id]
        mates, n_found = (own[start : start + read_length], own[end - read_length : end]), 0
        for name, bases in sequences.items():
            left, right = (bases.find(mate) for mate in mates)
            if min(left, right) >= 0:
                spans = (range(at, at + read_length) for at in (left, right))
                both = pair(f"r{i}", name, *spans, False, sequences)
                records += [r.but(flag=r.flag | 256 * (n_found > 0)) for r in both]
                n_found += 1
    return records


def sam_text(records, sizes=SIZES, header=""):
    lines = [f"@SQ\tSN:{name}\tLN:{size}" for name, size in sizes.items()] + [record.line() for record in records]
    return header + "\n".join(lines) + "\n"


def write_bam(path, records, sizes=SIZES, mode="wb", **settings):
    settings.setdefault("format_options", [b"level=1"])  # the usual level takes most of the time
    with pysam.AlignmentFile(
        str(path), mode, reference_names=list(sizes), reference_lengths=list(sizes.values()), **settings
    ) as file:
        header = file.header
        for record in records:
            file.write(pysam.AlignedSegment.fromstring(record.line(), header))
    return path


def gtf_text(transcripts=TRANSCRIPTS):
    return "".join(
        f"{t.chrom}\ttoy\texon\t{start + 1}\t{end}\t.\t{t.strand}\t.\t"
        f'gene_id "{t.gene}"; transcript_id "{t.id}"; gene_name "name{t.gene}";\n'
        for t in transcripts
        for start, end in t.exons
    )


def fasta_text(sequences=GENOME, width=60):
    return "".join(
        f">{name}\n" + "".join(bases[at : at + width] + "\n" for at in range(0, len(bases), width))
        for name, bases in sequences.items()
    )


def fastq_text(reads):
    reads = [(read, "I" * len(read)) if isinstance(read, str) else read for read in reads]
    return "".join(f"@r{i}\n{bases}\n+\n{qualities}\n" for i, (bases, qualities) in enumerate(reads))


def tags_of(sequence, site="CATG", length=21):
    """The tag of each site, from the 3' end. `site` is a regular expression."""
    tailed = sequence + "A" * 40
    starts = [found.start() for found in re.finditer(f"(?={site})", tailed) if found.start() < len(sequence)]
    return [tailed[at : at + length] for at in reversed(starts)]


def draw_tags(n, sequences=SEQUENCES, molecules=MOLECULES, p=0.6, seed=0, **layout):
    weighted = [
        (tag, count * p * (1 - p) ** rank)
        for sequence, count in zip(sequences.values(), molecules, strict=True)
        for rank, tag in enumerate(tags_of(sequence, **layout))
    ]
    return random.Random(seed).choices(*zip(*weighted, strict=True), k=n)


def random_locus(rng, n_isoforms, chrom="chr1", origin=0):
    """Isoforms on shared splice sites, some of them only a few bases apart."""
    sites = sorted({origin + 20 * rng.randrange(1, 60) + rng.choice([0, 0, 3]) for _ in range(16)})
    transcripts = []
    for i in range(n_isoforms):
        ends = sorted(rng.sample(sites, 2 * rng.randint(1, min(5, len(sites) // 2))))
        exons = list(zip(ends[::2], ends[1::2], strict=True))
        transcripts.append(Transcript(f"{chrom}.{origin}.{i}", f"{chrom}.{origin}", exons, rng.choice("+-"), chrom))
    return transcripts
