"""Loci: the targets that overlap, as far as their ends may reach. Each is fitted on its own, in batches of many.

A fragment that fits several loci counts in each by its share under the first guess. The last EM, over all read classes,
shares it out again.
"""

from typing import NamedTuple

import numpy as np

from isoem.rnaseq.evidence.paths import Paths
from isoem.rnaseq.model.chains import END, SIDES, START, keys_of
from isoem.rnaseq.model.ends.options import Ends
from isoem.rnaseq.model.fit.problem import LOCUS, Layout
from isoem.rnaseq.model.fit.sample import FitSample, Molecules
from isoem.rnaseq.model.strandedness import ALLOWED_SIDES
from isoem.runtime.arrays import (
    bounds_of,
    joined_records,
    joint_keys,
    merged,
    row_of_each,
    run_starts,
    stable_order,
    take_rows,
)
from isoem.runtime.jit import kernel
from isoem.runtime.paging import on_disk, release_pages
from isoem.runtime.workers import Workers

_VISIT = np.dtype([("locus", "i4"), ("path", "i4"), ("share", "f4"), ("is_fitted", "?")], align=True)
_LEAST_SHARE = 1e-3  # of a fragment, that is worth counting in a locus
_BATCH_WORK = 100_000  # fragments, or what takes as much memory: some tens of MB
_BASES_PER_FRAGMENT = 20  # of an isoform, that take as much memory as one


