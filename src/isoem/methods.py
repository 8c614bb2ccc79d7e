"""Choosing between the models and the baselines (`--method`), for the commands and the Python functions alike.

Each is imported only once it is chosen, so that a run loads no kernels but its own.
"""

from typing import TYPE_CHECKING

from isoem.dge.options import Options as TagOptions
from isoem.errors import IsoemError
from isoem.log import Log
from isoem.results.folder import OutputFile
from isoem.rnaseq.options import Options

if TYPE_CHECKING:
    from isoem.results.expression import Quantification

_BASELINE_NOTE = "With a baseline, 'assigned' means that it fits an isoform. The counts may add up to fewer or more."


def quantify_reads(
    paths: list[str], options: Options, log: Log, posterior_bam: OutputFile | None = None
) -> "Quantification":
    """Quantify one RNA-Seq sample by the method that the options name."""
    if not options.is_baseline:
        from isoem.rnaseq.steps import quantify

        if not options.discover:
            return quantify(paths, options, log, posterior_bam)
        from isoem.assembly.discovery.steps import discover

        return quantify(paths, options, log, posterior_bam, discover)
    if posterior_bam or options.coverage_model or options.hexamer_weights:
        raise IsoemError(f"--method {options.method} takes none of --posterior-bam, --coverage-model and -b.")
    from isoem.baselines import rnaseq

    log.note(_BASELINE_NOTE)
    return rnaseq.quantify(paths, options, log)


def quantify_tags(paths: list[str], options: TagOptions, log: Log) -> "Quantification":
    """Quantify one sample of tags by the method that the options name."""
    if options.is_baseline:
        from isoem.baselines.dge import quantify

        log.note(_BASELINE_NOTE)
    else:
        from isoem.dge.quantify import quantify
    return quantify(paths, options, log)
