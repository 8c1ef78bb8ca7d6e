"""Files in and out. Each format is one module, registered in `formats`."""

from fieldblup.io.reading import read
from fieldblup.io.writing import write

__all__ = ["read", "write"]
