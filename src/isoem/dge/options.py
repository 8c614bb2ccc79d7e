"""The settings of a DGE run. The command and the Python function make them, and `quantify` hands them out."""

from dataclasses import dataclass

from isoem.errors import IsoemError
from isoem.options import TAG_METHODS, CommonOptions

MOST_MISMATCHES = 3  # in a tag; the search in `index` has two seeds, and allows at most one mismatch in a seed


@dataclass(frozen=True, kw_only=True)
class Options(CommonOptions):
    """The options of `dgeem quantify`, each under its own name. Those added here are inferred if they are None."""

    methods = TAG_METHODS

    method: str = TAG_METHODS[0]
    enzyme: str | None = None  # a name or a site
    tag_length: int | None = None  # bases, with the site if the reads begin with it
    max_mismatches: int | None = None
    cut_probability: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.max_mismatches or 0) > MOST_MISMATCHES:
            raise IsoemError(
                f"max_mismatches is {self.max_mismatches}. Give a whole number from 0 to {MOST_MISMATCHES}."
            )
