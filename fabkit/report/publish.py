"""What goes into a folder: tables, exports, plots, the page and copies of the inputs."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from fabkit.core.columns import csv_pieces
from fabkit.core.errors import InputError
from fabkit.core.files import InputFile
from fabkit.report.folder import INPUTS, RESULT, check_folder, owned_files, reserved
from fabkit.report.presentation import Presentation
from fabkit.report.staging import Content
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


@contextmanager
def output_folder(
    folder: Path, spec: Spec | None, inputs: Iterable[InputFile] = (), *, rerun: bool = False
) -> Iterator[None]:
    """Hold a folder for the work in the block, or refuse it at once if it is unusable or in use.

    Only a `rerun` may replace a recipe or a mask.
    """
    with reserved(folder):
        _check_output(folder, spec, inputs, rerun)
        yield


def _check_output(folder: Path, spec: Spec | None, inputs: Iterable[InputFile], rerun: bool) -> None:
    if not rerun and (records := _RECORDS & owned_files(folder)):
        raise InputError(
            f"{folder} holds a run's {min(records)}, which this would remove. Choose another output folder."
        )
    names = copy_names(spec, inputs)
    check_folder(folder, [RESULT, PAGE, *_copies_to_write(folder, names)], [file.path for file in names])


def folder_files(
    folder: Path, title: str, presentation: Presentation, copies: dict[InputFile, str]
) -> dict[str, Content]:
    """All that a folder gets besides result.json, by file name. Tables are formatted as they are written."""
    from fabkit.report.page import render_page

    files: dict[str, Content] = {
        f"{name}.csv": csv_pieces(columns) for name, columns in presentation.tables.items()
    }
    files |= presentation.files()
    files |= render_page(PAGE, title, presentation, list(files))
    return {**files, **_copies_to_write(folder, copies)}
