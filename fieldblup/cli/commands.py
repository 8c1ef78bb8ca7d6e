"""The commands."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import click
import xarray as xr

import fieldblup as fb
from fieldblup import atomic, progress
from fieldblup.calls.options import CallOptions
from fieldblup.cli import checks, outputs, ranges
from fieldblup.cli.flags import Command, group, split
from fieldblup.cli.job import Arguments, Job, prepare
from fieldblup.cli.options import PATH, Delivery, Method, Source, Where
from fieldblup.errors import InputError
from fieldblup.io import formats
from fieldblup.io.drivers.regions import check_regions_output, read_regions
from fieldblup.io.observations.chosen import SeveralVariables, read_observed
from fieldblup.io.options import Writing
from fieldblup.io.sample import terrain
from fieldblup.io.writing import check_output
from fieldblup.labelled.options import Filling, Modelling, Placing, Predicting, Solving
from fieldblup.labelled.targets.outputs import STANDARD_ERROR
from fieldblup.labelled.tasks.regions import region_means
from fieldblup.report import page
from fieldblup.report.summary import understood

WORDS = "fieldblup.words"
"""The key in the context's `meta` of the command line as it was typed."""
WARNINGS = "fieldblup.warnings"
"""That of the warnings which have been shown."""

_MOST_DESCRIBED = 8
"""The variables that `info` describes one by one."""


def _some(context: click.Context, inputs: click.Parameter, paths: tuple[Path, ...]) -> tuple[Path, ...]:
    """Click gives a lone name to the output, and would report the input as missing."""
    if not paths:
        last = [param for param in context.command.params if isinstance(param, click.Argument)][-1]
        raise click.MissingParameter(ctx=context, param=last)
    return paths


_INPUT = click.argument("paths", metavar="IN...", type=PATH, nargs=-1, callback=_some)


def _words() -> list[str]:
    words: list[str] = click.get_current_context().meta[WORDS]
    return words


def _show_progress(wanted: bool = True) -> None:
    click.get_current_context().with_resource(progress.shown(wanted))


def _job_for_map(arguments: Arguments, out: Path, delivery: Delivery) -> Job:
    """Read the inputs, and refuse an output that cannot be written before a model is fitted."""
    checks.check_apart([out, delivery.plot], arguments.files)
    page.check_drawable(delivery.plot, delivery.overwrite)
    kind = check_output(out, Writing(delivery.overwrite, delivery.resume))
    _show_progress(not delivery.quiet)
    job = prepare(arguments, kind, delivery.quiet)
    targets = job.call.targets
    if kind is formats.GEOTIFF:
        kind.load().check_grid(targets.positions.data.coords.to_dataset())
    checks.check_room(job.call, out, delivery)
    return replace(job, call=job.call.chunked(outputs.tile_sizes(targets, delivery.chunks)))


@click.command(cls=Command, no_args_is_help=True)
@_INPUT
@click.argument("out", type=PATH)
@group("placing", Placing)
@group("where", Where)
@click.option("--regions", type=PATH, help="Write the mean over each polygon or line of this vector file.")
@click.option("--derivative", metavar="A[,B]", help="Predict the derivative along these coordinates, one per order.")
@group("method", Method)
@group("solving", Solving)
@group("modelling", Modelling)
@group("source", Source)
@group("predicting", Predicting)
@group("delivery", Delivery)
def predict(
    paths: Sequence[Path],
    out: Path,
    placing: Placing,
    where: Where,
    regions: Path | None,
    derivative: str | None,
    method: Method,
    solving: Solving,
    modelling: Modelling,
    source: Source,
    predicting: Predicting,
    delivery: Delivery,
) -> None:
    """Predict the field in IN at new targets, and write it with its standard error to OUT.

    OUT ends in .nc, .zarr, .csv or .tif. Without targets, the field is predicted where it was observed; a .tif of
    scattered points gets a grid over their extent. Several inputs are read as one series. With --regions, OUT ends
    in .gpkg, .geojson, .fgb or .csv.
    """
    predicting = replace(predicting, derivative=split(derivative))
    options = CallOptions(modelling=modelling, solving=solving, placing=placing, predicting=predicting)
    arguments = Arguments(paths, source, method, options, where, delivery.mask)
    if regions is not None:
        _predict_regions(arguments, regions, out, delivery)
        return
    job = _job_for_map(arguments, out, delivery)
    outputs.deliver(job.call.predict(job.field()), job, out, delivery, _words())


def _predict_regions(arguments: Arguments, path: Path, out: Path, delivery: Delivery) -> None:
    checks.check_for_regions(arguments, delivery)
    check_regions_output(out, delivery.overwrite)
    checks.check_apart([out], [*arguments.files, path])
    regions = read_regions(path)
    _show_progress(not delivery.quiet)
    job = prepare(replace(arguments, where=Where()), quiet=delivery.quiet)
    coords = ranges.coordinates(arguments.where.grid, (), job.call.frame)
    predicting = arguments.options.predicting
    coords |= job.covariate_grids
    result = region_means(job.field()._conditioned, regions, coords, replace(predicting, error=True), covariance=False)
    if not predicting.error:
        result = result.drop_vars(STANDARD_ERROR.name)
    outputs.deliver_regions(result, out, delivery, _words())


