"""A series as the user gives it, opened one spectrum at a time so that only its results are kept."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, takewhile
from pathlib import Path, PurePath
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fabkit.api.arguments import FilePath, number_of
from fabkit.api.arrays import real_array
from fabkit.api.measurement import Measurement, Measurements, as_list
from fabkit.api.track_files import SiteTable, expanded, extension_of, is_stray, passed_over, sorted_out
from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError, Notice
from fabkit.core.files import InputFile, read_input
from fabkit.core.options import option
from fabkit.core.progress import progress
from fabkit.spectra.prepare import prepare
from fabkit.spectra.series.frames import Frame, frames_in, labelled_frames
from fabkit.spectra.series.labels import Label, head_of
from fabkit.spectra.series.layout import SeriesReader
from fabkit.spectra.series.times import elapsed_s, moment_in


@dataclass
class OpenSeries:
    sources: Sequence[Path | Measurement]
    conditions: Measurement
    """What the options say of every spectrum."""
    sites: SiteTable | None
    interval_s: float | None
    time_s: Floats | None
    strays: list[Path] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        measurements: Measurements,
        positions: FilePath | None,
        options: Mapping[str, Any],
        interval_s: float | None = None,
        time_s: ArrayLike | None = None,
    ) -> Self:
        if interval_s is not None and not 0 < number_of("interval_s", interval_s) < np.inf:
            raise InputError(f"{option('interval_s')} must be above zero, not {interval_s:g}.")
        conditions, given = Measurement._described(options), as_list(measurements)
        scans = [file.path for file in conditions._inputs()] + (
            [] if positions is None else [Path(positions)]
        )
        sources: list[Path | Measurement] = []
        tables, strays = list[Path](), list[Path]()
        for is_path, run in groupby(given, lambda one: not isinstance(one, Measurement)):
            if is_path:
                spectra, found, others = sorted_out(expanded(run), scans)
                sources, tables, strays = sources + spectra, tables + found, strays + others
            else:
                sources += run
        if positions is None and len(tables) > 1:
            raise InputError(
                f"{tables[0].name} and {tables[1].name} both list spectra. "
                f"Choose one with {option('positions')}."
            )
        table = positions if positions is not None else next(iter(tables), None)
        sites = None if table is None else SiteTable.read(table)
        if sites and sites.has_names and not sources:
            sources += sites.paths
        if not sources:
            found_only = f", only {strays[0].name} and the like" if strays else ""
            raise InputError(f"There are no spectra{found_only}. Give files, a folder or a pattern.")
        times = None if time_s is None else real_array("time_s", time_s)
        return cls(sources, conditions, sites, interval_s, times, strays + tables * (positions is not None))

    @property
    def paths(self) -> list[Path]:
        return [source for source in self.sources if isinstance(source, Path)]

    @property
    def title(self) -> str:
        usual = self._usual_extensions()
        named = [one for one in self.sources if not (isinstance(one, Path) and is_stray(one, usual))]
        first, *others = named or self.sources
        return f"{first.name} to {others[-1].name}" if others else first.name

    @property
    def inputs(self) -> list[InputFile]:
        """What the folder gets copies of. The spectra themselves may be many, and stay where they are."""
        return [*self.conditions._inputs(), *([self.sites.file] if self.sites else [])]

    @property
    def has_range(self) -> bool:
        first = self.sources[0]
        return any(isinstance(one, Measurement) and one._choices.range_nm for one in (self.conditions, first))

    def spectra(self) -> Iterator[tuple[Label, Measurement | InputError]]:
        """Each spectrum in order, or why it cannot be read."""
        reader, names, usual = SeriesReader(), _names(self.paths), self._usual_extensions()
        with progress("Tracking", len(self.sources)) as update:
            for done, source in enumerate(self.sources):
                if isinstance(source, Measurement):
                    name, base = source.name, source._under(self.conditions)
                else:
                    name, base = names[source], self.conditions
                is_suspect = isinstance(source, Path) and len(self.sources) > 1 and is_stray(source, usual)
                try:
                    frames = _frames(source, base, reader)
                    for frame in frames[:is_suspect]:  # a log of temperatures reads as a curve, too
                        prepare(frame.file, base._holding(frame.file)._choices, any_scale=True)
                except InputError as error:
                    if is_suspect and isinstance(source, Path):
                        self.strays.append(source)
                    else:
                        yield Label(name), error
                    continue
                for count, frame in enumerate(frames, 1):
                    own = f"{name}: {frame.label.name}" if len(self.sources) > 1 else frame.label.name
                    yield (
                        replace(frame.label, name=name if len(frames) == 1 else own),
                        base._holding(frame.file),
                    )
                    update(done + count / len(frames), "")

    def times_and_places(self, labels: Sequence[Label]) -> tuple[Floats, Floats, list[Notice]]:
        """Seconds and (x, y) in mm, with NaN for what is not known; and notices about the files."""
        notices = passed_over(list(dict.fromkeys(self.strays)))
        if self.sites:
            rows = self.sites.rows_for([label.name for label in labels])
            notices += self.sites.notices
            if missing := [label.name for label, row in zip(labels, rows, strict=True) if row is None]:
                which = f"{len(missing):,} of the spectra, such as {missing[0]}"
                message = f"{self.sites.file.name} has no row for {which}."
                notices.append(Notice("rows-missing", message))
            is_timed = any(row and row.moment for row in rows)
            listed = [row or Label("") for row in rows]
            labels = [
                Label(own.name, row.moment if is_timed else own.moment, row.place_mm or own.place_mm)
                for own, row in zip(labels, listed, strict=True)
            ]
        time_s = self._times(labels, notices)
        if np.any(np.diff(time_s[np.isfinite(time_s)]) < 0):
            message = "The times do not rise with the names. Shifts count from the first row all the same."
            notices.append(Notice("times-out-of-order", message))
        return time_s, np.array([label.place_mm or (np.nan, np.nan) for label in labels]), notices

    def _times(self, labels: Sequence[Label], notices: list[Notice]) -> Floats:
        if self.time_s is not None:
            if self.time_s.shape != (len(labels),):
                raise InputError(
                    f"time_s has shape {self.time_s.shape}. Give one time a spectrum: {len(labels):,}."
                )
            return self.time_s
        if self.interval_s is not None:
            return self.interval_s * np.arange(len(labels), dtype=float)
        if not any(label.moment for label in labels):
            named = [moment_in(PurePath(label.name).stem) or moment_in(label.name) for label in labels]
            known = [moment for moment in named if moment]
            if len(set(known)) == len(known) > max(len(named) / 2, 1):
                message = f"The times are read from names such as {labels[named.index(known[-1])].name}."
                notices.append(Notice("times-from-names", message))
                return elapsed_s(named)
        return elapsed_s([label.moment for label in labels])

    def _usual_extensions(self) -> set[str]:
        """The extensions that a good part of the files have."""
        counts = Counter(map(extension_of, self.paths))
        return {kind for kind, count in counts.items() if 2 * count > max(counts.values())}


def _names(paths: Sequence[Path]) -> dict[Path, str]:
    """Each file's name, with as much of its folder as tells it from the others'."""
    if len({path.name for path in paths}) == len(paths):
        return {path: path.name for path in paths}
    levels = zip(*(path.absolute().parts for path in paths), strict=False)
    shared = len(list(takewhile(lambda parts: len(set(parts)) == 1, levels)))
    return {path: "/".join(path.absolute().parts[shared:]) for path in paths}


def _frames(source: Path | Measurement, base: Measurement, reader: SeriesReader) -> list[Frame]:
    file = read_input(source) if isinstance(source, Path) else source._sources[0]
    if not isinstance(file, InputFile):
        return frames_in(file, base._choices)
    head = head_of(file)
    return labelled_frames(file, head, base._choices) or frames_in(reader.parse(file), base._choices, head)
