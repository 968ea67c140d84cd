"""Telling a file's format from its first bytes. Each format's libraries are imported only when it is met."""

import re

from pafflow.config.data import Data
from pafflow.config.text import marked_encoding
from pafflow.errors import PafflowError
from pafflow.tasks.files.formats.reader import Reader
from pafflow.tasks.files.packing import Packed

_SAS7BDAT = bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
_OLD_OFFICE = bytes.fromhex("d0cf11e0a1b11ae1")
_BINARY_FORMATS = {
    ".xpt": "SAS transport file",
    ".sas7bdat": "SAS data set",
    ".dta": "Stata file",
    ".sav": "SPSS file",
    ".zsav": "SPSS file",
    ".xlsx": "Excel workbook",
    ".parquet": "Parquet file",
    ".duckdb": "DuckDB file",
    ".zip": "zip",
}


def open_reader(packed: Packed, data: Data) -> Reader:
    start = packed.head(1024)
    if not start:
        raise PafflowError(f"{packed.name} is empty. It needs a row of column names, then the data.")
    if start.startswith(b"PAR1") and (packed.suffix == ".parquet" or not start[4:5].isalnum()):
        from pafflow.tasks.files.formats.parquet import Parquet

        return Parquet(packed, data)
    if start[8:12] == b"DUCK" and b"\0" in start[:32]:
        from pafflow.tasks.files.formats.parquet import Database

        return Database(packed, data)
    if start.startswith(b"HEADER RECORD*******LIB"):
        from pafflow.tasks.files.formats.xport import Transport

        return Transport(packed, data)
    if suffix := _statistical_suffix(start, packed.suffix):
        from pafflow.tasks.files.formats.readstat import Statistical

        return Statistical(packed, data, suffix)
    zipped_workbook = start.startswith(b"PK\x03\x04") and packed.suffix in (".xlsx", ".xlsm", ".xlsb", ".ods")
    if packed.is_workbook or zipped_workbook or start.startswith(_OLD_OFFICE):
        from pafflow.tasks.files.formats.excel import Workbook

        return Workbook(packed, data)
    _must_be_text(packed, start)
    if data.layout and packed.suffix not in (".csv", ".tsv"):
        from pafflow.tasks.files.formats.fixed_width import FixedWidth

        return FixedWidth(packed, data)
    if packed.suffix == ".asc" and not data.delimiter:
        raise PafflowError(
            f"{packed.name} is named as fixed-width text. Give the table of its columns in [data]: "
            'layout = "layout.csv". If it is delimited, give its `delimiter`.'
        )
    from pafflow.tasks.files.formats.delimited import Delimited

    return Delimited(packed, data)


def _statistical_suffix(start: bytes, suffix: str) -> str | None:
    if start[12:32] == _SAS7BDAT:
        return ".sas7bdat"
    if start.startswith((b"$FL2", b"$FL3")):
        return ".sav"
    old_stata = suffix == ".dta" and 102 <= start[0] <= 115 and start[1:3] in (b"\x01\x01", b"\x02\x01")
    return ".dta" if old_stata or start.startswith(b"<stata_dta>") else None


def _must_be_text(packed: Packed, start: bytes) -> None:
    name, encoding = packed.name, marked_encoding(start)
    text = start.decode(encoding or "latin-1", errors="ignore").lstrip("\ufeff \t\r\n").lower()
    if re.match(r"<(!doctype|html|head|body|\?xml|!--)", text):
        raise PafflowError(
            f"{name} is a web page or XML, not a table of data. A failed download leaves such a page: get it again."
        )
    if text.startswith("version https://git-lfs"):
        raise PafflowError(f"{name} is a Git LFS pointer, not the data. Run `git lfs pull`.")
    if text.startswith("**compressed**"):
        raise PafflowError(f"{name} was written by SAS's PROC CPORT, which only SAS reads. Export it as XPORT.")
    if packed.suffix in _BINARY_FORMATS:
        raise PafflowError(
            f"{name} is no {_BINARY_FORMATS[packed.suffix]}, though it is named as one. Get it again, or rename it."
        )
    if re.search(r"[\x00-\x06]", text) or packed.suffix in (".rds", ".rdata", ".rda", ".json", ".pdf"):
        raise PafflowError(
            f"{name} is in no format that pafflow reads. Save it as CSV, Parquet or Excel, "
            "or in a format of SAS, Stata or SPSS."
        )
