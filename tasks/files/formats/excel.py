"""A sheet of an Excel workbook. A cell that shows an error, such as #DIV/0!, is missing."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import duckdb
import fastexcel
import polars as pl

from pafflow.errors import PafflowError, did_you_mean, listing
from pafflow.tasks.files.formats.header import BLANKS, SAMPLE_ROWS, find_header
from pafflow.tasks.files.formats.reader import Header, Reader, first_line, stored_name


class Workbook(Reader):
    def header(self) -> Header:
        cells, place = self._table
        return Header([name or "" for name in cells.row(place)])

    def extract(self, connection: duckdb.DuckDBPyConnection, positions: Sequence[int], target: Path) -> None:
        cells, place = self._table
        with self._faults_are_named(), self.packed.progress.stage(f"Reading {self.name}"):
            numbers = self._load(self._sheet[0], "float").to_polars()
        columns = {stored_name(at): _in_full(cells.to_series(at), numbers.to_series(at)) for at in positions}
        used = cells.select(pl.any_horizontal(pl.all().str.strip_chars(BLANKS) != "").fill_null(False)).to_series()
        pl.DataFrame(columns).slice(place + 1).filter(used.slice(place + 1)).write_parquet(target)
        del self._table, self._sheet, self._book  # a stack of workbooks is not held in memory together

    @cached_property
    def _book(self) -> fastexcel.ExcelReader:
        return fastexcel.read_excel(self.packed.local().read_bytes())

    @cached_property
    def _sheet(self) -> tuple[str, fastexcel.ExcelSheet]:
        wanted, names = self.data.sheet, self._book.sheet_names
        named = [name for name in names if wanted is None or name.strip().lower() == wanted.strip().lower()]
        sheets = {name: self._load(name, "string") for name in named}
        chosen = [name for name, sheet in sheets.items() if sheet.height and (wanted or sheet.visible == "visible")]
        chosen = [name for name in chosen if sheets[name].width > 1] or chosen  # one column is a page of notes
        chosen.sort(key=lambda name: -sheets[name].height)
        if len(chosen) == 1:
            return chosen[0], sheets[chosen[0]]
        if named and not chosen:
            raise PafflowError(f"{self.name} is empty. It needs a row of column names, then the data.")
        lacks = f" has no sheet `{wanted}`.{did_you_mean(wanted, names)} It" if wanted else ""
        raise PafflowError(
            f"{self.name}{lacks} has the sheets {listing(names)}. "
            f'Name the one to read in [data]: sheet = "{(chosen or names)[0]}".'
        )

    @cached_property
    def _table(self) -> tuple[pl.DataFrame, int]:
        """Every cell as text, and the place of the header."""
        with self._faults_are_named(), self.packed.progress.stage(f"Reading {self.name}"):
            cells = self._sheet[1].to_polars()
        sample = cells.head(SAMPLE_ROWS + (self.data.header_row or 0)).fill_null("").rows()
        return cells, find_header(sample, self.data.header_row, self.name)

    def _load(self, name: str, kind: fastexcel.DType) -> fastexcel.ExcelSheet:
        return self._book.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind)

    @contextmanager
    def _faults_are_named(self) -> Iterator[None]:
        try:
            yield
        except (fastexcel.FastExcelError, pl.exceptions.PanicException) as error:
            raise PafflowError(
                f"{self.name} cannot be read as a workbook: {first_line(error)}. "
                "It may be damaged or have a password: open it in Excel, and save it again."
            ) from None


def _in_full(text: pl.Series, number: pl.Series) -> pl.Series:
    """fastexcel rounds a number to 9 decimals when it makes text of it."""
    rounded = (text.cast(pl.Float64, strict=False) != number).fill_null(False)
    return number.cast(pl.String).zip_with(rounded, text)
