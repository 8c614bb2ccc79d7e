"""Lifting alignments from transcripts to the genome."""

import numpy as np
import pytest
import toy

from isoem.formats.alignments import rows as flags
from isoem.formats.annotation.reading import read_annotation
from isoem.log import Log
from isoem.rnaseq.reads.grouping import group_fragments
from isoem.rnaseq.reads.lift import lift
from isoem.rnaseq.reference.targets import lay_out


def lifted(bench, strand, start, end, row_flags=0):
    """A row on a transcript of two exons of 300 bases, after the lift: its contig, start, end and introns."""
    transcript = toy.Transcript("T", "G", [(100, 400), (500, 800)], strand)
    isoforms = read_annotation(str(bench.gtf([transcript])), None, Log()).isoforms
    rows = np.zeros(1, flags.ROW)
    rows["start"] = start
    rows["end"] = end
    rows["flags"] = row_flags
    fragments = group_fragments(flags.Rows(rows, np.empty((0, 2), np.int32)), False, "")
    result = lift(fragments, np.zeros(1, np.int32), lay_out(isoforms, 1, np.zeros(1, int)))
    return *result.rows[["contig", "start", "end"]][0].tolist(), result.introns[:, :2].tolist()


@pytest.mark.parametrize(
    ("strand", "start", "end", "expected"),
    [
        ("+", 10, 60, (0, 110, 160, [])),
        ("-", 10, 60, (0, 740, 790, [])),
        ("+", 280, 330, (0, 380, 530, [[400, 500]])),
        ("-", 280, 330, (0, 370, 520, [[400, 500]])),
        ("+", 580, 630, (0, 780, 800, [])),  # into the poly(A) tail
    ],
)
def test_by_hand(bench, strand, start, end, expected):
    assert lifted(bench, strand, start, end) == expected


@pytest.mark.parametrize("strand", "+-")
def test_an_unmapped_row_is_not_lifted(bench, strand):
    contig, _, _, introns = lifted(bench, strand, -1, 0, flags.UNMAPPED)
    assert contig == -1
    assert introns == []
