"""The steps of `dgeem quantify`."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from isoem.dge import layout as layouts
from isoem.dge.collapse import TagReads, Tags
from isoem.dge.digestion import digest
from isoem.dge.enzymes import USUAL, enzyme_of
from isoem.dge.index import Matches, build_index, default_mismatches, is_readable, search
from isoem.dge.layout import Layout
from isoem.dge.options import Options
from isoem.dge.sites import Sites, find_sites
from isoem.dge.weights import ASSUMED_PHRED, site_classes, tag_classes
from isoem.errors import IsoemError
from isoem.formats.annotation import EITHER, MINUS
from isoem.formats.streams import display_name
from isoem.formats.transcriptome import Transcriptome, read_transcriptome
from isoem.inference import em
from isoem.inference.classes import ReadClasses
from isoem.inference.em import UNNORMALISED_LENGTH
from isoem.log import Log
from isoem.results.conclusion import TableRows, conclude
from isoem.results.expression import Quantification, Table
from isoem.results.summary import summary_of
from isoem.workers import Workers

_FEW_ASSIGNED = 0.5
_HARDLY_CUT = 0.02
_OFTEN_BY_CHANCE = 0.1  # of the matches


class Matched(NamedTuple):
    reference: Transcriptome
    sites: Sites
    classes: ReadClasses  # over sites
    fates: dict[str, int]
    details: dict[str, Any]


def quantify(paths: list[str], options: Options, log: Log) -> Quantification:
    with Workers(options.threads) as workers:
        matched = match_tags(paths, options, workers, log)
        found = digest(matched.classes, matched.sites, options.cut_probability, em.Settings(options.prior), workers)
        if options.cut_probability is None and found.cut_probability < _HARDLY_CUT:
            log.warn(
                f"The cut probability comes out as {found.cut_probability:.3f}: tags do not favour the sites near the "
                "3' end. Check --enzyme; a site of more than four bases is not detected."
            )
        digestion = {
            "cut_probability": round(found.cut_probability, 5),
            "cut_probability_source": "estimated" if options.cut_probability is None else "given",
            "tags_by_site_rank": np.trim_zeros(found.by_rank.round(3), "b").tolist(),
        }
        return finish(paths, matched, found.solution, digestion, options, workers, log)


def match_tags(paths: list[str], options: Options, workers: Workers, log: Log) -> Matched:
    stated, source = enzyme_of(options.enzyme) if options.enzyme else None, display_name(paths[0])
    reference = read_transcriptome(options.transcripts, options.gtf, options.genome, options.gene_map, log)
    digest_of_annotation, reference = reference.annotation.digest(), _on_both_strands(reference)
    with TagReads() as reads:
        tags = reads.read(paths, workers, log)
        sample = layouts.commonest(tags)
        enzyme, with_site = layouts.anchoring(sample, stated, source, log)
        sites = find_sites(reference, enzyme, with_site, workers)
        length = layouts.tag_length(sample, sites, with_site * len(enzyme.site), options.tag_length, source)
        index = build_index(sites, layout := Layout(enzyme, with_site, length))
        most = default_mismatches(index) if options.max_mismatches is None else options.max_mismatches
        matches = search(index, tags, most, workers)
        by_tag = tag_classes(tags, reads.qualities(), matches, index, workers)
    classes = site_classes(by_tag, index, sites, options.cut_probability == 1)
    fates = _fates(tags, matches, layout, int(classes.counts.sum()))
    _check_matches(fates, sample, reference, sites, layout, source, workers, log)
    if None in reads.phred_offsets:
        log.note(f"Tags without qualities are taken to have {10 ** (2 - ASSUMED_PHRED / 10):g}% errors a base.")
    tag = {
        "length": length,
        "begins_with_site": with_site,
        "max_mismatches": most,
        "phred_offsets": reads.phred_offsets,
    }
    details = {"annotation_digest": digest_of_annotation, "enzyme": enzyme._asdict(), "tag": tag}
    return Matched(reference, sites, classes, fates, details)


def _on_both_strands(reference: Transcriptome) -> Transcriptome:
    """A transcript of unknown strand gets a copy on the minus strand."""
    isoforms = reference.isoforms
    if not len(unknown := np.flatnonzero(isoforms.strand == EITHER)):
        return reference
    copies = isoforms.take(unknown)._replace(strand=np.full(len(unknown), MINUS, np.int8))
    return reference._replace(isoforms=isoforms.joined(copies))


def finish(
    paths: list[str],
    matched: Matched,
    solution: em.Solution,
    digestion: dict[str, Any],
    options: Options,
    workers: Workers,
    log: Log,
) -> Quantification:
    catalogue, _, isoforms = matched.reference.annotation
    run = summary_of(
        "dgeem", paths, options.as_recorded(workers.threads), matched.fates, matched.details | digestion, solution, log
    )
    same = np.full(len(catalogue.lengths), UNNORMALISED_LENGTH)
    rows = TableRows(catalogue, isoforms.transcript, UNNORMALISED_LENGTH * solution.lengths, same)
    return _marked(
        conclude(solution, rows, run, options.bootstrap_plan, workers, log, not options.is_baseline),
        matched.reference,
        matched.sites,
    )


def _fates(tags: Tags, matches: Matches, layout: Layout, assigned: int) -> dict[str, int]:
    readable, matched = is_readable(tags, layout.length), np.diff(matches.bounds) > 0
    anchored = layouts.begins_with(tags, layout.enzyme.site if layout.with_site else "")
    return {
        "too_short": int(tags.counts[~readable].sum()),
        "no_site": int(tags.counts[readable & ~matched & ~anchored].sum()),
        "no_match": int(tags.counts[readable & ~matched & anchored].sum()),
        "upstream_site": int(tags.counts[matched].sum()) - assigned,
        "assigned": assigned,
    }


def _check_matches(
    fates: dict[str, int],
    sample: Tags,
    reference: Transcriptome,
    sites: Sites,
    layout: Layout,
    source: str,
    workers: Workers,
    log: Log,
) -> None:
    """Say so if few tags match, or if chance explains the matches, and look for an enzyme that does better."""

    def exact(sites: Sites) -> tuple[int, int]:
        return layouts.exact_matches(sample.bases, np.sort(sites.bases), layout.site_bases, layout.length)

    share, (found, chance) = fates["assigned"] / sum(fates.values()), exact(sites)
    cause = "Check that the transcripts are all those of this organism, and check --enzyme and --tag-length."
    if fates["upstream_site"] > fates["no_match"]:
        cause = "Many come from sites that complete digestion rules out. Leave out --cut-probability."
    elif not layout.with_site and (share < _FEW_ASSIGNED or found < 2 * chance):
        scores = {enzyme: exact(find_sites(reference, enzyme, False, workers)) for enzyme in USUAL}
        best = max(USUAL, key=lambda enzyme: scores[enzyme][0] - scores[enzyme][1])
        more, more_chance = scores[best]
        if more - more_chance > 3 * (max(found - chance, 0) + np.sqrt(more + more_chance)):
            raise IsoemError(
                f"{source}: the tags seem to follow the site {best}, not {layout.enzyme}. Give --enzyme {best.name}."
            )
    if not fates["assigned"]:
        raise IsoemError(f"{source}: no tag was assigned to a site {layout.enzyme} in {reference.source.name}. {cause}")
    if share < _FEW_ASSIGNED:
        log.warn(f"Only {share:.1%} of the tags were assigned to a transcript. {cause}")
    if chance > max(_OFTEN_BY_CHANCE * found, 3):
        log.warn(
            f"Tags of {layout.length} bases often match this reference by chance: of the {len(sample.bases):,} "
            f"commonest, {found:,} match exactly, and so do {chance:,} scrambled ones. Trust low counts little."
        )


def _marked(result: Quantification, reference: Transcriptome, sites: Sites) -> Quantification:
    """Frequencies allow for uncut molecules, but all show one effective length, so that no tool corrects for it."""
    n_sites = np.zeros(len(result.isoforms.tpm), np.int64)
    np.maximum.at(n_sites, reference.isoforms.transcript, np.diff(sites.bounds))

    def mark(table: Table, measurable: np.ndarray) -> Table:
        high = None if table.tpm_high is None else np.where(measurable, table.tpm_high, np.nan)
        same = np.full(len(measurable), UNNORMALISED_LENGTH)
        return replace(table, effective_length=same, measurable=measurable, tpm_high=high)

    isoforms = replace(mark(result.isoforms, n_sites > 0), sites=n_sites)
    return replace(
        result, isoforms=isoforms, genes=mark(result.genes, np.bincount(reference.catalogue.gene, n_sites) > 0)
    )
