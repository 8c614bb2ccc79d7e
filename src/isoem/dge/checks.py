"""What became of the reads, and the warnings and errors for a sample whose tags do not match the reference.

`quantify` calls both once the reads are in classes. The fates go to run.json. The thresholds are round figures.
"""

import numpy as np

from isoem.dge.collapse import Tags
from isoem.dge.enzymes import USUAL_ENZYMES
from isoem.dge.index import Matches, is_readable
from isoem.dge.layout import ExactMatches, Layout, begins_with, exact_matches
from isoem.dge.sites import Sites, find_sites
from isoem.errors import IsoemError
from isoem.formats.sequences.transcriptome import Transcriptome
from isoem.log import Log
from isoem.runtime.workers import Workers

_FEW_ASSIGNED = 0.5  # of the reads; a smaller share gets a warning
_TIMES_CHANCE = 2  # with fewer exact matches than this many times chance, the enzyme is in doubt
_TIMES_BETTER = 3  # another enzyme is named if its excess of matches is this many times the stated one's, plus noise
_OFTEN_BY_CHANCE = 0.1  # of the exact matches; more by chance get a warning
_FEW_BY_CHANCE = 3  # distinct reads; so few chance matches get none


def count_fates(tags: Tags, matches: Matches, layout: Layout, n_assigned: int) -> dict[str, int]:
    """The number of reads with each fate. Every read has exactly one."""
    readable = is_readable(tags, layout.length)
    matched = np.diff(matches.bounds) > 0
    unmatched = readable & ~matched
    has_site = begins_with(tags, layout.enzyme.site if layout.with_site else "")  # all true where none is expected
    return {
        "too_short": int(tags.counts[~readable].sum()),
        "no_site": int(tags.counts[unmatched & ~has_site].sum()),
        "no_match": int(tags.counts[unmatched & has_site].sum()),
        "upstream_site": int(tags.counts[matched].sum()) - n_assigned,  # ruled out by complete digestion
        "assigned": n_assigned,
    }


def check_matches(
    fates: dict[str, int],
    common: Tags,
    reference: Transcriptome,
    sites: Sites,
    layout: Layout,
    source: str,
    workers: Workers,
    log: Log,
) -> None:
    """Warn if few reads were assigned or if chance explains the matches. Refuse if none were, or the enzyme is wrong.

    `common` is the commonest reads, and `source` names the input in messages.
    """
    assigned_share = fates["assigned"] / sum(fates.values())
    exact = _exact_matches_at(sites, common, layout)
    matches_poorly = assigned_share < _FEW_ASSIGNED or exact.found < _TIMES_CHANCE * exact.by_chance

    cause = "Check that the transcripts are all those of this organism, and check --enzyme and --tag-length."
    if fates["upstream_site"] > fates["no_match"]:
        cause = "Many come from sites that complete digestion rules out. Leave out --cut-probability."
    elif matches_poorly and not layout.with_site:
        _refuse_wrong_enzyme(exact, common, reference, layout, source, workers)

    if not fates["assigned"]:
        raise IsoemError(f"{source}: no tag was assigned to a site {layout.enzyme} in {reference.source.name}. {cause}")
    if assigned_share < _FEW_ASSIGNED:
        log.warn(f"Only {assigned_share:.1%} of the tags were assigned to a transcript. {cause}")
    if exact.by_chance > max(_OFTEN_BY_CHANCE * exact.found, _FEW_BY_CHANCE):
        log.warn(
            f"Tags of {layout.length} bases often match this reference by chance: of the {len(common.bases):,} "
            f"commonest, {exact.found:,} match exactly, and so do {exact.by_chance:,} scrambled ones. "
            "Trust low counts little."
        )


def _refuse_wrong_enzyme(
    stated: ExactMatches, common: Tags, reference: Transcriptome, layout: Layout, source: str, workers: Workers
) -> None:
    """Raise an error if the reads match far better after another usual enzyme's sites than after the stated one's.

    Reads that do not begin with a site show their enzyme in no other way.
    """
    by_enzyme = {
        enzyme: _exact_matches_at(find_sites(reference, enzyme, with_site=False, workers=workers), common, layout)
        for enzyme in USUAL_ENZYMES
    }
    best = max(USUAL_ENZYMES, key=lambda enzyme: by_enzyme[enzyme].excess)
    if by_enzyme[best].excess > _TIMES_BETTER * (max(stated.excess, 0) + by_enzyme[best].noise):
        raise IsoemError(
            f"{source}: the tags seem to follow the site {best}, not {layout.enzyme}. Give --enzyme {best.name}."
        )


def _exact_matches_at(sites: Sites, common: Tags, layout: Layout) -> ExactMatches:
    return exact_matches(common.bases, np.sort(sites.bases), layout.site_bases, layout.length)
