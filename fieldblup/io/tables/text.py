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
from fieldblup.io.tables.header import SAMPLE_ROWS, Row, columns_of, outline_of

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = "\t;|, "
"""In the order of preference: the later ones are also common inside cells."""
_SAMPLE_CHARACTERS = 2**22


def read_table(path: Path, options: Reading) -> Table:
    """The columns of a text table, under the delimiter that shows a header and the most values."""
    text = decode(path, options.encoding)
    declared = re.match(r'"?sep=(.)"?[^\w\n]*\n', text)  # as Excel reads it
    delimiters = _given(options.delimiter) or (declared[1] if declared else _DELIMITERS)
    try:
        outlines = {}
        for delimiter in delimiters:
            sample = itertools.islice(split_rows(text[:_SAMPLE_CHARACTERS], delimiter), SAMPLE_ROWS)
            outlines[delimiter] = outline_of(list(sample), options)
        best = max(outlines, key=lambda mark: (outlines[mark].header is not None, outlines[mark].value_count))
        return Table(columns_of(split_rows(text, best), outlines[best], path, options), path, best)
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
    encoding = encoding or next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    try:
        text = data.decode(encoding or _detected_encoding(data, path))
    except (UnicodeError, LookupError) as error:
        raise InputError(f"Cannot decode {path}: {error}. Name its encoding with encoding= (--encoding).") from error
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").replace("\0", "").rstrip("\x1a")
    return unicodedata.normalize("NFC", text)


def _detected_encoding(data: bytes, path: Path) -> str:
    """UTF-16 if the bytes have its many zeros, else UTF-8 if they allow it, else a guess with a warning."""
    start = data[:200]
    if start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        data.decode()
    except UnicodeDecodeError:
        encoding = _guessed_code_page(data)
        warn(f"{path} is not UTF-8 and is read as {encoding}. If names look wrong, give encoding= (--encoding).")
        return encoding
    return "utf-8"


def _guessed_code_page(data: bytes) -> str:
    """The detector's guess, with Windows' western code page first. It must spell numbers as ASCII does."""
    telling_lines = (line for line in data.splitlines() if not line.isascii())
    sample = b"\n".join(itertools.islice(telling_lines, SAMPLE_ROWS))
    guess = charset_normalizer.from_bytes(sample, cp_isolation=["cp1252"]).best()
    guess = guess or charset_normalizer.from_bytes(sample, cp_exclusion=["utf_16_le", "utf_16_be"]).best()
    if guess and "0,1;\n".encode(guess.encoding) == b"0,1;\n":
        return guess.encoding
    return "cp1252"


def split_rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that hold anything. A comment's mark stays on its first cell."""
    lines: Iterable[str] = (line[0] for line in re.finditer(r".*\n?", text))
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    lines = (_tidied_comment(line, delimiter) if line[:1] in "#/%!" or " #" in line else line for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, cells) for cells in reader if "".join(cells).strip())


def _tidied_comment(line: str, delimiter: str) -> str:
    """A comment under the mark #. It may hold a header, but leaves no quotation open. One after a number is cut off."""
    is_spaced = delimiter == " "
    if is_spaced or delimiter not in line:  # elsewhere, "% sand" may be a column
        line = re.sub(r"^[/%!]+(?=[\s=-])|^//", "#", line)
    if not line.lstrip().startswith("#"):
        return re.sub(r'(?<=\d) +#(?: [^"]*)?\n?$', "\n", line) if is_spaced else line
    if line.count('"') % 2:
        line = line.replace('"', "")
    if is_spaced:
        line = re.sub(r"^#+ +", "#", line).replace(", ", " ")
    return line
