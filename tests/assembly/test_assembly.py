"""`isoem assemble`."""

import random
import re
import shutil
import subprocess
import sys
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
import toy
from conftest import REAL

from isoem.assembly import junctions, nodes, paths
from isoem.rnaseq.evidence.intervals import IntervalSums
from isoem.rnaseq.evidence.junctions import UNIT
from isoem.rnaseq.model.ends.change_points import EVEN

EXPRESSED = toy.TRANSCRIPTS[:5]


def chain(t):
    return t.chrom, t.strand, tuple(at for exon in t.exons for at in exon)[1:-1]


def assemble(bench, *arguments):
    """The transcripts by id, their attributes, and the outcome."""
    result = bench.isoem("assemble", *(bench.bam(a) if isinstance(a, list) else a for a in arguments))
    assert result.status == 0, result.stderr
    found, labels = {}, defaultdict(dict)
    for line in result.stdout.splitlines()[1:]:
        chrom, _, kind, start, end, _, strand, _, rest = line.split("\t")
        own = dict(re.findall(r'(\w+) "([^"]*)";', rest))
        labels[own["transcript_id"]] |= own
        t = found.setdefault(
            own["transcript_id"], toy.Transcript(own["transcript_id"], own["gene_id"], [], strand, chrom)
        )
        t.exons += [(int(start) - 1, int(end))] * (kind == "exon")
    return found, labels, result


