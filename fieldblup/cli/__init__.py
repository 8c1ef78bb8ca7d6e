"""The `fieldblup` command. It parses, calls and prints; whatever decides a result is in `calls` and below.

`commands` has the commands, `options` and `flags` their options, `job` turns files and texts into a `Call`, and
`outputs` writes what that gives.
"""

import atexit
import gc
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager

import click

from fieldblup import __version__
from fieldblup.cli import commands
from fieldblup.cli.flags import in_flags, with_joined_numbers
from fieldblup.errors import FieldblupWarning, InputError


class _Refusal(click.ClickException):
    exit_code = 2


class _Program(click.Group):
    """Reports bad input in one line, with exit status 2."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[commands.WORDS] = list(args)
        return super().parse_args(ctx, with_joined_numbers(args))

    def invoke(self, ctx: click.Context) -> object:
        def reworded(message: str) -> str:
            return in_flags(message, self.commands.get(ctx.invoked_subcommand or ""))

        shown = ctx.meta.setdefault(commands.WARNINGS, [])
        try:
            with _plain_warnings(shown, reworded), _exit_on_terminate(), _few_collections():
                return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except InputError as error:
            raise _Refusal(reworded(error.on_command_line or str(error))) from error
        except OSError as error:
            raise _Refusal(str(error)) from error
        except (MemoryError, BrokenExecutor) as error:
            raise click.ClickException(
                f"Out of memory, or a worker was killed ({error}). Try smaller --chunks, or --neighbours."
            ) from error


@contextmanager
def _plain_warnings(seen: list[str], reworded: Callable[[str], str]) -> Iterator[None]:
    """Show each warning once, as a line without source code, and keep it in `seen`."""

    def show(message: object, *_: object, **__: object) -> None:
        text = reworded(str(message))
        if text not in seen:
            seen.append(text)
            click.echo(f"Warning: {text}", err=True)

    with warnings.catch_warnings(action="always", category=FieldblupWarning):
        warnings.showwarning = show
        yield


@contextmanager
def _few_collections() -> Iterator[None]:
    """Searching the libraries' objects for cycles, as they load and again at exit, takes a fifth of a short run."""
    earlier = gc.get_threshold()
    gc.set_threshold(100_000, *earlier[1:])
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*earlier)


@contextmanager
def _exit_on_terminate() -> Iterator[None]:
    """Let a batch system's SIGTERM unwind like an interrupt, so that temporary files are removed."""
    try:
        earlier = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    except ValueError:  # only the main thread may handle signals
        earlier = None
    try:
        yield
    finally:
        if earlier is not None:
            signal.signal(signal.SIGTERM, earlier)


@click.group(
    "fieldblup",
    cls=_Program,
    commands=[commands.predict, commands.fill, commands.fit, commands.validate, commands.info, commands.sample],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__)
def main() -> None:
    """Kriging with error bars, from grids, tables and files of points."""
