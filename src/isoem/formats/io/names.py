"""Matching the chromosome or transcript names of one file to those of another, which may spell them differently.

It is used wherever two inputs meet: alignments and annotation, annotation and genome, gene map and transcripts.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

FEATURE_PREFIX = re.compile(r"^(transcript:|gene:|rna-|gene-)")  # of IDs in Ensembl's and NCBI's GFF3
_VERSION = re.compile(r"\.\d+$")


class _Rule(NamedTuple):
    """A looser way to compare names: how each side is respelled first."""

    respell_name: Callable[[str], str]
    respell_known: Callable[[str], str]


def match_chromosomes(names: Sequence[str], known: Sequence[str]) -> np.ndarray:
    """For each name its index in `known`, or -1. `chr1` matches `1`, and `chrM` matches `MT`."""
    return _match(names, known, [_Rule(respell_name=_plain_chromosome, respell_known=_plain_chromosome)])


def lookalike_key(name: str) -> str:
    """What names share that differ only by letter case, width or a last full stop, and so may be one mistyped."""
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")


def chromosome_spellings(name: str) -> list[str]:
    """A chromosome's name with and without `chr`."""
    plain = name.removeprefix("chr")
    if plain in ("M", "MT"):
        return ["chrM", "MT"]
    return [plain, f"chr{plain}"]


def match_transcripts(names: Sequence[str], known: Sequence[str]) -> np.ndarray:
    """For each name its index in `known`, or -1.

    A name matches as it is, by its first `|` field, or with the version dropped on one side. So `T1.2` matches `T1`,
    but not `T1.3`.
    """
    rules = [
        _Rule(respell_name=_bare_id, respell_known=_bare_id),
        _Rule(respell_name=_unversioned_id, respell_known=_bare_id),
        _Rule(respell_name=_bare_id, respell_known=_unversioned_id),
    ]
    return _match(names, known, rules)


def without_version(name: str) -> str:
    """A name without a last `.N`."""
    return _VERSION.sub("", name)


def composed(name: str) -> str:
    """A name in Unicode's form NFC. An accented letter may be one character or two, and the two look the same."""
    return unicodedata.normalize("NFC", name)


def _match(names: Sequence[str], known: Sequence[str], rules: list[_Rule]) -> np.ndarray:
    """For each name its index in `known`, or -1 (int32).

    Names are matched exactly first. Each rule in turn then matches what is left on both sides, where it is one-to-one.
    """
    index = {name: i for i, name in enumerate(known)}
    matches = np.array([index.get(name, -1) for name in names], np.int32)
    for rule in rules:
        unmatched = np.flatnonzero(matches < 0).tolist()
        if not unmatched:
            break
        is_taken = np.zeros(len(known), bool)
        is_taken[matches[matches >= 0]] = True
        untaken = np.flatnonzero(~is_taken).tolist()
        known_index = _unique_spellings(known, untaken, rule.respell_known)
        for spelling, i in _unique_spellings(names, unmatched, rule.respell_name).items():
            matches[i] = known_index.get(spelling, -1)
    return matches


def _unique_spellings(names: Sequence[str], chosen: list[int], respell: Callable[[str], str]) -> dict[str, int]:
    """The index of each chosen name by its new spelling, leaving out spellings that several of them share."""
    spellings = [respell(names[i]) for i in chosen]
    uses = Counter(spellings)
    return {spelling: i for spelling, i in zip(spellings, chosen, strict=True) if uses[spelling] == 1}


def _plain_chromosome(name: str) -> str:
    """A chromosome's name in upper case without `chr`, and `MT` for the mitochondrion."""
    first_word = composed(name).partition(" ")[0]  # some aligners keep the FASTA's description
    plain = first_word.upper().removeprefix("CHR")
    return "MT" if plain == "M" else plain


def _bare_id(name: str) -> str:
    """A transcript's name without a description, later `|` fields or a GFF3 prefix."""
    first_word = composed(name).partition(" ")[0]
    first_field = first_word.partition("|")[0]
    return FEATURE_PREFIX.sub("", first_field)


def _unversioned_id(name: str) -> str:
    return without_version(_bare_id(name))
