#!/usr/bin/env python3
"""Repeat the experiments of the IsoEM and DGE-EM papers.

`table` is IsoEM's main table, on about 67,000 isoforms of the annotation. `budget` varies the read length, pairing and
poly(A) tails for a fixed number of bases. `tags` compares enzymes and digestion. Each prints a table and draws
WORK/NAME.svg. The GTF must be plain text; the first two need Bowtie, samtools and gffread. Finished steps are kept.
"""

import random
import re
from collections import defaultdict
from pathlib import Path

import numpy as np
from timing import THREADS, evaluate, measure, step
from usage import parser_of

from isoem.dge.enzymes import USUAL_ENZYMES
from isoem.evaluation.comparison import compare
from isoem.evaluation.measures import relative_errors
from isoem.log import Log
from isoem.results.charts import Series, chart_sheet, line_chart

ISOFORMS, GENES = 66_803, 19_372
SAMPLE = "--spread 1.3 --shares geometric"
READS = f"{SAMPLE} --library unstranded -m 250 -d 25 -G genes.gtf -g genome.fa"
PUBLISHED = "-G genes.gtf -m 250 -d 25 --bias none --no-unspliced --no-prior"
BUDGET_BASES, TAIL = 37_500_000, 200


def draw_genes(gtf: Path) -> str:
    """Random genes that have as many isoforms as the paper's had, of 300 bases or more."""
    rng, lines, lengths = random.Random(1), defaultdict(list), defaultdict(int)
    genes = defaultdict(dict)
    for line in gtf.open():
        if len(fields := line.split("\t")) == 9 and fields[2] == "exon":
            gene, name = (re.search(f'{key} "([^"]+)"', fields[8])[1] for key in ("gene_id", "transcript_id"))
            lines[name].append(line)
            lengths[name] += int(fields[4]) - int(fields[3]) + 1
            genes[gene][name] = None
    usable = [own for names in genes.values() if (own := [name for name in names if lengths[name] >= 300])]
    chosen = rng.sample(usable, min(GENES, len(usable)))
    rest = [name for own in chosen for name in own[1:]]
    kept = {own[0] for own in chosen} | set(rng.sample(rest, min(ISOFORMS - len(chosen), len(rest))))
    return "".join(line for name in lines if name in kept for line in lines[name])


def align(work: Path, sample: str, index: str, paired: bool, mismatches: int) -> None:
    step(work, f"{index}.rev.2.ebwt", f"bowtie-build -q --threads {THREADS} {index}.fa {index}")
    reads = f"-X 1000 -1 {sample}/reads_1.fq.gz -2 {sample}/reads_2.fq.gz" if paired else f"{sample}/reads_1.fq.gz"
    command = f"bowtie -p {THREADS} -v {mismatches} -a -m 200 -S -x {index} {reads} | samtools view -1 -o part.bam"
    step(work, f"{sample}.bam", f"{command} && mv part.bam {sample}.bam")


def table(work: Path) -> dict[str, str]:
    step(work, "main/truth.tsv", f"isoem simulate {READS} --single --read-length 25 -n 30000000 -o main")
    align(work, "main", "tx", False, 1)
    print("| Method | Isoform r² | MPE | EF.15 | Gene r² | MPE | EF.15 | Wall s | Peak MB |\n" + "|---" * 9 + "|")
    curves, thresholds = defaultdict(list), np.linspace(0, 1, 51)
    for method in ("isoem", "uniq", "rescue", "uniqln", "geneem"):
        command = f"isoem quantify main.bam {PUBLISHED} -t {THREADS} --method {method} -o {method}"
        wall, _, memory = measure(f"cd '{work}'; {command}")
        found = evaluate(work / "main", work / method)
        figures = [f"{own['r2']:.3f} | {own['mpe']:.1f} | {own['ef15']:.1f}" for own in found.values()]
        print(f"| {method} | {' | '.join(figures)} | {wall:.0f} | {memory:,.0f} |", flush=True)
        for pair in compare(str(work / "main"), [str(work / method)], None, Log()):
            past = 100 * (relative_errors(pair.truth, pair.estimate) > thresholds[:, None]).mean(axis=1)
            curves[f"{pair.level.title()}s"].append(Series(method, 100 * thresholds, past))
    labels = ("Relative error, percent", "Percent with a larger error")
    return {title: line_chart(series, *labels) for title, series in curves.items()}


