"""Programs written against the release keep working.

interface.json lists what the release offers. At a later release, running this file as a script
lists it again. Until then the file is not edited: additions pass, and all else is a break.
"""

import argparse
import dataclasses
import inspect
import json
import pkgutil
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import pytest

import fvkit as fv
from fvkit.cli import main

LISTED = Path(__file__).with_name("interface.json")
RELEASED = json.loads(LISTED.read_text())
PROTOCOLS = ("__call__", "__contains__", "__getitem__", "__iter__", "__len__")
POSITIONAL = ("positional only", "positional or keyword")


def is_public(path):
    return not any(part.startswith("_") for part in path.split("."))


def is_ours(cls):
    return cls.__module__.partition(".")[0] == "fvkit"


def parameters(function):
    """Each is its name, its kind and any default. Private fields of records are left out."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # an exception, which takes anything
        return []
    return [
        [p.name, p.kind.description.replace("-", " ")] + [repr(p.default)] * (p.default != p.empty)
        for p in found
        if is_public(p.name) and p.name != "self"
    ]


def members(cls):
    """From each public member, inherited or not, to its parameters; None for an attribute."""
    own = {name for base in cls.__mro__ if is_ours(base) for name in vars(base)}
    names = {name for name in own if is_public(name)} | {n for n in PROTOCOLS if n in dir(cls)}
    found = {}
    for name in sorted(names):
        member = getattr(cls, name)
        is_method = inspect.isfunction(member) or inspect.ismethod(member)
        found[name] = parameters(member) if is_method and is_public(name) else None
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    return found | {field.name: None for field in fields if is_public(field.name)}


def bases(cls):
    """What `isinstance` and `except` may rely on."""
    names = (base.__name__ for base in cls.__mro__[1:-1] if not is_ours(base) or exported(base))
    return [name for name in names if name != "Generic"]


def exported(cls):
    return getattr(fv, cls.__name__, None) is cls


def described(value):
    if inspect.isclass(value):
        found = {"": parameters(value), " bases": bases(value)}
        return found | {f".{name}": member for name, member in members(value).items()}
    return {"": parameters(value) if inspect.isfunction(value) else None}


def flags(parser):
    """From each flag, or place of an argument, to how it is parsed."""
    found, place = {}, 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                found |= {f"{name} {flag}": how for flag, how in flags(command).items()}
            continue
        place += not action.option_strings
        how = {
            "nargs": action.nargs,
            "type": getattr(action.type, "__name__", None),
            "default": action.default,
            "required": action.required,
        }
        found |= dict.fromkeys(action.option_strings or [f"argument {place}"], how)
    return found


def command_line():
    with patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        with pytest.raises(SystemExit):
            main([])
    return flags(parse.call_args.args[0])


def breaks(then, now):
    """Whether some call that suited the parameters `then` fails, or differs, with those `now`."""
    if now is None:
        return True
    placed, by_name = [p for p in then if p[1] in POSITIONAL], {p[0]: p for p in now}
    if [p[0] for p in now if p[1] in POSITIONAL][: len(placed)] != [p[0] for p in placed]:
        return True
    for name, kind, *default in then:
        _, new_kind, *new_default = by_name.pop(name, (name, "removed"))
        widened = new_kind == "positional or keyword" and "variadic" not in kind
        if (new_kind != kind and not widened) or (default and new_default != default):
            return True
    return any(len(p) == 2 and "variadic" not in p[1] for p in by_name.values())


@pytest.mark.parametrize("path", RELEASED["modules"])
def test_a_module_keeps_its_names(path):
    module = import_module(path)
    for name, home in RELEASED["modules"][path].items():
        assert name in module.__all__
        place, _, last = home.rpartition(".")
        assert getattr(module, name) is getattr(import_module(place), last)


def test_functions_and_classes_keep_their_signatures_and_members():
    now = {}
    for home in {home for names in RELEASED["modules"].values() for home in names.values()}:
        now |= {home + key: value for key, value in described(pkgutil.resolve_name(home)).items()}
    assert not RELEASED["signatures"].keys() - now.keys()
    for name, then in RELEASED["signatures"].items():
        if name.endswith(" bases"):
            assert set(then) <= set(now[name]), name
        elif then is not None:
            assert not breaks(then, now[name]), f"{name} took {then}, and now takes {now[name]}"


def test_the_command_keeps_its_flags():
    then, now = RELEASED["command"], command_line()
    assert {flag: now.get(flag) for flag in then} == then
    commands = {flag.split()[0] for flag in then}
    added = [flag for flag in now.keys() - then.keys() if flag.split()[0] in commands]
    assert not [flag for flag in added if now[flag]["required"]]


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda a, b=1, *, c=2: 0, False),
        (lambda a, b=1, d=0, *, e=0, c=2: 0, False),
        (lambda a=0, b=1, c=2, **others: 0, False),
        (lambda a, d=0, b=1, *, c=2: 0, True),
        (lambda x, b=1, *, c=2: 0, True),
        (lambda a, b=3, *, c=2: 0, True),
        (lambda a, b, *, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, /, b=1, *, c=2: 0, True),
        (lambda a, b=1: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
    ],
)
def test_additions_pass_and_other_changes_do_not(function, broken):
    assert breaks(parameters(lambda a, b=1, *, c=2: 0), parameters(function)) == broken


def interface():
    paths = [found.name for found in pkgutil.walk_packages(fv.__path__, "fvkit.")]
    modules, signatures, homes = {}, {}, {}
    for path in ["fvkit", *filter(is_public, paths)]:
        module, modules[path] = import_module(path), {}
        for name in getattr(module, "__all__", ()):
            value = getattr(module, name)
            home = modules[path][name] = homes.setdefault(id(value), f"{path}.{name}")
            signatures |= {home + key: part for key, part in described(value).items()}
    return {"modules": modules, "signatures": signatures, "command": command_line()}


if __name__ == "__main__":
    sections = (
        f'"{title}": {{\n'
        + ",\n".join(f' "{key}": {json.dumps(value)}' for key, value in entries.items())
        + "\n}"
        for title, entries in interface().items()
    )
    LISTED.write_text("{\n" + ",\n".join(sections) + "\n}\n")
