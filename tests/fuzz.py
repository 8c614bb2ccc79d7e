"""Run the commands on seeded mutations of small files, with numba's bounds checks on.

    fuzz.py ROUNDS [FIRST_SEED [WORD]]

With a WORD, only the cases that have it in their names are run. Each run must end in a result without NaN
or in one line of error. Anything else is printed with its seed.
"""

import contextlib
import faulthandler
import gzip
import io
import json
import os
import random
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")

import numpy as np
import toy
from formats.test_annotation_inputs import bed, genepred, gff3

from isoem.cli import dgeem, isoem
from isoem.cli.running import run
from isoem.formats.io.archives import zstd

WORDS = [b"\xff\xff\xff\x7f", b"\xff\xff\xff\xff", b"\0\0\0\x80", b"\0\0\0\0", b"\1\0\0\0", b"\xff\xff\0\0"]
TOKENS = [
    b"\t",
    b"\n",
    b'"',
    b";",
    b"=",
    b",",
    b"%",
    b">",
    b"@",
    b"-",
    b"0",
    b"2147483647",
    b"9" * 30,
    b"N",
    b"\xe9",
    b"\\",
]
JSON_VALUES = [None, True, -1, 0, 0.5, 1 << 40, 10**30, float("nan"), "", "x", [], [[1]], {}, {"x": []}]
RESULTS = {"merge": "isoform_counts.tsv", "compare": "run.json"}  # the file that is looked at, if not isoforms.tsv


def mutated(data, rng, is_text):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        at, move = rng.randrange(len(data) + 1), rng.random()
        if move < 0.45:
            data[at : at + 1] = bytes(
                [rng.randrange(256) if rng.random() < 0.5 else sum(data[at : at + 1]) ^ 1 << rng.randrange(8)]
            )
        elif move < 0.85:
            word = rng.choice(TOKENS if is_text else WORDS)
            data[at : at + (rng.randrange(3) if is_text else 4)] = word
        elif move < 0.92:
            del data[at : at + rng.randrange(60)]
        elif move < 0.98:
            data[at:at] = data[rng.randrange(at + 1) :][: rng.randrange(200)]
        else:
            del data[at:]
    return bytes(data)


def mutated_json(data, rng):
    """Still JSON, with one value lost or replaced."""
    places, parents = [], [whole := json.loads(data)]
    for parent in parents:
        for key in parent if isinstance(parent, dict) else range(min(len(parent), 2)):
            places.append((parent, key))
            parents += [parent[key]] if isinstance(parent[key], dict | list) else []
    parent, key = rng.choice(places)
    if rng.random() < 0.2:
        del parent[key]
    else:
        parent[key] = rng.choice(JSON_VALUES)
    return json.dumps(whole).encode()


class Case(NamedTuple):
    name: str
    clean: bytes
    module: ModuleType  # of the command
    arguments: list  # with None for the mutated file
    write: Callable = Path.write_bytes


