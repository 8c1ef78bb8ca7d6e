"""The commands."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

import fieldblup as fb
from fieldblup import atomic, progress
from fieldblup.accessor import filled
from fieldblup.calls.gap_limits import check_limits
from fieldblup.cli import checks, outputs, regions
from fieldblup.cli.inputs import SeveralVariables, read_input
from fieldblup.cli.job import Job, prepare
from fieldblup.cli.options import PATH, Command, Distribution, Gaps, Method, Output, Source, Where, group, split
from fieldblup.cli.report import write_report
from fieldblup.cli.summary import understood
from fieldblup.errors import InputError
from fieldblup.geo.names import match
from fieldblup.io import formats
from fieldblup.io.options import Writing
from fieldblup.io.sample import terrain
from fieldblup.io.writing import check_output

ARGUMENTS = "fieldblup.arguments"
"""The key in the context's `meta` of the command line as it was typed."""
WARNINGS = "fieldblup.warnings"
"""That of the warnings which have been shown."""

_MOST_DESCRIBED = 8
"""The variables that `info` describes one by one."""


def _some(context: click.Context, inputs: click.Parameter, paths: tuple[Path, ...]) -> tuple[Path, ...]:
    """Click gives a lone name to the output, and would report the input as missing."""
    if not paths:
        last = [each for each in context.command.params if isinstance(each, click.Argument)][-1]
        raise click.MissingParameter(ctx=context, param=last)
    return paths


_INPUT = click.argument("paths", metavar="IN...", type=PATH, nargs=-1, callback=_some)


def _files(paths: Sequence[Path], source: Source, *others: str | Path | None) -> list[str | Path | None]:
    """Every file that a command may read."""
    named = [
        *source.covariates,
        *source.categories,
        *source.secondary,
        *(each for each in others if isinstance(each, str)),
    ]
    return [*paths, source.stations, *others, *(text.partition("=")[2] for text in named)]


def _settings(job: Job, output: Output) -> dict[str, Any]:
    return {"chunks": outputs.tile_sizes(job, output.chunks), "where": job.where} | outputs.asked(output)


def _field(job: Job, method: Method, quiet: bool, derivative: tuple[str, ...] = (), named: bool = True) -> fb.Field:
    field = job.field(method, derivative, named)
    if not quiet and (job.given is None or job.given._omitted):
        click.echo(f"Fitted {field.model!r}", err=True)
    return field


def _show_progress(wanted: bool = True) -> None:
    click.get_current_context().with_resource(progress.shown(wanted))


def _checked_job(
    paths: Sequence[Path],
    out: Path,
    where: Where | None,
    method: Method,
    distribution: Distribution,
    source: Source,
    output: Output,
) -> Job:
    """Read the inputs, and refuse an output that cannot be written before a model is fitted."""
    checks.check_apart(
        [out, output.plot], _files(paths, source, method.model, (where.like if where else None), output.mask)
    )
    kind = checks.check(out, output)
    _show_progress(not output.quiet)
    job = prepare(paths, source, method.model, distribution, where, output.mask, kind, output.quiet)
    if kind is formats.GEOTIFF:
        kind.load().check_grid(job.targets.points)
    checks.check_room(job, out, output)
    return job


@click.command(cls=Command, no_args_is_help=True)
@_INPUT
@click.argument("out", type=PATH)
@group("where", Where)
@click.option("--regions", "areas", type=PATH, help="Write the mean over each polygon or line of this vector file.")
@click.option("--derivative", metavar="A[,B]", help="Predict the derivative along these coordinates, one per order.")
@group("method", Method)
@group("distribution", Distribution)
@group("source", Source)
@group("output", Output)
def predict(
    paths: Sequence[Path],
    out: Path,
    where: Where,
    areas: Path | None,
    derivative: str | None,
    method: Method,
    distribution: Distribution,
    source: Source,
    output: Output,
) -> None:
    """Predict the field in IN at new targets, and write it with its standard error to OUT.

    OUT ends in .nc, .zarr, .csv or .tif. Without targets, the field is predicted where it was observed; a .tif of
    scattered points gets a grid over their extent. Several inputs are read as one series. With --regions, OUT ends
    in .gpkg, .geojson, .fgb or .csv.
    """
    if areas is not None:
        regions.check(out, where, output, derivative)
        checks.check_apart([out], _files(paths, source, method.model, areas))
        table = regions.read(areas)
        _show_progress(not output.quiet)
        job = prepare(paths, source, method.model, distribution, quiet=output.quiet)
        options = regions.options(job, where, output)
        result = _field(job, method, output.quiet).average(table, **options)
        return regions.deliver(result, table, out, output, click.get_current_context().meta[ARGUMENTS])
    job = _checked_job(paths, out, where, method, distribution, source, output)
    orders = tuple(
        match(name, job.observed.along, "coordinate", "The field (see --along)") for name in split(derivative)
    )
    if job.detour is not None and set(orders) & set(job.observed.plane or ()):
        raise InputError("A horizontal derivative needs a field in the system of the map. Give --to-crs, and no model.")
    result = job.predict(_field(job, method, output.quiet, orders, bool(source.along)), orders, _settings(job, output))
    outputs.deliver(result, job, out, output, click.get_current_context().meta[ARGUMENTS])


