#!/usr/bin/env python3
"""Compare the accuracy of isoem and its peers, on reads from `isoem simulate`. Finished steps in WORK are kept.

It needs nothing but isoem. With gffread, it also runs salmon and kallisto if they are installed. The genes are invented
and the alignments are the true ones, unless you give your own reference (in plain text) and --star.

Each cell is the percentage of fragments misplaced, then the median error of TPM in percent (MPE) over the isoforms with
10 or more fragments.
"""

import argparse
import csv
import math
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np
from reference import write_reference
from timing import THREADS, step
from usage import parser_of

N_GENES = 1000
LEAST_FRAGMENTS = 10  # of an isoform that counts in the MPE; fewer cannot be measured by any tool
SAMPLES = {
    "ideal": "",
    "moved ends": "--moved-ends 0.5",
    "total RNA": "--unspliced 0.4 --spliced-introns 0.5 --dna 0.1",
    "all, and decay": "--moved-ends 0.5 --unspliced 0.2 --spliced-introns 0.5 --dna 0.02 --decay 3000",
}


class Tool(NamedTuple):
    """A quantifier's commands, which run in a sample's folder."""

    program: str
    command: str  # it writes the folder {out}
    index: str = ""  # a file that `indexing` makes in WORK
    indexing: str = ""


ISOEM = f"isoem quantify -t {THREADS} genome.bam -G ../genes.gtf -o {{out}}"
SALMON = f"salmon --no-version-check quant -p {THREADS} -l A -o {{out}}"
SALMON_ON_READS = Tool(
    program="salmon",
    command=f"{SALMON} -i ../salmon.index -1 reads/reads_1.fq.gz -2 reads/reads_2.fq.gz",
    index="salmon.index/info.json",
    indexing="grep '>' genome.fa | cut -c2- | cut -d' ' -f1 > decoys.txt; cat tx.fa genome.fa > both.fa; salmon"
    f" --no-version-check index -p {THREADS} --keepDuplicates -t both.fa -d decoys.txt -i salmon.index",
)
TOOLS = {
    "isoem": Tool("isoem", ISOEM),
    "isoem, published model": Tool("isoem", f"{ISOEM} --bias none --no-unspliced --no-prior"),
    "salmon, reads": SALMON_ON_READS,
    "salmon, reads, bias models": SALMON_ON_READS._replace(
        command=f"{SALMON_ON_READS.command} --seqBias --gcBias --posBias"
    ),
    "salmon, the same BAM": Tool("salmon", f"{SALMON} -a genome.bam --annotation ../genes.gtf"),
    "kallisto": Tool(
        program="kallisto",
        command=f"kallisto quant -t {THREADS} --rf-stranded --plaintext -i ../kallisto.index -o {{out}} reads/*.fq.gz",
        index="kallisto.index",
        indexing="kallisto index -i kallisto.index tx.fa",
    ),
}
# Each tool's table, with its columns of id, TPM and count.
TABLES = {"quant.sf": ("Name", "TPM", "NumReads"), "abundance.tsv": ("target_id", "tpm", "est_counts")}


def can_run(tool: Tool) -> bool:
    if not shutil.which(tool.program) or (tool.index and not shutil.which("gffread")):
        return False
    if "--annotation" in tool.command:  # salmon 1 cannot read alignments to the genome
        return "--annotation" in subprocess.run(["salmon", "quant", "--help"], capture_output=True, text=True).stdout
    return True


def prepare_reference(work: Path, arguments: argparse.Namespace) -> None:
    work.mkdir(parents=True, exist_ok=True)
    if (work / "genes.gtf").exists():
        return
    if arguments.reference:
        for name, source in zip(("genes.gtf", "genome.fa"), arguments.reference, strict=True):
            (work / name).symlink_to(Path(source).resolve())
    else:
        write_reference(work, N_GENES, arguments.seed)


def prepare_sample(folder: Path, flags: str, with_star: bool) -> None:
    """Make reads/ with the FASTQ files and the truth, and genome.bam with the same reads."""
    folder.mkdir(exist_ok=True)
    simulate = f"isoem simulate -G ../genes.gtf -g ../genome.fa {flags}"
    step(folder, "reads/truth.tsv", f"{simulate} -o reads")
    if not with_star:
        step(folder, "genome.bam", f"{simulate} --bam -o aligned && mv aligned/genome.bam .")
        return
    work = folder.parent
    star = f"STAR --runThreadN {THREADS} --genomeDir"
    index_size = min(14, int(math.log2((work / "genome.fa").stat().st_size) / 2 - 1))  # as STAR's manual says
    indexing = f"--runMode genomeGenerate --genomeSAindexNbases {index_size} --genomeFastaFiles genome.fa"
    step(work, "star.index/SAindex", f"{star} star.index {indexing} --sjdbGTFfile genes.gtf")
    step(
        folder,
        "genome.bam",
        f"{star} ../star.index --readFilesIn reads/*.fq.gz --readFilesCommand zcat --outSAMtype BAM Unsorted"
        " --outSAMattributes NH HI AS NM MD --outFilterMultimapNmax 20 && mv Aligned.out.bam genome.bam",
    )


def read_table(path: Path, columns: tuple[str, str, str]) -> dict[str, tuple[float, float]]:
    """Each transcript's TPM and count."""
    name, tpm, count = columns
    with open(path) as file:
        return {row[name]: (float(row[tpm]), float(row[count])) for row in csv.DictReader(file, delimiter="\t")}


def score(truth_path: Path, result: Path) -> str:
    truth = read_table(truth_path, ("transcript_id", "tpm", "count"))
    table = next(name for name in TABLES if (result / name).exists())
    estimate = read_table(result / table, TABLES[table])
    true_tpm, true_count = np.array(list(truth.values())).T
    tpm, count = np.array([estimate.get(name, (0, 0)) for name in truth]).T
    misplaced = np.abs(count - true_count).sum() / 2 / true_count.sum()
    measurable = true_count >= LEAST_FRAGMENTS
    median_error = np.median(np.abs(tpm[measurable] / true_tpm[measurable] - 1))
    return f"{100 * misplaced:.2f}, {100 * median_error:.1f}"


def main() -> None:
    parser = parser_of("WORK")
    parser.add_argument("--reference", nargs=2, metavar=("GTF", "GENOME"))
    parser.add_argument("--star", action="store_true", help="align the reads with STAR")
    parser.add_argument("--pairs", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    work = Path(arguments.WORK)
    prepare_reference(work, arguments)
    folders = [work / f"sample{number}" for number in range(len(SAMPLES))]
    for folder, flags in zip(folders, SAMPLES.values(), strict=True):
        prepare_sample(folder, f"{flags} -n {arguments.pairs} --seed {arguments.seed}", arguments.star)

    print(f"| Tool | {' | '.join(SAMPLES)} |\n{'|---' * (len(SAMPLES) + 1)}|")
    for number, (name, tool) in enumerate(TOOLS.items()):
        if not can_run(tool):
            continue
        if tool.index:
            step(work, "tx.fa", "gffread -w tx.fa -g genome.fa genes.gtf")
            step(work, tool.index, tool.indexing)
        out = f"{tool.program}{number}"
        cells = []
        for folder in folders:
            step(folder, out, tool.command.format(out=out))
            cells.append(score(folder / "reads/truth.tsv", folder / out))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
