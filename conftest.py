import numpy as np
import pytest
import xarray as xr

import fieldblup as fb


@pytest.fixture(autouse=True)
def _names_for_docstring_examples(doctest_namespace):
    doctest_namespace.update(np=np, xr=xr, fb=fb)
