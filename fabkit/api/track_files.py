"""Which files make a series, and in which order."""

import glob
import os
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePath, PureWindowsPath
from typing import Literal

from fabkit.api.arguments import FilePath, is_pattern
from fabkit.core.errors import InputError, Notice
from fabkit.core.files import InputFile, read_input
from fabkit.core.tables import read_table
from fabkit.core.tables.numbers import is_number
from fabkit.report.folder import owned_files
from fabkit.spectra.readers.axes import names_axis
from fabkit.spectra.series.frames import is_scan
from fabkit.spectra.series.labels import (
    HEAD_BYTES,
    Label,
    first_rows,
    head_of,
    label_columns,
    labels_of,
    role_of,
    unit_notes,
)

MAX_FILES = 200_000

_NUMBER = re.compile(r"(\d{1,30}(?:\.\d{1,30}(?!\.?\d))?)")
_PAPERWORK = re.compile(
    r"(?i)read.?me|licen[cs]e|copying|notes?(?![a-z])|^(?:log|info|settings|protocol|meta(?:data)?)(?![a-z])"
)
_LISTED = 8


def natural_key(path: PurePath) -> list[tuple[str, float]]:
    """Sorts s2 before s10, and 0.25min before 0.5min, whatever the case."""
    key: list[tuple[str, float]] = []
    for text in (*path.parent.parts, path.stem, path.suffix):
        parts = _NUMBER.split(text.casefold())
        key += zip(parts[::2], [*map(float, parts[1::2]), -1.0], strict=True)
    return key


def expanded(given: Iterable[FilePath]) -> list[Path]:
    """The files, each once. Names that begin alike are in natural order, and the others stay as given."""
    families: dict[str, list[Path]] = {}
    for path in dict.fromkeys(path for one in given for path in _files(one)):
        families.setdefault(_NUMBER.split(str(path).casefold(), maxsplit=1)[0], []).append(path)
    paths = [path for family in families.values() for path in sorted(family, key=natural_key)]
    if len(paths) > MAX_FILES:
        raise InputError(f"{len(paths):,} files are over the limit of {MAX_FILES:,}. Take fewer at a time.")
    return paths


def _files(given: FilePath) -> list[Path]:
    path = Path(given)
    if os.path.isdir(path):
        found = [
            Path(entry) for entry in os.scandir(path) if not entry.name.startswith(".") and entry.is_file()
        ]
        if not found:
            raise InputError(f"{path} holds no files. For those of its subfolders, give {path / '*' / '*'}.")
    elif is_pattern(path):
        matches = [Path(name) for name in glob.glob(os.path.expanduser(path), recursive=True)]
        found = [one for one in matches if one.is_file()]
        found = found or [one for folder in matches for one in folder.glob("[!.]*") if one.is_file()]
        if not found:
            raise InputError(f"No file matches {path}. Check the pattern and the folder.")
    elif not os.path.lexists(path):
        raise InputError(f"{path} does not exist. Check the name and the folder.")
    else:
        return [path]
    return sorted(found, key=natural_key)


@dataclass(frozen=True)
class SiteTable:
    """A table with a row for each spectrum, which gives its position or its time."""

    file: InputFile
    labels: Sequence[Label]
    has_names: bool
    notices: Sequence[Notice]

    @classmethod
    def read(cls, path: FilePath) -> "SiteTable":
        table = read_table(file := read_input(path))
        columns = label_columns(table)
        if not {"y", "time"} & columns.keys():
            raise table.missing(
                "of positions or times", "Head its columns file, x_mm and y_mm, or file and time_s."
            )
        table = replace(table, notes=table.notes + unit_notes(table))
        notices = [*table.notices, *table.unused(columns.values())]
        return cls(file, labels_of(table, range(len(table))), "name" in columns, notices)

    @property
    def paths(self) -> list[Path]:
        """The files that it names, which lie relative to it."""
        return [self.file.path.parent / PureWindowsPath(label.name).as_posix() for label in self.labels]

    def rows_for(self, names: Sequence[str]) -> list[Label | None]:
        """Each spectrum's row: by its name, with or without folder and extension, or else in order."""
        if not self.has_names:
            if len(self.labels) != len(names):
                raise InputError(
                    f"{self.file.name} has {len(self.labels):,} rows for {len(names):,} spectra. Add a "
                    "column headed file, with each row's spectrum."
                )
            return list(self.labels)
        rows: dict[str, list[Label]] = {}
        for label in self.labels:
            for form in _forms(label.name)[:2]:
                rows.setdefault(form, []).append(label)

        def matching(name: str) -> list[Label]:
            found = next((rows[form] for form in _forms(name) if form in rows), [])
            return [label for label in found if _may_share_folder(name, label.name)]

        matches = list(map(matching, names))
        if twice := next((found for found in matches if len(set(found)) > 1), None):
            raise InputError(f"{self.file.name} has several rows for {twice[0].name}. Keep one.")
        if not any(matches):
            raise InputError(
                f"{self.file.name} names none of the spectra: it has {self.labels[0].name!r}, and they begin "
                f"with {names[0]!r}. Correct its names."
            )
        return [found[0] if found else None for found in matches]


