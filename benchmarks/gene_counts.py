#!/usr/bin/env python3
"""Compare gene counts with featureCounts.

Multi-mapping reads are left out, and so are genes that share a read with another gene. It is meant for small files.
"""

import csv
import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pysam
from usage import parser_of


def feature_counts(bam: Path, gtf: str, flags: list[str]) -> dict[str, float]:
    out = bam.with_suffix(".counts")
    subprocess.run(["featureCounts", *flags, "-a", gtf, "-o", out, bam], check=True, capture_output=True)
    with open(out) as file:
        next(file)
        return {row["Geneid"]: float(row[str(bam)]) for row in csv.DictReader(file, delimiter="\t")}


def copy_unique_reads(alignments: str, bam: Path) -> bool:
    """Copy the fragments that align once, and tell whether any is paired."""
    with pysam.AlignmentFile(alignments) as source, pysam.AlignmentFile(bam, "wb", template=source) as copy:
        reads = list(source)
        for read in reads:  # featureCounts does not know that SRR1.5.1 and SRR1.5.2 are mates
            if read.is_paired and read.query_name.count(".") == 2:
                read.query_name = read.query_name.rpartition(".")[0]
        repeated = {read.query_name for read in reads if read.has_tag("NH") and read.get_tag("NH") > 1}
        for read in reads:
            if read.query_name not in repeated:
                copy.write(read)
    return any(read.is_paired for read in reads)


def main(alignments: str, gtf: str, scratch: Path) -> None:
    bam = scratch / "reads.bam"
    paired = copy_unique_reads(alignments, bam)
    subprocess.run(["isoem", "quantify", bam, "-G", gtf, "-o", scratch / "out", "--quiet"], check=True)
    library = json.loads((scratch / "out/run.json").read_text())["library"]["type"]
    with open(scratch / "out/genes.tsv") as file:
        ours = {row["gene_id"]: float(row["count"]) for row in csv.DictReader(file, delimiter="\t")}
    flags = ["-s", str(["unstranded", "forward", "reverse"].index(library)), *(["-p", "--countReadPairs"] * paired)]
    theirs, inside, with_overlaps = (
        feature_counts(bam, gtf, flags + more) for more in ([], ["--nonOverlap", "8"], ["-O"])
    )
    genes = [gene for gene, count in theirs.items() if count == with_overlaps[gene] > 0]
    a, b, c = (np.array([table[gene] for gene in genes]) for table in (ours, theirs, inside))
    print(f"{library}, {len(genes)} genes; isoem {a.sum():.0f}; featureCounts {b.sum():.0f}", end="")
    print(f" (apart by {abs(a - b).sum():.0f}); with --nonOverlap 8, {c.sum():.0f} (apart by {abs(a - c).sum():.0f})")


if __name__ == "__main__":
    arguments = parser_of("ALIGNMENTS", "GTF").parse_args()
    with tempfile.TemporaryDirectory() as folder:
        main(arguments.ALIGNMENTS, arguments.GTF, Path(folder))
