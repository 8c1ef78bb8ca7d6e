"""`blup.fill` and `blup.interp` for one variable."""

from collections.abc import Mapping

import xarray as xr

from fieldblup.calls.call import Call
from fieldblup.calls.options import Along, CallOptions
from fieldblup.labelled.inputs.decoding import decoded
from fieldblup.labelled.targets.along import TargetLike


def fill(data: xr.DataArray, model: object, along: Along, keywords: Mapping[str, object]) -> xr.Dataset:
    options = CallOptions.of_fill(model, along, keywords)
    call = Call.of(decoded(data), None, {}, options)
    call.check_fill()
    return call.fill(call.field())


def interp(
    data: xr.DataArray, target: TargetLike, model: object, along: Along, keywords: Mapping[str, object]
) -> xr.Dataset:
    options, coords = CallOptions.of_interp(data, model, along, keywords)
    call = Call.of(data, target, coords, options)
    return call.predict(call.field())
