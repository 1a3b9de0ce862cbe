"""The options that `compare`, `fit` and `calibrate` share."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from fabkit.cli.shell import flag
from fabkit.core.errors import InputError

if TYPE_CHECKING:
    from fabkit.api.measurement import FileOptions, Measurement

DesignPath = Annotated[
    Path,
    typer.Argument(
        metavar="SPEC", help="A stack, reflector or lattice spec, or the folder of a run or replay."
    ),
]
Measured = Annotated[list[Path], typer.Argument(metavar="MEASURED...", help="One or more measured files.")]
FreeScale = Annotated[
    bool, typer.Option("--free-scale", help="Also fit a factor on each spectrum, for a doubtful reference.")
]
WithBaseline = Annotated[
    bool,
    typer.Option(
        "--baseline", help="Give each spectrum a smooth gain and offset, for raw counts or an unknown lamp."
    ),
]


def _each(kind: Any, flag: str, metavar: str, text: str) -> tuple[Any, None]:
    option = typer.Option(flag, metavar=metavar, help=f"{text} Once, or once for each spectrum.")
    return Annotated[list[kind] | None, option], None


def _once(kind: Any, flag: str, metavar: str, text: str) -> tuple[Any, None]:
    return Annotated[kind | None, typer.Option(flag, metavar=metavar, help=text)], None


def _width(flag: str, metavar: str, text: str) -> tuple[Any, float]:
    return Annotated[float, typer.Option(flag, metavar=metavar, help=text, show_default=False)], 0.0


def _options(each: Callable[[Any, str, str, str], tuple[Any, None]]) -> dict[str, tuple[Any, Any]]:
    return {
        "range_nm": _once(str, "--range", "FROM:TO", "The wavelengths to use, in nm, such as 450:900."),
        "x_unit": _once(str, "--x-unit", "UNIT", "The axis's unit: nm, um, 1/cm or eV."),
        "y_unit": _once(
            str, "--y-unit", "UNIT", "Of the values: fraction, percent, counts, dB, dB-loss, dBm, mW or W."
        ),
        "quantity": each(str, "--quantity", "NAME", "reflectance, transmittance or absorbance."),
        "column": each(str, "--column", "NAME", "One of a file's spectra, by name or number."),
        "dark": each(Path, "--dark", "FILE", "A dark scan, to subtract."),
        "reference": each(Path, "--reference", "FILE", "A scan of the reference, to divide by."),
        "reference_material": _once(
            str,
            "--reference-material",
            "M",
            "The reference mirror: a material such as Si, or a certificate file.",
        ),
        "angle_deg": each(float, "--angle", "DEG", "The angle of incidence, if not the spec's."),
        "azimuth_deg": each(
            float, "--azimuth", "DEG", "The plane of incidence on a chip, if not the spec's."
        ),
        "polarization": each(str, "--polarization", "NAME", "s, p or unpolarized, if not the spec's."),
        "resolution_nm": _width("--resolution", "NM", "The full width at half maximum of the line shape."),
        "cone_deg": _width("--cone", "DEG", "The half-angle of the cone of light."),
        "medium": each(str, "--medium", "M", "What fills the pores and surrounds the film, such as ethanol."),
        "ambient": each(str, "--ambient", "M", "Where the light comes from, if not that medium."),
    }


def observing(*without: str, is_series: bool = False) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the options in place of its `**flags`. For a series, each holds for all the spectra."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        *own, _ = inspect.signature(command).parameters.values()
        shared = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
            for name, (annotation, default) in _options(_once if is_series else _each).items()
            if name not in without
        ]
        command.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *shared)}
        return command

    return decorate


def options_for(flags: Mapping[str, Any], count: int) -> "list[FileOptions]":
    """For each of `count` spectra, its own options. A flag is given once for all, or once for each."""
    lists = {keyword: values for keyword, values in flags.items() if isinstance(values, list | tuple)}
    for keyword, values in lists.items():
        if len(values) not in (0, 1, count):
            raise InputError(
                f"{flag(keyword)} is given {len(values)} times, and the number of spectra is {count}. "
                "Give it once for all, or once for each in their order."
            )
    return [
        cast(
            "FileOptions",
            {
                **flags,
                **{key: values[place % len(values)] if values else None for key, values in lists.items()},
            },
        )
        for place in range(count)
    ]


def measurements_of(paths: Sequence[Path], flags: Mapping[str, Any]) -> "Iterator[Measurement]":
    """One for each file or, with one file, for each --column. They are read when they are asked for."""
    from fabkit.api.measurement import Measurement
    from fabkit.api.observations import check_count

    paths = list(paths) * len(flags["column"] or [0]) if len(paths) == 1 else paths
    check_count(len(paths))
    for path, options in zip(paths, options_for(flags, len(paths)), strict=True):
        yield Measurement.read(path, **options)
