"""The table that asks for a stack's omnidirectional bands."""

from typing import Annotated

from pydantic import Field

from fabkit.spec.base import Fraction, NonNegative, SpecModel


class Omnidirectional(SpecModel):
    """Find the bands, within the spectrum's wavelengths, that are reflected at all angles, s and p alike."""

    reflectance: Annotated[Fraction, Field(gt=0, lt=1)] = 0.995
    """The least R that counts as reflecting."""
    max_angle_deg: Annotated[NonNegative, Field(lt=90)] = 89.0
    """Every whole degree below this angle is tested, and the angle itself."""
