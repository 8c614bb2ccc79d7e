"""The `dgeem` program, for 3' tags: `quantify` and `enzymes`.

Each command turns its flags into settings and makes one call into the library. `simulate` is added from its own module.
"""

from typing import Any

import click

from isoem import __version__
from isoem.cli import common
from isoem.cli.common import integer_type, number_type, option
from isoem.cli.running import print_bytes, run_and_exit
from isoem.cli.simulate import simulate_tags
from isoem.options import TAG_METHODS


@click.group("dgeem", context_settings=common.CONTEXT_SETTINGS)
@click.version_option(__version__, prog_name="dgeem")
def command() -> None:
    """Isoform and gene expression from 3' tags (DGE, SAGE-Seq, SuperSAGE).

    \b
    Example:
      dgeem quantify tags.fq.gz --transcripts tx.fa --gene-map tx2gene.tsv -o out
    """


@command.command()
@click.argument("tags", nargs=-1, required=True)
@common.output_option
@common.transcriptome_options
@option("--enzyme", metavar="NAME", help="Anchoring enzyme or its site: NlaIII, GATC, RGCY. [default: detected]")
@option(
    "--tag-length",
    type=integer_type("tag_length"),
    metavar="N",
    help="Bases of a read that are tag, 10 to 32. [default: detected]",
)
@option("--max-mismatches", type=click.IntRange(0, 3), metavar="N", help="0 to 3. [default: 1, or 0 for short tags]")
@option(
    "--cut-probability",
    type=number_type("cut_probability"),
    metavar="P",
    help="1 is complete digestion. [default: estimated]",
)
@common.prior_option
@common.method_option(TAG_METHODS)
@common.result_options
@common.run_options
def quantify(tags: tuple[str, ...], output: str | None, quiet: bool, java_layout: bool, **settings: Any) -> None:
    """Estimate isoform and gene frequencies in one sample.

    TAGS are FASTQ or FASTA files, tables of tag and count, or - for standard input. The reference is --transcripts, or
    -G with --genome.

    \b
    Examples:
      dgeem quantify tags.fq.gz --transcripts tx.fa --gene-map tx2gene.tsv --enzyme NlaIII -o out
      zcat tags.fq.gz | dgeem quantify - -G genes.gtf -g genome.fa --enzyme GATC > isoforms.tsv
    """
    from isoem.dge.options import Options
    from isoem.methods import quantify_tags

    options = Options(**settings)
    common.run_quantification(
        lambda log, _bam: quantify_tags(list(tags), options, log),
        inputs=[*tags, *options.files],
        output=output,
        quiet=quiet,
        java_layout=java_layout,
    )


@command.command()
@common.transcriptome_options
@option("--enzyme", "names", metavar="NAME", multiple=True, help="Name or site; may repeat. [default: the usual ones]")
@common.assay_options
@common.run_options
def enzymes(
    names: tuple[str, ...], tag_length: int, cut_probability: float, threads: int | None, quiet: bool, **files: Any
) -> None:
    """Compare anchoring enzymes on a transcriptome, to plan an assay.

    \b
    Example:
      dgeem enzymes --transcripts tx.fa --gene-map tx2gene.tsv --tag-length 21
    """
    from isoem.dge.enzymes import USUAL_ENZYMES, enzyme_of
    from isoem.dge.planning import enzyme_table
    from isoem.formats.sequences.transcriptome import read_transcriptome
    from isoem.runtime.workers import Workers

    chosen = [enzyme_of(name) for name in names] or USUAL_ENZYMES
    with common.command_log(quiet) as log, Workers(threads) as workers:
        transcriptome = read_transcriptome(**files, log=log)
        print_bytes(enzyme_table(transcriptome, chosen, tag_length, cut_probability, workers))


command.add_command(simulate_tags)


def main() -> None:
    """The entry point of the installed `dgeem` script."""
    run_and_exit(command)
