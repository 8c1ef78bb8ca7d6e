"""GSLIB and GeoEAS files: a title, the number of variables, a name on each line, and then rows of numbers."""

import re
from dataclasses import replace
from pathlib import Path

from fieldblup.errors import InputError
from fieldblup.io.options import Reading
from fieldblup.io.tables.columns import Table, is_value
from fieldblup.io.tables.header import body, named_columns
from fieldblup.io.tables.text import decode, read_table, split_rows

_TRIMMED = 1e21
"""GSLIB's customary trimming limit, at and beyond which a value is a gap."""


def read(path: Path, options: Reading) -> Table:
    """Read the rows under their names. A file that only begins like this format is read as a plain table."""
    text = decode(path, options.encoding)
    count = int(text.split("\n", 2)[1].split()[0])
    _, _, *names, rest = text.split("\n", count + 2)
    first_row = rest.lstrip().partition("\n")[0]
    cells = first_row.replace(",", " ").split()
    has_names = len(names) == count and not any(is_value(name.strip()) for name in names)
    has_numbers = bool(cells) and all(map(is_value, cells))
    if not has_names or not has_numbers:
        return read_table(path, options)
    if len(cells) != count:
        raise InputError(f"{path} is a GSLIB file of {count} variables, but its first row has {len(cells)} numbers.")
    header = [_with_unit(name) for name in names]
    delimiter = "," if "," in first_row else " "
    rows = ((line + count + 2, row) for line, row in split_rows(rest, delimiter))
    lines, table = body(rows, header, list(range(count)), path)
    columns = named_columns(header, [], lines, table, path, options)
    for number, column in enumerate(columns):
        values = column.ready_values
        if values is not None:
            values[abs(values) >= _TRIMMED] = float("nan")
            columns[number] = replace(column, cells=values)
    return Table(columns, path)


def _with_unit(line: str) -> str:
    """GeoEAS puts the unit in a field of its own after the name."""
    name, *unit = re.split(r"\s{2,}|\t", line.strip(), maxsplit=1)
    return f"{name} ({unit[0].strip('()[]')})" if unit else name
