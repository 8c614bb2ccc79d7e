"""What makes a transcript in the files of the large genome centres, and in UCSC's tables."""

import random

import numpy as np
import pytest
import toy

from isoem.errors import IsoemError
from isoem.formats.annotation.reading import read_annotation
from isoem.formats.annotation.shapes import CODING, EXON, INTRON, TRANSCRIPT, UTR, Intervals, shapes_of
from isoem.formats.io import text
from isoem.log import Log


def gff(rows, strand="+"):
    """GFF from rows written as `type first last attributes` and parted by `|`."""
    cells = [row.split(maxsplit=3) for row in rows.split("|")]
    return "".join(
        f"chr1\tx\t{kind}\t{first}\t{last}\t.\t{strand}\t.\t{rest.strip()}\n" for kind, first, last, rest in cells
    )


def read(bench, content, gene_map=None):
    return read_annotation(str(bench.file(content)), gene_map, Log(silent=True))


def exons(annotation):
    """Each transcript's exons as the file counts them: `first-last first-last`."""
    catalogue, _, isoforms = annotation
    spans = [f"{start + 1}-{end}" for start, end in zip(isoforms.exon_start, isoforms.exon_end, strict=True)]
    bounds = isoforms.exon_bounds
    found = dict.fromkeys(catalogue.transcript_ids, "")
    for i, transcript in enumerate(isoforms.transcript):
        found[catalogue.transcript_ids[transcript]] = " ".join(spans[bounds[i] : bounds[i + 1]])
    return found


def marked(annotation, mark):
    mask = getattr(annotation.catalogue, mark)
    return set() if mask is None else set(np.array(annotation.catalogue.transcript_ids)[mask])


def genes(annotation):
    return [annotation.catalogue.gene_ids[gene] for gene in annotation.catalogue.gene]


