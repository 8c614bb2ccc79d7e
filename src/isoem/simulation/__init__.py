"""Simulated RNA-Seq and DGE libraries with known truth. `steps` wires the rest:

abundances      how much of each transcript there is
molecules       what a real sample holds beside its annotation: other ends, pre-mRNA and DNA
coverage        the spikes and bumps that make some fragments likelier than others
libraries       molecules -> fragments or tags, by the protocol
sequencer       fragments -> reads with errors
fastq_records   reads -> FASTQ
bam_records     reads -> BAM records at their true places on the genome
"""