def input_cases(folder):
    """Those of the files that users give."""

    def saved(name, content):
        (folder / name).write_text(content)
        return folder / name

    fragments, tags = toy.draw(25), toy.draw_tags(40)
    odd = toy.Record(
        "odd", 0, "chr1", 480, "2H3S9=1X2I10M400N5M1D5M1P4S", bases="ACGTN" * 7 + "ACGT", qualities="5" * 39
    )
    records = [*toy.on_genome(fragments), odd, odd.but(name="nm", tags={"NM": 4, "AS": -3, "HI": 1, "XS": "+"})]
    bam = toy.write_bam(folder / "clean.bam", records)
    on_transcripts = toy.write_bam(
        folder / "tx.bam", toy.on_transcripts(fragments), {t.id: t.length for t in toy.TRANSCRIPTS}
    )
    gtf, genome = saved("genes.gtf", toy.gtf_text()), saved("genome.fa", toy.fasta_text())
    fasta, fastq = saved("tx.fa", toy.fasta_text(toy.SEQUENCES)), saved("tags.fq", toy.fastq_text(tags))
    repeats = saved("repeats.bed", "chr1\t150\t300\nchr2\t1200\t1300\n")
    as_bam, as_annotation = ["quantify", None, "-G", gtf], ["quantify", bam, "-G", None, "-g", genome]
    as_tags = ["quantify", None, "--transcripts", fasta, "--enzyme", "CATG", "--max-mismatches", 2]
    letters = toy.GENOME["chr1"]
    rows = [
        f"chr1\t{at + 1}\t.\t{letters[at]}\t{'CA'[letters[at] == 'C']},TT\t.\tPASS\t.\tGT:PS\t"
        f"{('0|1:5', '1/0', '0/2')[at % 3]}\n"
        for at in range(110, 1500, 37)
    ]
    vcf = saved("variants.vcf", "##fileformat=VCFv4.2\n#CHROM" + "\tx" * 9 + "\n" + "".join(rows))
    to_folder = ["-o", folder / "alleles"]
    cases = [
        ("vcf", vcf.read_bytes(), isoem, ["quantify", bam, "-G", gtf, "--variants", None, *to_folder]),
        ("bam with alleles", gzip.decompress(bam.read_bytes()), isoem, [*as_bam, "--variants", vcf, *to_folder]),
        ("bam", gzip.decompress(bam.read_bytes()), isoem, as_bam),
        ("bam with all", gzip.decompress(bam.read_bytes()), isoem, [*as_bam, "-g", genome, "-b", "-r", repeats]),
        ("bam on transcripts", gzip.decompress(on_transcripts.read_bytes()), isoem, as_bam),
        ("bgzf", bam.read_bytes(), isoem, as_bam),
        ("gtf", gtf.read_bytes(), isoem, as_annotation),
        ("gff3", gff3().encode(), isoem, as_annotation),
        ("bed", "".join(map(bed, toy.TRANSCRIPTS)).encode(), isoem, as_annotation),
        ("genepred", "\n".join(map(genepred, toy.TRANSCRIPTS)).encode(), isoem, as_annotation),
        ("repeats", repeats.read_bytes(), isoem, ["quantify", bam, "-G", gtf, "-r", None]),
        ("fastq", fastq.read_bytes(), dgeem, as_tags),
        ("tag fasta", "".join(f">r\n{tag}\n" for tag in tags).encode(), dgeem, as_tags),
        ("tag table", "".join(f"{tag}\t{n}\n" for tag, n in Counter(tags).items()).encode(), dgeem, as_tags),
        ("transcripts", fasta.read_bytes(), dgeem, ["quantify", fastq, "--transcripts", None]),
    ]
    return [Case(*case) for case in cases]


def evidence_cases(folder):
    """The stored evidence as it is, and its summary and the parts of its chunk under whole checksums."""
    sample, sheet, gtf = folder / "sample", folder / "samples.tsv", folder / "genes.gtf"
    sheet.write_text("a\tsample\nb\tclean.bam\n")
    run(isoem.command, ["quantify", str(folder / "clean.bam"), "-G", str(gtf), "-o", str(sample), "--quiet"])
    file = sample / "evidence.npz"
    clean = file.read_bytes()
    with np.load(file) as stored:
        arrays = dict(stored)
    parts = [zstd.decompress(part) for part in np.split(arrays["parts"], arrays["part_bounds"][1:-1])]

    def write_summary(_, text):
        np.savez(file, **arrays | {"summary": np.frombuffer(zstd.compress(text), np.uint8)})

    def write_parts(_, data):
        bounds = np.cumsum([0, *map(len, parts[:-1])]).tolist()
        packed = [zstd.compress(data[first:end]) for first, end in pairwise([*bounds, None])]
        part_bounds = np.cumsum([0, *map(len, packed)])
        np.savez(file, **arrays | {"parts": np.frombuffer(b"".join(packed), np.uint8), "part_bounds": part_bounds})

    joint = ["joint", sheet, "-G", gtf, "-o", folder / "study"]
    with_alleles = ["--variants", str(folder / "variants.vcf")]
    other = folder / "with alleles"
    run(
        isoem.command,
        ["quantify", str(folder / "clean.bam"), "-G", str(gtf), *with_alleles, "-o", str(other), "--quiet"],
    )
    with np.load(other / "evidence.npz") as stored:
        allelic = dict(stored)
    of_alleles = {name: zstd.decompress(own) for name, own in allelic.items() if name.startswith("allelic")}

    def write_alleles(_, data):
        bounds = pairwise(np.cumsum([0, *map(len, of_alleles.values())]).tolist())
        packed = [np.frombuffer(zstd.compress(data[first:end]), np.uint8) for first, end in bounds]
        np.savez(file, **allelic | dict(zip(of_alleles, packed, strict=True)))

    return [
        Case(
            "binary alleles of evidence",
            b"".join(of_alleles.values()),
            isoem,
            [joint[0], *with_alleles, *joint[1:]],
            write_alleles,
        ),
        Case("binary evidence", clean, isoem, joint, lambda _, data: file.write_bytes(data)),
        Case("binary parts of evidence", b"".join(parts), isoem, joint, write_parts),
        Case("summary of evidence", zstd.decompress(arrays["summary"]), isoem, joint, write_summary),
    ]


