"""evidence.npz, the file of a sample's `Evidence`. docs/outputs.md describes it.

It is a NumPy archive with a format version, a summary as JSON, a few arrays, and the chunks' bytes end to end. Users
keep these files, so every version that was released must go on opening.
"""

import io
import json
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from isoem.formats.alignments import bam_records
from isoem.formats.alignments.reading import Header
from isoem.formats.annotation.transcripts import MAX_COORDINATE
from isoem.formats.io.archives import open_archive, packed, unpacked
from isoem.rnaseq.compatibility.blocks import Geometry
from isoem.rnaseq.evidence import alleles
from isoem.rnaseq.evidence.chunks import Chunk
from isoem.rnaseq.evidence.evidence import IF_DAMAGED, Evidence, PlacedReads
from isoem.rnaseq.reads import fates, name_anomalies
from isoem.rnaseq.reads.reading import HeaderSigns, InputSummary
from isoem.rnaseq.umis.collapse import UmiModel
from isoem.rnaseq.umis.counting import Copies
from isoem.runtime.arrays import bounds_of

FORMAT_VERSION = 1
_N_END_SIGNS = 6


def evidence_bytes(evidence: Evidence) -> np.ndarray:
    """The file, as uint8."""
    reads = evidence.reads
    geometry = evidence.geometry
    copies = evidence.copies
    summary = {
        "annotation_digest": evidence.annotation_digest,
        "flags": evidence.flags,
        "contigs": evidence.input.header.names,
        "contig_lengths": evidence.input.header.lengths.tolist(),
        "record_tallies": evidence.input.tallies[: bam_records.HEXAMERS].tolist(),
        "header_signs": evidence.input.signs._asdict(),
        "sign_of_umis": evidence.input.sign_of_umis,
        "has_long_reads": evidence.has_long_reads,
        "end_signs": evidence.end_signs,
        "offset_costs": geometry.offset_costs.tolist(),
        "gain_costs": geometry.gain_costs.tolist(),
        "longest_clip": geometry.longest_clip,
        "umis": copies and copies._asdict() | {"molecules_by_reads": copies.molecules_by_reads.tolist()},
        "wells": evidence.wells,
        "n_fragments": reads.n_fragments,
        "other_fates": dict(zip(fates.NAMES, reads.other_fates.T.tolist(), strict=True)),
        "name_anomalies": reads.name_anomalies.tolist(),
    }
    of_alleles: dict[str, Any] = {}
    if reads.allelic:
        summary["alleles"], of_alleles = alleles.stored_parts(reads.allelic)
    parts = [part for chunk in reads.chunks for part in chunk]
    file = io.BytesIO()
    np.savez(
        file,
        format_version=FORMAT_VERSION,
        summary=np.frombuffer(packed(np.frombuffer(json.dumps(summary).encode(), np.uint8)), np.uint8),
        part_bounds=bounds_of(np.array([len(part) for part in parts], np.int64)),
        parts=np.frombuffer(b"".join(parts), np.uint8),
        **of_alleles,
    )
    return np.frombuffer(file.getbuffer(), np.uint8)


def read_evidence(path: Path, name: str) -> Evidence:
    """`name` is what messages call the sample's alignments."""
    with open_archive(path, FORMAT_VERSION, IF_DAMAGED) as stored:
        summary = json.loads(unpacked(stored["summary"].tobytes(), "u1").tobytes())
        data = stored["parts"]
        parts = [data[first:end].tobytes() for first, end in pairwise(stored["part_bounds"].tolist())]
        size = len(Chunk._fields)
        wells = [str(well) for well in summary["wells"]]
        reads = PlacedReads(
            chunks=[Chunk._make(parts[first : first + size]) for first in range(0, len(parts), size)],
            n_fragments=_count(summary["n_fragments"]),
            other_fates=np.stack([_counts(summary["other_fates"][fate], len(wells) + 1) for fate in fates.NAMES], 1),
            name_anomalies=_counts(summary["name_anomalies"], name_anomalies.N_KINDS),
            allelic=alleles.from_stored(summary["alleles"], stored) if "alleles" in summary else None,
        )
        return Evidence(
            input=_input_from(summary, name),
            annotation_digest=str(summary["annotation_digest"]),
            flags=[str(flag) for flag in summary["flags"]],
            has_long_reads=bool(summary["has_long_reads"]),
            end_signs=tuple(_counts(summary["end_signs"], _N_END_SIGNS).tolist()),
            geometry=Geometry(
                offset_costs=_costs(summary["offset_costs"]),
                gain_costs=_costs(summary["gain_costs"]),
                longest_clip=_count(summary["longest_clip"]),
            ),
            copies=summary["umis"] and _copies_from(summary["umis"]),
            wells=wells,
            reads=reads,
        )


def _input_from(summary: dict[str, Any], name: str) -> InputSummary:
    contigs = [str(contig) for contig in summary["contigs"]]
    lengths = _counts(summary["contig_lengths"], len(contigs))
    if lengths.max() > MAX_COORDINATE:
        raise ValueError
    tallies = np.pad(
        _counts(summary["record_tallies"], bam_records.HEXAMERS), (0, bam_records.N_TALLIES - bam_records.HEXAMERS)
    )
    signs = HeaderSigns(**summary["header_signs"])
    return InputSummary(name, Header(contigs, lengths), tallies, signs, summary["sign_of_umis"])


def _copies_from(stored: dict[str, Any]) -> Copies:
    return Copies(
        by_gene=bool(stored["by_gene"]),
        model=UmiModel._make(map(float, stored["model"])),
        umi_length=int(stored["umi_length"]),
        molecules_by_reads=_counts(stored["molecules_by_reads"], len(stored["molecules_by_reads"])),
        n_saturated=int(stored["n_saturated"]),
    )


def _count(value: int) -> int:
    return int(_counts([value], 1)[0])


def _counts(values: list[int], size: int) -> np.ndarray:
    counts = np.array(values, np.int64)
    if counts.shape != (size,) or (counts < 0).any():
        raise ValueError
    return counts


def _costs(values: list[float]) -> np.ndarray:
    costs = np.array(values, float)
    if costs.ndim != 1 or not len(costs) or not np.isfinite(costs).all():
        raise ValueError
    return costs
