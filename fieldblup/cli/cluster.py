"""The scheduler that `--scheduler` names."""

from collections.abc import Iterator
from contextlib import contextmanager

from fieldblup.errors import InputError
from fieldblup.extras import require
from fieldblup.io.options import Scheduler

_LOCAL = ("threads", "processes", "sync")


@contextmanager
def scheduler(choice: str | None) -> Iterator[Scheduler]:
    """One of Dask's local schedulers by name, or a client of the running cluster at an address."""
    if choice is None or choice in _LOCAL:
        yield choice
        return
    if ":" not in choice:
        raise InputError(
            f"--scheduler takes {', '.join(_LOCAL)} or an address such as tcp://HOST:8786, not {choice!r}."
        )
    distributed = require("distributed", "distributed", "Joining a cluster")
    try:
        client = distributed.Client(choice, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {choice} ({error}). Check the address.") from error
    with client:
        yield client
