"""`dgeem enzymes`: what each enzyme would show of a transcriptome whose isoforms are equally abundant.

It needs no reads. The sites and the index are those that `quantify` would build, and the command prints the table.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from isoem.dge.digestion import tagged_share
from isoem.dge.enzymes import Enzyme
from isoem.dge.index import build_index
from isoem.dge.layout import Layout
from isoem.dge.sites import find_sites, sites_per_transcript
from isoem.formats.sequences.transcriptome import Transcriptome
from isoem.results.tsv import Column, table_bytes
from isoem.runtime.arrays import row_of_each
from isoem.runtime.workers import Workers

_DECIMALS = 4  # of a share in the table


class _Shares(NamedTuple):
    """One enzyme's row of the table: shares from 0 to 1, whose names are the columns' titles."""

    genes_cut: float  # of the genes, those with a site
    isoforms_cut: float  # of the transcripts, those with a site
    molecules_tagged: float  # of the molecules, those that are cut at least once
    tags_unique_to_gene: float  # of the tags that are read, those that only one gene can give
    tags_unique_to_isoform: float  # and those that only one transcript can give


def enzyme_table(
    reference: Transcriptome, enzymes: list[Enzyme], tag_length: int, cut_probability: float, workers: Workers
) -> Iterator[bytes]:
    """A tab-separated table with a row for each enzyme. `tag_length` is in bases, and includes the site."""
    layouts = [Layout(enzyme=enzyme, with_site=True, length=tag_length) for enzyme in enzymes]
    shares = np.array([_shares_of(reference, layout, cut_probability, workers) for layout in layouts])
    columns = [
        Column("enzyme", np.array([enzyme.name for enzyme in enzymes], object)),
        Column("site", np.array([enzyme.site for enzyme in enzymes], object)),
    ]
    columns += [Column(title, values, _DECIMALS) for title, values in zip(_Shares._fields, shares.T, strict=True)]
    return table_bytes(columns)


def _shares_of(reference: Transcriptome, layout: Layout, cut_probability: float, workers: Workers) -> _Shares:
    gene = reference.catalogue.gene  # per transcript
    sites = find_sites(reference, layout.enzyme, layout.with_site, workers)
    n_sites = sites_per_transcript(sites, reference)
    index = build_index(sites, layout)

    # These have an entry for each site that can give a tag, in order of the tags.
    chance = cut_probability * (1 - cut_probability) ** sites.rank[index.sites]
    possible = chance > 0
    chance = chance[possible]
    tag = row_of_each(index.site_bounds)[possible]
    transcript = reference.isoforms.transcript[sites.isoform[index.sites[possible]]]

    return _Shares(
        genes_cut=(np.bincount(gene, n_sites) > 0).mean(),
        isoforms_cut=(n_sites > 0).mean(),
        molecules_tagged=tagged_share(cut_probability, n_sites).mean(),
        tags_unique_to_gene=_unique_share(tag, gene[transcript], chance),
        tags_unique_to_isoform=_unique_share(tag, transcript, chance),
    )


def _unique_share(tag: np.ndarray, owner: np.ndarray, chance: np.ndarray) -> float:
    """The share of reads whose tag has only one owner (a gene or a transcript), or NaN if there are no tags.

    The arrays are per site, in order of `tag`. `chance` is the probability that the site gives a molecule's tag.
    """
    if not len(chance):
        return np.nan
    owner_changes = (tag[1:] == tag[:-1]) & (owner[1:] != owner[:-1])
    is_shared = np.zeros(tag[-1] + 1, bool)
    is_shared[tag[1:][owner_changes]] = True
    return chance[~is_shared[tag]].sum() / chance.sum()
