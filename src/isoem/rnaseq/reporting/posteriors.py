"""`--posterior-bam`: the probability of each alignment, and its likeliest target, once EM has been solved.

All batches are swept once more. Their verdicts wait in temporary files, in order of their rows' keys, until the
records that were spooled during reading look them up.
"""

import tempfile
from collections.abc import Callable, Iterator

import numpy as np

from isoem.formats.alignments.bam_writing import RecordSpool, row_keys
from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.compatibility.sample import HeldRows
from isoem.rnaseq.reads.fragments import NO_MATE, Fragments
from isoem.rnaseq.reference.index import TranscriptIndex
from isoem.runtime.arrays import row_of_each, run_starts
from isoem.runtime.workers import Workers

_VERDICT = np.dtype([("probability", "f4"), ("target", "i4")])
_NO_TARGET = -1
_LOW_HALF = 0xFFFFFFFF  # of a 64-bit key

PosteriorsOf = Callable[[Compatibilities], np.ndarray]  # each entry's probability within its fragment; float32


def posterior_records(
    held: HeldRows, posteriors_of: PosteriorsOf, spool: RecordSpool, workers: Workers
) -> Iterator[bytes]:
    """The bytes of the BAM file."""
    with tempfile.TemporaryFile() as key_file, tempfile.TemporaryFile() as verdict_file:
        judged = workers.map(lambda batch: _judge(held, batch, posteriors_of), held.partitions.batches())
        for batch_keys, batch_verdicts in judged:
            key_file.write(batch_keys.tobytes())
            verdict_file.write(batch_verdicts.tobytes())
        key_file.flush()
        verdict_file.flush()
        keys = np.memmap(key_file, np.int64, "r")
        verdicts = np.memmap(verdict_file, _VERDICT, "r")

        def look_up(wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found = np.asarray(verdicts[np.searchsorted(keys, wanted)])
            return found["probability"].copy(), found["target"].copy()

        yield from spool.tagged(held.sample.input.header, look_up, _target_names(held.sample.index), workers)


def _target_names(index: TranscriptIndex) -> list[str]:
    """An isoform goes by its transcript, and a pre-mRNA by its gene."""
    catalogue = index.reference.catalogue
    transcript = index.molecules.transcript.tolist()
    n_isoforms = index.sequences.n_isoforms
    isoforms = [catalogue.transcript_ids[i] for i in transcript[:n_isoforms]]
    return isoforms + [f"unspliced:{catalogue.gene_ids[catalogue.gene[i]]}" for i in transcript[n_isoforms:]]


class _OwnPlacements:
    """The aligner's placement of each fragment on each transcript.

    The lift makes one placement of several. This finds them again, so that each transcript's share goes to its own.
    """

    def __init__(self, unlifted: Fragments, target_of_contig: np.ndarray) -> None:
        self._placements = unlifted.placements
        self._target_of_row = target_of_contig[unlifted.rows["contig"]].astype(np.int64)
        target = self._target_of_row[self._placements["first"]]
        keys = self._placements["fragment"].astype(np.int64) << 32 | target & _LOW_HALF
        self._order = np.argsort(keys, kind="stable")
        self._keys = keys[self._order]

    def restore(self, placements: np.ndarray, found: Compatibilities) -> None:
        """Replace each entry's placement by that on the entry's own target, where the aligner gave one."""
        target = found.entries["target"]
        wanted = found.fragment[row_of_each(found.bounds)].astype(np.int64) << 32 | target
        at = np.minimum(np.searchsorted(self._keys, wanted), len(self._keys) - 1)
        is_moved = (self._keys[at] == wanted) & (self._target_of_row[placements["first"]] != target)
        placements[is_moved] = self._placements[self._order[at[is_moved]]]


def _judge(held: HeldRows, batch: range, posteriors_of: PosteriorsOf) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys of a batch's rows, and their verdicts. Rows that are alike in all share equally."""
    # Grouping and lifting change the rows in place, so the keys and the aligner's own placements are taken first.
    sample = held.sample
    rows = held.partitions.load(batch)
    keys, key_of_row, n_copies = np.unique(row_keys(rows), return_inverse=True, return_counts=True)
    given = held.grouped(rows, batch)
    reference = sample.index.reference
    own_placements = _OwnPlacements(given, reference.of_contig) if reference.on_transcripts else None

    fragments, parts = sample.swept(given, with_placements=True)
    verdicts = np.zeros(len(keys), _VERDICT)
    verdicts["target"] = _NO_TARGET
    for found in parts:
        placements = fragments.placements[found.placement]
        if own_placements:
            own_placements.restore(placements, found)
        # Each entry speaks for the rows of both its mates.
        row = np.concatenate([placements["first"], placements["second"]])
        probability = np.tile(posteriors_of(found), 2)
        is_used = (row != NO_MATE) & (probability > 0)
        key = key_of_row[row[is_used] % len(key_of_row)]  # a row past the last is a copy, from `reads/circular.py`
        probability = probability[is_used]
        target = np.tile(found.entries["target"], 2)[is_used]
        verdicts["probability"] += np.bincount(key, probability, len(keys)) / n_copies
        # Positive floats sort as their bits do, so this ranks each key's entries from the likeliest down.
        ranked = np.argsort(key << 32 | _LOW_HALF - probability.view(np.int32).astype(np.int64), kind="stable")
        likeliest = ranked[run_starts(key[ranked])]
        verdicts["target"][key[likeliest]] = target[likeliest]
    return keys, verdicts
