"""Work whose inputs are read and checked, so that a folder can be refused before the work is done."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

from fabkit.core.files import InputFile
from fabkit.core.threads import single_blas_thread
from fabkit.report.presentation import Presentation
from fabkit.report.publish import output_folder
from fabkit.report.result import Origin, Result
from fabkit.spec.base import Spec

AnyResult = TypeVar("AnyResult", bound=Result)


@dataclass(frozen=True)
class Task(Generic[AnyResult]):
    result: type[AnyResult]
    title: str
    spec: Spec | None
    inputs: Sequence[InputFile]
    """The files used besides the spec and those that it names."""
    work: Callable[[], tuple[Any, Presentation]]
    """Gives the solution, and its presentation."""

    def run(self) -> AnyResult:
        with single_blas_thread():
            solution, shown = self.work()
        return self.result._of(Origin(shown, self.title, self.spec, self.inputs, solution))

    def run_into(self, folder: Path) -> AnyResult:
        with output_folder(folder, self.spec, self.inputs):
            return self.run().save(folder)
