"""Choosing a model by how well it predicts data that were withheld in the shape of the job."""

from __future__ import annotations

from typing import Any

import xarray as xr

from fieldblup.engine.trend_terms import Covariate
from fieldblup.inference.candidates import Domain, candidates
from fieldblup.inference.fitting import Effort, Fitter, for_engine
from fieldblup.inference.sample import Sample, layout_of
from fieldblup.inference.withholding import Trial
from fieldblup.kernels import Matern, Nugget
from fieldblup.labelled.channels import Data, Derivatives, as_channels
from fieldblup.labelled.model import Model
from fieldblup.labelled.roles import default_along

QUICK = Effort(dense=400, terms=2500, neighbours=20, tolerance=0.05, thorough=False)


def auto_model(
    data: Data, along: Any = None, *, target: Any = None, covariates: Any = (), derivatives: Derivatives = None
) -> Model:
    first = data if isinstance(data, xr.DataArray) else next(iter((derivatives or data).values()))
    names = default_along(first) if along is None else (along,) if isinstance(along, str) else tuple(along)
    drift = [one if isinstance(one, Covariate) else Covariate(one) for one in covariates]
    trend = ["constant", *drift] if drift else "constant"
    channels = as_channels(data, derivatives, names, tuple(drift))
    domain = Domain(next(iter(channels.values())), names)
    pilot = Model(domain.radial(Matern), trend)
    sample = Sample.draw(layout_of(pilot, data, derivatives, None), 100_000)
    fitter = Fitter(sample, QUICK)
    fits = []
    for one in candidates(domain, max(map(len, channels)), target is None):
        fits.append(
            fitter.fit(Model(one.kernel + Nugget() if one.nugget and len(channels) == 1 else one.kernel, trend)).model
        )
    trial = Trial(fitter.window, for_engine(fits[-2].kernel, sample), list(target or ()))
    return min(fits, key=lambda model: trial(model).rmse)
