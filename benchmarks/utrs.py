#!/usr/bin/env python3
"""Power and false calls of `isoem compare` for UTRs and events, on studies from `isoem simulate`.

Each study sets three controls against three other samples. In one those have shifted poly(A) sites. In the others they
differ only in their nascent RNA or their decay, so that every call is false.
"""

import csv
import math
import random
from pathlib import Path

from reference import write_reference
from timing import step
from usage import parser_of

N_GENES = 1000
SAMPLE = "-n 750000 --bam --polya-sites 0.6 --bumps 0.25"
GROUPS = {
    "control": "--unspliced 0.05 --spliced-introns 0.5",
    "shifted": "--unspliced 0.05 --spliced-introns 0.5 --polya-shift -1.2",
    "nascent": "--unspliced 0.3 --spliced-introns 0.5",
    "decay": "--unspliced 0.05 --spliced-introns 0.5 --decay 2000",
}
N_REPLICATES = 3
SPREAD = 0.15  # of the log of an isoform's amount between replicates
FLAGS = "-G ref/genes.gtf -g ref/genome.fa --quiet"


def rows_of(path: Path) -> list[dict[str, str]]:
    with open(path) as file:
        return list(csv.DictReader(file, delimiter="\t"))


def make_sample(folder: Path, name: str, flags: str, seed: int) -> None:
    rng = random.Random(seed)
    amounts = [
        f"{row['transcript_id']}\t{float(row['tpm']) * math.exp(rng.gauss(0, SPREAD))}\n"
        for row in rows_of(folder / "base" / "truth.tsv")
    ]
    (folder / f"{name}.tsv").write_text("transcript_id\ttpm\n" + "".join(amounts))
    step(folder, name, f"isoem simulate {FLAGS} {SAMPLE} {flags} --abundances {name}.tsv --seed {seed} -o {name}")


def report(folder: Path, group: str) -> str:
    before, after = (rows_of(folder / f"{own}0" / "polya_truth.tsv") for own in ("control", group))
    shifted = {
        one["gene_id"]
        for one, other in zip(before, after, strict=True)
        if one["group_far_use"] != other["group_far_use"]
    }
    calls = {
        name: [row for row in rows_of(folder / f"{group}-calls" / f"{name}.tsv") if float(row["fdr"]) < 0.05]
        for name in ("utrs", "events")
    }
    right = [row for row in calls["utrs"] if row["gene_id"] in shifted and float(row["delta_far_use"]) < 0]
    tested = {row["gene_id"] for row in rows_of(folder / f"{group}-calls" / "utrs.tsv")}
    return (
        f"{group}: {len(calls['utrs'])} UTRs, {len(calls['utrs']) - len(right)} of them false; "
        f"{len({row['gene_id'] for row in right})} of {len(shifted)} shifted genes, of which {len(shifted & tested)} "
        f"were tested; {len(calls['events'])} events, all false"
    )


def main() -> None:
    folder = Path(parser_of("WORK").parse_args().WORK)
    if not (folder / "ref").exists():
        write_reference(folder / "ref", N_GENES)
    step(folder, "base", f"isoem simulate {FLAGS} -n 1 -o base")
    for number, (group, flags) in enumerate(GROUPS.items()):
        for replicate in range(N_REPLICATES):
            make_sample(folder, f"{group}{replicate}", flags, N_REPLICATES * number + replicate + 1)
    for group in list(GROUPS)[1:]:
        rows = [f"{own}{i}\t{own}\t{own}{i}/genome.bam\n" for own in ("control", group) for i in range(N_REPLICATES)]
        (folder / f"{group}-sheet.tsv").write_text("sample\tcondition\talignments\n" + "".join(rows))
        step(folder, f"{group}-study", f"isoem joint {group}-sheet.tsv {FLAGS} -o {group}-study")
        step(folder, f"{group}-calls", f"isoem compare {group}-sheet.tsv {group}-study --quiet -o {group}-calls")
        print(report(folder, group), flush=True)


if __name__ == "__main__":
    main()
