"""A data file's bytes, whether it is bare, gzipped or in a zip."""

import gzip
import io
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from pafflow.errors import PafflowError, did_you_mean, listing
from pafflow.tasks.files import limits
from pafflow.tasks.progress import Progress

BLOCK = 1 << 22
_DATA_SUFFIXES = {".xpt", ".sas7bdat", ".dta", ".sav", ".zsav", ".xlsx", ".xls", ".parquet", ".duckdb", ".csv", ".tsv"}
_TEXT_SUFFIXES = {".txt", ".asc", ".dat"}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_DAMAGE = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError)


class Packed:
    def __init__(self, path: Path, member: str | None, scratch: Path, progress: Progress) -> None:
        self.path, self.scratch, self.progress = path, scratch, progress
        self.name = path.name  # for messages
        self.suffix = path.suffix.lower()  # of the data itself
        self.size: int | None = path.stat().st_size  # unpacked, if known
        self.is_workbook = False
        self._member: zipfile.ZipInfo | None = None
        self._unpacked: Path | None = None
        with path.open("rb") as file:
            start = file.read(4)
        self._gzipped = start[:2] == b"\x1f\x8b"
        if self._gzipped:
            self.suffix, self.size = Path(path.name.lower().removesuffix(".gz")).suffix, None
        elif start in (b"PK\x03\x04", b"PK\x05\x06"):
            with self._damage_is_named(), zipfile.ZipFile(path) as archive:
                self._choose(archive.infolist(), member)

    @property
    def is_bare(self) -> bool:
        return not self._gzipped and self._member is None

    @contextmanager
    def open(self, advance: Callable[[float], None] = lambda amount: None) -> Iterator[IO[bytes]]:
        """The unpacked bytes. Their checksum is verified when they are read to the end."""
        with self._damage_is_named(), ExitStack() as stack:
            file: Any = stack.enter_context(self.path.open("rb"))
            if self._gzipped:
                file = stack.enter_context(gzip.open(file))
            elif self._member:
                file = stack.enter_context(stack.enter_context(zipfile.ZipFile(file)).open(self._member))

            def count(amount: int, total: int) -> None:
                advance(amount)
                if not self.is_bare:
                    self._check_size(total)

            yield io.BufferedReader(_Counted(file, count), 1 << 16)

    @contextmanager
    def read(self) -> Iterator[IO[bytes]]:
        """As `open`, for a pass through the whole file, with progress."""
        with self.progress.stage(f"Reading {self.path.name}", self.size) as advance, self.open(advance) as file:
            yield file

    def head(self, size: int) -> bytes:
        with self.open() as file:
            return file.read(size)

    def local(self, suffix: str | None = None) -> Path:
        """A bare file, for readers that need one. Some go by the `suffix` of its name."""
        if self.is_bare and suffix in (None, self.path.suffix):
            return self.path
        if self._unpacked is None:
            self._unpacked = self.temporary(suffix or "")
            with self.read() as file, self._unpacked.open("wb") as copy:
                shutil.copyfileobj(file, copy, BLOCK)
        return self._unpacked

    def temporary(self, suffix: str) -> Path:
        return Path(tempfile.mkdtemp(dir=self.scratch)) / f"data{suffix}"

    def release(self) -> None:
        if self._unpacked:
            self._unpacked.unlink()
            self._unpacked = None

    def _choose(self, entries: list[zipfile.ZipInfo], wanted: str | None) -> None:
        if _WORKBOOK_PARTS & {entry.filename for entry in entries}:
            self.is_workbook = True
            self._check_size(sum(entry.file_size for entry in entries))
            return
        # CDC's members end in a space, and a Mac adds hidden files of its own.
        files = {entry.filename.strip(): entry for entry in entries if not entry.is_dir()}
        names = [name for name in files if not PurePosixPath(name).name.startswith(".")]
        chosen = _likely_members(names, wanted)
        if not names:
            raise PafflowError(f"{self.name} is an empty zip. Get the file again.")
        if len(chosen) != 1:
            about = f"has no single member `{wanted}`.{did_you_mean(wanted, names)} It" if wanted else ""
            raise PafflowError(
                f"{self.name} {about + ' ' if about else ''}holds {listing(names)}. "
                f'Name the one to read in [data]: member = "{(chosen or names)[0]}".'
            )
        self._member = files[chosen[0]]
        self.suffix, self.size = PurePosixPath(chosen[0]).suffix.lower(), self._member.file_size
        if self._member.flag_bits & 1:
            raise PafflowError(f"{self.name} is locked with a password. Unpack it, and name the file inside.")
        self._check_size(self._member.file_size)

    def _check_size(self, unpacked: int) -> None:
        if unpacked <= limits.ALWAYS_UNPACKED_BYTES:
            return
        if unpacked > min(limits.MOST_UNPACKED_BYTES, limits.MOST_PACKING_RATIO * self.path.stat().st_size):
            raise PafflowError(
                f"{self.name} unpacks to {unpacked / 1e9:.1f} GB or more. The limit is "
                f"{limits.MOST_PACKING_RATIO} times the packed size, and {limits.MOST_UNPACKED_BYTES / 1e9:.0f} GB. "
                "If you trust the file, unpack it yourself."
            )

    @contextmanager
    def _damage_is_named(self) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            raise PafflowError(f"{self.name} is damaged or cut off ({error}). Get the file again.") from None
        except NotImplementedError:
            raise PafflowError(
                f"{self.name} is packed by a method that pafflow cannot undo. Unpack it, and name the file inside."
            ) from None


def _likely_members(names: list[str], wanted: str | None) -> list[str]:
    if wanted:
        wanted = wanted.strip().lower()
        return [name for name in names if wanted in (name.lower(), PurePosixPath(name).name.lower())]
    if len(names) == 1:
        return names
    notes = ("readme", "licen", "codebook")
    return [
        name
        for name in names
        if PurePosixPath(name).suffix.lower() in _DATA_SUFFIXES | _TEXT_SUFFIXES
        and not PurePosixPath(name).name.lower().startswith(notes)
    ]


class _Counted(io.RawIOBase):
    def __init__(self, file: Any, count: Callable[[int, int], None]) -> None:
        self._file, self._count, self._total = file, count, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        amount = self._file.readinto(buffer)
        self._total += amount
        self._count(amount, self._total)
        return amount
