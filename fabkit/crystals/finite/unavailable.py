"""The refusal of devices that need the full-wave solver, which this version lacks."""

from fabkit.core.errors import InputError, Notice
from fabkit.crystals.bands.solve import SolvedCell
from fabkit.crystals.finite.two_port import TwoPort
from fabkit.geometry.finite_beam import FiniteBeam

_MESSAGE = (
    'This device needs the full-wave solver, which is not available. Use finite_method = "coupled-mode".'
)


def check_full_wave(beam: FiniteBeam) -> None:
    raise InputError(_MESSAGE)


def full_wave_two_port(solved: SolvedCell, beam: FiniteBeam, window: tuple[float, float]) -> TwoPort:
    raise InputError(_MESSAGE)


def lead_notices(solved: SolvedCell, beam: FiniteBeam, window: tuple[float, float]) -> list[Notice]:
    return []
