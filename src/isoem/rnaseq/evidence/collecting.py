"""The one pass over a sample's fragments: they are put on the genome, and go into the chunks of its evidence."""

import numpy as np

from isoem.log import Log
from isoem.rnaseq.compatibility.sample import HeldRows, Sample
from isoem.rnaseq.evidence.alleles import allelic_reads
from isoem.rnaseq.evidence.chunks import Sorter
from isoem.rnaseq.evidence.evidence import PlacedReads
from isoem.rnaseq.evidence.shapes import Encoded, Weighted, encoded
from isoem.rnaseq.reads import fates, name_anomalies
from isoem.rnaseq.reads.hexamers import hexamer_weights, multiplicities
from isoem.rnaseq.reads.site_bases import AtSites, SiteBases
from isoem.runtime.arrays import bounds_of
from isoem.runtime.workers import Workers


def placed_reads(
    rows: HeldRows,
    well_numbers: list[int],
    with_hexamers: bool,
    site_bases: SiteBases | None,
    workers: Workers,
    log: Log,
) -> PlacedReads:
    """`well_numbers` are those in the rows' labels, in the order in which the evidence numbers the wells from 1."""
    sample = rows.sample
    origins = _origins(sample)
    by_hexamer = hexamer_weights(sample.input.hexamers) if with_hexamers else None
    well_of = np.zeros(len(well_numbers) + 1, np.int32)
    well_of[well_numbers] = np.arange(1, len(well_of))
    other_fates = np.zeros((len(well_of), len(fates.NAMES)), np.int64)
    anomalies = np.zeros(name_anomalies.N_KINDS, np.int64)
    n_fragments = 0
    at_sites: dict[int, tuple[AtSites, Encoded]] = {}
    with Sorter(origins, workers) as sorter:

        def place(batch: range) -> tuple:
            fragments = sample.on_genome(rows.fragments(batch))
            fragments.labels["well"] = well_of[fragments.labels["well"]]
            is_left_out = np.bincount(fragments.placements["fragment"], minlength=len(fragments.fates)) == 0
            own_fates = fates.count_by_well(fragments.fates, fragments.wells, is_left_out, len(other_fates))
            weights = (
                np.ones(len(is_left_out), np.int64) if by_hexamer is None else multiplicities(fragments, by_hexamer)
            )
            if site_bases:
                own = site_bases.of_fragments(fragments, batch)
                plain = Weighted(fragments._replace(placements=own.placements), np.ones_like(weights))
                placed, shapes = encoded(plain, origins)
                at_sites[batch.start] = (own, Encoded(placed, shapes.copy()))
            return sorter.in_order(encoded(Weighted(fragments, weights), origins)), own_fates, fragments.name_anomalies

        batches = rows.partitions.batches()
        with log.progress("Placing", len(batches), "batch") as advance:
            for placed, own_fates, own_anomalies in workers.map(place, batches):
                sorter.add(placed)
                n_fragments += len(placed.positions)
                other_fates += own_fates
                anomalies += own_anomalies
                advance(1)
        allelic = workers.submit(
            lambda: allelic_reads(site_bases.genotypes, list(at_sites.values())) if site_bases else None
        )
        return PlacedReads(sorter.chunks(), n_fragments, other_fates, anomalies, allelic.result())


def _origins(sample: Sample) -> np.ndarray:
    """Where each contig begins on one line, and last where rows on none do. The header's order leaves no trace."""
    if sample.index.reference.on_transcripts:
        return sample.index.targets.line_bounds + np.arange(len(sample.index.targets.line_bounds))
    header = sample.input.header
    chromosome = sample.chromosome_of
    order = np.lexsort((np.array(header.names), chromosome, chromosome < 0))
    origins = np.empty(len(order) + 1, np.int64)
    origins[np.append(order, len(order))] = bounds_of(header.lengths[order] + 1)
    return origins
