"""From compatibilities to what EM sees: the protocol's weights, by piece, and the background's entries.

`assignment.py` puts these into read classes, and `--posterior-bam` turns the same weights into probabilities.
"""

from dataclasses import dataclass

import numpy as np

from isoem.inference import em
from isoem.inference.classes import ClassTable
from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.model.background.fitting import BackgroundModel
from isoem.rnaseq.model.coverage.anchors import Anchoring, by_piece, sorted_by_item
from isoem.rnaseq.model.coverage.bins import CoverageBins
from isoem.rnaseq.model.protocols.interface import LibraryModel
from isoem.rnaseq.model.weights import Weighed


@dataclass(frozen=True)
class Weigher:
    """A sample's trained models. The items of its weights are targets, or with `bins` their pieces."""

    model: LibraryModel
    bins: CoverageBins | None = None
    anchoring: Anchoring | None = None  # given with the bins
    background: BackgroundModel | None = None

    def new_table(self) -> ClassTable:
        """An empty table of read classes over this weigher's items."""
        owner = self.bins.piece_target if self.bins else None
        n_places = self.background.places.n_places if self.background else 0
        return ClassTable(len(self.model.sequences.table), owner, n_places)

    def for_classes(self, found: Compatibilities) -> Weighed:
        """The weights, with each fragment's entries in order of item."""
        weighed = self._entry_by_entry(found)
        weights = weighed.weights
        if self.background:
            weights = self.background.add_entries(found, weights).weights
        return weighed._replace(weights=sorted_by_item(weights) if self.bins else weights)

    def posteriors(self, found: Compatibilities, rates: np.ndarray) -> np.ndarray:
        """Each entry's probability within its fragment, as float32. `rates` is per item.

        The background's share goes to the entry whose path it takes, which is a pre-mRNA's where there is one.
        """
        weights = self._entry_by_entry(found).weights
        if not self.background:
            return em.posteriors(weights, rates)
        weights, source = self.background.add_entries(found, weights)
        shares = em.posteriors(weights, rates)
        return np.bincount(source, shares, len(found.entries)).astype(np.float32)

    def with_background_rates(self, rates: np.ndarray) -> np.ndarray:
        """The rates of all items, from those of the targets or pieces."""
        return np.concatenate([rates, self.background.rates]) if self.background else rates

    def _entry_by_entry(self, found: Compatibilities) -> Weighed:
        weighed = self.model.weigh(found)
        if not (self.bins and self.anchoring):
            return weighed
        weights, shared_bin = by_piece(weighed.weights, found, self.bins, self.model.sequences.table, self.anchoring)
        return Weighed(weights, weighed.fates, shared_bin)
