"""The nine dispersion formulas of refractiveindex.info, as its sheet "Dispersion formulas" gives them.

λ is in µm, and C1, C2, … are the coefficients in the order of the file. Those left out at the end are zero.

    1 Sellmeier     n² − 1 = C1 + C2 λ²/(λ² − C3²) + C4 λ²/(λ² − C5²) + …
    2 Sellmeier-2   n² − 1 = C1 + C2 λ²/(λ² − C3) + C4 λ²/(λ² − C5) + …
    3 polynomial    n² = C1 + C2 λ^C3 + C4 λ^C5 + …
    4 general       n² = C1 + C2 λ^C3/(λ² − C4^C5) + C6 λ^C7/(λ² − C8^C9) + C10 λ^C11 + C12 λ^C13 + …
    5 Cauchy        n = C1 + C2 λ^C3 + C4 λ^C5 + …
    6 gases         n − 1 = C1 + C2/(C3 − λ⁻²) + C4/(C5 − λ⁻²) + …
    7 Herzberger    n = C1 + C2/(λ² − 0.028) + C3/(λ² − 0.028)² + C4 λ² + C5 λ⁴ + C6 λ⁶
    8 retro         (n² − 1)/(n² + 2) = C1 + C2 λ²/(λ² − C3) + C4 λ²
    9 exotic        n² = C1 + C2/(λ² − C3) + C4 (λ − C5)/((λ − C5)² + C6)
"""

from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats

MAX_COEFFICIENTS = {1: 41, 2: 41, 3: 41, 4: 41, 5: 41, 6: 41, 7: 6, 8: 4, 9: 6}
"""The maximum number of coefficients of each formula.

The sheet stops the sums at eight terms, but they extend naturally, and 41 coefficients allow twenty.
"""


@dataclass(frozen=True)
class DispersionFormula:
    """One of the nine formulas, by its number, with its coefficients C1, C2, …"""

    number: int
    coefficients: tuple[float, ...]

    def n(self, wavelength_nm: Floats) -> Floats:
        """Return the real index at wavelengths in nm. It is not finite on a pole or where n² is negative."""
        # Ten zeros stand for omitted coefficients, since the formulas refer directly to at most C9.
        c = np.array([np.nan, *self.coefficients, *[0.0] * 10])  # c[1] is C1
        with np.errstate(all="ignore"):
            return np.asarray(_evaluate_formula(self.number, c, wavelength_nm / 1000) + 0 * wavelength_nm)


def _evaluate_formula(number: int, c: Floats, um: Floats) -> Floats | float:
    """Return n by formula `number` at the wavelengths `um` in µm. `c[i]` is Ci, padded with zeros."""
    square = um**2

    def terms(first: int) -> list[tuple[float, float]]:
        """Return the pairs of coefficients from `c[first]` on."""
        # A term whose factor is zero is left out, even at what would be its pole.
        pairs = zip(c[first::2], c[first + 1 :: 2], strict=False)
        return [(factor, parameter) for factor, parameter in pairs if factor]

    def power_series(first: int) -> Floats | float:
        """Return the sum of the terms Ci λ^C(i+1) from `c[first]` on."""
        return sum(factor * um**power for factor, power in terms(first))

    match number:
        case 1:
            n = np.sqrt(1 + c[1] + sum(factor * square / (square - pole**2) for factor, pole in terms(2)))
        case 2:
            n = np.sqrt(1 + c[1] + sum(factor * square / (square - pole) for factor, pole in terms(2)))
        case 3:
            n = np.sqrt(c[1] + power_series(2))
        case 4:
            poles = sum(c[i] * um ** c[i + 1] / (square - c[i + 2] ** c[i + 3]) for i in (2, 6) if c[i])
            n = np.sqrt(c[1] + poles + power_series(10))
        case 5:
            n = c[1] + power_series(2)
        case 6:
            n = 1 + c[1] + sum(factor / (pole - 1 / square) for factor, pole in terms(2))
        case 7:
            pole = 1 / (square - 0.028)
            n = c[1] + c[2] * pole + c[3] * pole**2 + c[4] * square + c[5] * square**2 + c[6] * square**3
        case 8:
            ratio = c[1] + c[2] * square / (square - c[3]) + c[4] * square
            n = np.sqrt((1 + 2 * ratio) / (1 - ratio))
        case _:
            n = np.sqrt(c[1] + c[2] / (square - c[3]) + c[4] * (um - c[5]) / ((um - c[5]) ** 2 + c[6]))
    return np.asarray(n)
