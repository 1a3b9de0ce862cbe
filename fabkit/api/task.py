"""A command whose inputs are read and checked, so that its output folder can be refused before the work."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

from fabkit.core.files import InputFile
from fabkit.core.threads import single_blas_thread
from fabkit.report.folder import output_folder
from fabkit.report.presentation import Presentation
from fabkit.report.result import Origin, Result
from fabkit.spec.base import Spec

AnyResult = TypeVar("AnyResult", bound=Result)


@dataclass(frozen=True)
class Task(Generic[AnyResult]):
    """The remaining work of a command, with its result class, its title and its inputs."""

    result: type[AnyResult]
    title: str
    spec: Spec | None
    inputs: Sequence[InputFile]
    """The files used besides the spec and those that it names."""
    work: Callable[[], tuple[Any, Presentation]]
    """The function that computes the solution, and returns it with its presentation."""

    def run(self) -> AnyResult:
        """Do the work and return its result, without writing files."""
        with single_blas_thread():
            solution, presentation = self.work()
        return self.result._from_origin(Origin(presentation, self.title, self.spec, self.inputs, solution))

    def run_into(self, folder: Path) -> AnyResult:
        """Lock `folder`, do the work, and save the result there."""
        with output_folder(folder, self.spec, self.inputs):
            return self.run().save(folder)
