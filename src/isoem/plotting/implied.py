"""The depth of reads along a transcript that its estimated count implies.

It has the library's fragment lengths and its bias by position. It leaves out the bias of the sequence, local bumps and
unspliced RNA, so that a plot shows those as the distance between this and the reads.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from isoem.errors import UNSOUND_VALUES, IsoemError
from isoem.results.columns import StoredTable
from isoem.results.expression import Curve

_SHARE_AT_START = {"forward": 1.0, "reverse": 0.0, "unstranded": 0.5}  # of single reads, at their fragment's 5' end


class ReadLayout(NamedTuple):
    """How one sample's reads lie on their transcripts."""

    curves: dict[str, Curve]  # those of curves.tsv
    read_length: int
    paired_share: float
    share_at_start: float

    def depths(self, length: int, count: float) -> np.ndarray:
        """The depth at each base of a transcript, from its 5' end."""
        place = np.arange(length)
        to_end = length - place
        percent = 100 * place / length
        if "read_length" in self.curves:  # long reads, which nearly all cover the best covered part
            shape = self._curve("coverage", percent)
            return count * shape / max(shape.max(), 1e-9)

        # Where fragments have their first base and their last.
        if "site_distance" in self.curves:
            distance, density = self.curves["site_distance"]
            starts = np.interp(to_end, distance, density, right=0)
            ends = np.interp(to_end - 1, distance, density, right=0)
            if self.paired_share > 0.5:  # the distances are then those of the fragments' ends
                starts = np.zeros(length)
        else:
            sizes, probability = self.curves.get("fragment_length", Curve(np.ones(1), np.ones(1)))
            mean = float(np.average(sizes, weights=probability))
            starts = np.interp(to_end, sizes, np.cumsum(probability)) * self._bias(place, to_end - mean, length)
            ends = np.interp(place + 1, sizes, np.cumsum(probability)) * self._bias(place - mean, to_end, length)

        single_share = 1 - self.paired_share
        n_at_start = count * (self.paired_share + single_share * self.share_at_start)
        n_at_end = count * (self.paired_share + single_share * (1 - self.share_at_start))
        return self._covered(starts, n_at_start) + self._covered(ends[::-1], n_at_end)[::-1]

    def _covered(self, starts: np.ndarray, n_reads: float) -> np.ndarray:
        """The depth of so many reads whose first bases have this density."""
        begun = np.cumsum(starts) * n_reads / max(starts.sum(), 1e-30)
        return begun - np.r_[np.zeros(self.read_length), begun][: len(begun)]

    def _bias(self, before: np.ndarray, after: np.ndarray, length: int) -> np.ndarray:
        """That of fragments with so many of the transcript's bases before and after them."""
        percent = 50 * (before + length - after) / length
        by_ends = self._curve("bias_from_5_prime", before) * self._curve("bias_from_3_prime", after)
        return by_ends * self._curve("bias_relative", percent)

    def _curve(self, name: str, x: np.ndarray) -> np.ndarray:
        return np.interp(x, *self.curves[name]) if name in self.curves else np.ones(len(x))


def library_of(folder: Path, run: dict[str, Any], read_length: float, paired_share: float) -> ReadLayout:
    curves = {}
    try:
        if (folder / "curves.tsv").exists():
            names, x, y = StoredTable(folder / "curves.tsv").texts("curve", "x", "y")
            for name in set(names):
                curves[name] = Curve(x[names == name].astype(float), y[names == name].astype(float))
        return ReadLayout(curves, round(read_length), paired_share, _SHARE_AT_START[run["library"]["type"]])
    except UNSOUND_VALUES:
        raise IsoemError(f"{folder}: its curves.tsv or run.json is damaged. Quantify the sample again.") from None
