"""One test etch of a calibration."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from fabkit.spec.base import Number, SpecModel
from fabkit.spec.process import CurrentDensity


class Run(SpecModel):
    """A test wafer: its current and time, and either its spectrum or its thickness and porosity or index."""

    current_density_ma_cm2: CurrentDensity
    """The current over the etched area."""
    time_s: Annotated[Number, Field(ge=1e-3, le=1e7)]
    """How long it was etched."""
    spectrum: object = None
    """A `Measurement` of the dry layer, or the path of one."""
    thickness_nm: Annotated[Number, Field(ge=0.1, le=1e8)] | None = None
    """In place of a spectrum: the layer's thickness."""
    porosity: Annotated[Number, Field(ge=0.001, le=0.999)] | None = None
    """With the thickness: the porosity, as a fraction."""
    index: Annotated[Number, Field(ge=1, le=20)] | None = None
    """In place of the porosity."""
    wavelength_nm: Annotated[Number, Field(ge=1, le=1e6)] | None = None
    """Where `index` holds."""
    wet_spectrum: object = None
    """A spectrum of the same layer with its pores filled. The two are fitted together."""
    medium: object = None
    """The liquid of `wet_spectrum`, unless that names its own."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        given = [value is not None for value in (self.thickness_nm, self.porosity, self.index)]
        if self.medium is not None and self.wet_spectrum is None:
            raise ValueError("medium is the liquid of wet_spectrum. Add that, or leave medium out.")
        is_measured = self.spectrum is not None or self.wet_spectrum is not None
        if any(given) if is_measured else not (given[0] and sum(given) == 2):
            raise ValueError("a run needs either spectrum, or thickness_nm with one of porosity and index.")
        return self
