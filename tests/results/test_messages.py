"""What the log prints for one sample of many, and what `merge` says of a damaged run.json."""

import json

import pytest

from isoem.log import Log


def test_the_log_of_a_sample_stays_silent(capsys):
    log = Log(silent=True).for_sample("liver")
    log.warn("Doubtful.")
    assert capsys.readouterr().err == ""
    assert log.warnings == ["Doubtful."]


@pytest.mark.parametrize("version", [{}, {"format_version": "1"}, {"format_version": 1.5}, {"format_version": True}])
def test_a_bad_format_version_is_not_blamed_on_a_later_release(bench, version):
    sample = bench.path()
    sample.mkdir()
    (sample / "run.json").write_text(json.dumps({"program": "isoem", "files": []} | version))
    assert "format_version is missing or not a whole number" in bench.isoem("merge", sample, folder=bench.path()).error
