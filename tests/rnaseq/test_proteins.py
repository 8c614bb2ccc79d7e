"""transcripts.tsv: proteins from CDS rows and from the genome, and which are targets of decay."""

from dataclasses import replace

import pytest
import toy
from conftest import REAL, read_tsv

SIZE = 4000
MAIN = toy.Transcript("main", "G", [(100, 400), (600, 700), (900, 1200), (1400, 1900)])
SKIPS = replace(MAIN, id="skips", exons=MAIN.exons[:1] + MAIN.exons[2:])  # 100 bases, which shifts the frame
LATE = replace(MAIN, id="late", exons=MAIN.exons[1:])  # without the start codon
CODING = MAIN.positions[99:900]  # 266 codons and a stop


def genome():
    """All C, but for the start, the stop, and a stop in the third exon that only the shifted frame reads."""
    bases = ["C"] * SIZE
    for places, codon in ((CODING[:3], "ATG"), (CODING[-3:], "TAA"), (range(930, 933), "TGA")):
        for at, base in zip(places, codon, strict=True):
            bases[at] = base
    return "".join(bases)


def mirrored(t):
    return replace(t, strand="-", exons=[(SIZE - b, SIZE - a) for a, b in t.exons[::-1]])


@pytest.mark.parametrize("with_stop", [True, False])
@pytest.mark.parametrize("strand", "+-")
def test_annotated_and_inferred_proteins(bench, strand, with_stop):
    end = CODING[-1] + 1 - 3 * (not with_stop)
    cds = replace(MAIN, exons=[(max(a, CODING[0]), min(b, end)) for a, b in MAIN.exons])
    transcripts, bases = [MAIN, SKIPS, LATE, cds], genome()
    if strand == "-":
        transcripts, bases = list(map(mirrored, transcripts)), toy.reverse_complement(bases)
    gtf = bench.file(toy.gtf_text(transcripts[:3]) + toy.gtf_text(transcripts[3:]).replace("\texon\t", "\tCDS\t"))
    bam = bench.bam(toy.on_genome(toy.draw(200, transcripts[:1], [1]), genome=None), {"chr1": SIZE})
    result = bench.quantify(bam, "-g", bench.file(toy.fasta_text({"chr1": bases})), gtf=gtf)
    rows = [list(row.values())[3:] for row in read_tsv(result.folder / "transcripts.tsv")]

    def span(start, end):
        return [str(at) for at in ((start + 1, end) if strand == "+" else (SIZE - end + 1, SIZE - start))]

    assert rows == [
        ["266", "false", "annotated", *span(199, 1600)],
        ["77", "true", "inferred", *span(199, 933)],
        [""] * 5,
    ]
    without_genome = read_tsv(bench.quantify(bam, gtf=gtf).folder / "transcripts.tsv")
    assert [row["protein_source"] for row in without_genome] == ["annotated", "", ""]


def test_names_and_biotypes_of_gff3_and_no_file_without_any(bench, bam):
    gff3 = "chr2\ts\tmRNA\t1001\t2200\t.\t+\t.\tID=t;Name=C%3B1;biotype=coding\n"
    gff3 += "chr2\ts\texon\t1001\t2200\t.\t+\t.\tParent=t\n"
    (row,) = read_tsv(bench.quantify(bam, gtf=bench.file(gff3)).folder / "transcripts.tsv")
    assert (row["transcript_name"], row["biotype"], row["protein_length"]) == ("C;1", "coding", "")
    assert not (bench.quantify(bam).folder / "transcripts.tsv").exists()


@pytest.mark.skipif(not REAL.exists(), reason="needs the shared data")
def test_decay_targets_agree_with_ensembl_but_for_the_beta_and_gamma_forms_of_p53(bench):
    real = REAL / "human-deep"
    rows = read_tsv(
        bench.quantify(real / "02H025.bam", "--bias", "none", gtf=real / "genes.gtf.gz").folder / "transcripts.tsv"
    )
    marked = {row["transcript_name"] for row in rows if row["biotype"] == "nonsense_mediated_decay"}
    ours = {row["transcript_name"] for row in rows if row["decay_target"] == "true"}
    assert len(marked) == 11
    assert marked <= ours
    assert all(name.startswith("TP53") for name in ours - marked)
