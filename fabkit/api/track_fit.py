"""Fitting each spectrum of a series, from where the last one ended."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from statistics import median

from fabkit.api.design import design_of, expected_film
from fabkit.api.given import open_spec
from fabkit.api.load import SpecLike
from fabkit.api.measured_film import MeasuredFilm
from fabkit.api.measurement import Measurement
from fabkit.api.observations import observe_film
from fabkit.core.errors import InputError, Notice
from fabkit.etch.correction import fit_etch
from fabkit.films.orders import fit_film
from fabkit.films.sample import stack_model
from fabkit.fitting.diagnosis import diagnose, is_poor
from fabkit.fitting.fit import Fit, fit
from fabkit.fitting.instrument import Observation
from fabkit.fitting.minima import DESCENT, Effort
from fabkit.spec.reflector import ReflectorSpec
from fabkit.spec.stack import StackSpec
from fabkit.spectra.series.reading import OK, Reading

_WORSE = 1.2  # times the recent RMS: the film may have jumped to another fringe order
_JUMP = Effort(patience=1, reach=60)  # a dozen orders to each side
_MARKS = ("poor-fit", "ambiguous-fit", "bound-hit", "parameter-not-fixed")


class FitFollower:
    def __init__(self, spec: SpecLike, free_scale: bool, baseline: bool) -> None:
        given = open_spec(spec)
        if not isinstance(given.spec, StackSpec | ReflectorSpec):
            raise InputError(f"{given.source} is of kind {given.spec.kind!r}. Give a stack or a reflector.")
        self.design = design_of(given, given.spec)
        self._film = expected_film(self.design)
        self._model = (
            stack_model(given.spec) if isinstance(given.spec, StackSpec) and not self._film.nominal else None
        )
        if self._model and not self._model.parameters:
            raise InputError(
                "The spec has nothing to fit. Write each unknown as {value = 67, min = 50, max = 90}."
            )
        self._free_scale, self._baseline = free_scale, baseline
        self._last: Fit | None = None
        self._recent_rms: deque[float] = deque(maxlen=5)
        self._remarks: dict[str, Notice] = {}

    def observe(self, measurement: Measurement) -> Observation:
        ((_, setup, within),) = MeasuredFilm.open(self.design, [measurement]).measurements
        return observe_film(measurement, setup, self._film.sample, within, self._baseline)

    def read(self, observation: Observation) -> Reading:
        found = self._fit(observation)
        notices = {notice.code: notice for notice in diagnose(found)}
        self._remarks = {code: one for code, one in notices.items() if code not in _MARKS} | self._remarks
        status = next((code for code in _MARKS if code in notices), OK)
        columns: dict[str, float] = {}
        if status != "poor-fit":
            self._last = found
            self._recent_rms.append(found.rms)
            for parameter, value, error in zip(found.parameters, found.values, found.stderr, strict=True):
                path = parameter.paths[0].removeprefix("measurements.0.")
                columns |= {path: float(value), f"{path}_stderr": float(error)}
        return Reading(columns | {"rms": found.rms}, status, notices[status].message if status != OK else "")

    def notices(self) -> Iterator[Notice]:
        yield from self._film.notices
        yield from self._remarks.values()

    def _fit(self, observation: Observation) -> Fit:
        if self._model is None:
            assert self._film.nominal
            return fit_etch(self._film.nominal, self._film.sample, [observation], self._free_scale).fit
        guesses = []
        if self._last:
            each = zip(self._model.parameters, self._last.values.tolist(), strict=False)
            warm = replace(self._model, parameters=[replace(one, start=value) for one, value in each])
            for search, effort in ((fit, DESCENT), (fit_film, _JUMP)):
                found = search(warm, [observation], free_scale=self._free_scale, effort=effort)
                if found.rms < _WORSE * median(self._recent_rms) + 1e-5 and not is_poor(found):
                    return found
            guesses = [found.values.tolist()]
        return fit_film(self._model, [observation], free_scale=self._free_scale, guesses=guesses)
