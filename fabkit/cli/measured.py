"""The options that say how to read a measured file, for every command that takes one."""

from pathlib import Path
from typing import Annotated, Any

import typer


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Reading the measurement")


Quantity = Annotated[str | None, _option("--quantity", "NAME", "reflectance, transmittance or absorbance.")]
XUnit = Annotated[str | None, _option("--x-unit", "UNIT", "The axis's unit: nm, um, 1/cm or eV.")]
YUnit = Annotated[str | None, _option("--y-unit", "UNIT", "The values' unit: fraction or percent.")]
Column = Annotated[
    str | None,
    _option("--column", "NAME", "One of several spectra, by its name or number in `fabkit spectrum`."),
]
Dark = Annotated[Path | None, _option("--dark", "FILE", "A dark scan, to subtract.")]
Reference = Annotated[Path | None, _option("--reference", "FILE", "A scan of the reference, to divide by.")]
ReferenceMaterial = Annotated[
    str | None,
    _option(
        "--reference-material", "M", "The reference mirror: a material such as Si, or a certificate file."
    ),
]
Range = Annotated[
    str | None, _option("--range", "FROM:TO", "The wavelengths to use, in nm, such as 450:900.")
]
