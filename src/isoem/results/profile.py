"""profile.npz: what `isoem plot` draws of a sample. It has the isoforms' exons, the depth of reads, and the junctions.

Depth is kept at points. A line holds the chromosomes end to end, and for a stranded library does so once for each
strand. The exons' edges cut it into segments, and each segment has points at the middles of its equal parts.

Each array is stored `archives.packed`, and those that mostly ascend as their differences. Users keep these files, so
every version that was released must go on opening.
"""

import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import Isoforms
from isoem.formats.io.archives import open_archive, packed, unpacked

FILE_NAME = "profile.npz"
FORMAT_VERSION = 1
_STEPS_PER_NAT = 18  # of a stored depth, which is then right to half a read and 3%, up to 25 million
_LINEAR_DEPTH = 18


class Profile(NamedTuple):
    """A sample's reads and isoforms on the genome. Coordinates are zero-based and half-open."""

    chromosomes: np.ndarray  # their names as UTF-8, with a newline between two
    line_bounds: np.ndarray  # where each begins on the line; the last is where the minus strand begins
    # Per isoform, as annotated.
    transcript: np.ndarray  # its row in isoforms.tsv
    chromosome: np.ndarray
    strand: np.ndarray
    exon_bounds: np.ndarray
    # Per exon.
    exon_start: np.ndarray
    exon_size: np.ndarray
    # Per pair of ends that an isoform has in this sample.
    variant_isoform: np.ndarray
    variant_left: np.ndarray  # bases by which it is longer on that side than annotated, as is the next
    variant_right: np.ndarray
    variant_count: np.ndarray
    # Per segment.
    segment_start: np.ndarray  # on the line; one more than there are segments
    n_points: np.ndarray
    # Per point.
    depth: np.ndarray  # see `packed_depths`
    # Per intron that reads cross.
    junction_start: np.ndarray  # on the line's first strand, ascending
    junction_size: np.ndarray
    junction_reads: np.ndarray
    # Of the library.
    reads: np.ndarray  # their mean aligned length, and the share of the fragments that have two

    @property
    def chromosome_names(self) -> list[str]:
        return self.chromosomes.tobytes().decode(errors="replace").split("\n")

    @property
    def isoforms(self) -> Isoforms:
        exon_end = self.exon_start + self.exon_size
        return Isoforms(self.transcript, self.chromosome, self.strand, self.exon_bounds, self.exon_start, exon_end)

    @property
    def is_stranded(self) -> bool:
        return bool(self.segment_start[-1] > self.line_bounds[-1])


_DTYPES = dict.fromkeys(Profile._fields, "<i4") | {
    "chromosomes": "u1",
    "line_bounds": "<i8",
    "strand": "i1",
    "variant_count": "<f4",
    "segment_start": "<i8",
    "depth": "u1",
    "junction_start": "<i8",
    "reads": "<f4",
}
NO_PROFILE = Profile(**{name: np.zeros(int(name.endswith("bounds")), dtype) for name, dtype in _DTYPES.items()})
_ASCENDING = ("transcript", "exon_bounds", "exon_start", "variant_isoform", "segment_start", "junction_start")


def packed_depths(depths: np.ndarray) -> np.ndarray:
    """Depths as one byte each, on a scale that turns from linear to logarithmic."""
    return np.minimum(np.round(_STEPS_PER_NAT * np.log1p(depths / _LINEAR_DEPTH)), 255).astype(np.uint8)


def unpacked_depths(stored: np.ndarray) -> np.ndarray:
    return _LINEAR_DEPTH * np.expm1(stored / _STEPS_PER_NAT)


def packed_arrays(**arrays: np.ndarray) -> dict[str, np.ndarray]:
    """Some of a `Profile`'s fields as they are stored."""
    members = {}
    for name, values in arrays.items():
        values = np.ascontiguousarray(values, _DTYPES[name])
        if name in _ASCENDING:
            values = np.diff(values, prepend=values.dtype.type(0))
        members[name] = np.frombuffer(packed(values), np.uint8)
    return members


def profile_bytes(members: dict[str, Any]) -> bytes:
    """The file, from the `packed_arrays` of all fields."""
    file = io.BytesIO()
    np.savez(file, format_version=FORMAT_VERSION, **members)
    return file.getvalue()


def read_profile(folder: Path) -> Profile | None:
    """A folder's profile, or None if it has no such file."""
    path = folder / FILE_NAME
    if not path.exists():
        return None
    with open_archive(path, FORMAT_VERSION, "it is damaged. Quantify the sample again.") as stored:
        return Profile._make(_unpacked(name, stored[name]) for name in Profile._fields)


def _unpacked(name: str, stored: np.ndarray) -> np.ndarray:
    values = unpacked(stored.tobytes(), _DTYPES[name])
    return np.cumsum(values, dtype=values.dtype) if name in _ASCENDING else values
