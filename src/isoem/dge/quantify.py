"""The steps of `dgeem quantify`: match the tags to sites, run EM with the cut probability, and make the tables.

The command and the Python function reach `quantify` through `isoem.methods`. The baseline in `baselines.dge` shares
`match_tags`, `summarise` and `finish`, and counts in the place of EM.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from isoem.dge.checks import check_matches, count_fates
from isoem.dge.collapse import TagReads
from isoem.dge.digestion import Digestion, fit_digestion
from isoem.dge.enzymes import Enzyme, enzyme_of
from isoem.dge.index import build_index, default_mismatches, search
from isoem.dge.layout import Layout, commonest_reads, detect_enzyme, detect_tag_length
from isoem.dge.options import Options
from isoem.dge.sites import Sites, find_sites, sites_per_transcript
from isoem.dge.weights import ASSUMED_PHRED, site_classes, tag_classes
from isoem.errors import IsoemError
from isoem.formats.annotation.transcripts import MINUS, UNKNOWN_STRAND
from isoem.formats.io.streams import display_name
from isoem.formats.sequences.transcriptome import Transcriptome, read_transcriptome
from isoem.inference import em
from isoem.inference.classes import ReadClasses
from isoem.inference.em import UNNORMALISED_LENGTH
from isoem.log import Log
from isoem.options import Bootstraps
from isoem.results.estimates import TableRows, quantification_of
from isoem.results.expression import Quantification, Table
from isoem.results.summary import summary_of
from isoem.runtime.workers import Workers

_HARDLY_CUT = 0.02  # a round figure: under a lower cut probability, all sites give about equally many tags


class MatchedTags(NamedTuple):
    """A sample's reads, matched to the sites of a reference."""

    reference: Transcriptome  # with both strands of each transcript whose strand is unknown
    sites: Sites
    classes: ReadClasses  # their items are sites, and their targets are isoforms
    fates: dict[str, int]  # reads by what became of them
    details: dict[str, Any]  # for run.json: the annotation's digest, the enzyme and the tags' layout


def quantify(paths: list[str], options: Options, log: Log) -> Quantification:
    """The expression of isoforms and genes, from the files of one sample's tags."""
    with Workers(options.threads) as workers:
        stated_enzyme = enzyme_of(options.enzyme) if options.enzyme else None
        matched = match_tags(
            paths,
            lambda: read_transcriptome(options.transcripts, options.gtf, options.genome, options.gene_map, log),
            stated_enzyme=stated_enzyme,
            stated_length=options.tag_length,
            max_mismatches=options.max_mismatches,
            last_site_only=options.cut_probability == 1,
            workers=workers,
            log=log,
        )
        digestion = fit_digestion(matched.classes, matched.sites, options.cut_probability, options.prior, workers)
        digestion_details = _report_digestion(digestion, is_estimated=options.cut_probability is None, log=log)
        solution = digestion.solution
        run = summarise(paths, options.as_recorded(workers.threads), matched, digestion_details, solution, log)
        return finish(matched, solution, run, options.bootstrap_plan, workers, log, with_groups=True)


def match_tags(
    paths: list[str],
    read_reference: Callable[[], Transcriptome],
    *,
    stated_enzyme: Enzyme | None,
    stated_length: int | None,
    max_mismatches: int | None,
    last_site_only: bool,
    workers: Workers,
    log: Log,
) -> MatchedTags:
    """Read the tags, and put them in read classes over the sites that can have given them.

    The enzyme, the tag length and the mismatches to allow are inferred where they are None. `last_site_only` is for
    complete digestion, under which only the site nearest the 3' end gives tags.
    """
    source = display_name(paths[0])
    coming_reference = workers.aside(read_reference)

    def stop_if_reference_is_bad() -> None:
        if coming_reference.done():
            coming_reference.result()

    with TagReads() as reads:
        try:
            tags = reads.read(paths, workers, log, after_each_chunk=stop_if_reference_is_bad)
        except IsoemError:
            coming_reference.result()  # if both are bad, the same one is named whichever thread is quicker
            raise
        reference = coming_reference.result()
        annotation_digest = reference.annotation.digest()
        reference = _on_both_strands(reference)

        common = commonest_reads(tags)
        enzyme, with_site = detect_enzyme(common, stated_enzyme, source, log)
        sites = find_sites(reference, enzyme, with_site, workers)
        site_bases = len(enzyme.site) if with_site else 0
        length = detect_tag_length(common, sites, site_bases, stated_length, source)
        layout = Layout(enzyme=enzyme, with_site=with_site, length=length)

        index = build_index(sites, layout)
        if max_mismatches is None:
            max_mismatches = default_mismatches(index)
        matches = search(index, tags, max_mismatches, workers)
        classes_by_tag = tag_classes(tags, reads.qualities(), matches, index, workers)
    classes = site_classes(classes_by_tag, index, sites, last_site_only)

    fates = count_fates(tags, matches, layout, n_assigned=int(classes.counts.sum()))
    check_matches(fates, common, reference, sites, layout, source, workers, log)
    if None in reads.phred_offsets:
        error_percent = 10 ** (2 - ASSUMED_PHRED / 10)
        log.note(f"Tags without qualities are taken to have {error_percent:g}% errors a base.")
    details = {
        "annotation_digest": annotation_digest,
        "enzyme": enzyme._asdict(),
        "tag": {
            "length": length,
            "begins_with_site": with_site,
            "max_mismatches": max_mismatches,
            "phred_offsets": reads.phred_offsets,
        },
    }
    return MatchedTags(reference=reference, sites=sites, classes=classes, fates=fates, details=details)