def folder_cases(folder):
    """The other files of an output folder that later commands read."""
    sheet, gtf, study = folder / "groups.tsv", folder / "genes.gtf", folder / "groups"
    rows = ["sample\tbam\tcondition\n"]
    for seed, name in enumerate("abcd"):
        toy.write_bam(folder / f"{name}.bam", toy.on_genome(toy.draw(300, seed=seed)))
        rows.append(f"{name}\t{name}.bam\t{'control' if name < 'c' else 'treated'}\n")
    sheet.write_text("".join(rows))
    run(isoem.command, ["joint", str(sheet), "-G", str(gtf), "-o", str(study), "--quiet"])
    whole = {file: file.read_bytes() for file in study.rglob("*") if file.is_file()}

    def case(kind, name, arguments):
        def write(_, data):
            for file, own in (whole | {study / name: data}).items():
                file.write_bytes(own)

        return Case(f"{kind} {name} in {arguments[0]}", whole[study / name], isoem, arguments, write)

    merge = ["merge", study, "-o", folder / "matrices"]
    compare = ["compare", sheet, study, "-o", folder / "calls"]
    plot = ["plot", toy.TRANSCRIPTS[0].gene, study / "a"]
    with_model = ["quantify", folder / "a.bam", "-G", gtf, "--coverage-model", study / "coverage_model.npz"]
    return [
        case("binary", "coverage_model.npz", with_model),
        case("binary", "a/profile.npz", merge),
        case("binary", "a/overdispersion.npz", compare),
        case("text", "run.json", merge),
        case("text", "a/genes.tsv", compare),
        case("text", "a/curves.tsv", plot),
        *(case("text", name, own) for name in ("a/run.json", "a/isoforms.tsv") for own in (merge, compare, plot)),
    ]


def outcome(module, arguments):
    out, messages = io.TextIOWrapper(io.BytesIO()), io.StringIO()
    one_thread = [] if arguments[0] in ("merge", "plot") else ["-t", "1"]
    try:
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(messages):
            status = run(module.command, [*map(str, arguments), *one_thread, "--quiet"])
    except Exception:
        return traceback.format_exc()
    printed, errors = out.buffer.getvalue(), messages.getvalue().count("Error: ")
    if status == 0 and "-o" in arguments:
        printed = min(arguments[-1].rglob(RESULTS.get(arguments[0], "isoforms.tsv"))).read_bytes()
    if status == 0 and printed and b"\tNA\t" not in printed:
        return "result"
    return "refusal" if status == 1 and errors == 1 and not printed else f"status {status}: {messages.getvalue()}"


def main(rounds, first_seed=0, word=""):
    warnings.simplefilter("error", RuntimeWarning)
    tally = Counter()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "mutated"
        cases = [case for own in (input_cases, evidence_cases, folder_cases) for case in own(Path(folder))]
        for name, clean, module, arguments, write in (case for case in cases if word in case.name):
            for seed in range(first_seed, first_seed + rounds):
                faulthandler.dump_traceback_later(900 if seed == first_seed else 120, exit=True)  # a hang
                rng, is_text = random.Random(f"{name} {seed}"), not name.startswith(("bam", "bgzf", "binary"))
                is_json = clean.startswith(b"{") and seed % 2 == 0
                data = mutated_json(clean, rng) if is_json else mutated(clean, rng, is_text)
                write(path, clean if seed == first_seed else data)
                found = outcome(module, [path if argument is None else argument for argument in arguments])
                if found != "result" and (found != "refusal" or seed == first_seed):
                    print(f"{name}, seed {seed}: {found[-900:]}", flush=True)
                    found = "fault"
                tally[found] += 1
    print(dict(tally))
    return tally["fault"] > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:3]), *sys.argv[3:]))
