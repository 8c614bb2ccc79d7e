"""The run summary: the contents of run.json, and the few lines that a command prints at its end."""

from typing import Any

from isoem import __version__
from isoem.inference import em
from isoem.log import Log

UNITS = {"isoem": "fragments", "dgeem": "tags"}  # what a program counts, and the key of their fates


def summary_of(
    program: str,
    inputs: list[str],
    settings: dict[str, Any],
    fates: dict[str, int],
    details: dict[str, Any],
    solution: em.Solution,
    log: Log,
) -> dict[str, Any]:
    classes, _, estimate = solution
    if estimate.n_unconverged:
        log.warn(f"EM reached its limit of rounds on {estimate.n_unconverged:,} groups of isoforms.")
    return {
        "program": program,
        "version": __version__,
        "inputs": inputs,
        "settings": settings,
        **details,
        UNITS[program]: {"total": sum(fates.values()), "fates": dict(reversed(fates.items()))},
        "em": {
            "classes": len(classes.counts),
            "components": len(estimate.rounds),
            "most_rounds": int(estimate.rounds.max(initial=0)),
            "unconverged_components": estimate.n_unconverged,
        },
        "warnings": log.warnings,
        "notes": log.notes,
    }


def summary_lines(run: dict[str, Any]) -> list[str]:
    unit = UNITS[run["program"]]
    total, fates = run[unit]["total"], run[unit]["fates"]
    lines = [f"{total:>14,}  {unit}"]
    lines += [f"{count:>14,}  {count / total:6.1%}  {fate.replace('_', ' ')}" for fate, count in fates.items() if count]
    if library := run.get("library"):
        share = library["sense"] / max(library["sense"] + library["antisense"], 1)
        lines.append(f"Library: {library['type']} (read 1 is sense in {share:.1%})")
    if lengths := run.get("fragment_length"):
        lines.append(f"Fragment length: mean {lengths['mean']:.0f}, sd {lengths['std_dev']:.0f} ({lengths['source']})")
    if found := [kind.replace("_", " ").replace("gc", "GC") for kind, on in run.get("bias", {}).items() if on]:
        lines.append(f"Bias corrected: {', '.join(found)}")
    if tag := run.get("tag"):
        lines.append(
            f"Tags: {tag['length']} bases {'with' if tag['begins_with_site'] else 'after'} the site "
            f"{run['enzyme']['site']}; mismatches allowed: {tag['max_mismatches']}"
        )
    if run.get("cut_probability"):
        lines.append(f"Cut probability: {run['cut_probability']:.3f} ({run['cut_probability_source']})")
    if left_out := run.get("records", {}).get("supplementary"):
        lines.append(f"Left out: {left_out:,} supplementary records")
    return lines


def statistics_of(run: dict[str, Any]) -> dict[str, Any]:
    """The figures by which samples are compared. None stands for one that does not apply."""
    counted, share = run[UNITS[run["program"]]], run.get("unspliced_share")
    lengths = run.get("fragment_length") or {}
    return {
        "program": run["program"],
        "version": run["version"],
        "total": counted["total"],
        "assigned_percent": round(100 * counted["fates"]["assigned"] / counted["total"], 2),
        "unspliced_percent": None if share is None else round(100 * share, 2),
        "library": run.get("library", {}).get("type"),
        "fragment_mean": lengths.get("mean"),
        "fragment_std_dev": lengths.get("std_dev"),
        "cut_probability": run.get("cut_probability"),
        "warnings": len(run["warnings"]),
    }
