"""Files in and out: `reading.read` and `writing.write`, with their `options`.

Each format is one module in `drivers/`, registered in `formats`. What several formats share is beside them: `tables/`
for those that hold rows, `cf/` for NetCDF and Zarr, and `tiles` for writing a lazy result in bounded memory.
"""

from fieldblup.io.reading import read
from fieldblup.io.writing import write

__all__ = ["read", "write"]
