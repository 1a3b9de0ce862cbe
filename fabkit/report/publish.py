"""What goes into a folder: tables, exports, plots, the page and copies of the inputs."""

from collections.abc import Iterable
from pathlib import Path

from fabkit.core.columns import csv_bytes
from fabkit.core.errors import InputError
from fabkit.core.files import InputFile
from fabkit.report.folder import INPUTS, RESULT, check_folder, owned_files
from fabkit.report.presentation import Presentation
from fabkit.spec.base import Spec
from fabkit.spec.documents import input_files

PAGE = "report.html"

_RECORDS = {"recipe.csv", "mask.gds"}


def copy_names(spec: Spec | None, inputs: Iterable[InputFile] = ()) -> dict[InputFile, str]:
    """Where in a run's folder each input's copy goes. Names are distinct even where case is ignored."""
    names: dict[InputFile, str] = {}
    source = [spec._source] if spec and spec._source else []
    for file in dict.fromkeys((*source, *input_files(spec), *inputs)):
        name, count = f"{INPUTS}/{file.name}", 1
        while name.casefold() in map(str.casefold, names.values()):
            count += 1
            name = f"{INPUTS}/{file.path.stem}-{count}{file.path.suffix}"
        names[file] = name
    return names


def _copies_to_write(folder: Path, names: dict[InputFile, str]) -> dict[str, bytes]:
    """A user's own file that already lies where its copy would go stays theirs: it is not listed."""
    owned = owned_files(folder)
    return {
        name: file.data
        for file, name in names.items()
        if name in owned or (folder / name).resolve() != file.path.resolve()
    }


def check_output(
    folder: Path, spec: Spec | None, inputs: Iterable[InputFile] = (), *, rerun: bool = False
) -> None:
    """Refuse an unusable folder before any long work. Only a `rerun` may replace a recipe or a mask."""
    if not rerun and (records := _RECORDS & owned_files(folder)):
        raise InputError(
            f"{folder} holds a run's {min(records)}, which this would remove. Choose another output folder."
        )
    names = copy_names(spec, inputs)
    check_folder(folder, [RESULT, PAGE, *_copies_to_write(folder, names)], [file.path for file in names])


def folder_files(
    folder: Path, title: str, presentation: Presentation, copies: dict[InputFile, str]
) -> dict[str, bytes]:
    """All that a folder gets besides result.json, by file name."""
    from fabkit.report.page import render_page

    files = {f"{name}.csv": csv_bytes(columns) for name, columns in presentation.tables.items()}
    files |= presentation.files()
    headline, notices = presentation.headline, presentation.notices
    files |= render_page(PAGE, title, headline, notices, presentation.sections(), list(files))
    return files | _copies_to_write(folder, copies)