def budget(work: Path) -> dict[str, str]:
    records = (record.split("\n", 1) for record in (work / "tx.fa").read_text().split(">")[1:])
    (work / "tailed.fa").write_text("".join(f">{name}\n{bases}{'A' * TAIL}\n" for name, bases in records))
    print("| Reads | Length | Isoform r² | Isoform MPE | Gene MPE |\n" + "|---" * 5 + "|")
    errors, lengths = defaultdict(list), np.array([20, 25, 35, 50, 75, 100])
    for kind, mates, tail in (("single", 1, 0), ("pairs", 2, 0), ("single, tails", 1, TAIL), ("pairs, tails", 2, TAIL)):
        for length in lengths[[1, 3]] if tail else lengths:
            name, flags = (
                f"{mates}x{length}-{tail}",
                f"--polyA {tail} --read-length {length}" + " --single" * (mates == 1),
            )
            step(
                work,
                f"{name}/truth.tsv",
                f"isoem simulate {READS} {flags} -n {BUDGET_BASES // length // mates} -o {name}",
            )
            align(work, name, "tailed" if tail else "tx", mates == 2, 1 if length < 50 else 2)
            step(work, f"{name}.out", f"isoem quantify {name}.bam {PUBLISHED} --polyA {tail} -o {name}.out")
            isoform, gene = evaluate(work / name, work / f"{name}.out").values()
            print(f"| {kind} | {length} | {isoform['r2']:.3f} | {isoform['mpe']:.1f} | {gene['mpe']:.1f} |", flush=True)
            errors[kind].append((length, isoform["mpe"], gene["mpe"]))
    return {
        title: line_chart(
            [Series(kind, *np.array(own).T[[0, i]], "both") for kind, own in errors.items()], "Read length", "MPE"
        )
        for i, title in enumerate(("Isoforms", "Genes"), 1)
    }


def tags(work: Path) -> dict[str, str]:
    step(work, "tx2gene.tsv", "gffread --table @id,@geneid genes.gtf > tx2gene.tsv")
    reference, errors = "--transcripts tx.fa --gene-map tx2gene.tsv", defaultdict(list)
    print("| Enzyme | Uniq, p = 1 | DGE-EM, p = 1 | Uniq, p = 0.5 | DGE-EM, p = 0.5 |\n" + "|---" * 5 + "|")
    for enzyme in USUAL_ENZYMES:
        for p in (1, 0.5):
            name = f"{enzyme.name}-{p}"
            flags = f"{reference} {SAMPLE} --enzyme {enzyme.name} --cut-probability {p} -n 1500000"
            step(work, f"{name}/truth.tsv", f"dgeem simulate {flags} -o {name}")
            for method in ("uniq", "dgeem"):
                out = f"{name}.{method}"
                step(
                    work,
                    out,
                    f"dgeem quantify {name}/reads_1.fq.gz {reference} --method {method} -o {out}",
                )
                errors[f"{method} {p}"].append(evaluate(work / name, work / out)["gene"]["mpe"])
        print(f"| {enzyme.name} | {' | '.join(f'{own[-1]:.1f}' for own in errors.values())} |", flush=True)
    order = np.argsort(errors["dgeem 0.5"])
    series = [Series(name, 1 + np.arange(len(order)), np.array(own)[order], "both") for name, own in errors.items()]
    return {"Genes, by method and cut probability": line_chart(series, "Enzymes, from the best", "MPE")}


def main(experiment: str, gtf: str, genome: str, folder: str) -> None:
    work = Path(folder).resolve()
    work.mkdir(parents=True, exist_ok=True)
    if not (work / "genes.gtf").exists():
        (work / "genes.gtf").write_text(draw_genes(Path(gtf)))
        (work / "genome.fa").symlink_to(Path(genome).resolve())
    step(work, "tx.fa", "gffread -w tx.fa -g genome.fa genes.gtf")
    charts = {"table": table, "budget": budget, "tags": tags}[experiment](work)
    (work / f"{experiment}.svg").write_text(chart_sheet(charts))


if __name__ == "__main__":
    parser = parser_of()
    parser.add_argument("experiment", choices=["table", "budget", "tags"])
    for name in ("GTF", "GENOME", "WORK"):
        parser.add_argument(name)
    arguments = parser.parse_args()
    main(arguments.experiment, arguments.GTF, arguments.GENOME, arguments.WORK)
