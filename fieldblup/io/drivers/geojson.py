"""The features of a GeoJSON file, counted apart from GDAL, which passes over a malformed one without a word."""

import codecs
import json
from pathlib import Path

from fieldblup.errors import InputError, warn

_SEPARATOR = "\x1e"
"""What begins each record of a sequence, unless those are plain lines."""


def check_complete(path: Path, read: int, skip: bool = False) -> None:
    """Refuse a vector file of which only `read` features came back though it has more; with `skip`, warn."""
    lost = _entries(path) - read
    if lost <= 0:
        return
    fault = f"{lost} of the {lost + read} entries of {path} cannot be read as GeoJSON features"
    if not skip:
        raise InputError(f'{fault}. Each must be whole and have "type": "Feature". Correct or remove them.')
    warn(f"{fault}, and are left out.")


def _entries(path: Path) -> int:
    """Those of a collection or a sequence; 0 for any other file."""
    if not path.is_file():
        return 0
    with path.open("rb") as file:
        if not file.read(256).removeprefix(codecs.BOM_UTF8).lstrip().startswith((b"{", _SEPARATOR.encode())):
            return 0
    text = path.read_text(encoding="utf-8-sig", errors="replace")
    if text.startswith(_SEPARATOR):
        return sum(bool(record.strip()) for record in text.split(_SEPARATOR))
    decoder = json.JSONDecoder(object_hook=_only_features, strict=False)
    text = text.strip()
    try:
        features, end = decoder.raw_decode(text)
    except (ValueError, RecursionError) as error:
        warn(f"{path} is not valid JSON ({error}), so features may have been passed over. Correct it.")
        return 0
    if isinstance(features, list):
        return sum(feature is not None for feature in features)
    if end == len(text):
        return 0
    return 1 + sum(line.startswith(("{", "[")) for line in text[end:].split("\n"))  # a sequence of plain lines


def _only_features(members: dict[str, object]) -> object:
    """Nothing else of an object is kept in memory."""
    return members.get("features", True)
