"""Text as people save it, decoded and cut into cells."""

import codecs
import csv
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path

import charset_normalizer

from fieldblup.errors import InputError, warn
from fieldblup.io.options import Reading
from fieldblup.io.tables.columns import Table
from fieldblup.io.tables.header import SAMPLE, Row, columns_of, shape_of

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = "\t;|, "


def read_table(path: Path, options: Reading) -> Table:
    """The columns of a text table, under the delimiter that shows a header and the most values."""
    text = decode(path, options.encoding)
    declared = re.match(r'"?sep=(.)"?[^\w\n]*\n', text)
    delimiters = _given(options.delimiter) or (declared[1] if declared else _DELIMITERS)
    try:
        samples = {each: list(itertools.islice(split_rows(text[: 2**22], each), SAMPLE)) for each in delimiters}
        shapes = {each: shape_of(sample, options) for each, sample in samples.items()}
        delimiter = max(shapes, key=lambda each: (shapes[each].header is not None, shapes[each].values))
        return Table(columns_of(split_rows(text, delimiter), shapes[delimiter], path, options), path, delimiter)
    except csv.Error as error:
        raise InputError(f"Cannot split {path} into cells: {error}. Look for a quotation mark left open.") from error


def _given(delimiter: str | None) -> str | None:
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if delimiter is not None and len(delimiter) != 1:
        raise InputError(f"The delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    return delimiter


def decode(path: Path, encoding: str | None) -> str:
    """A file's text, with plain line ends."""
    data = path.read_bytes()
    encoding = encoding or next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    try:
        text = data.decode(encoding or _detect(data, path))
    except (UnicodeError, LookupError) as error:
        raise InputError(f"Cannot decode {path}: {error}. Name its encoding with encoding= (--encoding).") from error
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").replace("\0", "").rstrip("\x1a")
    return unicodedata.normalize("NFC", text)


def _detect(data: bytes, path: Path) -> str:
    """UTF-8 if the bytes allow it; else the detector's guess, with Windows' western code page first."""
    if data[:200].count(0) > len(data[:200]) // 4:
        return "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        data.decode()
    except UnicodeDecodeError:
        sample = b"\n".join(itertools.islice((line for line in data.splitlines() if not line.isascii()), SAMPLE))
        guess = charset_normalizer.from_bytes(sample, cp_isolation=["cp1252"]).best()
        guess = guess or charset_normalizer.from_bytes(sample, cp_exclusion=["utf_16_le", "utf_16_be"]).best()
        encoding = guess.encoding if guess and "0,1;\n".encode(guess.encoding) == b"0,1;\n" else "cp1252"
        warn(f"{path} is not UTF-8 and is read as {encoding}. If names look wrong, give encoding= (--encoding).")
        return encoding
    return "utf-8"


def split_rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that hold anything. A comment's mark stays on its first cell."""
    lines: Iterable[str] = (found[0] for found in re.finditer(r".*\n?", text))
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    lines = (_comment(line, delimiter) if line[:1] in "#/%!" or " #" in line else line for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, cells) for cells in reader if "".join(cells).strip())


def _comment(line: str, delimiter: str) -> str:
    """A comment under the mark #. It may hold a header, but leaves no quotation open. One after a number is cut off."""
    if delimiter == " " or delimiter not in line:  # elsewhere, "% sand" may be a column
        line = re.sub(r"^[/%!]+(?=[\s=-])|^//", "#", line)
    if not line.lstrip().startswith("#"):
        return re.sub(r'(?<=\d) +#(?: [^"]*)?\n?$', "\n", line) if delimiter == " " else line
    line = line.replace('"', "") if line.count('"') % 2 else line
    return re.sub(r"^#+ +", "#", line).replace(", ", " ") if delimiter == " " else line
