"""Anchoring enzymes and their recognition sites.

`--enzyme` is looked up here, `layout` tries the usual enzymes on the reads, and `sites` finds a site in transcripts.
"""

from typing import NamedTuple

from isoem.errors import IsoemError

SHORTEST_SITE = 2  # bases
LONGEST_SITE = 8  # bases
# The bases that a letter stands for, as bits: A, C, G and T are 1, 2, 4 and 8.
IUPAC = {letter: bits for bits, letter in enumerate("ACMGRSVTWYHKDBN", 1)}
# The enzymes that recognise each site. The first name is the one shown.
_NAMES = {
    "CATG": "NlaIII Hin1II CviAII FatI",
    "GATC": "DpnII Sau3AI MboI BfuCI DpnI",
    "RGCY": "CviJI CviKI-1",
    "AGCT": "AluI",
    "GGCC": "HaeIII BsuRI",
    "CCGG": "MspI HpaII",
    "TCGA": "TaqI",
    "GTAC": "RsaI Csp6I CviQI",
    "TTAA": "MseI",
    "GCGC": "HhaI HinP1I",
    "CTAG": "BfaI MaeI",
    "AATT": "Tsp509I MluCI",
    "ACGT": "HpyCH4IV MaeII TaiI",
    "TGCA": "HpyCH4V CviRI",
    "CGCG": "BstUI",
}


class Enzyme(NamedTuple):
    """An anchoring enzyme. One that is known only by its site has that for a name."""

    name: str
    site: str  # IUPAC letters, 5' to 3'

    def __str__(self) -> str:
        return self.site if self.name == self.site else f"{self.site} ({self.name})"


# One enzyme for each site above. Where several explain the reads, the earlier is taken.
USUAL_ENZYMES = [Enzyme(names.split()[0], site) for site, names in _NAMES.items()]
_BY_NAME = {name.upper(): Enzyme(name, site) for site, names in _NAMES.items() for name in names.split()}


def enzyme_of(text: str) -> Enzyme:
    """The enzyme with this name or site, in any letter case. A site may mark the cut with ^, as in ^GATC."""
    key = "".join(text.split()).upper()
    if key in _BY_NAME:
        return _BY_NAME[key]
    site = key.replace("U", "T").replace("^", "")
    letters = set(site)
    is_site = SHORTEST_SITE <= len(site) <= LONGEST_SITE and letters <= set(IUPAC) and letters != {"N"}
    if not is_site:
        raise IsoemError(
            f"--enzyme {text}: expected a site of {SHORTEST_SITE} to {LONGEST_SITE} IUPAC letters, such as CATG or "
            f"RGCY, or one of {', '.join(enzyme.name for enzyme in USUAL_ENZYMES)}."
        )
    for enzyme in USUAL_ENZYMES:
        if enzyme.site == site:
            return enzyme
    return Enzyme(name=site, site=site)
