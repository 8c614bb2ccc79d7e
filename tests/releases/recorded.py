"""The releases that are recorded in this folder."""

import json
import shutil
from pathlib import Path

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))


def interface_of(release):
    return json.loads((release / "interface.json").read_text())


def work_in_copy(release, bench, monkeypatch):
    """Make a copy of the release's folder the working directory, so that no test can write to the record."""
    monkeypatch.chdir(shutil.copytree(release, bench.path()))