T = 'gene_id "g"; transcript_id "t";'
# The rows, the exons of each transcript, and the transcripts that lack UTRs
CENTRES = {
    "sgd": (
        "gene 301 1200 ID=Y | CDS 301 400 Parent=a,b | intron 401 700 Parent=a,b | CDS 701 1200 Parent=a,b"
        "| five_prime_UTR_intron 151 280 Parent=a | mRNA 101 1700 ID=a;Parent=Y | mRNA 291 1250 ID=b;Parent=Y"
        "| tRNA_gene 2001 2100 ID=tG | noncoding_exon 2001 2030 Parent=tR | intron 2031 2060 Parent=tR"
        "| noncoding_exon 2061 2100 Parent=tR | tRNA 2001 2100 ID=tR;Parent=tG | ARS 3000 3100 ID=ARS1",
        {"a": "101-150 281-400 701-1700", "b": "291-400 701-1250", "tR": "2001-2030 2061-2100"},
        "",
    ),
    "pombase": (
        "gene 101 900 ID=g | mRNA 101 900 ID=t;Parent=g | five_prime_UTR 101 150 Parent=t | CDS 301 800 Parent=t"
        "| five_prime_UTR 251 300 Parent=t | intron 151 250 Parent=t | three_prime_UTR 801 900 Parent=t",
        {"t": "101-150 251-900"},
        "",
    ),
    "utr rows beyond the exons": (
        "mRNA 11 900 ID=t | five_prime_UTR 11 50 Parent=t | exon 101 300 Parent=t | exon 501 700 Parent=t"
        "| three_prime_UTR 251 900 Parent=t",
        {"t": "11-50 101-300 501-900"},
        "",
    ),
    "exons that hold only the cds": (
        "mRNA 11 900 ID=t | exon 101 300 Parent=t | exon 501 700 Parent=t | CDS 101 300 Parent=t| CDS 501 700 Parent=t",
        {"t": "11-300 501-900"},
        "",
    ),
    "a gtf cut to a region": (f"transcript 11 9000 {T} | exon 101 300 {T} | CDS 201 300 {T}", {"t": "101-300"}, ""),
    "gtf without exons": (f"transcript 11 900 {T} | CDS 101 300 {T} | CDS 501 700 {T}", {"t": "11-300 501-900"}, ""),
    "a stop codon without a row": (f"CDS 101 400 {T} | 3UTR 404 700 {T}", {"t": "101-700"}, ""),
    "introns alone": ("ncRNA 101 900 ID=t | intron 301 500 Parent=t", {"t": "101-300 501-900"}, ""),
    "refseq prokaryote": (
        "region 1 9000 ID=c;Is_circular=true | gene 101 400 ID=gene-a | CDS 101 400 ID=cds-A;Parent=gene-a"
        "| gene 501 900 ID=gene-prfB | CDS 501 575 ID=cds-B;Parent=gene-prfB | CDS 577 900 ID=cds-B;Parent=gene-prfB"
        "| gene 1001 1080 ID=gene-t | tRNA 1001 1080 ID=rna-t;Parent=gene-t | exon 1001 1080 ID=e;Parent=rna-t"
        "| riboswitch 1201 1300 ID=id-r",
        {"a": "101-400", "prfB": "501-900", "t": "1001-1080"},
        "a prfB",
    ),
    "refseq prokaryote gtf": (
        'gene 101 400 gene_id "a"; transcript_id "";'
        '| CDS 101 397 gene_id "a"; transcript_id "unassigned_transcript_1";'
        '| stop_codon 398 400 gene_id "a"; transcript_id "unassigned_transcript_1";',
        {"unassigned_transcript_1": "101-400"},
        "unassigned_transcript_1",
    ),
    "refseq virus": ("gene 11 900 ID=gene-N | CDS 101 700 ID=cds-N;Parent=gene-N", {"N": "11-900"}, ""),
    "refseq mirna": (
        "gene 101 200 ID=gene-m | primary_transcript 101 200 ID=rna-p;Parent=gene-m | exon 101 200 Parent=rna-p"
        "| miRNA 111 132 ID=rna-m;Parent=rna-p | exon 111 132 Parent=rna-m | cDNA_match 101 200 ID=aln0",
        {"p": "101-200", "m": "111-132"},
        "",
    ),
    "ensembl bacteria": (
        "gene 101 400 ID=gene:g | mRNA 101 400 ID=transcript:t;Parent=gene:g | exon 101 400 Parent=transcript:t"
        "| CDS 101 400 ID=CDS:t;Parent=transcript:t",
        {"t": "101-400"},
        "t",
    ),
    "gencode, with a fragment that is all coding": (
        "exon 101 400 Parent=a | CDS 101 400 Parent=a | exon 51 900 Parent=b | CDS 101 400 Parent=b",
        {"a": "101-400", "b": "51-900"},
        "",
    ),
    "coding isoforms of one gene": (
        "CDS 101 400 Parent=a;gene_id=g | CDS 101 700 Parent=b;gene_id=g | CDS 1001 1300 Parent=c;gene_id=h",
        {"a": "101-400", "b": "101-700", "c": "1001-1300"},
        "c",
    ),
    "prokka and bakta": (
        "CDS 101 400 ID=P_1;locus_tag=P_1 | tRNA 501 580 ID=P_2 | CDS 701 900 locus_tag=P_3"
        "| gene 1001 1300 ID=P_4_gene"
        "| mRNA 1001 1300 ID=P_4_mRNA;Parent=P_4_gene | CDS 1001 1300 ID=P_4;Parent=P_4_gene,P_4_mRNA",
        {"P_1": "101-400", "P_2": "501-580", "P_3": "701-900", "P_4_mRNA": "1001-1300"},
        "P_1 P_3 P_4_mRNA",
    ),
    "genbank, with the cds beside its mrna": (
        "gene 11 900 ID=g | mRNA 11 900 ID=t;Parent=g | CDS 101 300 ID=c;Parent=g | CDS 501 700 ID=c;Parent=g",
        {"t": "11-300 501-900"},
        "",
    ),
    "braker, with a gene cut off in an intron": (
        f"gene 1 700 g | transcript 1 700 {T} | intron 1 100 {T} | CDS 101 700 {T} | exon 101 700 {T}"
        '| intron 801 900 gene_id "h"; transcript_id "hint";',
        {"t": "101-700"},
        "t",
    ),
    "augustus": (
        f"gene 11 900 g | transcript 11 900 t | tss 11 11 {T} | 5'-UTR 11 100 {T} | single 101 700 {T}"
        f"| CDS 101 700 {T} | 3'-UTR 701 900 {T}",
        {"t": "11-900"},
        "",
    ),
    "maker": (
        "contig 1 9000 ID=c | gene 11 900 ID=g | mRNA 11 900 ID=a;Parent=g | mRNA 11 300 ID=b;Parent=g"
        "| exon 11 300 ID=a:1;Parent=a,b | exon 501 900 ID=a:2;Parent=a | match 11 900 ID=m"
        "| match_part 11 90 Parent=m",
        {"a": "11-300 501-900", "b": "11-300"},
        "",
    ),
    "wormbase and flybase": (
        "gene 11 900 ID=Gene:W | mRNA 11 900 ID=Transcript:a.1;Parent=Gene:W | exon 11 900 Parent=Transcript:a.1"
        "| intron 301 500 Note=seen | exon_junction 301 500 ID=j | gene 1001 1400 ID=F"
        "| pseudogene 1001 1400 ID=p;Parent=F"
        "| exon 1001 1400 Parent=p | protein 11 900 ID=q;Derives_from=Transcript:a.1",
        {"Transcript:a.1": "11-900", "p": "1001-1400"},
        "",
    ),
    "veupathdb and araport": (
        "protein_coding_gene 11 900 ID=g | mRNA 11 900 ID=t;Parent=g | exon 11 900 ID=e;Parent=t;gene_id=g"
        "| CDS 101 700 Parent=t | uORF 21 50 Parent=g | transcript_region 1001 1200 ID=r | exon 1001 1200 Parent=r",
        {"t": "11-900", "r": "1001-1200"},
        "",
    ),
    "jgi": (
        'exon 11 300 name "e_gw.1"; transcriptId 7 | CDS 101 300 name "e_gw.1"; proteinId 7; exonNumber 1'
        '| exon 501 900 name "e_gw.1"; transcriptId 7 | start_codon 101 103 name "e_gw.1"',
        {"e_gw.1": "11-300 501-900"},
        "",
    ),
    "accessions": (
        "SO:0000704 11 900 ID=g | SO:0000234 11 900 ID=t;Parent=g | SO:0000316 101 300 Parent=t"
        "| SO:0000316 501 700 Parent=t | SO:0000448 751 800 Parent=t | SO:0000253 1001 1080 ID=r | SO:0000167 1 9 ID=p"
        "| SO:0000147 2001 2100 Parent=u | SO:0000205 2101 2200 Parent=u | SO:9999999 1 9 ID=x",
        {"t": "11-300 501-750 801-900", "r": "1001-1080", "u": "2001-2200"},
        "",
    ),
}


