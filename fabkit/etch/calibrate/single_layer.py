"""The thickness and the porosity or index of one layer, from its spectra and no guess."""

from collections.abc import Sequence
from dataclasses import dataclass

from fabkit.films.layers import PlainLayer
from fabkit.films.orders import fit_film
from fabkit.films.sample import FilmSample
from fabkit.fitting.fit import Fit
from fabkit.fitting.instrument import Observation
from fabkit.fitting.minima import NEARBY, Effort
from fabkit.fitting.model import Model
from fabkit.search.parameters import Parameter
from fabkit.spec.light import FilmSpec
from fabkit.spec.material import Dense, Material, Porous

NO_MIXING = "none"
THICKNESS_NM = (10.0, 200_000.0)
POROSITY = (0.05, 0.99)
INDEX = (1.01, 3.4)

_START_NM = 1000.0


@dataclass(frozen=True)
class SingleLayer:
    """A test layer on the substrate of `media`. Its *level* is its porosity, or its index under no rule."""

    media: FilmSpec
    mixing: str
    host: Dense = "Si"
    free_scale: bool = False

    def material(self, level: float) -> Material:
        if self.mixing == NO_MIXING:
            return level
        return Porous.model_validate({"porosity": level, "mixing": self.mixing, "host": self.host})

    def sample(self, values: Sequence[float]) -> FilmSample:
        """At a level and a thickness."""
        return FilmSample(self.media, (PlainLayer(self.material(values[0]), values[1], "layer"),))

    def fit(self, observations: Sequence[Observation], effort: Effort = NEARBY) -> Fit:
        """The parameters are the level and the thickness."""
        name, bounds = ("index", INDEX) if self.mixing == NO_MIXING else ("porosity", POROSITY)
        parameters = [
            Parameter((name,), sum(bounds) / 2, *bounds),
            Parameter(("layer.thickness_nm",), _START_NM, *THICKNESS_NM, name="thickness_nm"),
        ]
        model = Model(parameters, self.sample)
        return fit_film(model, observations, free_scale=self.free_scale, effort=effort)
