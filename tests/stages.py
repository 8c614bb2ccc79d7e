"""The first stages of a sample, for tests that look between them."""

from contextlib import contextmanager

from isoem.log import Log
from isoem.rnaseq.stages.matching import index_for, match, train
from isoem.rnaseq.stages.reading import evidence_of, read_sample
from isoem.rnaseq.stages.run import Run
from isoem.runtime.workers import Workers


class Stages:
    """What each stage has made of a sample."""

    def __init__(self, run, builder, reading):
        protocol = run.protocol(reading.rows.sample.input, reading.signs)
        self.run, self.rows, self.evidence = run, reading.rows, evidence_of(reading, run)
        trained = train(self.evidence, index_for(self.evidence, builder, protocol, run), protocol, run)
        self.matched = match(self.evidence, trained, run)
        self.sample, self.model = self.matched.sample, self.matched.model

    def swept(self):
        """The line sweep of each fragment on its own, straight from its records."""
        return [self.sample.swept(self.rows.fragments(batch)) for batch in self.rows.partitions.batches()]


@contextmanager
def stages_of(path, options, threads=1):
    with Workers(threads) as workers:
        run = Run(options, workers, Log(silent=True))
        builder = run.index_builder()
        with read_sample([str(path)], builder, run) as reading:
            yield Stages(run, builder, reading)