@pytest.mark.parametrize("strand", "+-")
@pytest.mark.parametrize("centre", CENTRES)
def test_the_exons_of_each_dialect_in_any_order(bench, centre, strand):
    rows, expected, lacking = CENTRES[centre]
    lines = gff(rows, strand).splitlines(keepends=True)
    for ordered in (lines, lines[::-1]):
        annotation = read(bench, "".join(ordered))
        assert exons(annotation) == expected
        assert marked(annotation, "lacks_utrs") == set(lacking.split())
        assert annotation.catalogue.crosses_origin is None


def test_shapes_agree_with_sets_of_bases():
    rng = random.Random(0)
    rows = []
    expected = []
    for locus in range(300):
        kinds = rng.choices([EXON, CODING, UTR, TRANSCRIPT, INTRON], k=rng.randint(1, 5))
        own = [(locus, kind, *sorted(rng.sample(range(0, 100, 10), 2))) for kind in kinds]
        bases = {kind: set() for kind in range(INTRON + 1)}
        for _, kind, start, end in own:
            bases[kind].update(range(start, end))
        exon = bases[EXON]
        coding = bases[CODING]
        shape = exon | {at for at in coding | bases[UTR] if not exon or not min(exon) <= at <= max(exon)}
        if not exon or (coding and min(coding) <= min(exon) and max(exon) <= max(coding)):
            shape |= {at for at in bases[TRANSCRIPT] - bases[INTRON] if not shape or not min(shape) <= at <= max(shape)}
        rows += own
        expected.append(shape)
    found = [set() for _ in expected]
    for locus, _, start, end in zip(*shapes_of(Intervals(*np.array(rows).T), np.arange(300)).exons, strict=True):
        found[locus].update(range(start, end))
    assert found == expected


