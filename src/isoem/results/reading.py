"""Opening finished output folders, for `merge`, `compare` and `plot`. Their tables are read by `columns`."""

import os
from pathlib import Path
from typing import Any

from isoem.errors import IsoemError, examples
from isoem.log import Log
from isoem.results.folder import FORMAT_VERSION, MANIFEST, read_manifest
from isoem.results.summary import UNITS

_SHARED_SETTINGS = ("method", "endseq", "protocol", "umi", "enzyme")  # in which comparable samples agree


def read_run(folder: Path) -> dict[str, Any]:
    """The folder's run summary, once it is known to be that of a single sample and in a format that we read."""
    run = read_manifest(folder)
    if run:
        format_version = run.get("format_version")
        if type(format_version) is not int:  # `isinstance` would let true and false through
            raise IsoemError(
                f"{folder / MANIFEST}: its format_version is missing or not a whole number. Quantify the sample again."
            )
        if format_version > FORMAT_VERSION:
            raise IsoemError(f"{folder}: it was written by a later version. Upgrade isoem.")
        needed_keys = {"annotation_digest", "warnings", "version", UNITS[run["program"]]}
        if needed_keys <= set(run):
            return run
    raise IsoemError(f"{folder}: expected one sample's output folder, with its {MANIFEST}. Check the path.")


def read_runs(folders: list[Path]) -> list[dict[str, Any]]:
    """The run summaries of some samples, which must have one annotation."""
    runs = [read_run(folder) for folder in folders]
    for folder, run in zip(folders, runs, strict=True):
        if run["annotation_digest"] != runs[0]["annotation_digest"]:
            raise IsoemError(
                f"{folder} and {folders[0]} were made with different annotations or gene maps. Quantify both with one."
            )
    return runs


def folder_of_sample(parent: Path, name: str) -> Path:
    """The output folder of a sheet's sample."""
    folder = parent / name
    if "\0" in name or not (folder / MANIFEST).is_file():
        found = sorted(path.parent.name for path in parent.glob(f"*/{MANIFEST}"))
        remedy = f"It has {examples(found)}. Name the samples as their folders are named."
        if not found:
            remedy = "Give the folder that has one folder of results for each sample inside it."
        raise IsoemError(f"{parent} has no output folder of sample {name}. {remedy}")
    return folder


def samples_in(folder: Path) -> list[Path]:
    """The output folders in a folder, or else that folder itself."""
    run = read_manifest(folder)
    if run and run.get("command") == "joint" and isinstance(run.get("samples"), list) and run["samples"]:
        return [folder / str(name) for name in run["samples"]]
    inner = [] if run else sorted(path.parent for path in folder.glob(f"*/{MANIFEST}"))
    return [own for own in inner if "command" not in (read_manifest(own) or {"command": None})] or [folder]


def sample_names(folders: list[Path]) -> list[str]:
    """The folders' names, or as much of their paths as tells them apart. The folders must be distinct."""
    paths = [Path(os.path.abspath(folder)).parts for folder in folders]

    def n_distinct_endings(depth: int) -> int:
        return len({parts[-depth:] for parts in paths})

    # Drop an ending that all share: a/quant and b/quant are named a and b.
    while len(paths) > 1 and n_distinct_endings(1) == 1 and all(paths):
        paths = [parts[:-1] for parts in paths]
    longest = max(len(parts) for parts in paths)
    depth = next(depth for depth in range(1, longest + 1) if n_distinct_endings(depth) == len(paths))
    return ["/".join(parts[-depth:]) for parts in paths]


def warn_if_not_comparable(runs: list[dict[str, Any]], log: Log) -> None:
    if len({run["program"] for run in runs}) > 1:
        log.warn("Some samples are RNA-Seq and some are tags. Their counts are not comparable.")
        return
    differing = []
    for name in _SHARED_SETTINGS:
        values = {_setting(run, name) for run in runs}
        if len(values) > 1:
            differing.append(name)
    if differing:
        log.warn(f"The samples differ in {' and '.join(differing)}, so their values are not comparable.")


def _setting(run: dict[str, Any], name: str) -> str:
    """A run's setting, as text. The enzyme is known by the site that was used, since the option may be left out."""
    if name == "enzyme":
        return str(run.get("enzyme", {}).get("site"))
    if name == "endseq":  # given or detected
        return str(bool(run.get("protocol") == "3prime" or run.get("settings", {}).get(name)))
    if name == "umi":  # wherever it is stored
        return str(bool(run.get("umi")))
    if name == "protocol":  # as far as `endseq` does not say
        own = run.get("protocol") or ("long" if run.get("long_reads") else "fragments")
        return own.replace("3prime", "fragments")
    return str(run.get("settings", {}).get(name))
