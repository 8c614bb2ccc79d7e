"""An invented genome and annotation, so that the benchmarks need no download.

The genes have about the sizes and shapes of human ones. The bases are random, so there are no repeats or paralogues.
"""

import random
from pathlib import Path

import numpy as np

GENES_PER_CHROMOSOME = 1000
LINE_LENGTH = 100  # bases of FASTA
MEAN_ISOFORMS = 8  # drawn for a gene; about as GENCODE's protein-coding genes have
SKIPPING_CHANCE = 0.12  # of an inner exon, in all but a gene's first isoform
OTHER_END_CHANCE = 0.4  # that such an isoform starts late, and again that it ends early
# Log-normal lengths in bases, as (median, standard deviation of the natural log).
EXON = (130, 0.5)
LAST_EXON = (900, 0.7)
INTRON = (1300, 0.9)
SPACER = (9000, 0.7)
SHORTEST = 60  # of any of those

Chain = tuple[tuple[int, int], ...]  # exons, zero-based and half-open


def write_reference(folder: Path, n_genes: int, seed: int = 1) -> None:
    """Write genes.gtf and genome.fa."""
    rng = random.Random(seed)
    base_rng = np.random.default_rng(seed)
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / "genes.gtf", "w") as gtf, open(folder / "genome.fa", "wb") as fasta:
        for first in range(0, n_genes, GENES_PER_CHROMOSOME):
            chromosome = f"chr{first // GENES_PER_CHROMOSOME + 1}"
            position = draw_length(SPACER, rng)
            for gene in range(first, min(first + GENES_PER_CHROMOSOME, n_genes)):
                chains = draw_gene(rng)
                gtf.write(gtf_lines(f"G{gene}", chromosome, position, rng.choice("+-"), chains))
                position += span_of(chains) + draw_length(SPACER, rng)
            fasta.write(f">{chromosome}\n".encode() + random_bases(position, base_rng))


def draw_length(shape: tuple[float, float], rng: random.Random) -> int:
    median, spread = shape
    return max(SHORTEST, round(median * rng.lognormvariate(0, spread)))


def draw_gene(rng: random.Random) -> list[Chain]:
    """A gene's isoforms, counted from its 5' end. The first has all its exons, and no two have the same introns."""
    exons = []
    position = 0
    for shape in [EXON] * rng.randint(2, 16) + [LAST_EXON]:
        end = position + draw_length(shape, rng)
        exons.append((position, end))
        position = end + draw_length(INTRON, rng)
    chains = {tuple(exons)}
    for _ in range(int(rng.expovariate(1 / MEAN_ISOFORMS))):
        middle = len(exons) // 2
        first = rng.randrange(middle) if rng.random() < OTHER_END_CHANCE else 0
        last = rng.randrange(middle + 1, len(exons)) if rng.random() < OTHER_END_CHANCE else len(exons) - 1
        inner = [exon for exon in exons[first + 1 : last] if rng.random() > SKIPPING_CHANCE]
        chains.add((exons[first], *inner, exons[last]))
    return sorted(chains, key=lambda chain: (-len(chain), chain))


def span_of(chains: list[Chain]) -> int:
    return chains[0][-1][1]


def gtf_lines(gene: str, chromosome: str, position: int, strand: str, chains: list[Chain]) -> str:
    span = span_of(chains)
    lines = []
    for number, chain in enumerate(chains, 1):
        exons = chain if strand == "+" else [(span - end, span - start) for start, end in reversed(chain)]
        ids = f'gene_id "{gene}"; transcript_id "{gene}.{number}";'
        rows = [("transcript", exons[0][0], exons[-1][1])] + [("exon", start, end) for start, end in exons]
        for kind, start, end in rows:
            lines.append(f"{chromosome}\t.\t{kind}\t{position + start + 1}\t{position + end}\t.\t{strand}\t.\t{ids}\n")
    return "".join(lines)


def random_bases(least_length: int, rng: np.random.Generator) -> bytes:
    """Whole FASTA lines."""
    codes = rng.integers(0, 4, (least_length // LINE_LENGTH + 1, LINE_LENGTH + 1), np.uint8)
    letters = np.frombuffer(b"ACGT", np.uint8)[codes]
    letters[:, -1] = ord("\n")
    return letters.tobytes()
