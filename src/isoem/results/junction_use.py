"""Where the estimates contradict the junction reads: the figures for run.json, and two panels of the report.

A site's gap is the share of its reads that would have to go to another of its introns for the two to agree.
"""

from collections.abc import Iterator
from html import escape

import numpy as np

from isoem.results.charts import Series, line_chart
from isoem.results.expression import JunctionTable

_MOST_DOTS = 5000  # which keeps the page light; the introns of the deepest sites are shown
_MOST_GENES = 10
_STANDARD_ERRORS = 3  # that are taken off a gap before genes are ranked, so that sites with few reads do not lead
_LEAST_GAP = 0.05  # beyond those, for a gene to be listed


def junction_fit(junctions: JunctionTable) -> dict[str, float] | None:
    """The number of sites, their mean gap in percentage points, and the gap that counting noise alone would give."""
    if not len(junctions.site):
        return None
    n_sites = int(junctions.site[-1])
    gaps = np.abs(junctions.observed - junctions.implied).sum() / 2
    by_chance = np.sqrt(2 / np.pi * _variance(junctions, junctions.observed)).sum() / 2
    return {"sites": n_sites, "gap": round(100 * gaps / n_sites, 2), "chance": round(100 * by_chance / n_sites, 2)}


def junction_panels(junctions: JunctionTable | None) -> Iterator[tuple[str, str]]:
    """The title and HTML of each panel, if any site has enough reads."""
    fit = junction_fit(junctions) if junctions else None
    if not (junctions and fit):
        return
    shown = np.argsort(-_site_reads(junctions), kind="stable")[:_MOST_DOTS]
    dots = Series("an intron", 100 * junctions.observed[shown], 100 * junctions.implied[shown], "dots")
    diagonal = Series("agreement", np.array([0, 100]), np.array([0, 100]))
    chart = line_chart([dots, diagonal], "Percent of the reads at its splice site", "Percent by the estimates")
    caption = (
        f"<p>At {fit['sites']:,} splice sites with rival introns, the estimates are on average {fit['gap']:.1f} points "
        f"from the junction reads. Chance alone would give {fit['chance']:.1f}.</p>"
    )
    yield "Junction use, observed and implied", chart + caption
    yield "Genes that fit their junction reads worst", _worst_genes(junctions)


def _site_reads(junctions: JunctionTable) -> np.ndarray:
    return np.bincount(junctions.site, junctions.reads)[junctions.site]


def _variance(junctions: JunctionTable, share: np.ndarray) -> np.ndarray:
    """That of each intron's share of its site's reads."""
    return share * (1 - share) / _site_reads(junctions)


def _worst_genes(junctions: JunctionTable) -> str:
    """A table with the worst intron of each of the worst genes."""
    noise = np.sqrt(_variance(junctions, (junctions.observed + junctions.implied) / 2).clip(0))
    sure_gap = np.abs(junctions.observed - junctions.implied) - _STANDARD_ERRORS * noise
    worst: dict[str, int] = {}
    for intron in np.argsort(-sure_gap, kind="stable").tolist():
        if sure_gap[intron] < _LEAST_GAP or len(worst) == _MOST_GENES:
            break
        worst.setdefault(junctions.gene_name[intron], intron)
    if not worst:
        return "<p>No gene's estimates clearly contradict its junction reads.</p>"

    site_reads = _site_reads(junctions)
    rows = ["<tr><th>Gene</th><th>Intron</th><th>Reads</th><th>Estimated</th></tr>"]
    for gene, intron in worst.items():
        cells = (
            gene,
            f"{junctions.chromosome[intron]}:{junctions.start[intron]}-{junctions.end[intron]}",
            f"{junctions.observed[intron]:.0%} of {site_reads[intron]:,.0f}",
            f"{junctions.implied[intron]:.0%}",
        )
        rows.append("<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in cells) + "</tr>")
    advice = "Look at these in a genome browser: the annotation may lack an isoform. junctions.tsv has all sites."
    return f'<table class="worst">{"".join(rows)}</table><p>{advice}</p>'
