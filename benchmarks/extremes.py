#!/usr/bin/env python3
"""Time `isoem quantify` on inputs of unusual shape, each at two sizes. WORK keeps the inputs."""

import random
from pathlib import Path

from timing import THREADS, side_by_side, step
from usage import parser_of

PAIRS = 200_000


def exon_rows(name: str, gene: str, exons: list[int]) -> str:
    """Exon i is 150 bases at 1000 i."""
    ids = f'gene_id "{gene}"; transcript_id "{name}";'
    return "".join(f"chr1\t.\texon\t{1000 * i + 1}\t{1000 * i + 150}\t.\t+\t.\t{ids}\n" for i in exons)


def simulate(folder: Path, rows: str, exons: int, pairs: int, flags: str = "") -> str:
    (folder / "genes.gtf").write_text(rows)
    (folder / "genome.fa").write_text(f">chr1\n{''.join(random.choices('ACGT', k=1000 * exons))}\n")
    step(folder, "sim", f"isoem simulate -G genes.gtf -g genome.fa -n {pairs} --shares uniform {flags} --bam -o sim")
    return "sim/genome.bam -G genes.gtf"


def isoforms_in_one_locus(folder: Path, size: int) -> str:
    rows = "".join(exon_rows(f"t{i}", "g", sorted(random.sample(range(40), 15))) for i in range(size))
    return simulate(folder, rows, 40, PAIRS)


def pairs_with_half_in_one_gene(folder: Path, size: int) -> str:
    genes = range(1000)
    rows = "".join(
        exon_rows(f"t{g}.{i}", f"g{g}", sorted(random.sample(range(12 * g, 12 * g + 10), 8)))
        for g in genes
        for i in range(5)
    )
    (folder / "amounts.tsv").write_text("".join(f"g{g}\t{1 if g else len(genes)}\n" for g in genes))
    return simulate(folder, rows, 12 * len(genes), size, "--abundances amounts.tsv")


def write_pairs(folder: Path, contigs: int, reads: int, placements: int) -> str:
    with (folder / "reads.sam").open("w") as sam:
        sam.writelines(f"@SQ\tSN:c{i}\tLN:1000\n" for i in range(contigs))
        for read in range(reads):
            for i, contig in enumerate(random.sample(range(contigs), placements)):
                left, secondary = random.randint(1, 700), 256 * (i > 0)
                for flag, own, mate, span in ((99, left, left + 150, 200), (147, left + 150, left, -200)):
                    sam.write(f"r{read}\t{flag + secondary}\tc{contig}\t{own}\t1\t50M\t=\t{mate}\t{span}\t*\t*\n")
    step(folder, "reads.bam", "samtools view -o reads.bam reads.sam")
    return "reads.bam"


def placements_for_each_of_100_pairs(folder: Path, size: int) -> str:
    return write_pairs(folder, 20_000, 100, size)


def contigs(folder: Path, size: int) -> str:
    return write_pairs(folder, size, PAIRS, 1)


CASES = {
    isoforms_in_one_locus: 5_000,
    placements_for_each_of_100_pairs: 10_000,
    contigs: 200_000,
    pairs_with_half_in_one_gene: 5_000_000,
}


def main(work: str) -> None:
    commands = {}
    for case, largest in CASES.items():
        for size in (largest // 10, largest):
            folder = Path(work, f"{case.__name__}-{size}").resolve()
            folder.mkdir(parents=True, exist_ok=True)
            random.seed(size)
            name = f"{size:,} {case.__name__.replace('_', ' ')}"
            commands[name] = f"cd '{folder}'; isoem quantify -t {THREADS} {case(folder, size)} -o out"
    side_by_side(commands, 1, THREADS)


if __name__ == "__main__":
    main(parser_of("WORK").parse_args().WORK)
