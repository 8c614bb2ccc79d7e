"""Matching the names of one file to those of another, which may spell them differently."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

_VERSION = re.compile(r"\.\d+$")
FEATURE_PREFIX = re.compile(r"^(transcript:|gene:|rna-|gene-)")  # Ensembl's and NCBI's GFF3

Settings = tuple[Callable[[str], str], Callable[[str], str]]  # how to respell the names, and the known ones


def match_chromosomes(names: Sequence[str], known: Sequence[str]) -> np.ndarray:
    """For each name its index in `known`, or -1. `chr1` is `1`, and `chrM` is `MT`."""
    return _match(names, known, [(_plain_chromosome, _plain_chromosome)])


def chromosome_spellings(name: str) -> list[str]:
    plain = name.removeprefix("chr")
    return ["chrM", "MT"] if plain in ("M", "MT") else [plain, f"chr{plain}"]


def match_transcripts(names: Sequence[str], known: Sequence[str]) -> np.ndarray:
    """For each name its index in `known`, or -1: as it is, by its first `|` field, or without a version."""
    rules: list[Settings] = [(_first_field, _first_field), (_unversioned, _first_field), (_first_field, _unversioned)]
    return _match(names, known, rules)


def _match(names: Sequence[str], known: Sequence[str], rules: list[Settings]) -> np.ndarray:
    """Match exactly, then what is left by each pair of respellings in turn, where that is one-to-one."""
    index = {name: i for i, name in enumerate(known)}
    found = np.array([index.get(name, -1) for name in names], np.int32)
    for respell, respell_known in rules:
        open_names = np.flatnonzero(found < 0).tolist()
        if not open_names:
            break
        taken = np.zeros(len(known), bool)
        taken[found[found >= 0]] = True
        theirs = _unambiguous(known, np.flatnonzero(~taken).tolist(), respell_known)
        for key, i in _unambiguous(names, open_names, respell).items():
            found[i] = theirs.get(key, -1)
    return found


def _unambiguous(names: Sequence[str], among: list[int], respell: Callable[[str], str]) -> dict[str, int]:
    keys = [respell(names[i]) for i in among]
    uses = Counter(keys)
    return {key: i for key, i in zip(keys, among, strict=True) if uses[key] == 1}


def _plain_chromosome(name: str) -> str:
    name = name.partition(" ")[0].upper().removeprefix("CHR")  # some aligners keep the FASTA's description
    return "MT" if name == "M" else name


def _first_field(name: str) -> str:
    return FEATURE_PREFIX.sub("", name.partition(" ")[0].partition("|")[0])


def _unversioned(name: str) -> str:
    return _VERSION.sub("", _first_field(name))
