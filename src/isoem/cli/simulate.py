"""The commands that simulate samples and evaluate estimates."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from isoem.cli import common
from isoem.cli.common import Number, number, option, whole
from isoem.cli.running import print_bytes
from isoem.results.folder import OutputFile

_sample_options = common.options(
    common.required_output_option,
    common.transcriptome_options,
    option(
        "-n",
        "--number",
        type=click.IntRange(1, 10**11),
        default=10**6,
        metavar="N",
        help="How many. [default: 1000000]",
    ),
    option("--abundances", metavar="TABLE", help="Of transcripts or genes. [default: log-normal genes]"),
    option("--spread", type=Number(0, 10), default=2, metavar="SD", help="Of the genes' natural logs. [default: 2]"),
    option(
        "--shares",
        type=click.Choice(("geometric", "uniform"), False),
        default="geometric",
        metavar="KIND",
        help="Of a gene's isoforms: geometric or uniform. [default: geometric]",
    ),
    option("--error-rate", type=Number(0, 0.5), default=0.003, metavar="P", help="Per base. [default: 0.003]"),
)


@click.command("simulate")
@_sample_options
@option("--single", "paired", flag_value=False, default=True, help="Single reads. [default: pairs]")
@option(
    "--library",
    type=click.Choice(("unstranded", "forward", "reverse"), False),
    default="reverse",
    metavar="TYPE",
    help="unstranded, forward or reverse. [default: reverse]",
)
@option("--read-length", type=click.IntRange(10, 10_000), default=100, metavar="N", help="[default: 100]")
@option("-m", "--fragment-mean", type=number("fragment_mean"), default=250, metavar="N", help="[default: 250]")
@option("-d", "--fragment-std-dev", type=number("fragment_std_dev"), default=25, metavar="N", help="[default: 25]")
@option(
    "--polyA",
    "polya",
    aliases=("--polya",),
    type=whole("polya"),
    default=0,
    metavar="N",
    help="Tail length. [default: 0]",
)
@option(
    "--decay", type=Number(1, 10**9), metavar="N", help="3' bias: coverage falls to 1/e this many bases from the end."
)
@option("--unspliced", type=Number(0, 1), default=0, metavar="SHARE", help="Of the fragments. [default: 0]")
@option("--bam", is_flag=True, help="Write the true alignments to the genome in the place of FASTQ.")
@common.seed_option
@common.run_options
def simulate_reads(**flags: Any) -> None:
    """Simulate an RNA-Seq sample with known truth.

    \b
    Example:
      isoem simulate -G genes.gtf -g genome.fa -n 5000000 --bam -o sim
    """
    from isoem.simulation.libraries import RnaSeq

    _simulate(RnaSeq, flags)


@click.command("simulate")
@_sample_options
@option("--enzyme", default="NlaIII", metavar="NAME", help="Name or site. [default: NlaIII]")
@common.assay_options
@common.seed_option
@common.run_options
def simulate_tags(**flags: Any) -> None:
    """Simulate a tag library with known truth.

    \b
    Example:
      dgeem simulate --transcripts tx.fa --gene-map tx2gene.tsv --enzyme DpnII -o sim
    """
    from isoem.simulation.libraries import Dge

    _simulate(Dge, flags)


def _simulate(protocol: Any, flags: dict[str, Any]) -> None:
    from isoem.simulation.steps import Settings, simulate

    own, output = protocol(**{field.name: flags.pop(field.name) for field in fields(protocol)}), flags.pop("output")
    with common.logging(flags.pop("quiet")) as log:
        simulate(Settings(**flags), own, Path(output), log)
        log.say(f"Results: {output}")


@click.command()
@click.argument("truth")
@click.argument("estimates", nargs=-1, required=True)
@common.gene_map_option
@option("--plot", metavar="FILE.svg", help="Also draw the errors.")
@common.quiet_option
def evaluate(truth: str, estimates: tuple[str, ...], gene_map: str | None, plot: str | None, quiet: bool) -> None:
    """Measure estimates against a known truth.

    TRUTH is a simulation's truth.tsv, or two columns of name and amount. ESTIMATES are output folders or tables of
    isoem, dgeem, salmon, kallisto or RSEM.

    \b
    Example:
      isoem evaluate sim/truth.tsv out salmon/quant.sf --plot errors.svg
    """
    if plot and Path(plot).suffix.lower() not in (".svg", ""):
        raise click.UsageError(f"--plot writes SVG. Name the file {Path(plot).with_suffix('.svg')}.")
    from isoem.evaluation.comparison import accuracy_plot, accuracy_table, compare

    with common.logging(quiet) as log:
        pairs = compare(truth, list(estimates), gene_map, log)
        if plot:
            with OutputFile(plot, [truth, *estimates]) as picture:
                picture.write([accuracy_plot(pairs).encode(errors="backslashreplace")])
        print_bytes(accuracy_table(pairs))
