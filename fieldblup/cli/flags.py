"""From the declarations of options to Click's flags, and from Python's names in a message to those flags."""

from __future__ import annotations

import csv
import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import click

from fieldblup.errors import InputError
from fieldblup.labelled.declaring import Flag, Options, Spelling
from fieldblup.labelled.options import AUTO, Predicting
from fieldblup.model.kernels.parameters import ESTIMATE
from fieldblup.model.transforms import TRANSFORMS, Transform, checked_transform

Action = Callable[..., None]
Group = TypeVar("Group")

_OTHER_NAMES = {"where": "--mask", "target": "--like", "covariates": "--covariate"}
"""The options whose flags are not named after them."""


def split(names: str | None) -> tuple[str, ...]:
    """The names in a list such as `lat,lon`. Those with commas are quoted, or all have a blank after theirs."""
    text = names or ""
    cells = re.split(r",(?! )", text)
    have_own_commas = len(cells) > 1 and all(", " in cell for cell in cells) and '"' not in cells[0]
    if not have_own_commas:
        cells = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])
    return tuple(cell.strip() for cell in cells if cell.strip())


def numbers(texts: Sequence[str], flag: str) -> list[float]:
    """The numbers of a flag that may be repeated, and may list several with commas."""
    try:
        return [float(word) for text in texts for word in split(text)]
    except ValueError as error:
        raise InputError(f"{flag} takes numbers, not {' '.join(texts)!r}.") from error


def with_joined_numbers(arguments: Sequence[str]) -> list[str]:
    """`--above 1 2` as `--above 1,2`, since an option of Click's takes a fixed number of words."""
    take_several = [_flag_of(name) for name, flag in Predicting.flags().items() if flag.spelling is Spelling.NUMBERS]
    joined: list[str] = []
    for is_number, words in itertools.groupby(arguments, _is_number):
        if is_number and joined and joined[-1] in take_several:
            joined.append(",".join(words))
        else:
            joined.extend(words)
    return joined


def _is_number(word: str) -> bool:
    try:
        return bool(numbers([word], ""))
    except InputError:
        return False


def transform_names() -> str:
    """What --transform takes."""
    names = [AUTO, "none"]
    for name, family in TRANSFORMS.items():
        spelled = re.sub(r"(?<=[a-z])(?=[A-Z])", "-", name).lower()
        parameters = [
            field.name.upper() for field in dataclasses.fields(family) if not isinstance(field.default, tuple)
        ]
        names.append(f"{spelled}[:{':'.join(parameters)}]" if parameters else spelled)
    return ", ".join(names)


def _transform(text: str, flag: str) -> Transform | str | None:
    """A name in `TRANSFORMS`, however it is spelled, and its numbers in the order of its fields."""
    spelled, *words = text.strip().lower().split(":")
    name = spelled.replace("-", "").replace("_", "")
    parameters = numbers(words, flag)
    if name in ("none", AUTO) and not parameters:
        return None if name == "none" else name
    families = {key.lower(): family for key, family in TRANSFORMS.items()}
    if family := families.get(name):
        left_out = [field.name for field in dataclasses.fields(family)[len(parameters) :]]
        estimated = {name: ESTIMATE for name in left_out if name in family.estimable}
        with suppress(TypeError):
            return checked_transform(family(*parameters, **estimated))
    raise InputError(f"{flag} takes {transform_names()}, not {text!r}.")


def _value(spelling: Spelling, typed: object, flag: str) -> object:
    """What was typed, as Python takes it. Click has read the switches and the single numbers."""
    if isinstance(typed, tuple):
        return numbers(typed, flag)
    if not isinstance(typed, str):
        return typed
    if spelling is Spelling.TRANSFORM:
        return _transform(typed, flag)
    if spelling is Spelling.TEXT_OR_NONE and typed == "none":
        return None
    if spelling is Spelling.NUMBER_OR_TIME:
        with suppress(ValueError):
            return float(typed)
    return typed


def _flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


class _GroupedOption(click.Option):
    """An option that the help lists under the heading of its group."""

    heading = "Options"


def _declared(name: str, flag: Flag, default: object) -> _GroupedOption:
    """Its value is None, or an empty tuple, unless it is typed."""
    spelled = _flag_of(name)
    if flag.spelling is Spelling.SWITCH:
        if default:
            spelled += f"/--no-{spelled.removeprefix('--')}"
        return _GroupedOption([spelled, name], is_flag=True, default=None, help=flag.help)
    text = flag.help
    if flag.spelling is Spelling.TRANSFORM:
        text = f"{transform_names()}. {text}"
    if flag.spelling is Spelling.NUMBERS:
        return _GroupedOption([spelled, name], multiple=True, metavar=flag.metavar, help=f"{text} Repeatable.")
    kind = {Spelling.WHOLE: int, Spelling.NUMBER: float}.get(flag.spelling, str)
    return _GroupedOption([spelled, name], type=kind, metavar=flag.metavar, help=text)


def own_option(*flags: str, default: object = None, **settings: object) -> Any:
    """A field of a dataclass of options that only the commands have. The settings are those of `click.Option`."""
    return dataclasses.field(default=default, metadata={"flags": flags, "settings": settings})


def group(argument: str, kind: type[Group]) -> Callable[[Action], Action]:
    """Add a group's flags to a command, and pass them to it as one argument. The group's docstring is their heading.

    A group is one of the library's `Options`, or a dataclass of `own_option` fields.
    """
    fields = {field.name: field for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    flags = kind.flags() if issubclass(kind, Options) else {}
    if flags:
        options = [_declared(name, flag, fields[name].default) for name, flag in flags.items()]
    else:
        options = [_own(field) for field in fields.values()]
    for option in options:
        option.heading = str(kind.__doc__).splitlines()[0].removesuffix(".")

    def decorate(command: Action) -> Action:
        @functools.wraps(command)
        def gathered(**arguments: object) -> None:
            typed = {str(option.name): arguments.pop(str(option.name)) for option in options}
            given = {name: value for name, value in typed.items() if value is not None and value != ()}
            for name in given.keys() & flags.keys():
                given[name] = _value(flags[name].spelling, given[name], _flag_of(name))
            command(**arguments, **{argument: kind(**given)})

        gathered.__click_params__ = [*getattr(command, "__click_params__", ()), *reversed(options)]  # type: ignore[attr-defined]
        return gathered

    return decorate


def _own(field: dataclasses.Field[object]) -> _GroupedOption:
    return _GroupedOption([*field.metadata["flags"], field.name], default=field.default, **field.metadata["settings"])


class Command(click.Command):
    """A command whose help has a section for each group of options."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for option in self.get_params(ctx):
            record = option.get_help_record(ctx) if isinstance(option, click.Option) else None
            if record is not None:
                heading = getattr(option, "heading", "Options")
                sections.setdefault(heading, []).append((record[0], getattr(option, "help", None) or ""))
        for heading, rows in sections.items():
            with formatter.section(heading):
                formatter.write_dl(rows)


def in_flags(message: str, command: click.Command | None) -> str:
    """A message with the command's flag in place of each option that it names in backticks."""
    flags = {flag for option in (command.params if command else ()) for flag in option.opts}

    def as_flag(named: re.Match[str]) -> str:
        flag = _OTHER_NAMES.get(named[1], _flag_of(named[1]))
        return flag if flag in flags else named[0]

    return re.sub(r"`(\w+)`", as_flag, message)
