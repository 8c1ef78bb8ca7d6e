import numpy as np
import pytest
import threadpoolctl
import xarray as xr

import fieldblup as fb


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    """The problems are small, and BLAS threads of parallel test workers would only wait for each other."""
    with threadpoolctl.threadpool_limits(1):
        yield


@pytest.fixture
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _names_for_docstring_examples(doctest_namespace):
    doctest_namespace.update(np=np, xr=xr, fb=fb)
