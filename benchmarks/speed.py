#!/usr/bin/env python3
"""Time isoem beside its peers on a folder with sorted.bam, genome.bam, transcriptome.bam and ref/.

ref/ holds genes.gtf, genome.fa and transcripts.fa. The library is paired and reverse-stranded. The tag runs need
reads_1.fq.gz and ref/tx2gene.tsv. Run each command once first, so that its kernels are compiled.
"""

import os
import tempfile

from timing import side_by_side
from usage import parser_of

QUANTIFY = "isoem quantify -t {threads} -G ref/genes.gtf -o {out}/isoem"
COUNT = "featureCounts -T {threads} -p --countReadPairs -s 2 -a ref/genes.gtf -o {out}/counts.txt"
RUNS = {
    "isoem": f"{QUANTIFY} sorted.bam",
    "isoem-published": f"{QUANTIFY} sorted.bam --bias none --no-unspliced",
    "isoem-genome": f"{QUANTIFY} sorted.bam -g ref/genome.fa",
    "isoem-bootstraps": f"{QUANTIFY} sorted.bam --bootstraps 100",
    "isoem-unsorted": f"{QUANTIFY} genome.bam",
    "isoem-pipe": f"samtools view -h sorted.bam | {QUANTIFY} -",
    "featurecounts": f"{COUNT} sorted.bam",
    "featurecounts-unsorted": f"{COUNT} genome.bam",
    "assemble": "isoem assemble -t {threads} --library reverse sorted.bam -o {out}/isoem.gtf",
    "stringtie": "stringtie -p {threads} --rf -o {out}/stringtie.gtf sorted.bam",
    "salmon": "salmon --no-version-check quant -p {threads} -l A --noErrorModel -t ref/transcripts.fa"
    " -a transcriptome.bam -o {out}/salmon",
}
TAG_RUNS = {
    "dgeem": "dgeem quantify -t {threads} reads_1.fq.gz --transcripts ref/transcripts.fa --gene-map ref/tx2gene.tsv"
    " -o {out}/dgeem",
    "gzip": "gzip -t reads_1.fq.gz",
}


def main() -> None:
    parser = parser_of("folder")
    parser.add_argument("runs", nargs="*", help=f"any of {', '.join(RUNS | TAG_RUNS)}; by default all for RNA-Seq")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    os.chdir(arguments.folder)
    with tempfile.TemporaryDirectory() as out:
        commands = {
            name: (RUNS | TAG_RUNS)[name].format(threads=arguments.threads, out=out) for name in arguments.runs or RUNS
        }
        side_by_side(commands, arguments.repeats)


if __name__ == "__main__":
    main()
