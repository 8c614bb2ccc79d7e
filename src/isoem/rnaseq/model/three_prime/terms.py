"""The terms of 3' libraries in the fit."""

import numpy as np

from isoem.rnaseq.model.ends.options import Sites, joined_sites
from isoem.rnaseq.model.fit.rows import no_pieces, rows_of
from isoem.rnaseq.model.fit.terms import Study
from isoem.rnaseq.model.library import PlacedFragments
from isoem.rnaseq.model.three_prime.model import ThreePrimeModel
from isoem.rnaseq.model.three_prime.polya_peaks import sites_of_exons
from isoem.rnaseq.model.whole_molecules import WholeMoleculeTerms
from isoem.runtime.arrays import joined_records, row_of_each


class ThreePrimeTerms(WholeMoleculeTerms):
    learning_loci = 1000  # each gene has one peak, with a shape of its own, and few have a run of A
    turns = (2, 2)

    @classmethod
    def candidates(cls, study: Study, chosen: np.ndarray) -> Sites:
        model = study.samples[0].model
        assert isinstance(model, ThreePrimeModel)
        n_targets = len(study.molecules.gene)
        entries = []
        counts = []
        for number, sample in enumerate(study.samples):
            own = rows_of(sample, number, study.loci, chosen, no_pieces(n_targets))
            is_kept = own.weights.log_weights > -np.inf
            entries.append(own.found.entries.take(np.flatnonzero(is_kept)))
            counts.append(own.counts[row_of_each(own.found.bounds)[is_kept]])
        reads = PlacedFragments.of(joined_records(entries), np.concatenate(counts))
        targets = study.loci.targets_of(chosen)[0]
        return joined_sites(list(sites_of_exons(model, reads, targets, study.molecules.chains, study.molecules.reach)))