def _forms(name: str) -> list[str]:
    path = PureWindowsPath(name.casefold())
    return [path.as_posix(), path.name, path.stem]


def _may_share_folder(name: str, other: str) -> bool:
    """Whether the folders of two names agree, as far up as both give them."""
    folders = (PureWindowsPath(one.casefold()).parent.parts[::-1] for one in (name, other))
    return all(own == its for own, its in zip(*folders, strict=False))


def sorted_out(paths: Sequence[Path], scans: Collection[Path]) -> tuple[list[Path], list[Path], list[Path]]:
    """The files that may be spectra, the tables of positions or times, and those that are neither.

    The last are dark and reference scans, and what fabkit wrote.
    """
    ours = {folder / name for folder in {path.parent for path in paths} for name in _written(folder)}
    used = {path.name: path.resolve() for path in scans}
    named_as_scans = {path for path in paths if is_scan(path.stem)}
    ours |= named_as_scans if 2 * len(named_as_scans) <= len(paths) else set()
    spectra, tables, others = list[Path](), list[Path](), list[Path]()
    for path in paths:
        if path.name in used and used[path.name] == path.resolve():
            continue
        content = _content(path)
        if (path in ours and len(paths) > 1) or content == "results":
            others.append(path)
        else:
            (tables if content == "sites" else spectra).append(path)
    if len(tables) > 2 and not spectra:  # such a row of headings stands above every spectrum
        return tables, [], others
    return spectra, tables, others


def _written(folder: Path) -> set[str]:
    try:
        return owned_files(folder)
    except InputError:
        return set()


def _content(path: Path) -> Literal["sites", "results", "other"]:
    """Going by its headings: a table of positions or times, an earlier series.csv, or perhaps a spectrum."""
    try:
        with path.open("rb") as stream:
            head = stream.read(HEAD_BYTES)
        file = read_input(path) if head.startswith(b"PK") else InputFile(path, head)
    except (OSError, InputError):
        return "other"
    rows = first_rows(head_of(file))
    for row in rows:
        roles = {role_of(cell) or cell for cell in row} if sum(map(is_number, row)) < 2 else set()
        if {"name", "status", "note"} <= roles:
            return "results"
        if "name" in roles and {"y", "time"} & roles:
            is_spectrum = any(names_axis(cell) and not role_of(cell) for other in rows for cell in other)
            return "other" if is_spectrum else "sites"
    return "other"


def is_stray(path: Path, suffixes: Collection[str]) -> bool:
    """Whether a file that cannot be read was never one of the spectra, which have these extensions."""
    return _PAPERWORK.search(path.stem) is not None or extension_of(path) not in suffixes


def extension_of(path: Path) -> str:
    """With 0 for any number in it, since OPUS numbers its files there."""
    return _NUMBER.sub("0", path.suffix.casefold())


def passed_over(paths: Sequence[Path]) -> list[Notice]:
    names = ", ".join(path.name for path in paths[:_LISTED]) + f" and {len(paths) - _LISTED:,} more" * (
        len(paths) > _LISTED
    )
    return [Notice("files-passed-over", f"Passed over {names}, as no spectra of the sample.")] * bool(paths)
