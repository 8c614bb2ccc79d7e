#!/usr/bin/env python3
"""Time isoem beside those of its peers that are installed. The commands take turns, after one run that compiles.

If FOLDER does not exist, it is filled with a sample from `isoem simulate`: 20,000 invented genes, with the moved ends,
pre-mRNA, DNA, decay and uneven coverage that make a real sample slow. That takes a few minutes and 3 GB of disk.

A folder of your own needs sorted.bam, genome.bam (in the aligner's order), ref/genes.gtf and ref/genome.fa, of a paired
and reverse-stranded library. `salmon-transcripts` also needs transcriptome.bam and ref/transcripts.fa. The tag runs
need reads_1.fq.gz, ref/transcripts.fa and ref/tx2gene.tsv.
"""

import os
import shutil
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pysam
from reference import write_reference
from timing import THREADS, measure, side_by_side, step
from usage import parser_of

N_GENES = 20_000
SAMPLE = "--moved-ends 0.5 --unspliced 0.2 --spliced-introns 0.5 --dna 0.02 --decay 3000 --spikes 0.8 --bumps 0.25"
QUANTIFY = "isoem quantify -t {threads} -G ref/genes.gtf -o {out}/isoem"
COUNT = "featureCounts -T {threads} -p --countReadPairs -s 2 -a ref/genes.gtf -o {out}/counts.txt"
SALMON = "salmon --no-version-check quant -p {threads} -l A -o {out}/salmon"
RUNS = {
    "isoem": f"{QUANTIFY} sorted.bam",
    "isoem-published": f"{QUANTIFY} sorted.bam --bias none --no-unspliced --no-prior",
    "isoem-genome": f"{QUANTIFY} sorted.bam -g ref/genome.fa",
    "isoem-bootstraps": f"{QUANTIFY} sorted.bam --bootstraps 100",
    "isoem-unsorted": f"{QUANTIFY} genome.bam",
    "isoem-pipe": f"samtools view -h sorted.bam | {QUANTIFY} -",
    "featurecounts": f"{COUNT} sorted.bam",
    "featurecounts-unsorted": f"{COUNT} genome.bam",
    "assemble": "isoem assemble -t {threads} --library reverse sorted.bam -o {out}/isoem.gtf",
    "stringtie": "stringtie -p {threads} --rf -o {out}/stringtie.gtf sorted.bam",
    "salmon-genome": f"{SALMON} -a genome.bam --annotation ref/genes.gtf",  # salmon 2 only
    "salmon-transcripts": f"{SALMON} -a transcriptome.bam -t ref/transcripts.fa --noErrorModel",
    "dgeem": "dgeem quantify -t {threads} reads_1.fq.gz --transcripts ref/transcripts.fa --gene-map ref/tx2gene.tsv"
    " -o {out}/dgeem",
    "gzip": "gzip -t reads_1.fq.gz",
}
USUAL_RUNS = ["isoem", "isoem-published", "isoem-genome", "featurecounts"]


def make_sample(folder: Path, n_pairs: int) -> None:
    write_reference(folder / "ref", N_GENES)
    simulate = f"isoem simulate -G ref/genes.gtf -g ref/genome.fa {SAMPLE} -n {n_pairs} --bam -o simulated"
    step(folder, "genome.bam", f"{simulate} && mv simulated/genome.bam .")
    pysam.sort("-@", str(THREADS), "-o", str(folder / "sorted.bam"), str(folder / "genome.bam"))


def main() -> None:
    parser = parser_of("FOLDER")
    parser.add_argument("runs", nargs="*", help=f"any of {', '.join(RUNS)}; by default {', '.join(USUAL_RUNS)}")
    parser.add_argument("--pairs", type=int, default=5_000_000, help="of a new sample")
    parser.add_argument("--threads", type=int, default=THREADS)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.runs) - set(RUNS):
        parser.error(f"there is no run {', '.join(unknown)}")
    folder = Path(arguments.FOLDER)
    if not folder.exists():
        with ProcessPoolExecutor(1) as apart:  # or else its memory would count in the peak of every run
            apart.submit(make_sample, folder, arguments.pairs).result()
    names = arguments.runs or [name for name in USUAL_RUNS if shutil.which(RUNS[name].split()[0])]
    os.chdir(folder)
    with tempfile.TemporaryDirectory() as out:
        commands = {name: RUNS[name].format(threads=arguments.threads, out=out) for name in names}
        measure(commands[names[0]])
        side_by_side(commands, arguments.repeats, arguments.threads)


if __name__ == "__main__":
    main()
