"""The options that `compare`, `fit` and `calibrate` share."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

Film = Annotated[
    Path, typer.Argument(metavar="SPEC", help="A stack or reflector spec, or a finished run's folder.")
]
Measured = Annotated[list[Path], typer.Argument(metavar="MEASURED...", help="One or more measured files.")]
FreeScale = Annotated[
    bool, typer.Option("--free-scale", help="Also fit a factor on each spectrum, for a doubtful reference.")
]


def _once(flag: str, metavar: str, text: str) -> tuple[Any, None]:
    return Annotated[str | None, typer.Option(flag, metavar=metavar, help=text)], None


def _each(kind: Any, flag: str, metavar: str, text: str) -> tuple[Any, None]:
    option = typer.Option(flag, metavar=metavar, help=f"{text} Once, or once for each spectrum.")
    return Annotated[list[kind] | None, option], None


def _width(flag: str, metavar: str, text: str) -> tuple[Any, float]:
    return Annotated[float, typer.Option(flag, metavar=metavar, help=text, show_default=False)], 0.0


_OPTIONS = {
    "range_nm": _once("--range", "FROM:TO", "The wavelengths to use, in nm, such as 450:900."),
    "x_unit": _once("--x-unit", "UNIT", "The axis's unit: nm, um, 1/cm or eV."),
    "y_unit": _once("--y-unit", "UNIT", "The values' unit: fraction or percent."),
    "quantity": _each(str, "--quantity", "NAME", "reflectance, transmittance or absorbance."),
    "column": _each(str, "--column", "NAME", "One of a file's spectra, by name or number."),
    "dark": _each(Path, "--dark", "FILE", "A dark scan, to subtract."),
    "reference": _each(Path, "--reference", "FILE", "A scan of the reference, to divide by."),
    "reference_material": _once(
        "--reference-material", "M", "The reference mirror: a material such as Si, or a certificate file."
    ),
    "angle": _each(float, "--angle", "DEG", "The angle of incidence, if not the spec's."),
    "polarization": _each(str, "--polarization", "NAME", "s, p or unpolarized, if not the spec's."),
    "resolution": _width("--resolution", "NM", "The full width at half maximum of the line shape."),
    "cone": _width("--cone", "DEG", "The half-angle of the cone of light."),
    "medium": _each(str, "--medium", "M", "What fills the pores and surrounds the film, such as ethanol."),
    "ambient": _each(str, "--ambient", "M", "Where the light comes from, if not that medium."),
}


def observing(*without: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the options in place of its `**flags`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        *own, _ = inspect.signature(command).parameters.values()
        shared = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
            for name, (annotation, default) in _OPTIONS.items()
            if name not in without
        ]
        command.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *shared)}
        return command

    return decorate
