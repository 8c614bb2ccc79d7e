"""`isoem compare` and `isoem plot`: the commands that go on from the samples' output folders."""

import sys

import click

from isoem.cli import common
from isoem.cli.common import option

by_option = option(
    "--by", default="condition", metavar="COLUMN", help="The sheet's column of groups. [default: condition]"
)


@click.command()
@click.argument("sheet")
@click.argument("folder")
@common.required_output_option
@by_option
@option("--reference", metavar="LEVEL", help="The group that the others are compared with. [default: the control]")
@option("--adjust", multiple=True, metavar="COLUMN", help="A column of batches or of subjects. It may be repeated.")
@common.run_options
def compare(
    sheet: str,
    folder: str,
    output: str,
    by: str,
    reference: str | None,
    adjust: tuple[str, ...],
    threads: int | None,
    quiet: bool,
) -> None:
    """Find the genes, isoforms, exons and UTRs that differ between groups.

    SHEET is a table with a column `sample` and a column of groups. FOLDER holds an output folder for each sample, or is
    that of a pooled plate.

    \b
    Example:
      isoem joint samples.tsv -G genes.gtf -o study
      isoem compare samples.tsv study --by condition --reference control -o calls
    """
    from isoem.comparison import steps

    with common.command_log(quiet) as log:
        comparison = steps.compare(steps.Request(sheet, folder, by, reference, list(adjust)), output, threads, log)
        for line in steps.summary_lines(comparison.run):
            log.say(line)
        log.say(f"Results: {output}")


@click.command()
@click.argument("gene")
@click.argument("folders", nargs=-1, required=True)
@option("-o", "--output", metavar="FILE", help="An .svg, .png or .pdf. Without it, SVG goes to standard output.")
@option("--samples", "sheet", metavar="SHEET", help="Draw each of this sheet's groups as one track.")
@by_option
@option("-G", "--gtf", metavar="FILE", help="The annotation; needed only for tags and for earlier versions' folders.")
@common.quiet_option
def plot(
    gene: str, folders: tuple[str, ...], output: str | None, sheet: str | None, by: str, gtf: str | None, quiet: bool
) -> None:
    """Draw a gene's reads and isoforms.

    GENE is an id or a name, or the id of an event to zoom in on. FOLDERS are samples' output folders, or a
    folder that holds them.

    \b
    Examples:
      isoem plot SRSF3 study/sample1 study/sample2 -o gene.svg
      isoem plot SRSF3 study --samples samples.tsv --by condition -o gene.pdf
    """
    if not output and sys.stdout.isatty():
        raise click.UsageError("Give -o, such as -o gene.svg.")
    if not sheet and by != "condition":
        raise click.UsageError("--by names a column of the sample sheet. Give that as --samples.")
    from isoem.plotting import steps

    with common.command_log(quiet) as log:
        steps.write_plot(steps.Request(gene, list(folders), gtf, sheet, by), output, log)
