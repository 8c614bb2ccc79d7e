"""What can become of a fragment: the lines of the run's summary.

The fates are numbered by how far a fragment got. One with several alignments takes the fate of the one that got
furthest, so each step raises the fate of the fragments that pass it.
"""

import numpy as np

UNMAPPED = 0
FAILED_QC = 1
DUPLICATE = 2
NO_SAMPLE = 3  # this and the next two only with --sample-tag and --umi
NO_UMI = 4
PCR_COPY = 5
MISMATCHED = 6  # this and all later fates count as mapped
IN_REPEAT = 7
OUTSIDE_EXONS = 8
NO_FITTING_ISOFORM = 9
WRONG_STRAND = 10
TOO_LONG = 11
DNA = 12  # no single fragment has this fate or the next: they are the shares of the assigned ones that EM gives to DNA
UNSPLICED = 13  # and to nascent RNA
ASSIGNED = 14

NAMES = (  # as in run.json
    "unmapped",
    "failed_qc",
    "duplicate",
    "no_sample",
    "no_umi",
    "pcr_copy",
    "too_many_mismatches",
    "in_repeat",
    "outside_exons",
    "no_fitting_isoform",
    "wrong_strand",
    "fragment_too_long",
    "dna",
    "unspliced",
    "assigned",
)

_CAUSES = {
    UNMAPPED: "Most reads are unmapped. Check the alignment step.",
    FAILED_QC: "Most reads are flagged as failing quality control. Check the step that flagged them.",
    DUPLICATE: "Most reads are marked as duplicates. Leave out --ignore-duplicates, or add the duplex reads.",
    NO_SAMPLE: "Most reads are of no sample. Check --sample-tag and --barcodes.",
    NO_UMI: "Most reads have no UMI. Check --umi.",
    MISMATCHED: "Most reads have too many mismatches. Raise --max-mismatches.",
    IN_REPEAT: "Most reads lie in repeats. Check the file given as --repeats.",
    OUTSIDE_EXONS: "Most reads lie outside all exons. Check that the annotation is for the same assembly.",
    NO_FITTING_ISOFORM: "Most reads fit no isoform's exons. Check that the annotation is for the same assembly.",
    WRONG_STRAND: "Most reads are on the wrong strand. Leave out --library if you gave it. Else look for rRNA.",
    TOO_LONG: "Most fragments are far longer than expected. Leave out -m and -d, which are then learned.",
    DNA: "Most reads are from genomic DNA. Treat the RNA with DNase, and make the library again.",
    UNSPLICED: "Most reads lie in introns. Unless this is nuclear RNA, check that the annotation is for this assembly.",
}


def count_by_well(fates: np.ndarray, wells: np.ndarray, weights: np.ndarray, n_wells: int) -> np.ndarray:
    """(wells, fates): the sum of the weights, which are whole numbers, of the fragments with each well and fate."""
    counts = np.bincount(wells * len(NAMES) + fates, weights, n_wells * len(NAMES))
    return counts.astype(np.int64).reshape(n_wells, -1)


def among_mapped(counts: np.ndarray) -> np.ndarray:
    """The counts by fate, with 0 for the fates of fragments that have no usable alignment."""
    return np.where(np.arange(len(counts)) >= MISMATCHED, counts, 0)


def likeliest_cause(counts: np.ndarray) -> str:
    """Why few fragments were assigned, and what to do about it, from the counts by fate."""
    commonest = max(_CAUSES, key=lambda fate: counts[fate])
    return _CAUSES[commonest] if counts[commonest] else "There are no reads. Check the step that made the file."