REGION = "region 1 3000 ID=c;Is_circular=true | CDS 1001 1900 ID=inner |"
ACROSS = {
    "counted on": ("gene 2901 3800 ID=t | CDS 2901 3800 Parent=t", "2901-3800"),
    "two parts": ("CDS 2901 3000 ID=t | CDS 1 800 ID=t", "2901-3800"),
    "two genes too": (
        "gene 2901 3000 ID=t | CDS 2901 3000 Parent=t | gene 1 800 ID=t | CDS 1 800 Parent=t",
        "2901-3800",
    ),
    "a span of the whole circle": ("gene 1 3000 ID=t | CDS 1 800 Parent=t | CDS 2901 3000 Parent=t", "2901-3800"),
    "an intron on the origin": (
        "mRNA 2701 3800 ID=t | exon 2701 2900 Parent=t | exon 101 800 Parent=t",
        "2701-2900 3101-3800",
    ),
    "spliced": ("exon 1 200 Parent=t | exon 301 800 Parent=t | exon 2901 3000 Parent=t", "2901-3200 3301-3800"),
}


@pytest.mark.parametrize("form", ACROSS)
def test_a_transcript_across_the_origin(bench, form):
    rows, expected = ACROSS[form]
    annotation = read(bench, gff(REGION + rows))
    assert exons(annotation) == {"inner": "1001-1900", "t": expected}
    assert marked(annotation, "crosses_origin") == {"t"}


def test_a_long_intron_or_a_linear_sequence_crosses_no_origin(bench):
    long_intron = read(bench, gff(REGION + "exon 101 200 Parent=t | exon 2901 3000 Parent=t"))
    linear = read(bench, gff(REGION.replace("true", "false") + ACROSS["two parts"][0]))
    assert exons(long_intron)["t"] == "101-200 2901-3000"
    assert exons(linear)["t"] == "1-800 2901-3000"
    assert long_intron.catalogue.crosses_origin is None
    assert linear.catalogue.crosses_origin is None


def test_marks_outlast_a_gene_map_and_stay_out_of_the_digest(bench):
    annotation = read(bench, gff(REGION + ACROSS["two parts"][0]), str(bench.file("inner\tg\nt\tg\n")))
    assert marked(annotation, "crosses_origin") == {"t"}
    assert marked(annotation, "lacks_utrs") == {"inner", "t"}
    plain = read(bench, gff("exon 1001 1900 Parent=inner;gene_id=g | exon 2901 3800 Parent=t;gene_id=g"))
    assert annotation.digest() == plain.digest()