class Visits(NamedTuple):
    """The paths of one sample that lie in each locus."""

    bounds: np.ndarray  # per locus
    path: np.ndarray
    share: np.ndarray  # of the path's fragments
    fragments: np.ndarray  # per locus

    def of(self, loci: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each visit to these loci, the locus's place among them, the path, and the share."""
        bounds, visits = take_rows(self.bounds, loci)
        return row_of_each(bounds), self.path[visits].astype(np.int64), self.share[visits].astype(float)


class Loci(NamedTuple):
    """The loci of a study, in order along the genome."""

    of_target: np.ndarray
    bounds: np.ndarray  # per locus, in the next
    targets: np.ndarray  # those that are fitted
    visits: list[Visits]  # per sample

    def targets_of(self, loci: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fitted targets of these loci, and for each its locus's place among them."""
        bounds, chosen = take_rows(self.bounds, loci)
        return self.targets[chosen], row_of_each(bounds)


class Batch(NamedTuple):
    """Some loci, in one or more samples. Its members are in order of locus, then sample, then target."""

    loci: np.ndarray
    layout: Layout  # without its cells and rows
    target: np.ndarray  # per member, as are the next two
    sample: np.ndarray
    locus: np.ndarray  # its place in `loci`
    option: np.ndarray  # per option of the layout, its number in `Ends`

    def members_of(self, sample: int, n_targets: int) -> np.ndarray:
        """Each target's member in this sample, or -1."""
        member = np.full(n_targets, -1)
        own = np.flatnonzero(self.sample == sample)
        member[self.target[own]] = own
        return member


def loci_of(
    molecules: Molecules, furthest: np.ndarray, samples: list[FitSample], n_fitted: int, workers: Workers
) -> Loci:
    """`furthest` is how far each target's ends may lie outward, by side. The first `n_fitted` targets are fitted."""
    chains = molecules.chains
    start = chains.start[chains.terminal_exons(START)] - furthest[START]
    end = chains.end[chains.terminal_exons(END)] + furthest[END]
    line = chains.track
    if not molecules.is_stranded:
        line, is_minus = np.divmod(chains.track, 2)
        start, end = np.where(is_minus, -end, start), np.where(is_minus, -start, end)
    starts = merged(keys_of(line, start), keys_of(line, end))[0]
    of_target = np.searchsorted(starts, keys_of(line, start), "right") - 1
    bounds = bounds_of(np.bincount(of_target[:n_fitted], minlength=len(starts)))
    visits = [_visits(sample, of_target, len(starts), n_fitted, workers) for sample in samples]
    return Loci(of_target, bounds, stable_order(of_target[:n_fitted]), visits)


def _visits(sample: FitSample, locus_of: np.ndarray, n_loci: int, n_fitted: int, workers: Workers) -> Visits:
    paths = sample.paths
    sides = ALLOWED_SIDES[sample.model.strandedness]

    def visits_of(part: np.ndarray) -> np.ndarray:
        visits = np.empty(paths.entry_bounds[part[-1] + 1] - paths.entry_bounds[part[0]], _VISIT)
        visits = visits[: _list_visits(paths, part, sample.posterior, locus_of, n_fitted, sides, visits)]
        release_pages()
        return visits.compress(visits["is_fitted"] & (visits["share"] >= _LEAST_SHARE))

    visits = joined_records([np.zeros(0, _VISIT), *workers.map(visits_of, paths.parts())])
    visits = visits.take(stable_order(visits["locus"]))
    fragments = np.bincount(visits["locus"], visits["share"] * np.diff(paths.place_bounds)[visits["path"]], n_loci)
    bounds = bounds_of(np.bincount(visits["locus"], minlength=n_loci))
    return on_disk(Visits(bounds, visits["path"].copy(), visits["share"].copy(), fragments))


@kernel
def _list_visits(
    paths: Paths,
    part: np.ndarray,
    posterior: np.ndarray,
    locus_of: np.ndarray,
    n_fitted: int,
    allowed_sides: int,
    out: np.ndarray,
) -> int:
    """List each of these paths once for every locus that it has entries in, and return the number of those visits."""
    n_visits = 0
    for path in part:
        first = n_visits
        for at in range(paths.entry_bounds[path], paths.entry_bounds[path + 1]):
            entry = paths.entries[at]
            own = n_visits - 1
            while own >= first and out[own]["locus"] != locus_of[entry["target"]]:
                own -= 1
            if own < first:
                own = n_visits
                n_visits += 1
                out[own]["locus"] = locus_of[entry["target"]]
                out[own]["path"] = path
                out[own]["share"] = 0
                out[own]["is_fitted"] = False
            out[own]["share"] += posterior[at]
            out[own]["is_fitted"] |= entry["target"] < n_fitted and entry["flags"] & allowed_sides != 0
    return n_visits


def in_batches(loci: Loci, chosen: np.ndarray, molecules: Molecules) -> list[np.ndarray]:
    """The chosen loci, in runs that take about the same memory. No result depends on how they are cut."""
    bases = np.bincount(loci.of_target[loci.targets], molecules.chains.lengths[loci.targets], len(loci.bounds) - 1)
    work = sum(visits.fragments + bases / _BASES_PER_FRAGMENT for visits in loci.visits)
    work_before = np.cumsum(np.r_[0, np.asarray(work)[chosen]])[:-1]
    # Each sample costs each batch some time, so with many samples there must not be as many more batches.
    batch_work = _BATCH_WORK * np.sqrt(len(loci.visits))
    return np.split(chosen, np.flatnonzero(run_starts(work_before // batch_work)))[1:]


def batch_of(loci: Loci, chosen: np.ndarray, molecules: Molecules, samples: list[FitSample], ends: Ends) -> Batch:
    targets, locus = loci.targets_of(chosen)
    n_samples = len(loci.visits)
    sample = np.repeat(np.arange(n_samples), len(targets))
    order = np.argsort(np.tile(locus, n_samples), kind="stable")
    target, locus, sample = np.tile(targets, n_samples)[order], np.tile(locus, n_samples)[order], sample[order]

    gene_user, gene = _numbered(locus, sample, molecules.gene[target])
    both_sides = (np.tile(column, len(SIDES)) for column in (locus, sample))
    exon_user, exon = _numbered(*both_sides, ends.exon[:, target].ravel())
    exon_side, exon_member = np.divmod(exon_user, len(target))
    option_bounds, option = take_rows(ends.option_bounds, ends.exon[exon_side, target[exon_member]])
    option_locus = locus[exon_member][row_of_each(option_bounds)]
    site_user, site = _numbered(option_locus, ends.site[option])

    table = np.zeros(len(chosen) + 1, LOCUS)
    owners = {
        "member": locus,
        "gene": locus[gene_user],
        "exon": locus[exon_member],
        "option": option_locus,
        "site": option_locus[site_user],
    }
    for name, owner in owners.items():
        table[name] = bounds_of(np.bincount(owner, minlength=len(chosen)))
    unread = np.concatenate([own.unread[targets] for own in samples])[order]
    layout = Layout(
        loci=table,
        gene=gene,
        flaws=molecules.inner_ends[target] + unread,
        exon=exon.reshape(len(SIDES), -1),
        exon_side=exon_side,
        option_bounds=option_bounds,
        site=site,
        extension=np.maximum(ends.shift[option], 0).astype(float),
        support=ends.support[ends.site[option[site_user]]],
    )
    return Batch(chosen, layout, target, sample, locus.astype(np.int64), option)


def _numbered(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows of some columns in order. Returns each number's first row, and each row's number."""
    _, first, number = np.unique(joint_keys(*columns), return_index=True, return_inverse=True)
    return first, number
