"""Where a sample's fragments or long reads begin and end along the genome, base by base."""

import numpy as np

from isoem.rnaseq.compatibility.compatibilities import KNOWN_END, KNOWN_START, PAIRED
from isoem.rnaseq.evidence.paths import Paths, ends_on, start_and_length
from isoem.rnaseq.model.chains import END, START, Chains, position_at, split_keys
from isoem.rnaseq.model.ends.change_points import Tally
from isoem.rnaseq.model.ends.options import site_keys
from isoem.rnaseq.model.fit.terms import Study
from isoem.rnaseq.model.strandedness import ALLOWED_SIDES
from isoem.runtime.arrays import distinct, run_starts
from isoem.runtime.jit import inline, kernel

LEAVE_OUT = -1  # in the place of a fragment length: the end that a single read does not show is not counted
_COUNT_BITS = 9  # which leaves a key room for the half a million tracks that no batch has
_WHOLE = 1 << _COUNT_BITS - 1  # a fragment


def tally_of(study: Study, chosen: np.ndarray, lengths: list[int]) -> Tally:
    """The ends in the chosen loci, over all samples. A single read's fragment is taken to have its sample's length."""
    molecules = study.molecules
    tracks = distinct(molecules.chains.track[study.loci.targets_of(chosen)[0]])
    parts = []  # of the ends' keys on those tracks, each with its count in the bits below
    for sample, visits, length in zip(study.samples, study.loci.visits, lengths, strict=True):
        paths = sample.paths
        locus, path, share = visits.of(chosen)
        sides = ALLOWED_SIDES[sample.model.strandedness]
        leads = np.full((len(path), 2), -1)
        _find_leads(
            paths, path, chosen[locus], study.loci.of_target, molecules.chains, molecules.n_isoforms, sides, leads
        )
        visit = np.nonzero(leads >= 0)[0]
        leads = leads[leads >= 0]
        n_fragments = paths.place_bounds[path[visit] + 1] - paths.place_bounds[path[visit]]
        outward = np.empty((2, n_fragments.sum()), np.int64)
        _fill_ends(paths, path[visit], leads, molecules.chains, length, outward)
        lead_entries = paths.entries.take(leads)
        track = np.searchsorted(tracks, molecules.chains.track[lead_entries["target"]])
        for side, flag in ((START, KNOWN_START), (END, KNOWN_END)):
            is_counted = (lead_entries["flags"] & flag != 0) | (length != LEAVE_OUT)
            counts = np.round(_WHOLE * share[visit] * is_counted).astype(np.int64)
            origins = site_keys(track, side, np.zeros_like(track)) << _COUNT_BITS | counts
            parts.append(np.repeat(origins, n_fragments) + (outward[side] << _COUNT_BITS))
    ends = np.concatenate(parts)
    ends.sort()
    firsts = np.flatnonzero(run_starts(ends >> _COUNT_BITS))
    line, position = split_keys(ends[firsts] >> _COUNT_BITS)
    keys = site_keys(tracks[line >> 1], line & 1, position)
    return Tally(keys, np.add.reduceat(ends & (1 << _COUNT_BITS) - 1, firsts) / _WHOLE)


@kernel
def _find_leads(
    paths: Paths,
    path_of: np.ndarray,
    loci: np.ndarray,
    locus_of: np.ndarray,
    chains: Chains,
    n_isoforms: int,
    allowed_sides: int,
    out: np.ndarray,
) -> None:
    """For each visit and strand, its entry on an isoform with the least cost, if it has any."""
    for visit, path in enumerate(path_of):
        for at in range(paths.entry_bounds[path], paths.entry_bounds[path + 1]):
            entry = paths.entries[at]
            target = entry["target"]
            if target < n_isoforms and locus_of[target] == loci[visit] and entry["flags"] & allowed_sides:
                lead = out[visit, chains.track[target] % 2]
                if lead < 0 or entry["cost"] < paths.entries[lead]["cost"]:
                    out[visit, chains.track[target] % 2] = at


@kernel
def _fill_ends(
    paths: Paths, path_of: np.ndarray, leads: np.ndarray, chains: Chains, usual_length: int, out: np.ndarray
) -> None:
    """The outward position just outside each end of each fragment on these paths."""
    n_fragments = 0
    for number, path in enumerate(path_of):
        lead = paths.entries[leads[number]]
        for place in paths.places[paths.place_bounds[path] : paths.place_bounds[path + 1]]:
            start, end = _ends_on(lead, place, usual_length)
            out[START, n_fragments] = -position_at(chains, lead["target"], start)
            out[END, n_fragments] = position_at(chains, lead["target"], end - 1) + 1
            n_fragments += 1


@inline
def _ends_on(entry: np.void, place: int, usual_length: int) -> tuple[int, int]:
    shift, length = start_and_length(place)
    start, end = ends_on(entry, shift, length)
    if entry["flags"] & PAIRED == KNOWN_START:
        return start, max(end, start + usual_length)
    if entry["flags"] & PAIRED == KNOWN_END:
        return min(start, end - usual_length), end
    return start, end
