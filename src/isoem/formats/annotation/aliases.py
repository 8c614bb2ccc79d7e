"""Finding an annotation's transcripts in a file that calls them by another of their names.

A FASTA file of transcripts, and the alignments to it, may use a transcript's Name or locus tag and not its ID. Ids are
always tried first, by the rules of `names`. Another name counts only where it points to a single transcript.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from urllib.parse import unquote

import numpy as np

from isoem.formats.annotation.transcripts import MINUS, Annotation, Catalogue, OtherNames
from isoem.formats.io.names import composed, match_chromosomes, match_transcripts, without_version

# A feature's type in front of its id, as WormBase, Sol Genomics, Ensembl and NCBI write it
_TYPE_PREFIX = re.compile(r"(?i)^(transcript|gene|pseudogene|cds|[a-z]{0,4}rna)[:-]")
# The accession in a name of NCBI's cds_from_genomic.fna or rna_from_genomic.fna: lcl|NC_000913.3_cds_NP_414542.1_1
_NCBI_EXTRACT = re.compile(r"lcl\|.+?_(?:cds|[a-z]*rna)_(?P<accession>.+)_\d+")
_SEVERAL = -2  # in place of a transcript, for a name that several have
_SPIKE_IN_SHARE = 0.8  # of its sequence that a spike-in covers at least; a poly(A) tail may be left out

_Respell = Callable[[str], str]


def transcripts_named(names: Sequence[str], catalogue: Catalogue) -> np.ndarray:
    """For each name the transcript that it stands for, or -1. No transcript is given to two different names."""
    transcript = match_transcripts(names, catalogue.transcript_ids)
    _match_other_names(names, catalogue, transcript)
    return transcript


def places_of_transcripts(catalogue: Catalogue, names: Sequence[str]) -> np.ndarray:
    """For each transcript its index in `names`, or -1."""
    place = match_transcripts(catalogue.transcript_ids, names)
    transcript = np.full(len(names), -1, np.int32)
    transcript[place[place >= 0]] = np.flatnonzero(place >= 0)
    _match_other_names(names, catalogue, transcript)
    place[transcript[transcript >= 0]] = np.flatnonzero(transcript >= 0)
    return place


def with_spike_ins(
    transcript: np.ndarray, names: Sequence[str], lengths: np.ndarray, annotation: Annotation
) -> np.ndarray:
    """`transcript`, which has one or -1 for each of these sequences, with the spike-ins among them filled in.

    A spike-in is the only transcript on its sequence, and is about all of it. ERCC-00002 holds DQ459430, for example.
    """
    isoforms = annotation.isoforms
    is_alone = np.bincount(isoforms.chromosome)[isoforms.chromosome] == 1
    is_forward_and_unspliced = (isoforms.strand != MINUS) & (np.diff(isoforms.exon_bounds) == 1)
    is_unmatched = ~np.isin(isoforms.transcript, transcript)
    candidates = isoforms.take(np.flatnonzero(is_alone & is_forward_and_unspliced & is_unmatched))
    _, first_of_each = np.unique(candidates.transcript, return_index=True)
    candidates = candidates.take(first_of_each)
    if not len(candidates.transcript):
        return transcript
    sequence = match_chromosomes([annotation.chromosomes[i] for i in candidates.chromosome], names)
    fits = (sequence >= 0) & (transcript[sequence] < 0) & (candidates.lengths >= _SPIKE_IN_SHARE * lengths[sequence])
    transcript = transcript.copy()
    transcript[sequence[fits]] = candidates.transcript[fits]
    return transcript


def _match_other_names(names: Sequence[str], catalogue: Catalogue, transcript: np.ndarray) -> None:
    """Fill in `transcript`, which has one or -1 for each name, by the other names of the transcripts left over."""
    is_taken = np.zeros(len(catalogue.transcript_ids), bool)
    is_taken[transcript[transcript >= 0]] = True
    unmatched = np.flatnonzero(transcript < 0).tolist()
    if not unmatched or is_taken.all():
        return
    # Only the transcripts left over are respelled, so a few stray names cost little.
    ids = OtherNames(np.arange(len(is_taken)), catalogue.transcript_ids)
    own_kinds = [_listed(other_names, ~is_taken) for other_names in (ids, *catalogue.other_names)]
    gene_ids = _listed(_ids_of_lone_genes(catalogue), ~is_taken)
    for respell_name, respell_known in _RULES:
        spellings = {i: respell_name(names[i]) for i in unmatched}
        uses = Counter(spellings.values())
        # G.2 may be another isoform of the gene G, and so does not stand for its only annotated one.
        for listed in own_kinds if respell_name is _unversioned else [*own_kinds, gene_ids]:
            owners = _owners(listed, respell_known)
            for i in unmatched:
                owner = owners.get(spellings[i], -1)
                if owner >= 0 and uses[spellings[i]] == 1 and not is_taken[owner]:
                    transcript[i] = owner
                    is_taken[owner] = True
            unmatched = [i for i in unmatched if transcript[i] < 0]
            if not unmatched or is_taken.all():
                return


def _ids_of_lone_genes(catalogue: Catalogue) -> OtherNames:
    """The id of each gene that has a single transcript, as a name of that transcript."""
    alone = np.flatnonzero(np.bincount(catalogue.gene)[catalogue.gene] == 1)
    return OtherNames(alone, [catalogue.gene_ids[gene] for gene in catalogue.gene[alone]])


def _listed(other_names: OtherNames, is_wanted: np.ndarray) -> list[tuple[str, int]]:
    """Each name of the wanted transcripts with its transcript, leaving out the names that others have too."""
    pairs = [
        (composed(unquote(name.strip())), transcript)
        for cell, transcript in zip(other_names.names, other_names.transcript.tolist(), strict=True)
        if cell
        for name in cell.split(",")
    ]
    wanted = is_wanted.tolist()
    of_others = {name for name, transcript in pairs if not wanted[transcript]}
    return [(name, transcript) for name, transcript in pairs if name not in of_others]


def _owners(listed: list[tuple[str, int]], respell: _Respell) -> dict[str, int]:
    """The transcript of each respelled name, or _SEVERAL."""
    owners: dict[str, int] = {}
    for name, transcript in listed:
        spelling = respell(name)
        if spelling and owners.setdefault(spelling, transcript) != transcript:
            owners[spelling] = _SEVERAL
    return owners


def _first_word(name: str) -> str:
    return composed(name).partition(" ")[0]


def _bare(name: str) -> str:
    """A name without a description, later `|` fields or a type in front."""
    return _TYPE_PREFIX.sub("", _first_word(name).partition("|")[0])


def _unversioned(name: str) -> str:
    return without_version(_bare(name))


def _last_field(name: str) -> str:
    """The accession at the end of a name such as jgi|Aspni7|1234|e_gw1.1.1 or gi|123|ref|NM_1.1|."""
    word = _first_word(name)
    extract = _NCBI_EXTRACT.fullmatch(word)
    return extract["accession"] if extract else word.rstrip("|").rpartition("|")[2]


# How the other file's name and the annotation's are respelled before they are compared, the strictest pair first
_RULES: list[tuple[_Respell, _Respell]] = [
    (_first_word, str),
    (_bare, _bare),
    (_unversioned, _bare),
    (_bare, _unversioned),
    (_last_field, _bare),
]
