"""The table of a pooled plate: each barcode, and the sample that it stands for."""

import re

from isoem.errors import examples
from isoem.formats.io.text import open_text
from isoem.formats.tables.factors import SAMPLE_TITLES, SHOWN_TITLES, TITLE_ROWS
from isoem.formats.tables.reading import column_key, find_column, read_table
from isoem.log import Log

_WANTED = "a table of barcodes and samples"
# Column titles as `column_key` spells them, in order of preference
_BARCODE_TITLES = ("barcode", "barcodes", "cellbarcode", "wellbarcode", "cb", "bc", "sequence", "readgroup", "rg")
_NAME_TITLES = (*SAMPLE_TITLES, "well", "wellid")
_BASES = re.compile(r"[ACGTN_+]{4,}(-\d+)?")


def read_barcodes(path: str, log: Log) -> dict[str, str]:
    """The sample of each barcode. Several barcodes may share one.

    Without titles that we know, the barcodes are in the first column, unless only the second holds bases.
    """
    with open_text(path) as text:
        rows = read_table(text, _WANTED)
    has_bases = [all(_BASES.fullmatch(row.cell(column).upper()) for row in rows[-2:]) for column in range(2)]
    barcode_column = 1 if has_bases == [False, True] else 0
    sample_column = 1 - barcode_column
    titles = [f"column {number + 1}" for number in range(len(rows[0].cells))]
    titled_samples = None
    for number, header in enumerate(rows[:TITLE_ROWS]):
        if any(
            _BASES.fullmatch(cell.upper()) for cell in header.cells
        ):  # data, though a well may be named as a title is
            break
        keys = [column_key(cell) for cell in header.cells]
        titled_barcodes = find_column(keys, _BARCODE_TITLES)
        titled_samples = find_column(keys, _NAME_TITLES)
        if titled_barcodes is not None or titled_samples is not None or (has_bases[barcode_column] and not number):
            titles = header.cells
            rows = rows[number + 1 :]
            shift = max(len(rows[0].cells) - len(keys), 0) if rows else 0  # R's row names have no title
            if titled_barcodes is not None:
                barcode_column = titled_barcodes + shift
            elif titled_samples is not None and titled_samples + shift == barcode_column:
                barcode_column = sample_column
            sample_column = int(barcode_column == 0) if titled_samples is None else titled_samples + shift
            break
    if not rows:
        raise text.error(1, f"expected {_WANTED}, but there are only titles. Add a row for each well.")

    samples: dict[str, str] = {}
    for row in rows:
        barcode = row.cell(barcode_column)
        if _BASES.fullmatch(barcode.upper()):
            barcode = barcode.upper()
        sample = row.cell(sample_column)
        if not barcode or not sample:
            raise text.error(row.line, "expected a barcode and a sample's name. Mend or remove the line.")
        if samples.setdefault(barcode, sample) != sample:
            raise text.error(row.line, f"{barcode} is already the barcode of {samples[barcode]}. List it once.")
    n_samples = len(set(samples.values()))
    if n_samples < len(samples) and titled_samples is None and len(titles) > 2:
        raise text.error(
            1,
            f"any column may name the samples: it has {examples(titles, SHOWN_TITLES)}. Title one 'sample'.",
        )
    if n_samples < len(samples):
        log.note(f"{text.name}: barcodes with one name are summed, so {len(samples):,} make {n_samples:,} samples.")
    text.guess.warn_if_used(samples.values(), log)
    return samples
