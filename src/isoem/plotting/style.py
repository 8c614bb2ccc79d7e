"""The look of all figures, and turning one into bytes. Text is drawn as it is, never as a formula."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from isoem.log import printable
from isoem.results.charts import COLOURS

GREY = "#555555"
LIGHT_GREY = "#c8c8c8"
_DOTS_PER_INCH = 200
_LONGEST_LABEL = 32  # characters
_SETTINGS: dict[Any, Any] = {
    "font.size": 8,
    "text.parse_math": False,
    "text.usetex": False,
    "svg.fonttype": "none",  # so that a drawing program can edit the text, as in a PDF with the next
    "pdf.fonttype": 42,
    "svg.hashsalt": "isoem",  # with no date, the same figure then has the same bytes
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
}
_NO_DATE: dict[str, Any] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": None}
FORMATS = tuple(_NO_DATE)


@contextmanager
def styled() -> Iterator[None]:
    """A context in which to draw and to save. A letter that the font lacks is no cause for a warning."""
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def figure_bytes(figure: Figure, file_format: str) -> bytes:
    file = io.BytesIO()
    with styled():
        figure.savefig(file, format=file_format, dpi=_DOTS_PER_INCH, metadata=_NO_DATE[file_format])
    return file.getvalue()


def colour_of(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def label_of(text: str, longest: int = _LONGEST_LABEL) -> str:
    """A user's text on one line, with the middle of a very long one left out."""
    text = printable(text)
    half = longest // 2
    return text if len(text) <= longest else f"{text[: half - 1]}…{text[-half:]}"
