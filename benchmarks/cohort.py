#!/usr/bin/env python3
"""Time `isoem joint` on many copies of the sample that speed.py has put in FOLDER.

It is run on six BAMs, beside `isoem quantify` on each, and then on 10 and on 100 output folders. The last needs about
ten times the time and the room in TMPDIR of the one before.
"""

import os
import shutil
import tempfile
from pathlib import Path

from timing import THREADS, measure, side_by_side
from usage import parser_of

N_BAMS = 6
FLAGS = "-G ref/genes.gtf -g ref/genome.fa"


def sheet_of(path: Path, rows: list[Path]) -> Path:
    path.write_text("sample\talignments\n" + "".join(f"s{number}\t{row}\n" for number, row in enumerate(rows)))
    return path


def copy_of(folder: Path, copy: Path) -> Path:
    """As much of an output folder as `isoem joint` reads."""
    copy.mkdir()
    for name in ("run.json", "evidence.npz"):
        shutil.copy(folder / name, copy)
    return copy


def main() -> None:
    parser = parser_of("FOLDER")
    parser.add_argument("--folders", type=int, nargs="*", default=[10, 100], help="the sizes of the cohorts")
    parser.add_argument("--threads", type=int, default=THREADS)
    arguments = parser.parse_args()
    os.chdir(arguments.FOLDER)
    flags = f"{FLAGS} -t {arguments.threads}"
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch)
        measure(f"isoem quantify sorted.bam {flags} -o {out}/alone")
        bams = [Path(shutil.copy("sorted.bam", out / f"{number}.bam")) for number in range(N_BAMS)]
        folders = [copy_of(out / "alone", out / str(number)) for number in range(max(arguments.folders, default=0))]
        sheets = {f"{N_BAMS} BAMs": bams} | {f"{size} folders": folders[:size] for size in arguments.folders}
        commands = {
            f"quantify, {N_BAMS} BAMs": " && ".join(f"isoem quantify {bam} {flags} -o {bam}.out" for bam in bams)
        }
        for number, (name, rows) in enumerate(sheets.items()):
            sheet = sheet_of(out / f"{number}.tsv", rows)
            commands[f"joint, {name}"] = f"isoem joint {sheet} {flags} -o {sheet}.out"
        side_by_side(commands, 1, arguments.threads)


if __name__ == "__main__":
    main()
