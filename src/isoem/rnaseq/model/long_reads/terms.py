"""The terms of long reads in the fit."""

import numpy as np

from isoem.rnaseq.model.ends.change_points import Noise, steps_down, stretches_of
from isoem.rnaseq.model.ends.options import Sites
from isoem.rnaseq.model.fit.tallies import tally_of
from isoem.rnaseq.model.fit.terms import Study
from isoem.rnaseq.model.whole_molecules import WholeMoleculeTerms

# Long reads also pile up where a polymerase stalls or a primer finds a run of A, about as with this much roughness.
STALLING = Noise(per_base=2.0, smooth=0.025)


class LongReadTerms(WholeMoleculeTerms):
    learning_loci = 300  # which have far more reads than the model's 60 values need
    turns = (0, 3)

    @classmethod
    def candidates(cls, study: Study, chosen: np.ndarray) -> Sites:
        molecules = study.molecules
        targets = study.loci.targets_of(chosen)[0]
        tally = tally_of(study, chosen, [0] * len(study.samples))
        return steps_down(tally, *stretches_of(molecules.chains, molecules.reach, targets), STALLING)