@click.command(cls=Command, no_args_is_help=True)
@_INPUT
@click.argument("out", type=PATH)
@group("filling", Filling)
@group("method", Method)
@group("solving", Solving)
@group("modelling", Modelling)
@group("source", Source)
@group("predicting", Predicting)
@group("delivery", Delivery)
def fill(
    paths: Sequence[Path],
    out: Path,
    filling: Filling,
    method: Method,
    solving: Solving,
    modelling: Modelling,
    source: Source,
    predicting: Predicting,
    delivery: Delivery,
) -> None:
    """Fill the gaps in IN, keep the observed values, and write both with their standard error to OUT."""
    options = CallOptions(modelling=modelling, solving=solving, predicting=predicting, filling=filling)
    job = _job_for_map(Arguments(paths, source, method, options, mask=delivery.mask), out, delivery)
    if job.observed.values is None:
        raise InputError(f"{paths[0]} holds only derivatives, so there are no gaps to fill. Use fieldblup predict.")
    job.call.check_fill()
    outputs.deliver(job.call.fill(job.field()), job, out, delivery, _words())


@click.command(cls=Command, no_args_is_help=True)
@_INPUT
@click.argument("out", metavar="MODEL.json", type=PATH)
@click.option("--model", type=PATH, help="Estimate what this model leaves open, instead of choosing a family.")
@click.option("--method", type=click.Choice(["reml", "ml"]), default="reml", help="The likelihood, with --model.")
@click.option("--overwrite", is_flag=True, help="Replace an existing model file.")
@group("placing", Placing)
@group("where", Where)
@group("modelling", Modelling)
@group("source", Source)
def fit(
    paths: Sequence[Path],
    out: Path,
    model: Path | None,
    method: str,
    overwrite: bool,
    placing: Placing,
    where: Where,
    modelling: Modelling,
    source: Source,
) -> None:
    """Choose and fit a model for IN, and save it. Given targets, choose the model that suits them."""
    if model is None and click.get_current_context().params["transform"] is None:
        modelling = replace(modelling, transform=None)  # as in `auto_model`
    arguments = Arguments(paths, source, Method(model), CallOptions(modelling=modelling, placing=placing), where)
    checks.check_apart([out], arguments.files)
    atomic.check_free(out, overwrite)
    _show_progress()
    fitted = prepare(arguments).call.model(method)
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
@group("solving", Solving)
@group("modelling", Modelling)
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
    solving: Solving,
    modelling: Modelling,
    source: Source,
) -> None:
    """Predict each observation in IN from the others, and print the scores."""
    arguments = Arguments(paths, source, method, CallOptions(modelling=modelling, solving=solving))
    checks.check_apart([plot, report, out], arguments.files)
    page.check_drawable(plot, overwrite)
    page.check_drawable(report, overwrite, page.SUFFIXES)
    if out is not None:
        check_output(out, Writing(overwrite))
    _show_progress(not as_json)
    job = prepare(arguments, quiet=as_json)
    job = replace(job, call=replace(job.call, may_add_time=False))
    field = job.field()
    result = field.cross_validate(blocks=blocks, folds=folds)
    _print_scores(page.scores_of(result), as_json)
    if out is not None:
        fb.write(outputs.with_history(result, job.observed.dataset.attrs, _words()), out, overwrite=overwrite)
    if plot is not None:
        fb.plot.validation(result, plot, overwrite=overwrite)
    if report is not None:
        shown = click.get_current_context().meta[WARNINGS]
        page.write_page(report, overwrite, field, outputs.with_history(result, {}, _words()), job.covariates, shown)


def _print_scores(scores: xr.Dataset, as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps({name: score.values.item() for name, score in scores.variables.items()}))
        return
    for name, score in scores.variables.items():
        digits = 12 if name in ("pairs", "outliers") else 4
        line = f"{name!s:16}{score.values.item():.{digits}g}"
        units = str(score.attrs.get("units", "1"))
        click.echo(line if units == "1" else f"{line} {units}")


@click.command(cls=Command, no_args_is_help=True)
@_INPUT
@group("source", Source)
def info(paths: Sequence[Path], source: Source) -> None:
    """Say what the other commands would make of IN: its variable, axes, layout, gaps and reference system."""
    try:
        click.echo(_understood(paths, source, count_all=True))
    except SeveralVariables as error:
        described = _each_variable(paths, source, error.names[:_MOST_DESCRIBED])
        if not described:
            raise
        click.echo("\n\n".join([*described, str(error)]))


def _understood(paths: Sequence[Path], source: Source, count_all: bool = False) -> str:
    observed = read_observed(paths, source.reading(split(source.along)), source.derivatives)
    return understood(observed.frame, observed.arrays, count_all)


def _each_variable(paths: Sequence[Path], source: Source, names: Sequence[str]) -> list[str]:
    """What is understood of those variables that can be used. If none can, the first one's error is raised."""
    described = []
    errors = []
    for name in names:
        try:
            described.append(_understood(paths, replace(source, var=name)))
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
