"""No output replaces one of the run's inputs, or alignments other than its own earlier ones."""

import bz2
import gzip
import lzma
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pysam
import pytest
import toy

import isoem
from isoem.errors import IsoemError
from isoem.results.folder import OutputFile
from isoem.results.provenance import Alignments, alignments_in

GENE_MAP = "".join(f"{transcript.id}\tgene\n" for transcript in toy.TRANSCRIPTS)


def refusal(file, run):
    """The message of a run that must fail and leave the file as it was."""
    before = file.read_bytes()
    outcome = run()
    assert outcome.status == 1
    assert file.read_bytes() == before
    return outcome.stderr


def symbolic_link(file):
    link = file.with_name("symbolic")
    link.symlink_to(file)
    return link


def hard_link(file):
    link = file.with_name("hard")
    link.hardlink_to(file)
    return link


def through_a_missing_folder(file):
    return file.parent / "missing" / ".." / file.name


def sort_in_place(file):
    pysam.sort("-o", str(file.with_name("sorted")), str(file))
    file.with_name("sorted").replace(file)


def simulate(bench, *flags, folder):
    reference = ["-G", bench.gtf(), "-g", bench.file(toy.fasta_text())]
    return bench.isoem("simulate", *reference, "-n", 500, *flags, folder=folder)


@pytest.fixture
def posterior(bench, bam):
    path = bench.path(".bam")
    assert bench.quantify(bam, "--posterior-bam", path).status == 0
    return path


@pytest.mark.parametrize("spelled", [symbolic_link, hard_link, through_a_missing_folder])
def test_an_input_is_known_however_it_is_spelled(bench, bam, spelled):
    gene_map = bench.file(GENE_MAP)
    flags = ["--gene-map", gene_map, "--posterior-bam", spelled(gene_map)]
    assert "also an input" in refusal(gene_map, lambda: bench.quantify(bam, *flags))


@pytest.mark.parametrize("name", ["-", "/dev/stdin"])
def test_a_file_on_standard_input_is_an_input(bench, posterior, name):
    command = [sys.executable, "-m", "isoem", "quantify", name, "-G", bench.gtf(), "--posterior-bam", posterior]
    with open(posterior, "rb") as file:
        child = subprocess.run(command, stdin=file, capture_output=True, text=True, check=False)
    assert "also an input" in child.stderr


@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_sam_is_kept_whatever_its_name_and_compression(bench, bam, records, compress):
    sam = bench.file(compress(toy.sam_text(records).encode()), ".gtf")
    assert "another program" in refusal(sam, lambda: bench.isoem("assemble", "-o", sam, bam))


def test_sam_without_a_header_is_kept(bench, bam, records):
    sam = bench.file("".join(record.line() + "\n" for record in records))
    assert "another program" in refusal(sam, lambda: bench.isoem("assemble", "-o", sam, bam))


def test_cram_is_kept(bench, bam, records):
    genome = bench.file(toy.fasta_text(), ".fa")
    cram = toy.write_bam(bench.path(), records, mode="wc", reference_filename=str(genome))
    assert "another program" in refusal(cram, lambda: bench.quantify(bam, "--posterior-bam", cram))


@pytest.mark.parametrize("size", [None, 100, -28])
def test_a_bam_is_kept_even_if_it_is_cut_short(bench, bam, size):
    first = bench.file(bam.read_bytes()[:size], ".bam")
    assert "alignments" in refusal(first, lambda: bench.quantify(bam, "--posterior-bam", first))


def test_the_refusal_comes_before_the_input_is_read(bench, records):
    first = bench.bam(records)
    assert "another program" in bench.quantify(bench.folder / "missing.bam", "--posterior-bam", first).error


def test_a_posterior_bam_is_replaced_only_by_another(bench, bam, posterior):
    assert bench.quantify(bam, "--posterior-bam", posterior).status == 0
    assert "earlier --posterior-bam" in refusal(posterior, lambda: bench.isoem("assemble", "-o", posterior, bam))


def test_a_posterior_bam_made_from_another_is_ours(bench, posterior):
    second = bench.path(".bam")
    bench.quantify(posterior, "--posterior-bam", second)
    assert alignments_in(second) is Alignments.POSTERIOR


@pytest.mark.parametrize("flag", [4, 256, 512, 2048], ids=["unmapped", "secondary", "failed", "supplementary"])
def test_a_posterior_bam_is_ours_whatever_its_first_record(bench, records, flag):
    path = bench.path(".bam")
    bench.quantify([records[0].but(flag=records[0].flag | flag), *records], "--posterior-bam", path)
    assert alignments_in(path) is Alignments.POSTERIOR


def test_a_bam_derived_from_ours_is_the_users(bench, bam, posterior):
    sort_in_place(posterior)
    assert "another program" in refusal(posterior, lambda: bench.quantify(bam, "--posterior-bam", posterior))


def test_a_rerun_leaves_a_posterior_bam_that_was_sorted_in_its_folder(bench, bam):
    out = bench.path()
    bench.quantify(bam, "--posterior-bam", out / "p.bam", folder=out)
    sort_in_place(out / "p.bam")
    assert bench.quantify(bam, folder=out).status == 0
    assert (out / "p.bam").exists()


