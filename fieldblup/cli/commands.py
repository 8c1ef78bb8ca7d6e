"""The four commands."""

import json
from pathlib import Path
from typing import Any

import click

import fieldblup as fb
from fieldblup.cli import outputs
from fieldblup.cli.job import Job, prepare
from fieldblup.cli.options import PATH, Method, Output, Source, Where, group, split
from fieldblup.io import atomic, formats
from fieldblup.io.names import match

ARGUMENTS = "fieldblup.arguments"
"""The key in the context's `meta` of the command line as it was typed."""

_INPUT = click.argument("path", metavar="IN", type=PATH)


def _files(path: Path, source: Source, *others: str | Path | None) -> list[str | Path | None]:
    """Every file that a command may read."""
    named = [*source.covariates, *source.categories, *(each for each in others if isinstance(each, str))]
    return [path, source.stations, *others, *(text.partition("=")[2] for text in named)]


def _settings(job: Job, output: Output) -> dict[str, Any]:
    chunks = outputs.tile_sizes(job, output.chunks)
    return {"chunks": chunks, "error": output.error, "include_noise": output.include_noise, "where": job.where}


def _field(job: Job, method: Method, quiet: bool) -> fb.Field:
    field = job.field(method)
    if not quiet and job.given is None:
        click.echo(f"Chose {field.model!r}", err=True)
    return field


@click.command(no_args_is_help=True)
@_INPUT
@click.argument("out", type=PATH)
@group("where", Where)
@click.option("--derivative", metavar="A[,B]", help="Predict the derivative along these coordinates, one per order.")
@group("method", Method)
@group("source", Source)
@group("output", Output)
def predict(
    path: Path, out: Path, where: Where, derivative: str | None, method: Method, source: Source, output: Output
) -> None:
    """Predict the field in IN at new targets, and write it with its standard error to OUT.

    OUT ends in .nc, .zarr, .csv or .tif. Without targets, the field is predicted where it was observed.
    """
    outputs.check_apart([out, output.plot], _files(path, source, method.model, where.like, output.mask))
    kind = outputs.check(out, output)
    job = prepare(path, source, method.model, where, output.mask, rows=kind is formats.TABLE)
    orders = tuple(match(name, job.found.along, "coordinate", "The field (see --along)") for name in split(derivative))
    if kind is formats.GEOTIFF:
        kind.load().check_grid(job.targets.points)
    result = _field(job, method, output.quiet).predict(job.target(), derivative=orders, **_settings(job, output))
    outputs.deliver(result, job, out, output, click.get_current_context().meta[ARGUMENTS])


@click.command(no_args_is_help=True)
@_INPUT
@click.argument("out", type=PATH)
@group("method", Method)
@group("source", Source)
@group("output", Output)
def fill(path: Path, out: Path, method: Method, source: Source, output: Output) -> None:
    """Fill the gaps in IN, keep the observed values, and write both with their standard error to OUT."""
    outputs.check_apart([out, output.plot], _files(path, source, method.model, output.mask))
    outputs.check(out, output)
    job = prepare(path, source, method.model, mask=output.mask)
    result = _field(job, method, output.quiet).predict(**_settings(job, output))
    outputs.deliver(result, job, out, output, click.get_current_context().meta[ARGUMENTS])


@click.command(no_args_is_help=True)
@_INPUT
@click.argument("out", metavar="MODEL.json", type=PATH)
@click.option("--model", type=PATH, help="Estimate what this model leaves open, instead of choosing a family.")
@click.option("--method", type=click.Choice(["reml", "ml"]), default="reml", help="The likelihood, with --model.")
@click.option("--overwrite", is_flag=True, help="Replace an existing model file.")
@group("where", Where)
@group("source", Source)
def fit(path: Path, out: Path, model: Path | None, method: str, overwrite: bool, where: Where, source: Source) -> None:
    """Choose and fit a model for IN, and save it. Given targets, choose the model that suits them."""
    outputs.check_apart([out], _files(path, source, model, where.like))
    atomic.check_free(out, overwrite)
    job = prepare(path, source, model, where)
    found = job.found
    fitted = (
        job.model()
        if model is None
        else job.model().fit(found.values, method=method, derivatives=found.derivatives or None)
    )
    with atomic.replacing(out, overwrite) as temporary:
        fitted.save(temporary)
    click.echo(fitted)


@click.command(no_args_is_help=True)
@_INPUT
@click.option("--json", "as_json", is_flag=True, help="Print the scores as JSON.")
@group("method", Method)
@group("source", Source)
def validate(path: Path, as_json: bool, method: Method, source: Source) -> None:
    """Cross-validate a model on IN, and print its scores."""
    job = prepare(path, source, method.model)
    scores = fb.scores(_field(job, method, as_json).cross_validate())
    click.echo(json.dumps(scores) if as_json else scores)
