"""What all stages of a run are given."""

from typing import NamedTuple

from isoem.errors import IsoemError
from isoem.log import Log
from isoem.rnaseq.compatibility.blocks import Geometry
from isoem.rnaseq.compatibility.sample import Sample
from isoem.rnaseq.model.fit.sample import Switches
from isoem.rnaseq.model.library import LibraryModel
from isoem.rnaseq.model.protocols import choose_protocol, with_model_of_ends
from isoem.rnaseq.model.recognition import EndSigns
from isoem.rnaseq.options import Options
from isoem.rnaseq.reads.filters import Filters
from isoem.rnaseq.reads.reading import InputSummary
from isoem.rnaseq.reference.index import IndexBuilder, IndexSettings, TranscriptIndex
from isoem.runtime.workers import Workers

Protocol = type[LibraryModel]


class Run(NamedTuple):
    """The options, the threads and the log, and what follows from the options for any sample."""

    options: Options
    workers: Workers
    log: Log

    @property
    def silently(self) -> "Run":
        return self._replace(log=Log(silent=True))

    def index_builder(self, keeps_rows: bool = False) -> IndexBuilder:
        """Start to read the reference files, which all samples of a run share. See `IndexSettings`."""
        options = self.options
        if options.genome and options.transcripts:
            raise IsoemError("--transcripts and --genome both give the sequences. Give the one that was aligned to.")
        settings = IndexSettings(
            gtf=options.gtf,
            gene_map=options.gene_map,
            fasta=options.genome or options.transcripts,
            repeats=options.repeats,
            polya=options.polya,
            with_pre_mrna=options.unspliced,
            with_bases=options.bias != "none",
            with_open_ends=options.bias != "none",
            keeps_rows=keeps_rows or options.discover,
        )
        return IndexBuilder(settings, self.workers, self.log)

    def protocol(self, reads: InputSummary, signs: EndSigns, needs_coverage: bool = False) -> Protocol:
        """The protocol of a sample. `needs_coverage` rules out those that have no coverage model."""
        options = self.options
        stated = choose_protocol(reads, options.protocol, options.endseq, options.fragment_mean is not None, self.log)
        may_learn_priming = options.bias != "none" and not needs_coverage
        return with_model_of_ends(stated, signs, options.protocol == "auto", may_learn_priming, self.log)

    def sample(self, reads: InputSummary, index: TranscriptIndex, protocol: Protocol, learned: Geometry) -> Sample:
        """`learned` has what the protocol's rule of fit has learned of the reads."""
        options = self.options
        geometry = learned._replace(
            mates_on_one_strand=options.mate_pairs or reads.has_mates_on_one_strand,
            most_stray=0 if index.reference.on_transcripts else Geometry().most_stray,
            with_clips=options.bias == "none",
        )
        filters = Filters(
            ignore_duplicates=options.ignore_duplicates,
            max_mismatches=options.max_mismatches,
            repeats=index.repeats,
            repeat_threshold=options.repeat_threshold,
            needs_umi=bool(options.umi),
            needs_well=bool(options.sample_tag),
            unplaced_tail=options.polya if options.bias != "none" else 0,
        )
        return Sample(reads, index, filters, geometry, protocol.fit_rule)

    def switches(self, index: TranscriptIndex, protocol: Protocol) -> Switches:
        options = self.options
        return Switches(
            bias=options.bias != "none",
            contexts=not options.hexamer_weights,
            local_factors=options.learns_coverage and index.reference.is_mostly_on_genome,
            real_ends=options.moves_ends and protocol.shows_ends,
            prior=options.prior,
            tail=options.polya,
        )

    def copies_share_genes(self, protocol: Protocol) -> bool:
        """Whether PCR copies share only a gene besides their UMI, as whole molecules and 3' ends do, or a position."""
        rule = self.options.same_molecule
        return protocol.counts_molecules if rule == "auto" else rule == "gene"
