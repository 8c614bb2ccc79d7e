"""The table of the real ends that differ from the annotation, with what EM has given each. It changes no estimate."""

from collections import defaultdict

import numpy as np

from isoem.formats.annotation import MINUS, PLUS, UNKNOWN_STRAND
from isoem.inference import em
from isoem.results.expression import EndTable
from isoem.rnaseq.reference.ends import LEFT, RIGHT, Variants
from isoem.rnaseq.reference.matching import Reference

_FEWEST_FRAGMENTS = 0.5  # an end that EM has left with fewer is not in use
_STRAND_SIGNS = {PLUS: "+", MINUS: "-", UNKNOWN_STRAND: "."}
_END_NAMES = {
    (PLUS, LEFT): "5_prime",
    (PLUS, RIGHT): "3_prime",
    (MINUS, LEFT): "3_prime",
    (MINUS, RIGHT): "5_prime",
    (UNKNOWN_STRAND, LEFT): "left",
    (UNKNOWN_STRAND, RIGHT): "right",
}


def end_table(variants: Variants, reference: Reference, estimate: em.Estimate) -> EndTable:
    """The ends in order along the genome."""
    exon, position, _ = variants.real_ends
    variant = np.nonzero(variants.real_end >= 0)[1]
    real_end = variants.real_end[variants.real_end >= 0]
    fragments = np.bincount(real_end, estimate.counts[variant], len(position))
    molecules = np.bincount(real_end, estimate.rates[variant], len(position))
    exon_number = np.unique(exon, return_inverse=True)[1]
    with_exon = np.bincount(exon_number, molecules)[exon_number]
    share = np.divide(molecules, with_exon, out=np.zeros(len(position)), where=fragments > 0)

    transcripts: dict[int, set[int]] = defaultdict(set)  # by end
    for number, transcript in zip(real_end.tolist(), variants.molecules.transcript[variant].tolist(), strict=True):
        transcripts[number].add(transcript)

    outermost_base = np.where(exon["side"] == LEFT, -position, position - 1)
    shown = np.flatnonzero((position != exon["end"]) & (fragments >= _FEWEST_FRAGMENTS))
    shown = shown[np.lexsort((outermost_base[shown], exon["chromosome"][shown]))]
    catalogue = reference.catalogue
    own_transcripts = [sorted(transcripts[number]) for number in shown.tolist()]
    strands = exon["strand"][shown].tolist()
    return EndTable(
        chromosome=np.array(reference.chromosomes, object)[exon["chromosome"][shown]],
        position=outermost_base[shown],
        strand=np.array([_STRAND_SIGNS[strand] for strand in strands], object),
        gene_name=np.array([catalogue.gene_names[catalogue.gene[own[0]]] for own in own_transcripts], object),
        end=np.array([_END_NAMES[key] for key in zip(strands, exon["side"][shown].tolist(), strict=True)], object),
        shift=(position - exon["end"])[shown],
        fragments=fragments[shown],
        share=share[shown],
        transcript_ids=np.array(
            [",".join(catalogue.transcript_ids[i] for i in own) for own in own_transcripts], object
        ),
    )
