"""What the types in column 3 of GTF and GFF3 stand for, whether they are given by name or by accession.

`gff_lines` looks each line's type up in these tables.
"""

import numpy as np

from isoem.formats.annotation.shapes import CODING, EXON, INTRON, OTHER, TRANSCRIPT, UTR
from isoem.runtime.bits import load_u8
from isoem.runtime.jit import inline

MISTYPED = OTHER + 1  # a kind that only the scanner gives; `gff_groups` notes such lines and makes them OTHER
_LAST_ASCII = 0x7F

# In any letter case. The commonest come first, since they are tried in turn.
KIND_OF_TYPE = {
    "cds": CODING,
    "stop_codon": CODING,
    "exon": EXON,
    "utr": UTR,
    "transcript": TRANSCRIPT,
    "rna": TRANSCRIPT,
    "intron": INTRON,
    "utr5": UTR,
    "utr3": UTR,
}
N_EXACT_TYPES = 2  # the later types also match as endings: pseudogenic_exon, five_prime_UTR, lnc_RNA

# The numbers of the Sequence Ontology's terms for each kind and its subtypes: 147 stands for SO:0000147, exon.
_ACCESSIONS = {
    EXON: "4 147 195 198 200-202 444 445 507 5845",
    CODING: "316 319",
    UTR: "203-205 241 242",
    INTRON: "184 188 190-192 295 381 382 406 446-448 587 588 603 662 666 1213 1216",
    TRANSCRIPT: (
        "12 13 78 79 108 118 120 185 209-234 252-276 278 279 282 321 325 329 335 370 372 374-379 383-399 403-405 407 "
        "454 479 483 516 580 582 584 586 589 590 593-596 602 631-635 644-647 650-653 655 665 673 681 716 734 766 777 "
        "778 861 862 871-874 929 932 989 990 995 1000-1002 1035 1036 1171 1178 1179 1187 1244 1463 1503 1800 1801 1870 "
        "1877 1903-1905 1923-1927 2022 2031-2043 2095 2111-2116 2118 2120 2128-2132 2138 2139 5837 5841 5843 5856 5857"
    ),
}


def _kinds_by_number() -> np.ndarray:
    """The kind of each accession, indexed by its number, as far as the last that is not OTHER."""
    kind_of = {}
    for kind, listed in _ACCESSIONS.items():
        for numbers in listed.split():
            first, _, last = numbers.partition("-")
            for number in range(int(first), int(last or first) + 1):
                kind_of[number] = kind
    kinds = np.full(max(kind_of) + 1, OTHER, np.int8)
    kinds[list(kind_of)] = list(kind_of.values())
    return kinds


KIND_OF_ACCESSION = _kinds_by_number()


@inline
def looks_mistyped(data: np.ndarray, start: int, end: int) -> bool:
    """Whether the type data[start:end] is a word with a stop or comma after it, or has a character outside ASCII."""
    for at in range(start, end):
        if load_u8(data, at) > _LAST_ASCII:
            return True
    if end - start < 2:  # a lone `.` stands for no type
        return False
    last = load_u8(data, end - 1)
    return last == ord(".") or last == ord(",") or last == ord(";") or last == ord(":")
