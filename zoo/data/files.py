"""Reading a delimited text file."""

import codecs
import csv
import gzip
import io
import re
import warnings
from collections import Counter
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from zoo.errors import InputError, InputWarning

_DELIMITERS = ",;\t|"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SNIFFED_CHARACTERS = 200_000


def _read_text(path: Path) -> str:
    try:
        raw = path.read_bytes()
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (OSError, EOFError) as error:
        raise InputError(
            f"Cannot read {path}: {getattr(error, 'strerror', None) or error}."
        ) from None
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
        if "\0" not in text:
            message = f"{path.name} is not UTF-8. It was read as Windows-1252: check its labels."
            warnings.warn(message, InputWarning, stacklevel=2)
    if "\0" in text:
        raise InputError(f"{path.name} is not a text table. Save it as CSV in UTF-8.")
    return re.sub("\r+\n?", "\n", text.removesuffix("\x1a")) if "\r" in text else text


def _find_header(text: str, name: str) -> tuple[str, int, list[str]]:
    """The delimiter, the number of lines above the header, and the header."""
    lines = text[:_SNIFFED_CHARACTERS].split("\n")[:100]
    declared = re.fullmatch(r'"?sep=(.)"?\W*', lines[0])
    for skipped, line in enumerate(lines):
        if line.strip(_DELIMITERS + ' "') and not (declared and skipped == 0):
            splits = {mark: next(csv.reader([line], delimiter=mark)) for mark in _DELIMITERS}
            delimiter = declared[1] if declared else max(splits, key=lambda mark: len(splits[mark]))
            header = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            return delimiter, skipped, [cell.strip() for cell in header]
    raise InputError(f"{name} is empty.")


def _as_labels(column: pd.Series) -> pd.Series:
    """Text, or integers where that loses nothing: 007 and 12.0 stay as written."""
    codes, spellings = pd.factorize(column)
    labels = spellings.str.strip()
    if len(labels) and codes.min() >= 0 and labels.str.fullmatch(r"0|-?[1-9]\d{0,17}").all():
        return pd.Series(labels.astype("int64").take(codes), column.index)
    return column.str.strip().replace("", None)


def _tidy(column: pd.Series, decimal_comma: bool) -> pd.Series:
    """Strip text, and read numbers with a decimal comma where they can be nothing else."""
    if not pd.api.types.is_string_dtype(column):
        return column
    column = column.str.strip().replace("", None)
    cells = pd.Series(column.dropna().unique())
    if decimal_comma and cells.str.fullmatch(r"[-+]?\d*,?\d+([eE][-+]?\d+)?").all():
        could_be_thousands = cells.str.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}|[^,]*").all()
        if not could_be_thousands:
            return pd.to_numeric(column.str.replace(",", "."))
    return column


def read_file(path: Path, labels: Collection[str]) -> pd.DataFrame:
    """The file's table, indexed by line number. Columns named in `labels` hold ids, not numbers."""
    text = _read_text(path)
    delimiter, skipped, header = _find_header(text, path.name)
    if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
        raise InputError(f"{path.name} has two columns called {repeated[0]!r}. Rename one.")
    names = [name or f"unnamed {position + 1}" for position, name in enumerate(header)]
    missing = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "."]
    try:
        with warnings.catch_warnings():
            # pandas only warns when it drops the cells of a row longer than the header.
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = pd.read_csv(
                io.StringIO(text),
                sep=delimiter,
                skiprows=skipped + 1,
                names=names,
                index_col=False,
                dtype=dict.fromkeys(labels, str),
                keep_default_na=False,
                na_values={name: [""] if name in labels else missing for name in names},
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        raise InputError(
            f"The rows of {path.name} do not fit its header, line {skipped + 1}, which has "
            f"{len(names)} columns ({str(error).strip()}). The header must be the first line."
        ) from None
    frame.index += skipped + 2
    frame = frame.dropna(how="all")
    for name in names:
        column = frame[name]
        frame[name] = _as_labels(column) if name in labels else _tidy(column, delimiter != ",")
    return frame