def test_a_bacterial_annotation_draws_a_warning_only_on_another_assembly(bench):
    path = bench.file(gff(REGION + ACROSS["counted on"][0]))
    records = toy.on_genome(toy.draw(200, [toy.Transcript("t", "g", [(1000, 1400)])], [1]))
    assert not bench.quantify(bench.bam(records, {"chr1": 3000}), gtf=path).warnings
    assert "another assembly" in bench.quantify(bench.bam(records, {"chr1": 1500}), gtf=path).warnings


def test_coding_isoforms_without_genes_still_point_to_the_gene_map(bench, bam):
    rows = [f"CDS {start + 1} {end} Parent={t.id}" for t in toy.TRANSCRIPTS[:2] for start, end in t.exons]
    assert "--gene-map" in bench.quantify(bam, gtf=bench.file(gff("|".join(rows)))).warnings


def requoted(content, quote, inner):
    """The content with the cells quoted for which `quote` holds, and `inner` for each quote within them."""
    rows = [line.split("\t") for line in content.splitlines()]
    rows = [['"' + cell.replace('"', inner) + '"' if quote(cell) else cell for cell in row] for row in rows]
    return "".join("\t".join(row) + "\n" for row in rows)


GTF = "# made by a, b\n" + gff('gene 1 9 gene_id "A"; transcript_id "";') + toy.gtf_text()
QUOTED = {
    "excel": requoted(GTF, lambda cell: '"' in cell or "," in cell, '""'),
    "every cell": requoted(GTF, bool, '""'),
    "r": requoted(GTF, lambda cell: not cell.isdecimal(), '\\"'),
    "no escapes": requoted(GTF, lambda cell: '"' in cell, '"'),
    "single quotes": GTF.replace('"', "'"),
}


@pytest.mark.parametrize("chunk", [400, 1 << 20])
@pytest.mark.parametrize("form", QUOTED)
def test_quoted_gtf(bench, monkeypatch, form, chunk):
    monkeypatch.setattr(text, "CHUNK_SIZE", chunk)
    annotation = read(bench, QUOTED[form])
    assert annotation.digest() == read(bench, GTF).digest()
    assert annotation.catalogue.gene_names[0] == "nameA"


def test_gff3_in_which_a_spreadsheet_quoted_the_cells_with_commas(bench):
    rows, expected, _ = CENTRES["sgd"]
    assert exons(read(bench, requoted(gff(rows), lambda cell: "," in cell, '""'))) == expected


def test_a_fault_of_every_line_is_not_blamed_on_one(bench):
    with pytest.raises(IsoemError, match=r"column 7 .* whole file"):
        read(bench, toy.gtf_text().replace("\t+\t", "\t1\t").replace("\t-\t", "\t-1\t"))
    with pytest.raises(IsoemError, match="no line has transcript_id"):
        read(bench, gff('exon 1 90 Sequence "a" | exon 101 190 Sequence "a"'))


GENEPRED = (
    "{}a\tchr1\t+\t100\t1100\t100\t1100\t2\t100,700,\t400,1100,{}\n"
    "{}b\tchr1\t+\t200000\t200900\t0\t0\t1\t200000,\t200900,{}\n"
)
BED = "{}1\t100\t1100\ta\t0\t+\t100\t1100\t0\t2\t300,400,\t0,600,\n{}1\t200000\t200900\tb\t0\t+\t0\t0\t0\t1\t900,\t0,\n"
BINNED = GENEPRED.format("585\t", "", "586\t", "")
TABLES = {
    "genscan": (BINNED, "a b"),
    "stale bins": (GENEPRED.format("9\t", "", "9\t", "").replace("+", "-", 1), "a b"),
    "a header without #": ("bin\tname\tchrom\tstrand\ttxStart\n" + BINNED, "a b"),
    "quoted": (requoted(BINNED, lambda cell: "," in cell, ""), "a b"),
    "refflat with numbers for genes": (GENEPRED.format("7157\t", "", "7157\t", ""), "7157 7157"),
    "refflat with bins": (GENEPRED.format("585\tG\t", "", "586\tG\t", ""), "G G"),
    "knowngene": (GENEPRED.format("", "\tP1\tuc1", "", "\t\tuc2"), "a b"),
    "up to name2": (GENEPRED.format("", "\t0\tG", "", "\t0\tG"), "G G"),
    "up to name2, with bins": (GENEPRED.format("585\t", "\t0\tG", "586\t", "\t0\tG"), "G G"),
    "bed with bins": (BED.format("585\tchr", "586\tchr"), "a b"),
    "bed with bins and numbered chromosomes": (BED.format("585\t", "586\t"), "a b"),
    "bed with numbered chromosomes": (BED.format("", ""), "a b"),
}


