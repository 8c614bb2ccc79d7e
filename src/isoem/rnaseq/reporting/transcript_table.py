"""The rows of transcripts.tsv, from the catalogue and the proteins."""

import numpy as np

from isoem.formats.annotation.transcripts import Catalogue
from isoem.results.transcripts import TranscriptTable
from isoem.rnaseq.reference.proteins import Proteins


def transcript_table(catalogue: Catalogue, proteins: Proteins | None) -> TranscriptTable | None:
    """None if the annotation has no names, biotypes or coding parts."""
    if not (proteins or catalogue.names or catalogue.biotypes):
        return None
    empty = np.full(len(catalogue.gene), "", object)

    def where_coding(values: np.ndarray) -> np.ndarray:
        assert proteins
        cells = empty.copy()
        cells[proteins.length >= 0] = list(map(str, values[proteins.length >= 0].tolist()))
        return cells

    of_proteins = [empty] * 5
    if proteins:
        decay = np.where(proteins.is_decay_target, "true", "false")
        source = np.where(proteins.is_inferred, "inferred", "annotated")
        of_proteins = list(map(where_coding, (proteins.length, decay, source, proteins.start + 1, proteins.end)))
    labels = (np.array(own, object) if own else empty for own in (catalogue.names, catalogue.biotypes))
    return TranscriptTable(np.array(catalogue.transcript_ids, object), *labels, *of_proteins)
