"""SAS data sets, Stata and SPSS files. Special and user-missing values come back as missing; labels stay codes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import duckdb
import polars as pl
import polars_readstat

from pafflow.config.data import Data
from pafflow.errors import PafflowError
from pafflow.tasks.files.formats.reader import Header, Reader, first_line, rows_per_group, stored_name
from pafflow.tasks.files.packing import Packed

_UNICODE_STATA = 118  # the format of Stata 14


class Statistical(Reader):
    def __init__(self, packed: Packed, data: Data, suffix: str) -> None:
        super().__init__(packed, data)
        self._suffix = suffix

    def header(self) -> Header:
        with self._opened() as (_, metadata):
            variables = metadata.get("variables") or metadata["columns"]
        labels = {variable["name"]: variable["value_labels"] for variable in variables if variable.get("value_labels")}
        return Header([variable["name"] for variable in variables], labels)

    def extract(self, connection: duckdb.DuckDBPyConnection, positions: Sequence[int], target: Path) -> None:
        with self._opened() as (path, metadata), self.packed.progress.stage(f"Reading {self.name}"):
            scan = polars_readstat.scan_readstat(str(path), preserve_order=True)
            scan = scan.select(pl.nth(at).alias(stored_name(at)) for at in positions)
            if self._suffix == ".dta" and int(metadata["version"]) < _UNICODE_STATA:
                scan = scan.with_columns(_old_stata_text(path, metadata["variables"], positions))
            scan.sink_parquet(target, compression="snappy", row_group_size=rows_per_group(len(positions)))
            rows = pl.scan_parquet(target, glob=False).select(pl.len()).collect().item()
        # SAS's own count includes deleted rows, so its files are checked by size.
        if self._suffix != ".sas7bdat" and rows < (metadata.get("row_count") or 0):
            raise self._damaged(f"it has {rows:,} rows, but its header says {metadata['row_count']:,}")

    @contextmanager
    def _opened(self) -> Iterator[tuple[Path, dict[str, Any]]]:
        path = self.packed.local(self._suffix)
        try:
            metadata = polars_readstat.ScanReadstat(str(path)).metadata
            if self._suffix == ".sas7bdat":
                size = metadata["header_length"] + metadata["page_count"] * metadata["page_size"]
                if path.stat().st_size < size:  # the library would return the rows that are left
                    raise self._damaged(f"it has {path.stat().st_size:,} bytes, but its header says {size:,}")
            yield path, metadata
        except (RuntimeError, ValueError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise self._damaged(first_line(error)) from None

    def _damaged(self, how: str) -> PafflowError:
        return PafflowError(f"{self.name} is damaged or cut off: {how}. Get the file again.")


def _old_stata_text(path: Path, variables: list[dict[str, Any]], positions: Sequence[int]) -> list[pl.Series]:
    """polars-readstat cuts accented text short in these files, which could merge levels. pandas does not."""
    texts = {variables[at]["name"]: stored_name(at) for at in positions if variables[at]["type"].startswith("Str")}
    if not texts:
        return []
    import pandas as pd

    frame = pd.read_stata(path, columns=list(texts), convert_categoricals=False)
    return [pl.Series(stored, frame[name].tolist(), dtype=pl.String) for name, stored in texts.items()]