@pytest.mark.parametrize("table", TABLES)
def test_ucsc_tables(bench, table):
    content, expected_genes = TABLES[table]
    annotation = read(bench, content)
    assert exons(annotation) == {"a": "101-400 701-1100", "b": "200001-200900"}
    assert genes(annotation) == expected_genes.split()


def test_coordinates_as_r_and_pandas_write_them(bench):
    assert exons(read(bench, gff(f"exon 1e+05 1.5e+05 {T} | exon 1.60001E+05 170000.0 {T}"))) == {
        "t": "100000-150000 160001-170000"
    }
    bed = BED.format("c", "c").replace("200000", "2e+05").replace("\t100\t", "\t100.0\t")
    assert exons(read(bench, bed)) == {"a": "101-400 701-1100", "b": "200001-200900"}
    with pytest.raises(IsoemError, match="whole numbers"):  # a spreadsheet has rounded it
        read(bench, gff(f"exon 1 90 {T} | exon 1.23E+08 1.24E+08 {T}"))


@pytest.mark.parametrize(
    ("content", "line"),
    [
        (GENEPRED.format("G\t", "", "#N/A\t", ""), 2),
        (BINNED.replace("b\tchr1", "b\t"), 2),
        (BED.format("c", "c").replace("100", "NA", 1), 1),
    ],
)
def test_a_damaged_row_of_a_ucsc_table_is_named(bench, content, line):
    with pytest.raises(IsoemError, match=f"line {line}:"):
        read(bench, content)


@pytest.mark.parametrize("mistyped", ["exon.", "CDS,", "\uff45\uff58\uff4f\uff4e"])
@pytest.mark.parametrize("attributes", ["Parent=t", 'gene_id "g"; transcript_id "t";'])
def test_a_mistyped_type_is_named(bench, mistyped, attributes):
    content = gff(f"exon 101 500 {attributes} | {mistyped} 901 1200 {attributes} | . 1 9 {attributes}")
    log = Log(silent=True)
    annotation = read_annotation(str(bench.file(content)), None, log)
    assert exons(annotation) == {"t": "101-500"}
    assert len(log.warnings) == 1
    assert f"in 1 rows ('{mistyped}' on line 2)" in log.warnings[0]


def test_a_mistyped_row_of_a_gtf_makes_no_transcript(bench):
    content = gff('exon 101 500 transcript_id "t"; | gene. 1 900 gene_id "g"; | start_codon. 1 3 transcript_id "u";')
    assert exons(read(bench, content)) == {"t": "101-500"}


@pytest.mark.parametrize(("n_others", "is_warned"), [(10, True), (400, False)])
def test_a_few_coding_parts_that_share_an_exon_need_no_gene_map(bench, n_others, is_warned):
    rows = ["CDS 1 90 ID=a", "CDS 201 290 ID=a", "CDS 1 90 ID=b", "CDS 401 490 ID=b"]
    rows += [f"CDS {1000 * n + 1} {1000 * n + 300} ID=c{n}" for n in range(1, n_others + 1)]
    log = Log(silent=True)
    read_annotation(str(bench.file(gff("|".join(rows)))), None, log)
    assert any("--gene-map" in warning for warning in log.warnings) == is_warned
