"""Stored archives: damage gives one clear line, and never other values."""

import io

import numpy as np
import pytest

from isoem.errors import IsoemError
from isoem.formats.io.archives import open_archive

ARRAYS = {"format_version": np.array(1), "values": np.arange(9000, dtype=np.uint8) // 100, "optional": np.array(["ab"])}


def contents(path):
    try:
        with open_archive(path, 1, "it is damaged.") as stored:
            return {name: stored[name].tolist() for name in ARRAYS if name in stored}
    except IsoemError as error:
        return str(error)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_no_wrong_bit_and_no_cut_gives_other_values(tmp_path, save):
    file, path = io.BytesIO(), tmp_path / "stored.npz"
    save(file, **ARRAYS)
    data = file.getvalue()
    whole, refusal = {name: own.tolist() for name, own in ARRAYS.items()}, f"{path}: it is damaged."
    path.write_bytes(data)
    assert contents(path) == whole
    values = ARRAYS["values"].tobytes()[1:]
    in_values = range(data.find(values), data.find(values) + len(values)) if values in data else ()
    for at in (at for at in range(len(data)) if at not in in_values):
        path.write_bytes(data[:at])
        assert contents(path) == refusal, at
        for bit in range(8):
            path.write_bytes(data[:at] + bytes([data[at] ^ 1 << bit]) + data[at + 1 :])
            assert contents(path) in (whole, refusal), (at, bit)