def tagged(records, fragments):
    return [r.but(tags={"XS": fragments[i // 2][0].strand}) for i, r in enumerate(records)]


@pytest.mark.parametrize("method", ["cem", "lasso", "isp"])
def test_each_method_finds_the_isoforms(bench, bam, method):
    found, labels, result = assemble(bench, bam, "--library", "reverse", "--method", method)
    assert sorted(map(chain, found.values())) == sorted(map(chain, EXPRESSED))
    assert len({t.gene for t in found.values()}) == 3
    assert sum(float(own["TPM"]) for own in labels.values()) == pytest.approx(1e6)
    by_chain = {chain(t): t for t in EXPRESSED}
    assert all(abs(t.length - by_chain[chain(t)].length) < 60 for t in found.values())
    counts = bench.quantify(bam, gtf=bench.file(result.stdout)).counts
    assert counts == pytest.approx({name: float(own["count"]) for name, own in labels.items()}, abs=0.5)


def test_the_same_bytes_in_any_order_and_at_any_thread_count(bench, records):
    expected = assemble(bench, records, "-t", 1)[2].stdout
    shuffled = bench.bam(random.Random(0).sample(records, len(records)), dict(reversed(toy.SIZES.items())))
    assert assemble(bench, shuffled, "-t", 3)[2].stdout == expected


def test_known_transcripts_are_kept_and_new_ones_join_their_genes(bench, bam):
    known = [
        toy.TRANSCRIPTS[0],
        toy.TRANSCRIPTS[2],
        toy.TRANSCRIPTS[5],
        replace(toy.TRANSCRIPTS[5], id="A.new1", chrom="chr9"),
    ]
    found, labels, _ = assemble(bench, bam, "-G", bench.gtf(known))
    assert [found[t.id] for t in known] == known
    assert labels["D1.1"]["status"] == "known"
    new = {name: (t.gene, chain(t)) for name, t in found.items() if labels[name]["status"] == "new"}
    assert new == {
        "A.new2": ("A", chain(EXPRESSED[1])),
        "B.new1": ("B", chain(EXPRESSED[3])),
        "ISOEM.1.1": ("ISOEM.1", chain(EXPRESSED[4])),
    }
    assert labels["B.new1"]["gene_name"] == "nameB"


def test_strands_from_tags_motifs_and_the_reads_own_bases(bench, fragments, monkeypatch):
    def strands(*arguments):
        found, _, result = assemble(bench, *arguments)
        return {t.exons[0][1]: t.strand for t in found.values() if len(t.exons) > 1}, result.stderr

    genome = {name: list(bases) for name, bases in toy.GENOME.items()}
    for t in EXPRESSED:
        for (_, start), (end, _) in zip(t.exons, t.exons[1:], strict=False):
            genome[t.chrom][start - 1 : start + 2], genome[t.chrom][end - 2 : end + 1] = (
                ("GGT", "AGG") if t.strand == "+" else ("CCT", "ACC")
            )
    genome, right = {name: "".join(bases) for name, bases in genome.items()}, {500: "+", 4600: "-"}
    unstranded = toy.on_genome(fragments, "unstranded", genome=None)
    with_tags = tagged(unstranded, fragments)
    assert strands(with_tags)[0] == strands(unstranded, "-g", bench.file(toy.fasta_text(genome)))[0] == right
    found, messages = strands(unstranded)
    assert set(found.values()) == {"."}
    assert "--genome" in messages
    monkeypatch.setattr(junctions, "FEWEST_FOR_HINTS", 5)
    assert strands(toy.on_genome(fragments, "forward", genome=genome))[0] == right
    assert "nothing shows which way" in strands(toy.on_genome(fragments, "forward", genome=None))[1]


def test_shifted_junctions_and_unspliced_rna_make_no_isoforms(bench):
    true = toy.TRANSCRIPTS[0]
    shifted, precursor = (
        replace(true, exons=[(100, 504), (904, 1200), (1600, 2300)]),
        replace(true, exons=[(100, 2300)]),
    )
    records = toy.on_genome(toy.draw(6000, [true, shifted, precursor], [20, 1, 2]), genome=None)
    assert [chain(t) for t in assemble(bench, records, "--library", "reverse")[0].values()] == [chain(true)]


@pytest.mark.parametrize("library", ["reverse", "unstranded"])
def test_introns_that_go_at_their_own_pace_are_not_retained(bench, library):
    true = toy.Transcript("t", "G", [(100, 600), (1600, 1900), (2900, 3200), (4200, 4500), (5500, 6200)])
    whole = replace(true, exons=[(100, 6200)])
    slow_middle = replace(true, exons=[(1600, 3200)])
    fragments = toy.draw(9000, [true, whole, slow_middle], [40, 2, 1])
    found = assemble(bench, tagged(toy.on_genome(fragments, library, genome=None), fragments), "--library", library)[0]
    assert [chain(t) for t in found.values()] == [chain(true)]


def test_a_step_has_its_share_of_the_fragments_and_noise_has_next_to_none():
    rng, places = np.random.default_rng(0), np.arange(1, 20_001)
    counts = rng.poisson(np.where(places <= 5000, 4, 1))
    ends = IntervalSums(places[counts > 0], places[counts > 0], UNIT * counts[counts > 0, None])
    at, share = nodes._falls(ends, np.array([0]), np.array([20_000]), EVEN)
    assert (at[share.argmax()], share.max()) == (pytest.approx(5000, abs=5), pytest.approx(0.75, abs=0.05))
    assert share.sum() - share.max() < 0.05


def test_a_sample_that_is_shallow_throughout_has_the_usual_roughness():
    places = np.arange(0, 1_000_000, 20)
    ends = IntervalSums(places, places, np.full((len(places), 1), UNIT))
    assert nodes._noise_of(ends, np.array([0]), np.array([1_000_000])) == nodes.USUAL_NOISE


def test_an_isoform_that_begins_inside_another_is_found(bench):
    whole = toy.Transcript("w", "G", [(100, 900), (1500, 2300), (3000, 3900)])
    inner = replace(whole, exons=[(1700, 2300), (3000, 3900)])
    found = assemble(bench, toy.on_genome(toy.draw(3000, [whole, inner], [1, 2]), genome=None), "--library", "reverse")[
        0
    ]
    assert {chain(t): t.exons[0][0] for t in found.values()} == pytest.approx(
        {chain(whole): 100, chain(inner): 1700}, abs=15
    )


@pytest.mark.parametrize("method", ["cem", "isp"])
def test_samples_that_share_read_names_are_assembled_together(bench, method):
    samples = [toy.on_genome(toy.draw(1500, [t], [1], seed=i), genome=None) for i, t in enumerate(EXPRESSED[:3])]
    found = assemble(bench, *samples, "--library", "reverse", "--method", method)[0]
    assert sorted(map(chain, found.values())) == sorted(map(chain, EXPRESSED[:3]))


def test_a_locus_of_very_many_paths_is_bounded_and_named(bench):
    rng, exons = random.Random(0), [(200 * i, 200 * i + 100) for i in range(40)]
    locus = [
        toy.Transcript(f"t{i}", "G", [e for k, e in enumerate(exons) if k % 2 == 0 or rng.random() < 0.5])
        for i in range(6)
    ]
    found, _, result = assemble(
        bench, toy.on_genome(toy.draw(9000, locus, [1] * 6), genome=None), "--library", "reverse"
    )
    assert "very many paths (chr1:" in result.stderr
    assert 2 <= len(found) <= paths.MOST_CANDIDATES


def test_refusals_leave_no_file(bench, fragments):
    out, on_transcripts = (
        bench.path(".gtf"),
        bench.bam(toy.on_transcripts(fragments), {t.id: t.length for t in toy.TRANSCRIPTS}),
    )
    assert "no aligned reads" in bench.isoem("assemble", bench.bam([]), folder=out).error
    assert (
        "too few reads" in bench.isoem("assemble", bench.bam([toy.Record("r", 0, "chr1", 9, "50M")]), folder=out).error
    )
    assert "aligned to transcripts" in bench.isoem("assemble", on_transcripts, "-G", bench.gtf(), folder=out).error


def test_quantification_does_not_import_assembly():
    code = "import sys, isoem.api, isoem.rnaseq.steps; print([name for name in sys.modules if 'assembly' in name])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


@pytest.mark.skipif(not (shutil.which("gffread") and shutil.which("stringtie")), reason="needs gffread and StringTie")
def test_other_tools_read_the_gtf(bench, bam):
    bench.isoem("assemble", bam, "--library", "reverse", folder=(out := bench.path(".gtf")))
    for command in (["gffread", "-T", out], ["stringtie", "--merge", "-G", out, out]):
        assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.count("\ttranscript\t") == 5


@pytest.mark.skipif(not REAL.exists(), reason="needs the shared data")
@pytest.mark.parametrize("name", ["fly-hisat2/paired.bam", "airway-star/SRR1039512.bam"])
def test_real_introns_are_mostly_annotated(bench, name):
    def introns(transcripts):
        return {
            (t.chrom.removeprefix("chr"), a[1], b[0])
            for t in transcripts
            for a, b in zip(t.exons, t.exons[1:], strict=False)
        }

    own = introns(assemble(bench, REAL / name)[0].values())
    found, labels, _ = assemble(bench, REAL / name, "-G", (REAL / name).parent / "genes.gtf.gz")
    assert len(own & introns(t for t in found.values() if labels[t.id]["status"] == "known")) > 0.8 * len(own) > 10


def test_known_transcripts_without_a_strand_are_not_found_again(bench, fragments):
    bam = bench.bam(toy.on_genome(fragments, "unstranded", genome=None))
    first, _, result = assemble(bench, bam)
    assert {t.strand for t in first.values()} == {"."}
    assert set(assemble(bench, bam, "-G", bench.file(result.stdout))[0]) == set(first)


def test_a_sample_without_junctions_takes_its_strands_from_known_exons_or_other_samples(bench, bam, records):
    spliced = {record.name for record in records if "N" in record.cigar}
    shallow = [record for record in records if record.name not in spliced][:100]
    assert "type is reverse." in assemble(bench, shallow, "-G", bench.gtf())[2].stderr
    assert "type is reverse." in assemble(bench, shallow, bam, "-g", bench.file(toy.fasta_text()))[2].stderr


def test_a_sample_that_fits_no_transcript(bench, bam):
    stray = [toy.Record("r", 0, "chr2", toy.SIZES["chr2"] - 60, "50M")]
    assert "none of its reads fits" in assemble(bench, bam, stray, "--library", "reverse")[2].stderr
    assert "no aligned reads" in bench.isoem("assemble", bam, bench.bam([])).error


def test_reads_that_each_map_very_many_times_are_too_few(bench):
    everywhere = [toy.Record("r", 256 * (k > 0), "chr1", 9 + 60 * k, "50M") for k in range(70)]
    assert "too few reads" in bench.isoem("assemble", bench.bam(everywhere)).error
