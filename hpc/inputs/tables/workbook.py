"""Reads a sheet of an .xlsx workbook as the lines of a table."""

import csv
import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

from hpc.errors import InputError

_MOST_BYTES = 500_000_000  # unpacked

Lines = list[str]


def is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def sheet_as_lines(path: Path, suits: Callable[[Lines], bool]) -> Lines:
    """Of the one visible sheet that suits, or else the first. A line for each row, with tabs."""
    sheets = {name: lines for name, lines in sheets_of(path) if any(map(str.strip, lines))}
    suiting = [name for name, lines in sheets.items() if suits(lines)]
    if len(suiting) > 1:
        raise InputError(
            f"{path} has several sheets that could be meant: {', '.join(suiting)}. Save one by "
            "itself, or hide the others."
        )
    return sheets[suiting[0]] if suiting else next(iter(sheets.values()), [""])


def sheets_of(path: Path, most: int | None = None) -> Iterator[tuple[str, Lines]]:
    """The visible ones, each with its name and at most so many rows."""
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
                raise InputError(f"{path} is too large for a workbook. Save the sheet as CSV.")
        data = path.read_bytes()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which are not read
            results, formulas = (
                load_workbook(io.BytesIO(data), read_only=True, data_only=as_results)
                for as_results in (True, False)
            )
            with closing(results), closing(formulas):
                for sheets in zip(results.worksheets, formulas.worksheets, strict=True):
                    if sheets[0].sheet_state == "visible":
                        rows = zip(*map(_rows, sheets), strict=True)
                        yield sheets[0].title, [_line(*row) for row in islice(rows, most)]
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise InputError(f"{path} is not a whole .xlsx workbook ({error}).") from None


def _rows(sheet: Any) -> Any:
    if sheet.max_column in (None, 1):  # Some programs leave its extent out, or give it wrongly.
        sheet.reset_dimensions()
    return sheet.iter_rows(min_row=1, min_col=1)


def _line(results: tuple[Any, ...], formulas: tuple[Any, ...]) -> str:
    cells = []
    for result, formula in zip(results, formulas, strict=True):
        value = result.value
        if value is None and formula.data_type == "f" and result.data_type != "str":
            value = "#FORMULA-NEVER-CALCULATED!"
        cells.append("" if value is None else " ".join(str(value).split()))
    line = io.StringIO()
    csv.writer(line, delimiter="\t", lineterminator="").writerow(cells)
    return line.getvalue() if any(cells) or len(cells) > 1 else ""