def _on_both_strands(reference: Transcriptome) -> Transcriptome:
    """The reference with a second isoform, on the minus strand, for each one of unknown strand."""
    isoforms = reference.isoforms
    unstranded = np.flatnonzero(isoforms.strand == UNKNOWN_STRAND)
    if not len(unstranded):
        return reference
    copies = isoforms.take(unstranded)._replace(strand=np.full(len(unstranded), MINUS, np.int8))
    return reference._replace(isoforms=isoforms.joined(copies))


def _report_digestion(digestion: Digestion, is_estimated: bool, log: Log) -> dict[str, Any]:
    """The entries of run.json on the cut probability. Warns if an estimated one is suspiciously low."""
    if is_estimated and digestion.cut_probability < _HARDLY_CUT:
        log.warn(
            f"The cut probability comes out as {digestion.cut_probability:.3f}: tags do not favour the sites near the "
            "3' end. Check --enzyme; a site of more than four bases is not detected."
        )
    return {
        "cut_probability": round(digestion.cut_probability, 5),
        "cut_probability_source": "estimated" if is_estimated else "given",
        "tags_by_site_rank": np.trim_zeros(digestion.tags_by_rank.round(3), "b").tolist(),
    }


def summarise(
    paths: list[str],
    recorded_settings: dict[str, Any],
    matched: MatchedTags,
    digestion_details: dict[str, Any],
    solution: em.Solution,
    log: Log,
) -> dict[str, Any]:
    """The contents of run.json. `recorded_settings` is only copied into it."""
    details = matched.details | digestion_details
    return summary_of("dgeem", paths, recorded_settings, matched.fates, details, solution, log)


def finish(
    matched: MatchedTags,
    solution: em.Solution,
    run: dict[str, Any],
    bootstraps: Bootstraps,
    workers: Workers,
    log: Log,
    *,
    with_groups: bool,
) -> Quantification:
    """The tables of isoforms and genes, with intervals if there are bootstraps.

    `run` is the contents of run.json. `with_groups` also labels the isoforms that the tags cannot tell apart.
    """
    catalogue = matched.reference.catalogue
    effective_lengths = UNNORMALISED_LENGTH * solution.lengths  # per isoform; shorter where some molecules stay uncut
    fallback_lengths = np.full(len(catalogue.lengths), UNNORMALISED_LENGTH)  # per transcript
    rows = TableRows(catalogue, matched.reference.isoforms.transcript, effective_lengths, fallback_lengths)
    result = quantification_of(solution, rows, run, bootstraps, workers, log, with_groups)

    n_sites = sites_per_transcript(matched.sites, matched.reference)
    isoforms = _as_tag_table(result.isoforms, has_site=n_sites > 0)
    genes = _as_tag_table(result.genes, has_site=np.bincount(catalogue.gene, n_sites) > 0)
    return replace(result, isoforms=replace(isoforms, sites=n_sites), genes=genes)


def _as_tag_table(table: Table, has_site: np.ndarray) -> Table:
    """The table with one effective length for all rows, and with those that have no site marked as not measurable.

    TPM already allows for uncut molecules. With equal lengths, no later tool corrects for them again. A row without a
    site could have any abundance, so its interval has no upper end.
    """
    tpm_high = None if table.tpm_high is None else np.where(has_site, table.tpm_high, np.nan)
    effective_length = np.full(len(has_site), UNNORMALISED_LENGTH)
    return replace(table, effective_length=effective_length, measurable=has_site, tpm_high=tpm_high)
