"""Reading text in the encodings of the manual, refusing foreign formats, and writing files safely."""

import contextlib
import csv
import importlib
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence, Sized
from pathlib import Path
from types import ModuleType
from typing import Any

import charset_normalizer

from irmjax.errors import InputError
from irmjax.limits import MAX_FILE_BYTES, within_limit
from irmjax.waiting import in_turn

# A spreadsheet runs a cell that starts with one of these as a formula.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# Left free to choose, the library takes Windows-1252 for other code pages.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_MATRIX, _TABLE = "export it as OMX or CSV", "export its table as CSV"
# By how the file starts.
_STARTS = {
    rb"\xd0\xcf\x11\xe0": "an old .xls or protected workbook; save it as .xlsx or CSV",
    rb"PK.{28}mimetypeapplication/vnd.oasis": "an OpenDocument file; save it as .xlsx or CSV",
    rb"\x89HDF": "an OMX or HDF5 file, which can only be the demand",
    rb"SQLite format 3": f"an SQLite database, but no GeoPackage or AequilibraE network; {_TABLE}",
    rb"PAR1": f"a Parquet file; {_TABLE}, or in Python pass a pandas frame",
    rb"\x1f\x8b": "a gzip archive; unpack it",
    rb"MATLAB": f"a MATLAB file; {_MATRIX}",
    rb"\x93NUMPY": "a NumPy array; in Python, pass it to Demand.from_matrix",
    rb"%%MatrixMarket": f"a Matrix Market file; {_MATRIX}",
    rb"%PDF": "a PDF document; get its table as CSV or .xlsx",
    rb".{0,4}(\$B[IKL]|..\$B[IKL])": "a binary Visum matrix; save it as $O, $V or OMX",
    rb".{0,8}MAT PGM=": f"a Cube matrix; {_MATRIX}",
    rb".{0,8}NET PGM=": "a Cube network; export its links as CSV",
    rb".{0,200}(<osm|OSMHeader)": "OpenStreetMap data; convert it to GMNS, as with osm2gmns",
    rb"\W{0,4}<(\?xml|!DOCTYPE|html)": f"XML, as MATSim and SUMO write; {_TABLE}",
    rb'\W{0,4}\{\s*"': f"JSON or GeoJSON; save it as a GeoPackage, or {_TABLE}",
}
# By its suffix, if it is not text.
_SUFFIXES = {
    ".mat": f"a Cube matrix; {_MATRIX}",
    ".net": "a Cube network; export its links as CSV",
    ".mtx": f"a binary TransCAD or Visum matrix; {_MATRIX}",
    ".dbd .bin": f"a TransCAD file; {_TABLE}",
    ".dbf": f"a dBase table; give the .shp file that it belongs to, or {_TABLE}",
    ".ufm": f"a SATURN matrix; {_MATRIX}",
    ".ufn .ufs": "a SATURN network; export its links as CSV",
    ".ver": "a Visum version; save its network as .net, and its matrix as $O, $V or OMX",
    ".emx": "an Emme matrix; export it as OMX or a batch file",
    ".aem": "an AequilibraE matrix; export it as OMX",
    ".ang": "an Aimsun model; export its links and its matrix as CSV",
    ".xlsb .numbers": "a workbook of another kind; save it as .xlsx or CSV",
    ".zip": "a zip archive; unpack it",
}


def read_bytes(path: Path, most: int = -1) -> bytes:
    try:
        within_limit(path, path.stat().st_size, MAX_FILE_BYTES, "bytes")
        with path.open("rb") as file:
            return file.read(most)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error


def read_text(path: Path) -> str:
    """The file's text, with line ends as "\\n"."""
    # A table is no prose, so no share of signs and digits rules an encoding out.
    found = charset_normalizer.from_bytes(
        read_bytes(path), threshold=math.inf, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    ).best()
    if found is None or "\0" in (text := str(found)):
        raise InputError(f"{path}: this is not a text file in UTF-8, UTF-16 or Windows-1252")
    return re.sub(r"\r\r\n|\r\n?", "\n", text).strip("\ufeff\x1a")


def optional(package: str, purpose: object) -> ModuleType:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise InputError(
            f"{purpose}: this needs a further package: pip install {package}"
        ) from error


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that becomes `path` in one step, so that no reader sees half a file."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_csv(path: Path, header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
    """Numbers at full precision, and NaN blank; text that a spreadsheet would run gets a leading apostrophe."""

    def as_text(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip("'").startswith(FORMULA_STARTS)
        return f"'{cell}" if risky else "" if cell != cell else cell

    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text, header))
        rows = in_turn(f"writing {path.name}", rows, len(rows)) if isinstance(rows, Sized) else rows
        writer.writerows(map(as_text, row) for row in rows)


def refuse_foreign(path: Path) -> None:
    start = read_bytes(path, 400)
    known = [what for mark, what in _STARTS.items() if re.match(mark, start, re.S)]
    # UTF-16 text has zeros too, but never two in a row.
    if b"\0\0" in start and not start.startswith((b"\xff\xfe", b"\0\0\xfe\xff")):
        known += [what for ends, what in _SUFFIXES.items() if path.suffix.lower() in ends.split()]
    if known:
        raise InputError(f"{path}: {known[0]}")