@click.command(cls=Command, no_args_is_help=True)
@_INPUT
@click.argument("out", type=PATH)
@group("gaps", Gaps)
@group("method", Method)
@group("distribution", Distribution)
@group("source", Source)
@group("output", Output)
def fill(
    paths: Sequence[Path],
    out: Path,
    gaps: Gaps,
    method: Method,
    distribution: Distribution,
    source: Source,
    output: Output,
) -> None:
    """Fill the gaps in IN, keep the observed values, and write both with their standard error to OUT."""
    job = _checked_job(paths, out, None, method, distribution, source, output)
    if job.found.values is None:
        raise InputError(f"{paths[0]} holds only derivatives, so there are no gaps to fill. Use fieldblup predict.")
    check_limits(job.found.values, **gaps.options)
    field = _field(job, method, output.quiet, named=bool(source.along))
    result = filled(field, job.found.values, _settings(job, output) | gaps.options)
    outputs.deliver(result, job, out, output, click.get_current_context().meta[ARGUMENTS])


@click.command(cls=Command, no_args_is_help=True)
@_INPUT
@click.argument("out", metavar="MODEL.json", type=PATH)
@click.option("--model", type=PATH, help="Estimate what this model leaves open, instead of choosing a family.")
@click.option("--method", type=click.Choice(["reml", "ml"]), default="reml", help="The likelihood, with --model.")
@click.option("--overwrite", is_flag=True, help="Replace an existing model file.")
@group("where", Where)
@group("distribution", Distribution)
@group("source", Source)
def fit(
    paths: Sequence[Path],
    out: Path,
    model: Path | None,
    method: str,
    overwrite: bool,
    where: Where,
    distribution: Distribution,
    source: Source,
) -> None:
    """Choose and fit a model for IN, and save it. Given targets, choose the model that suits them."""
    checks.check_apart([out], _files(paths, source, model, where.like))
    atomic.check_free(out, overwrite)
    _show_progress()
    fitted = prepare(paths, source, model, distribution, where).model(method=method)
    with atomic.replacing(out, overwrite) as temporary:
        fitted.save(temporary)
    click.echo(fitted.report or fitted)


@click.command(cls=Command, no_args_is_help=True)
@_INPUT
@click.option("--blocks", type=click.IntRange(min=1), metavar="N", help="Withhold blocks, N along each coordinate.")
@click.option("--folds", type=click.IntRange(min=2), metavar="K", help="Withhold the blocks or sites in K turns.")
@click.option("--plot", type=PATH, help="Also draw the diagnostics, as PNG, PDF or SVG.")
@click.option("--report", type=PATH, help="Also write an HTML page: data, validation, variogram, map and warnings.")
@click.option("--output", "out", type=PATH, help="Also write each observation's prediction, residual and outlier mark.")
@click.option("--overwrite", is_flag=True, help="Replace an existing picture, report or output.")
@click.option("--json", "as_json", is_flag=True, help="Print the scores as JSON.")
@group("method", Method)
@group("distribution", Distribution)
@group("source", Source)
def validate(
    paths: Sequence[Path],
    blocks: int | None,
    folds: int | None,
    plot: Path | None,
    report: Path | None,
    out: Path | None,
    overwrite: bool,
    as_json: bool,
    method: Method,
    distribution: Distribution,
    source: Source,
) -> None:
    """Predict each observation in IN from the others, and print the scores."""
    checks.check_apart([plot, report, out], _files(paths, source, method.model))
    checks.check_picture(plot, overwrite)
    checks.check_picture(report, overwrite, (".html", ".htm"))
    if out is not None:
        check_output(out, Writing(overwrite))
    _show_progress(not as_json)
    job = prepare(paths, source, method.model, distribution, quiet=as_json)
    field = _field(job, method, as_json)
    result = field.cross_validate(blocks=blocks, folds=folds)
    scores = fb.scores(result)
    scores = scores.drop_vars([name for name in scores.coords if name != "pairs"])
    if "outlier" in result:
        scores["outliers"] = int(result["outlier"].sum())
    if as_json:
        click.echo(json.dumps({name: each.values.item() for name, each in scores.variables.items()}))
    else:
        for name, each in scores.variables.items():
            units = str(each.attrs.get("units", "1"))
            number = f"{each.values.item():.{12 if name in ('pairs', 'outliers') else 4}g}"
            click.echo(f"{name!s:16}{number}" + f" {units}" * (units != "1"))
    meta = click.get_current_context().meta
    if out is not None:
        fb.write(outputs.with_history(result, job.found.dataset.attrs, meta[ARGUMENTS]), out, overwrite=overwrite)
    if plot is not None:
        fb.plot.validation(result, plot, overwrite=overwrite)
    if report is not None:
        checked = outputs.with_history(result, {}, meta[ARGUMENTS])
        write_report(report, overwrite, job, field, checked, scores, meta[WARNINGS])


@click.command(cls=Command, no_args_is_help=True)
@_INPUT
@group("source", Source)
def info(paths: Sequence[Path], source: Source) -> None:
    """Say what the other commands would make of IN: its variable, axes, layout, gaps and reference system."""
    along = split(source.along)
    try:
        click.echo(understood(read_input(paths, source, along, ()), count_all=True))
    except SeveralVariables as error:
        described = _each_variable(paths, source, error.names[:_MOST_DESCRIBED])
        if not described:
            raise
        click.echo("\n\n".join([*described, str(error)]))


def _each_variable(paths: Sequence[Path], source: Source, names: Sequence[str]) -> list[str]:
    """What is understood of those variables that can be used. If none can, the first one's error is raised."""
    described, errors = [], []
    for name in names:
        try:
            described.append(understood(read_input(paths, replace(source, var=name), split(source.along), ())))
        except InputError as error:
            errors.append(error)
    if errors and not described:
        raise errors[0]
    return described


@click.command(cls=Command, no_args_is_help=True)
@click.argument("out", type=PATH)
@click.option("--overwrite", is_flag=True, help="Replace an existing file.")
def sample(out: Path, overwrite: bool) -> None:
    """Write a real terrain grid to OUT, to try the other commands on."""
    fb.write(terrain(), out, overwrite=overwrite)
