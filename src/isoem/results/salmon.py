"""The files beside quant.sf that let tximport, pytximport and edgeR read the folder as one of salmon's.

`writing` adds them to every sample's folder. quant.sf itself is laid out in `tables`.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from isal import isal_zlib

from isoem.results.expression import Quantification
from isoem.results.folder import FileContents, json_bytes
from isoem.results.overdispersion import BOOTSTRAP_DTYPE, BOOTSTRAP_FILE
from isoem.results.summary import UNITS
from isoem.results.tsv import Column, table_bytes

_GZIP_LEVEL = 1  # a fast one
_GZIP_WBITS = 31  # zlib's code for the largest window (15) with a gzip header and trailer (+16)
_NAMES_FILE = "aux_info/bootstrap/names.tsv.gz"
BOOTSTRAP_FILES = (_NAMES_FILE, BOOTSTRAP_FILE)


def salmon_files(result: Quantification) -> Iterator[FileContents]:
    """salmon's two JSON files, and its bootstrap files if the result has bootstraps."""
    run = result.run
    yield "cmd_info.json", json_bytes({"program": run["program"], "version": run["version"], "auxDir": "aux_info"})
    yield "aux_info/meta_info.json", json_bytes(_meta_info(result))
    if result.replicates is not None:
        yield _NAMES_FILE, one_gzip_member(_names_line(result.isoforms.transcript_id))
        rows = (np.asarray(counts, BOOTSTRAP_DTYPE).tobytes() for counts in result.replicates)
        yield BOOTSTRAP_FILE, one_gzip_member(rows)


def _meta_info(result: Quantification) -> dict[str, object]:
    """The contents of meta_info.json.

    It has no `salmon_version`, with which MultiQC and tximeta would take the folder for salmon's own.
    """
    bootstraps = result.replicates
    tally = result.run[UNITS[result.run["program"]]]
    return {
        "num_valid_targets": len(result.isoforms.count),
        "num_targets": len(result.isoforms.count),
        "num_bootstraps": 0 if bootstraps is None else len(bootstraps),
        "samp_type": "none" if bootstraps is None else "bootstrap",
        "num_processed": tally["total"],
        "num_mapped": tally["fates"]["assigned"],
    }


def _names_line(transcript_ids: np.ndarray) -> list[bytes]:
    """The ids on one tab-separated line, escaped as they are in quant.sf."""
    one_per_line = b"".join(table_bytes([Column("", transcript_ids)], header=False))
    return [one_per_line[:-1].replace(b"\n", b"\t"), b"\n"]


def one_gzip_member(parts: Iterable[bytes]) -> Iterator[bytes]:
    """The parts, compressed as a single gzip member. R silently misreads a file of several members."""
    compressor = isal_zlib.compressobj(_GZIP_LEVEL, wbits=_GZIP_WBITS)
    for part in parts:
        yield compressor.compress(part)
    yield compressor.flush()
