"""Opening finished output folders, for `merge`, `compare` and `plot`. Their tables are read by `columns`."""

import os
from pathlib import Path
from typing import Any

from isoem.errors import UNSOUND_VALUES, IsoemError, examples
from isoem.log import Log
from isoem.results.folder import FORMAT_VERSION, MANIFEST, read_manifest
from isoem.results.summary import UNITS, statistics_of

# The settings in which comparable samples agree, with their flags. Some are given, and for others they are left out.
_FLAGS_WITH_VALUES = {"method": "--method", "bias": "--bias", "polya": "--polyA", "max_mismatches": "--max-mismatches"}
_FLAGS_IF_SET = {"ignore_duplicates": "--ignore-duplicates", "hexamer_weights": "-b", "repeats": "--repeats"}
_FLAGS_IF_NOT_SET = {"unspliced": "--no-unspliced", "prior": "--no-prior"}
_TOO_LARGE = 1 << 63  # for NumPy's integers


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
            if not _is_sound(run):
                raise IsoemError(f"{folder / MANIFEST}: a value is missing or damaged. Quantify the sample again.")
            return run
    raise IsoemError(f"{folder}: expected one sample's output folder, with its {MANIFEST}. Check the path.")


def _is_sound(run: dict[str, Any]) -> bool:
    """Whether a sample's run summary gives its flags, statistics and fates."""
    try:
        _flags_of(run)
        statistics = statistics_of(run)
        numbers = [*run[UNITS[run["program"]]]["fates"].values(), statistics["fragment_mean"] or 0]
        return (
            all(0 <= own < _TOO_LARGE for own in numbers)
            and all(isinstance(own, str | int | float | None) for own in statistics.values())
            and isinstance(run["annotation_digest"], str)
            and isinstance(run.get("samples", []), list)
        )
    except UNSOUND_VALUES:
        return False


def read_runs(folders: list[Path]) -> list[dict[str, Any]]:
    """The run summaries of some samples, which must have one annotation."""
    runs = [read_run(folder) for folder in folders]
    for folder, run in zip(folders, runs, strict=True):
        if run["annotation_digest"] != runs[0]["annotation_digest"]:
            if any(own.get("settings", {}).get("discover") for own in (run, runs[0])):
                raise IsoemError(
                    f"{folder} and {folders[0]} have different isoforms, since each run of --discover finds its own. "
                    "Give all samples to one run of isoem joint --discover."
                )
            raise IsoemError(
                f"{folder} and {folders[0]} were made with different annotations or gene maps. Quantify both with one."
            )
    return runs


def folder_of_sample(parent: Path, name: str) -> Path:
    """The output folder of a sheet's sample."""
    folder = parent / name
    if "\0" in name or not os.path.isfile(folder / MANIFEST):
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


def warn_if_not_comparable(names: list[str], runs: list[dict[str, Any]], log: Log) -> None:
    """Say which samples were quantified with other flags than the rest, or were taken for another protocol."""
    if len({run["program"] for run in runs}) > 1:
        log.warn("Some samples are RNA-Seq and some are tags. Their counts are not comparable. Analyse them apart.")
        return
    names_by_value: dict[str, dict[str, list[str]]] = {}
    is_long = list(map(has_long_reads, runs))
    if len(set(is_long)) > 1:
        long = [name for name, own in zip(names, is_long, strict=True) if own]
        log.warn(
            f"Some samples were quantified with --protocol long ({examples(long)}), and the others have short reads. "
            "Compare values only within one kind, as isoem compare does."
        )
    for name, run, own_is_long in zip(names, runs, is_long, strict=False):
        flags = _flags_of(run)
        if own_is_long:
            del flags["--protocol"]
        for flag, value in flags.items():
            names_by_value.setdefault(flag, {}).setdefault(value, []).append(name)
    differences = [
        " and ".join(f"{value} ({examples(own)})" for value, own in values.items())
        for values in names_by_value.values()
        if len(values) > 1
    ]
    if differences:
        log.warn(
            f"The samples were quantified {'; '.join(differences)}. So their values are not comparable. Quantify them "
            "alike."
        )


def has_long_reads(run: dict[str, Any]) -> bool:
    return run.get("protocol") == "long" or bool(run.get("long_reads"))


def made_by(runs: list[dict[str, Any]]) -> list[str]:
    """Each program and version that wrote some of these runs, with its flags, as a paragraph of methods gives them."""
    texts = []
    for run in runs:
        flags = [words.removeprefix("with ") for words in _flags_of(run).values() if words.startswith("with ")]
        texts.append(f"{run['program']} {run['version']}" + (f" ({', '.join(flags)})" if flags else ""))
    return list(dict.fromkeys(texts))


def _flags_of(run: dict[str, Any]) -> dict[str, str]:
    """How a run was made, in words, by flag. What its release did not record is left out."""
    settings = run.get("settings", {})
    values = {flag: settings[name] for name, flag in _FLAGS_WITH_VALUES.items() if name in settings}
    values |= {flag: bool(settings[name]) for name, flag in _FLAGS_IF_SET.items() if name in settings}
    values |= {flag: not settings[name] for name, flag in _FLAGS_IF_NOT_SET.items() if name in settings}
    if run["program"] == "dgeem":
        values["--enzyme"] = run.get("enzyme", {}).get("site")
    else:
        as_recorded_before = "3prime" if settings.get("endseq") else "fragments"
        values["--protocol"] = run.get("protocol") or as_recorded_before
        values["--umi"] = bool(run.get("umi"))
        values["-g or --transcripts"] = bool(settings.get("genome") or settings.get("transcripts"))
        if run.get("umi"):
            values["--same-molecule"] = run["umi"].get("same_molecule")
    return {flag: _in_words(flag, value) for flag, value in values.items()}


def _in_words(flag: str, value: Any) -> str:
    if value is None or value is False:
        return f"without {flag}"
    return f"with {flag}" if value is True else f"with {flag} {value}"
