"""Lists what later releases must keep. Run it to rewrite ``stored/public-surface.txt``."""

import inspect
from collections import defaultdict
from importlib import import_module
from itertools import zip_longest
from pathlib import Path

from asrstruct.cli.main import COMMANDS
from asrstruct.cli.parsing import Parser
from asrstruct.experiment.config.catalogue import groups
from asrstruct.experiment.config.composition import compose_config
from asrstruct.extend import Feature

STORED = Path(__file__).parent / "stored/public-surface.txt"
PACKAGES = ["extend", "lattice", "nn", "rational", "recognizer", "search", "segmental", "semiring"]
PACKAGES += ["report"]
SINGLE = {"errors": ["InputError"], "kernels.dispatch": ["plain_kernels", "KernelFallbackWarning"]}
LISTS = ["acoustic", "scorespace", "criterion", "mixture", "system"]
SEARCHERS = {"AllSegmentations", "FirstPassLattices"}
# Only what docs/extending.md names is promised of these, and its test holds that.
UNLISTED_MEMBERS = {"Basis", "Criterion", "Evidence", "Feature", "LogLinear", *SEARCHERS}


def _parameters(function):
    """In order, with = after the optional ones, and * before those that need their name."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [
        "*" * (p.kind == p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty)
        for p in found
        if p.name != "self"
    ]


def _members(kind):
    own = (vars(base) for base in kind.__mro__ if base.__module__.startswith("asrstruct"))
    return sorted({name for names in own for name in names if not name.startswith("_")})


def _names():
    exported = {name: import_module(f"asrstruct.{name}").__all__ for name in PACKAGES} | SINGLE
    for module, names in exported.items():
        for name in sorted(names):
            value = getattr(import_module(f"asrstruct.{module}"), name)
            is_built_by_us = name in {"Basis", "Evidence", "Recognizer", *SEARCHERS}
            yield f"{module}.{name}()", [] if is_built_by_us else _parameters(value)
            if not isinstance(value, type) or (module == "extend" and name in UNLISTED_MEMBERS):
                continue
            if module == "nn" and issubclass(value, Feature):
                continue
            yield f"{module}.{name}", _members(value)
            for member in _members(value):
                method = getattr(value, member)
                if inspect.isroutine(method) and callable(method) and _parameters(method):
                    yield f"{module}.{name}.{member}()", _parameters(method)


def _flags():
    for name, (module, _) in COMMANDS.items():
        module.add_arguments(parser := Parser())
        yield (
            f"asrstruct {name}",
            [w for a in parser._actions for w in a.option_strings or [a.dest]],
        )


def _keys():
    options, found = groups(), defaultdict(set)

    def note(place, section):
        for key, value in section.items():
            found[place].add(key)
            if isinstance(value, dict):
                note(f"{place}.{key}", value)

    note("config", compose_config([f"{name}=[{','.join(options[name])}]" for name in LISTS]))
    single = ["recipe", "head", "trainer", "space", "cluster"]
    # A recipe adds keys to the options that it is composed with, so the listed pairs must stay.
    ordered = options | {"recipe": sorted(options["recipe"], key=lambda name: name < "an4")}
    for row in zip_longest(*(ordered[name] for name in single)):
        chosen = {name: option for name, option in zip(single, row, strict=True) if option}
        config = compose_config([f"{name}={option}" for name, option in chosen.items()])
        for name, option in chosen.items():
            section = "corpus" if name == "recipe" else name
            note(f"{name}={option} {section}", config[section])
    yield from ((f"{name}=", own) for name, own in options.items())
    yield from ((place, sorted(found[place])) for place in sorted(found))


def current():
    return dict([*_names(), *_flags(), *_keys()])


def stored():
    lines = (line.partition(":") for line in STORED.read_text().splitlines())
    return {place: words.split() for place, _, words in lines}


if __name__ == "__main__":
    STORED.write_text("".join(" ".join([f"{k}:", *v]) + "\n" for k, v in current().items()))
