"""The `*_mqc.json` files, which MultiQC reads as "custom content".

`writing` adds them to every sample's folder. MultiQC joins the files of different samples that have the same `id` into
one table or plot.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from isoem.results.expression import Curve, Quantification
from isoem.results.folder import FileContents, json_bytes
from isoem.results.summary import UNITS, fate_label, statistics_of

_MOST_POINTS = 200  # per curve; a round figure that keeps a page of many samples small
_MOST_SITE_RANKS = 15  # sites shown, counting from the 3' end
_HTML_CHARACTERS = re.compile(r"""[<>&"'`]""")

# How MultiQC shows each statistic in its General Statistics table. Statistics not listed here are left out.
_STATISTIC_HEADERS = {
    "total": {"title": "Total", "description": "Fragments or tags read", "format": "{:,.0f}"},
    "assigned_percent": {"title": "Assigned", "suffix": "%", "min": 0, "max": 100, "scale": "RdYlGn"},
    "unspliced_percent": {"title": "Unspliced", "suffix": "%", "min": 0, "max": 100, "scale": "Oranges"},
    "library": {"title": "Library"},
    "fragment_mean": {"title": "Fragment length", "format": "{:,.0f}"},
    "cut_probability": {"title": "Cut probability", "format": "{:.3f}", "min": 0, "max": 1},
    "warnings": {"title": "Warnings", "format": "{:,.0f}", "scale": "Reds"},
}
# The curves that are plotted: title, x label and y label.
_CURVE_LABELS = {
    "coverage": ("Coverage along transcripts", "Percent from the 5' end", "Relative coverage"),
    "fragment_length": ("Fragment lengths", "Bases", "Probability"),
}


class _Section(NamedTuple):
    """One sample's part of a table or plot in MultiQC's report."""

    key: str  # in the section's id and the file's name
    title: str
    plot_type: str  # MultiQC's name for the kind of plot
    data: dict[Any, Any]  # values by name, or y by x
    plot_settings: dict[str, Any]  # for MultiQC's `pconfig`


def multiqc_files(result: Quantification, sample: str) -> Iterator[FileContents]:
    """One file for each section that applies to the sample."""
    program = result.run["program"]
    sample = _HTML_CHARACTERS.sub("_", sample)  # MultiQC puts names into its page as they are
    sections = [_statistics_section(result.run), _fates_section(result.run)]
    sections += [_curve_section(name, result.curves[name]) for name in _CURVE_LABELS if name in result.curves]
    tags_by_rank = result.run.get("tags_by_site_rank")
    if tags_by_rank:
        sections.append(_site_rank_section(tags_by_rank))
    for section in sections:
        yield f"{program}_{section.key}_mqc.json", json_bytes(_custom_content(section, program, sample))


def _statistics_section(run: dict[str, Any]) -> _Section:
    statistics = statistics_of(run)
    shown = {name: value for name, value in statistics.items() if name in _STATISTIC_HEADERS and value is not None}
    return _Section(key="statistics", title="Statistics", plot_type="generalstats", data=shown, plot_settings={})


def _fates_section(run: dict[str, Any]) -> _Section:
    unit = UNITS[run["program"]]
    return _Section(
        key="fates",
        title=f"Fate of the {unit}",
        plot_type="bargraph",
        data={fate_label(fate): count for fate, count in run[unit]["fates"].items()},
        plot_settings={"ylab": unit.title()},
    )


def _curve_section(name: str, curve: Curve) -> _Section:
    title, x_label, y_label = _CURVE_LABELS[name]
    step = len(curve.x) // _MOST_POINTS + 1
    x = curve.x[::step].astype(int).tolist()
    y = curve.y[::step].round(6).tolist()
    return _Section(
        key=name,
        title=title,
        plot_type="linegraph",
        data=dict(zip(x, y, strict=True)),
        plot_settings={"xlab": x_label, "ylab": y_label, "ymin": 0},
    )


def _site_rank_section(tags_by_rank: list[float]) -> _Section:
    total = sum(tags_by_rank)
    shown = tags_by_rank[:_MOST_SITE_RANKS]
    return _Section(
        key="site_rank",
        title="Tags by site rank",
        plot_type="linegraph",
        data={rank: round(100 * count / total, 4) for rank, count in enumerate(shown, start=1)},
        plot_settings={"xlab": "Site from the 3' end", "ylab": "Percent"},
    )


def _custom_content(section: _Section, program: str, sample: str) -> dict[str, Any]:
    """The section as the JSON object that MultiQC expects."""
    section_id = f"{program}_{section.key}"
    content: dict[str, Any] = {
        "id": section_id,
        "parent_id": program,
        "parent_name": program,
        "section_name": section.title,
        "plot_type": section.plot_type,
    }
    if section.plot_type == "generalstats":
        content["headers"] = {name: _STATISTIC_HEADERS[name] for name in section.data}
    else:
        content["pconfig"] = {
            "id": f"{section_id}_plot",
            "title": f"{program}: {section.title}",
            **section.plot_settings,
        }
    content["data"] = {sample: section.data}
    return content
