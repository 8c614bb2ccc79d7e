"""The `isoem evaluate` command, which hands its tables to `isoem.evaluation`."""

from contextlib import nullcontext
from pathlib import Path

import click

from isoem.cli import common
from isoem.cli.common import option
from isoem.cli.running import print_bytes
from isoem.results.folder import OutputFile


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
    from isoem.evaluation.comparison import compare
    from isoem.evaluation.output import accuracy_plot, accuracy_table

    plot_output = OutputFile(plot, [truth, *estimates, gene_map]) if plot else nullcontext()
    with common.command_log(quiet) as log, plot_output as plot_file:
        comparisons = compare(truth, list(estimates), gene_map, log)
        if plot_file:
            plot_file.write([accuracy_plot(comparisons).encode(errors="backslashreplace")])
    print_bytes(accuracy_table(comparisons))
