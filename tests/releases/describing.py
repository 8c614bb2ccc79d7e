"""Describe, as plain JSON values, what users can rely on in the installed isoem.

record.py stores these descriptions for a release, and test_interface.py compares today's with them.
"""

import dataclasses
import inspect
import json

import click

import isoem
from isoem.cli import dgeem as dgeem_cli
from isoem.cli import isoem as isoem_cli

PROGRAMS = {"isoem": isoem_cli.command, "dgeem": dgeem_cli.command}
JSON_FILES = ("run.json", "meta_info.json", "cmd_info.json")  # not MultiQC's, whose keys include the data


def commands():
    """The arguments and options of each program and subcommand, hidden ones too, by names such as "isoem merge"."""
    found = {}
    for program, group in PROGRAMS.items():
        context = click.Context(group, **group.context_settings)
        found[program] = _command(group, context)
        for name, command in group.commands.items():
            found[f"{program} {name}"] = _command(command, click.Context(command, context))
    return found


def _command(command, context):
    parameters = command.get_params(context)
    return {
        "arguments": [_argument(each) for each in parameters if isinstance(each, click.Argument)],
        "options": [_option(each) for each in parameters if isinstance(each, click.Option)],
    }


def _argument(argument):
    return {"name": argument.name, "many": argument.nargs == -1, "required": argument.required}


def _option(option):
    return {
        "flags": sorted([*option.opts, *option.secondary_opts]),
        "takes_value": not option.is_flag,
        "repeats": option.multiple,
        "required": option.required,
        "choices": list(getattr(option.type, "choices", [])),
    }


def python_api():
    """`isoem.__all__`, the parameters of its functions, and the fields of its classes."""
    public = {name: getattr(isoem, name) for name in isoem.__all__}
    return {
        "names": list(public),
        "functions": {name: _parameters(value) for name, value in public.items() if inspect.isfunction(value)},
        "classes": {name: _fields(value) for name, value in public.items() if dataclasses.is_dataclass(value)},
    }


def _parameters(function):
    parameters = inspect.signature(function).parameters.values()
    return {
        "positional": [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD],
        "keyword_only": [each.name for each in parameters if each.kind is each.KEYWORD_ONLY],
        "required": [each.name for each in parameters if each.default is each.empty],
    }


def _fields(dataclass):
    return [field.name for field in dataclasses.fields(dataclass)]


def outputs(folder, stdout):
    """What one run wrote: its files, the columns of its tables and the keys of its JSON files."""
    paths = sorted(path for path in folder.rglob("*") if path.is_file()) if folder else []
    files = {path.relative_to(folder).as_posix(): path for path in paths}
    tables = {name: path.read_text() for name, path in files.items() if path.suffix in (".tsv", ".sf")}
    if stdout:
        tables["standard output"] = stdout
    documents = {name: json.loads(path.read_text()) for name, path in files.items() if path.name in JSON_FILES}
    return {
        "files": list(files),
        "columns": {name: _titles(text) for name, text in tables.items()},
        "keys": {name: list(_keys(document)) for name, document in documents.items()},
    }


def _titles(table):
    """The cells of the first line that is not a comment."""
    return next(line for line in table.splitlines() if not line.startswith("#")).split("\t")


def _keys(document, prefix=""):
    """Keys at every depth, as in "fragments.fates.assigned"."""
    for key, value in document.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")
