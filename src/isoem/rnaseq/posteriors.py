"""The posterior probability of each alignment, and its likeliest target, for `--posterior-bam`."""

import tempfile
from collections.abc import Callable, Iterator

import numpy as np

from isoem.arrays import row_of_each, run_starts
from isoem.formats.bam_writing import RecordSpool, row_keys
from isoem.formats.rows import Rows
from isoem.inference import em
from isoem.inference.classes import FragmentWeights
from isoem.rnaseq.fragments import NO_MATE
from isoem.rnaseq.sample import Sample
from isoem.rnaseq.sweep import Hits
from isoem.workers import Workers

_VERDICT = np.dtype([("probability", "f4"), ("target", "i4")])


def posterior_records(
    sample: Sample,
    evidence_of: Callable[[Hits], FragmentWeights],
    rates: np.ndarray,
    spool: RecordSpool,
    workers: Workers,
) -> Iterator[bytes]:
    """The bytes of the BAM file. The verdicts wait in temporary files, in order of their rows' keys."""
    catalogue, transcript = sample.ground.reference.catalogue, sample.ground.molecules.transcript.tolist()
    n_isoforms = sample.ground.templates.n_isoforms
    names = [catalogue.transcript_ids[i] for i in transcript[:n_isoforms]]
    names += [f"unspliced:{catalogue.gene_ids[catalogue.gene[i]]}" for i in transcript[n_isoforms:]]
    with tempfile.TemporaryFile() as key_file, tempfile.TemporaryFile() as verdict_file:
        for found in workers.map(lambda batch: _judge(sample, batch, evidence_of, rates), sample.partitions.batches()):
            key_file.write(found[0].tobytes())
            verdict_file.write(found[1].tobytes())
        key_file.flush()
        verdict_file.flush()
        keys, verdicts = np.memmap(key_file, np.int64, "r"), np.memmap(verdict_file, _VERDICT, "r")

        def lookup(wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found = np.asarray(verdicts[np.searchsorted(keys, wanted)])
            return found["probability"].copy(), found["target"].copy()

        yield from spool.tagged(sample.input.header, lookup, names, workers)


def _judge(
    sample: Sample, buckets: range, evidence_of: Callable[[Hits], FragmentWeights], rates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys of a batch's rows, and their verdicts. Rows that are alike in all share equally."""
    given = sample.fragments(buckets)
    keys, key, copies = np.unique(row_keys(Rows(given.rows, given.introns)), return_inverse=True, return_counts=True)
    reference = sample.ground.reference
    own_target = reference.of_contig[given.rows["contig"]].astype(np.int64)  # taken before the rows are lifted
    offered = given.placements["fragment"].astype(np.int64) << 32 | own_target[given.placements["first"]] & 0xFFFFFFFF
    order = np.argsort(offered, kind="stable")
    fragments, parts = sample.hits_of(given, with_placements=True)
    verdicts = np.zeros(len(keys), _VERDICT)
    verdicts["target"] = -1
    for hits in parts:
        chance, target = em.posteriors(evidence_of(hits), rates), hits.hits["target"]
        placement = fragments.placements[hits.placement]
        if reference.on_transcripts:  # the lift made one of several alignments: give each transcript's share to its own
            wanted = hits.fragment[row_of_each(hits.bounds)].astype(np.int64) << 32 | target
            own = order[np.minimum(np.searchsorted(offered[order], wanted), len(order) - 1)]
            moved = (offered[own] == wanted) & (own_target[placement["first"]] != target)
            placement[moved] = given.placements[own[moved]]
        row = np.concatenate([placement["first"], placement["second"]])
        used = (row != NO_MATE) & np.tile(chance > 0, 2)
        of_key, chance, target = key[row[used]], np.tile(chance, 2)[used], np.tile(target, 2)[used]
        verdicts["probability"] += np.bincount(of_key, chance, len(keys)) / copies
        ranked = np.argsort(of_key << 32 | (2**32 - 1) - chance.view(np.int32).astype(np.int64), kind="stable")
        best = ranked[run_starts(of_key[ranked])]
        verdicts["target"][of_key[best]] = target[best]
    return keys, verdicts
