"""The steps of `isoem compare`."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from isoem import __version__
from isoem.comparison import tables
from isoem.comparison.changes import Changes, Switches, level_changes, switches
from isoem.comparison.design import Design, read_design, with_kinds_of_reads
from isoem.comparison.events import event_changes, event_table
from isoem.comparison.linear_models import ISOFORM_PRIOR_COUNT, PRIOR_COUNT, Fits, fit_levels, fit_shares, prior_for
from isoem.comparison.normalising import LEAST_COUNT, Tested, tested_features, tmm_sizes
from isoem.comparison.results import FDR, NOUNS, SUPPORT, TABLES, Comparison, is_call
from isoem.comparison.sample_checks import SampleMap, map_samples
from isoem.comparison.splicing import read_splicing
from isoem.comparison.study import Features, Study, read_study
from isoem.comparison.support import FOLD, supported_changes
from isoem.comparison.switches import NEWER_COLUMNS, leaders, switch_table
from isoem.comparison.unexplained import with_doubts
from isoem.errors import IsoemError
from isoem.log import Log
from isoem.results.folder import OutputFolder
from isoem.runtime.workers import Workers

_PAGE = "report.html"
_FEW_GENES = 30  # tested; with fewer, it is a guess which of them stay the same


class Request(NamedTuple):
    """The command's arguments."""

    sheet: str
    folder: str
    by: str
    reference: str | None
    adjust: list[str]


def compare(request: Request, output: str | None, threads: int | None, log: Log) -> Comparison:
    """Compare the sheet's groups, and write the results if there is an `output` folder."""
    design = read_design(request.sheet, request.by, request.reference, request.adjust, log)
    if not output:
        return _analysed(request, design, threads, log)[0]
    files = [*(f"{name}.tsv" for name in TABLES), _PAGE]
    with OutputFolder(Path(output), files, [request.sheet], "compare") as folder:
        from isoem.comparison.page import comparison_page  # it loads matplotlib

        comparison, study, sample_map = _analysed(request, design, threads, log)
        for name in TABLES:
            folder.write(f"{name}.tsv", tables.table_parts(getattr(comparison, name)))
        page = comparison_page(comparison, design, sample_map, study.folders)
        folder.write(_PAGE, [page.encode(errors="backslashreplace")])
        folder.commit(comparison.run)
    return comparison


def summary_lines(run: dict[str, Any]) -> list[str]:
    """What the command prints at its end."""
    rule = f"a false discovery rate of {FDR:.0%}"
    if not run["has_replicates"]:
        rule = f"{FOLD}-fold, with {SUPPORT:.0%} support"
    return [
        f"{level} against {run['reference']}, at {rule}: "
        + ", ".join(f"{calls[name]:,} of {run['tested'][name]:,} {NOUNS[name]}" for name in TABLES)
        for level, calls in run["calls"].items()
    ]


def _analysed(request: Request, design: Design, threads: int | None, log: Log) -> tuple[Comparison, Study, SampleMap]:
    with Workers(threads) as workers:
        study = read_study(Path(request.folder), design.samples, workers, log)
        design = with_kinds_of_reads(design, study.has_long_reads, request.sheet, log)
        splicing = read_splicing(study, design.samples, workers, log)
    tested = tested_features(study, design, leaders(study, design))
    genes = tested.genes
    if not len(genes):
        raise IsoemError(f"{request.folder}: no gene has {LEAST_COUNT} fragments in a whole group. Check the samples.")
    if len(genes) < _FEW_GENES:
        log.warn(f"Only {len(genes)} genes have enough reads. Their changes are relative to each other, and less sure.")
    sizes = tmm_sizes(study.genes.counts[genes])
    sample_map = map_samples(study.genes.counts[genes], sizes, design, log)

    if design.residual_df:
        of_genes, of_isoforms, of_switches = _tested_changes(study, design, sizes, tested)
    else:
        log.warn(
            f"Each {design.by} has only one sample, so nothing shows how much replicates vary, and there is no p or "
            f"fdr. The column support has the share of the bootstraps in which a change is at least {FOLD}-fold."
        )
        of_genes, of_isoforms, of_switches = supported_changes(study, design, sizes, tested)
    of_events = event_changes(splicing.events, study, sizes, design)
    results = {
        "genes": tables.gene_table(study, design, of_genes),
        "isoforms": tables.isoform_table(study, design, of_isoforms),
        "switches": switch_table(study, design, of_switches, tested.leaders, of_events, splicing.profile.isoforms),
    }
    results = with_doubts(results, study, design, log)
    results["isoforms"] = tables.with_proteins(results["isoforms"], study)
    results["switches"] = tables.with_last(results["switches"], NEWER_COLUMNS)
    results["events"] = event_table(of_events, study, design)
    results["utrs"] = splicing.last_exons.table(splicing.ends, study, sizes, design)
    run = {
        "program": "isoem",
        "command": "compare",
        "version": __version__,
        "inputs": [request.sheet, request.folder],
        "annotation_digest": study.annotation_digest,
        "by": design.by,
        "reference": design.levels[0],
        "adjust": design.adjust,
        "has_replicates": bool(design.residual_df),
        "samples": {
            name: {"level": design.levels[level], "size": round(size, 1), "doubt": sample_map.doubts.get(name)}
            for name, level, size in zip(design.samples, design.level, sizes.tolist(), strict=True)
        },
        "tested": {
            "genes": len(genes),
            "isoforms": len(tested.isoforms),
            "switches": len(set(results["switches"]["gene_id"])),
            "events": len(of_events.changes.odds.rows),
            "utrs": int((results["utrs"]["level"] == design.levels[1]).sum()),
        },
        "calls": {
            level: {name: int((is_call(table) & (table["level"] == level)).sum()) for name, table in results.items()}
            for level in design.levels[1:]
        },
        "warnings": log.warnings,
        "notes": log.notes,
    }
    return Comparison(**results, run=run), study, sample_map


def _tested_changes(
    study: Study, design: Design, sizes: np.ndarray, tested: Tested
) -> tuple[Changes, Changes, Switches]:
    def of_levels(features: Features, rows: np.ndarray, prior_count: float) -> Changes:
        prior_count = prior_for(prior_count, sizes, design)
        return level_changes(fit_levels(features.scaled(rows), sizes, design, prior_count), rows, prior_count)

    def of_shares(rows: np.ndarray) -> Fits:
        return fit_shares(*study.scaled_shares(rows), design)

    return (
        of_levels(study.genes, tested.genes, PRIOR_COUNT),
        of_levels(study.isoforms, tested.isoforms, ISOFORM_PRIOR_COUNT),
        switches(of_shares(tested.shares), of_shares(tested.named), tested, study.gene),
    )
