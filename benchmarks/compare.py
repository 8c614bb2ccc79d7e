#!/usr/bin/env python3
"""Compare isoem with its peers on reads simulated from any annotation and genome.

Both files must be plain text. It needs STAR, samtools and gffread, and runs whichever of salmon, kallisto and RSEM are
installed. Finished steps in WORK are kept. Times leave out aligning and indexing, except for the tools that map reads.
"""

import argparse
import math
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from timing import THREADS, evaluate, measure, step
from usage import parser_of

DEFAULT_SAMPLE = "-n 1000000 --read-length 75 -m 200 -d 50"
READS = "sim/reads_1.fq.gz sim/reads_2.fq.gz"
SALMON = f"salmon --no-version-check quant -p {THREADS} -l A"
# Each has a program, a command that prepares it with the file that it makes, a timed command, and its result.
TOOLS = {
    "isoem": ("isoem", None, f"isoem quantify -t {THREADS} sorted.bam -G genes.gtf -g genome.fa -o isoem", "isoem"),
    "salmon, alignments": ("salmon", None, f"{SALMON} -t tx.fa -a star.Aligned.toTranscriptome.out.bam -o bam", "bam"),
    "salmon, reads, bias": (
        "salmon",
        (
            "grep '>' genome.fa | cut -c2- | cut -d' ' -f1 > decoys.txt; cat tx.fa genome.fa > both.fa; salmon"
            f" --no-version-check index -p {THREADS} -k 23 --keepDuplicates -t both.fa -d decoys.txt -i salmon.index",
            "salmon.index/versionInfo.json",
        ),
        f"{SALMON} -i salmon.index -1 sim/reads_1.fq.gz -2 sim/reads_2.fq.gz --seqBias --gcBias --posBias -o salmon",
        "salmon",
    ),
    "kallisto": (
        "kallisto",
        ("kallisto index -k 25 -i kallisto.index tx.fa", "kallisto.index"),
        f"kallisto quant -t {THREADS} --rf-stranded --plaintext -i kallisto.index -o kallisto {READS}",
        "kallisto",
    ),
    "RSEM": (
        "rsem-calculate-expression",
        ("rsem-prepare-reference -q --gtf genes.gtf genome.fa rsem", "rsem.ti"),
        f"rsem-calculate-expression -q -p {THREADS} --paired-end --strandedness reverse --no-bam-output"
        " --alignments star.Aligned.toTranscriptome.out.bam rsem rsem",
        "rsem.isoforms.results",
    ),
}


def main(gtf: str, genome: str, work: str, *flags: str) -> None:
    if missing := [tool for tool in ("isoem", "STAR", "samtools", "gffread") if not shutil.which(tool)]:
        sys.exit(f"Install {', '.join(missing)} first.")
    if {"--single", "--library", "--bam"} & set(flags):
        sys.exit("The comparison is for reverse-stranded pairs in FASTQ. Leave out --single, --library and --bam.")
    folder = Path(work)
    folder.mkdir(parents=True, exist_ok=True)
    for name, source in (("genes.gtf", gtf), ("genome.fa", genome)):
        if not (folder / name).exists():
            (folder / name).symlink_to(Path(source).resolve())
    index_size = min(14, int(math.log2(Path(genome).stat().st_size) / 2 - 1))
    star = f"STAR --runThreadN {THREADS} --genomeDir star.index"
    step(folder, "tx.fa", "gffread -w tx.fa -g genome.fa genes.gtf")
    step(
        folder, "sim/truth.tsv", f"isoem simulate -G genes.gtf -g genome.fa -o sim {DEFAULT_SAMPLE} {shlex.join(flags)}"
    )
    indexing = f"--runMode genomeGenerate --genomeSAindexNbases {index_size} --genomeFastaFiles genome.fa"
    step(folder, "star.index/SAindex", f"{star} {indexing} --sjdbGTFfile genes.gtf")
    step(
        folder,
        "sorted.bam",
        f"{star} --readFilesIn {READS} --readFilesCommand zcat --outFileNamePrefix star. --outSAMtype BAM Unsorted"
        " --outSAMattributes NH HI AS NM MD --outFilterMultimapNmax 20 --quantMode TranscriptomeSAM"
        " && samtools sort -o sorted.bam star.Aligned.out.bam",
    )
    subprocess.run(TOOLS["isoem"][2], shell=True, cwd=folder, check=True, capture_output=True)  # compiles the kernels
    print("| Tool | Isoform r² | Isoform Spearman | Gene r² | Gene MPE | Wall s | Peak MB |\n" + "|---" * 7 + "|")
    for name, (program, preparation, command, result) in TOOLS.items():
        if shutil.which(program):
            if preparation:
                step(folder, preparation[1], preparation[0])
            wall, _, memory = measure(f"cd {shlex.quote(work)}; {command}")
            found = evaluate(folder / "sim/truth.tsv", folder / result)
            isoform, gene = found["isoform"], found["gene"]
            figures = f"{isoform['r2']:.4f} | {isoform['spearman']:.3f} | {gene['r2']:.4f} | {gene['mpe']:.1f}"
            print(f"| {name} | {figures} | {wall:.1f} | {memory:,.0f} |", flush=True)


if __name__ == "__main__":
    parser = parser_of("GTF", "GENOME", "WORK")
    parser.add_argument("flags", nargs=argparse.REMAINDER, help="flags of isoem simulate")
    arguments = parser.parse_args()
    main(arguments.GTF, arguments.GENOME, arguments.WORK, *arguments.flags)
