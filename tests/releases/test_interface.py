"""Programs written against a release keep working: all that its interface.json lists is still there.

Additions are allowed, as long as old programs need not know of them.
"""

from pathlib import Path

import describing
import pytest
from recorded import RELEASES, interface_of, work_in_copy

import isoem


def each_recorded(*keys):
    """Run a test for each `name` in one section of each release's interface, with what was recorded of it as `old`."""
    cases = []
    for release in RELEASES:
        section = interface_of(release)
        for key in keys:
            section = section[key]
        cases += [pytest.param(release, name, old, id=f"{release.name}-{name}") for name, old in section.items()]
    return pytest.mark.parametrize(("release", "name", "old"), cases)


def missing(old, new):
    return [name for name in old if name not in new]


def without_additions(new, old):
    return [name for name in new if name in old]


def options_by_flag(command):
    return {flag: option for option in command["options"] for flag in option["flags"]}


def test_a_release_is_recorded():
    assert RELEASES


@each_recorded("commands")
def test_a_command_keeps_its_flags(release, name, old):
    options = options_by_flag(describing.commands()[name])
    for flag, old_option in options_by_flag(old).items():
        assert flag in options
        option = options[flag]
        assert not missing(old_option["flags"], option["flags"]), f"{flag} has lost an alias"
        assert option["takes_value"] == old_option["takes_value"], flag
        assert option["repeats"] or not old_option["repeats"], f"{flag} can no longer be repeated"
        if option["choices"]:
            assert not missing(old_option["choices"], option["choices"]), f"{flag} has lost a choice"


@each_recorded("commands")
def test_a_command_requires_no_more_options(release, name, old):
    required_before = {flag for flag, option in options_by_flag(old).items() if option["required"]}
    required = [option["flags"] for option in describing.commands()[name]["options"] if option["required"]]
    assert not [flags for flags in required if required_before.isdisjoint(flags)]


@each_recorded("commands")
def test_a_command_keeps_its_arguments(release, name, old):
    arguments = describing.commands()[name]["arguments"]
    assert len(arguments) >= len(old["arguments"])
    for argument, old_argument in zip(arguments, old["arguments"], strict=False):
        assert argument["many"] or not old_argument["many"], f"{argument['name']} now takes only one value"
        assert old_argument["required"] or not argument["required"], f"{argument['name']} is now required"
    assert not [added for added in arguments[len(old["arguments"]) :] if added["required"]]


@each_recorded("runs")
def test_a_command_line_writes_the_same_files_columns_and_keys(bench, monkeypatch, release, name, old):
    work_in_copy(release, bench, monkeypatch)
    program, *arguments = old["command"].split()
    outcome = bench.call(describing.PROGRAMS[program], *arguments)
    assert outcome.status == 0, outcome.stderr

    new = describing.outputs(Path(arguments[-1]) if "-o" in arguments else None, outcome.stdout)
    assert not missing(old["files"], new["files"])
    for table, columns in old["columns"].items():
        assert without_additions(new["columns"][table], columns) == columns, table
    for document, keys in old["keys"].items():
        assert not missing(keys, new["keys"][document]), document


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_the_public_names_remain(release):
    names = interface_of(release)["python"]["names"]
    assert not missing(names, isoem.__all__)
    assert not [name for name in names if not hasattr(isoem, name)]


@each_recorded("python", "functions")
def test_a_function_keeps_its_parameters(release, name, old):
    new = describing.python_api()["functions"][name]
    assert new["positional"][: len(old["positional"])] == old["positional"]
    assert not missing(old["keyword_only"], new["positional"] + new["keyword_only"])
    assert not missing(new["required"], old["required"]), "a parameter has become required"


@each_recorded("python", "classes")
def test_a_class_keeps_its_fields_in_order(release, name, old):
    assert without_additions(describing.python_api()["classes"][name], old) == old