def test_a_simulated_bam_is_replaced_only_by_a_simulation(bench, bam):
    out = simulate(bench, "--bam", folder=bench.path()).folder
    simulated = out / "genome.bam"
    assert "simulated alignments" in refusal(simulated, lambda: bench.quantify(bam, "--posterior-bam", simulated))
    assert simulate(bench, "--bam", folder=out).status == 0
    shutil.copy(bam, simulated)
    assert "not from an earlier run" in refusal(simulated, lambda: simulate(bench, "--bam", folder=out))


@pytest.mark.parametrize("name", ["truth.tsv", ""])
def test_a_simulation_keeps_the_truth_that_it_reads(bench, name):
    out = simulate(bench, folder=bench.path()).folder
    assert "is an input" in refusal(out / "truth.tsv", lambda: simulate(bench, "--abundances", out / name, folder=out))


def test_an_output_folder_is_known_however_it_is_spelled(bench, bam):
    out = bench.quantify(bam).folder
    table = out / "isoforms.tsv"
    spelled = through_a_missing_folder(out)
    assert "is an input" in refusal(table, lambda: bench.quantify(bam, "--gene-map", table, folder=spelled))


def test_an_input_with_the_name_of_an_occasional_result(bench, bam):
    gene_map = bench.folder / "curves.tsv"
    gene_map.write_text(GENE_MAP)
    assert "is an input" in refusal(gene_map, lambda: bench.quantify(bam, "--gene-map", gene_map, folder=bench.folder))


def test_the_posterior_bam_may_not_take_the_place_of_a_table(bench, bam):
    out = bench.path()
    assert "another of the results" in bench.quantify(bam, "--posterior-bam", out / "genes.tsv", folder=out).error


def test_joint_keeps_alignments_in_a_samples_folder(bench, bam, records):
    out = bench.path()
    sheet = bench.file(f"a\t{bam}\nb\t{bench.bam(records)}\n")
    bench.isoem("joint", sheet, "-G", bench.gtf(), folder=out)
    kept = out / "a" / "p.bam"
    bench.quantify(bam, "--posterior-bam", kept, folder=out / "a")
    sheet = bench.file(f"a\t{bam}\nb\t{hard_link(kept)}\n")
    assert "is an input" in refusal(kept, lambda: bench.isoem("joint", sheet, "-G", bench.gtf(), folder=out))


def test_the_python_function_keeps_its_input(bench, bam):
    out = bench.path()
    bench.quantify(bam, "--posterior-bam", out / "p.bam", folder=out)
    with pytest.raises(IsoemError, match="is an input"):
        isoem.quantify(hard_link(out / "p.bam"), bench.gtf(), output=out)


def test_a_plot_replaces_no_input_but_may_lie_in_an_input_folder(bench, bam):
    out = bench.quantify(bam).folder
    truth = bench.file(f"{toy.TRANSCRIPTS[0].id}\t1\n{toy.TRANSCRIPTS[1].id}\t2\n")
    gene_map = bench.file(GENE_MAP, "")

    def evaluate(plot):
        return bench.isoem("evaluate", truth, out, "--gene-map", gene_map, "--plot", plot)

    assert "also an input" in refusal(gene_map, lambda: evaluate(gene_map))
    assert "also an input" in refusal(out / "genes.tsv", lambda: evaluate(symbolic_link(out / "genes.tsv")))
    assert evaluate(out / "errors.svg").status == 0
    assert evaluate(out / "errors.svg").status == 0


def test_a_damaged_result_does_not_stop_a_rerun(bench, bam):
    out = bench.quantify(bam, "--bootstraps", 2).folder
    os.truncate(out / "aux_info/bootstrap/bootstraps.gz", 12)
    assert bench.quantify(bam, "--bootstraps", 2, folder=out).status == 0


@pytest.mark.parametrize("earlier", ["", toy.gtf_text()], ids=["empty", "GTF"])
def test_a_file_without_alignments_is_replaced(bench, earlier):
    path = bench.file(earlier)
    with OutputFile(str(path)) as file:
        file.write([b"new"])
    assert path.read_bytes() == b"new"


def test_an_empty_file_in_the_output_folder_is_replaced(bench, bam):
    out = bench.path()
    out.mkdir()
    (out / "genes.tsv").touch()
    assert bench.quantify(bam, folder=out).tables == bench.quantify(bam).tables


def test_a_named_pipe_is_written_and_not_read(bench):
    os.mkfifo(pipe := bench.path())
    with ThreadPoolExecutor() as pool:
        received = pool.submit(pipe.read_bytes)
        with OutputFile(str(pipe)) as file:
            file.write([b"new"])
        assert received.result() == b"new"


def test_dev_stdout_appends_where_the_shell_does(bench):
    path = bench.file("old ")
    script = "from isoem.results.folder import OutputFile\nwith OutputFile('/dev/stdout') as out: out.write([b'new'])"
    with open(path, "ab") as file:
        subprocess.run([sys.executable, "-c", script], stdout=file, check=True)
    assert path.read_text() == "old new"
