"""The settings that RNA-Seq and DGE runs share, and the values that all settings may take."""

import math
from dataclasses import asdict, dataclass, fields
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple

from isoem.errors import IsoemError

DEFAULT_LEVEL = 95.0
DEFAULT_BOOTSTRAPS = 200
RANGES: dict[str, tuple[float, float]] = {  # whole numbers where the lower bound is an int
    "threads": (1, 256),
    "bootstraps": (0, 10_000),
    "confidence": (1.0, 99.99),
    "seed": (0, 2**63 - 1),
    "fragment_mean": (1.0, 50_000),
    "fragment_std_dev": (0.0, 5000),
    "repeat_threshold": (0, 10**6),
    "polya": (0, 10_000),
    "max_mismatches": (0, 254),
    "tag_length": (10, 32),
    "cut_probability": (0.001, 1),
}
METHODS = ("isoem", "uniq", "uniqln", "rescue", "geneem", "gwie", "chromie", "raem")
TAG_METHODS = ("dgeem", "uniq")
CHOICES = {"library": ("auto", "unstranded", "forward", "reverse"), "bias": ("auto", "none")}


class Bootstraps(NamedTuple):
    """The bootstraps that a run was asked for."""

    number: int  # 0 for none
    level: float  # of the intervals, in percent
    seed: int


@dataclass(frozen=True, kw_only=True)
class CommonOptions:
    """Each field is the commands' option of the same name."""

    gtf: str | None = None
    genome: str | None = None
    transcripts: str | None = None
    gene_map: str | None = None
    method: str = METHODS[0]
    prior: bool = True
    bootstraps: int | None = None
    confidence: float | None = None
    seed: int = 0
    threads: int | None = None

    methods: ClassVar[tuple[str, ...]] = METHODS

    def __post_init__(self) -> None:
        choices = CHOICES | {"method": self.methods}
        if self.method in self.methods[1:] and self.n_bootstraps:
            raise IsoemError(f"--method {self.method} has no replicates. Leave out --bootstraps and -C.")
        for field in fields(self):
            name, value = field.name, getattr(self, field.name)
            if value is not None and name in choices and value not in choices[name]:
                raise IsoemError(f"{name} is {value!r}. Give one of {', '.join(choices[name])}.")
            if value is not None and name in RANGES:
                low, high = RANGES[name]
                is_whole = isinstance(low, int)
                if (
                    not isinstance(value, Integral if is_whole else Real)
                    or math.isnan(value)
                    or not low <= float(value) <= float(high)
                ):
                    raise IsoemError(f"{name} is {value!r}. Give a {'whole ' * is_whole}number from {low} to {high}.")
                object.__setattr__(self, name, type(low)(getattr(self, name)))  # numpy's numbers are no JSON

    @property
    def files(self) -> list[str | None]:
        return [self.gtf, self.genome, self.transcripts, self.gene_map]

    @property
    def n_bootstraps(self) -> int:
        return self.bootstraps if self.bootstraps is not None else DEFAULT_BOOTSTRAPS * (self.confidence is not None)

    @property
    def is_baseline(self) -> bool:
        return self.method != self.methods[0]

    @property
    def level(self) -> float:
        return self.confidence or DEFAULT_LEVEL

    @property
    def bootstrap_plan(self) -> Bootstraps:
        return Bootstraps(self.n_bootstraps, self.level, self.seed)

    def as_recorded(self, threads: int) -> dict[str, Any]:
        """The `settings` of run.json: every option, with the defaults that were worked out filled in."""
        return asdict(self) | {"threads": threads, "bootstraps": self.n_bootstraps, "confidence": self.level}
