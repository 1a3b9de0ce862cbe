"""A sweep: the same spec at every value of one or two keys, with a row of its headline for each."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from fabkit.api.kinds import KINDS
from fabkit.api.sweep_report import sweep_finding, sweep_section
from fabkit.core.checkpoint import Resources, journal_for
from fabkit.core.errors import InputError, Notice
from fabkit.core.progress import progress, tracked
from fabkit.core.threads import single_blas_thread
from fabkit.report.presentation import Presentation
from fabkit.report.readouts import Readout, values_of
from fabkit.spec.base import Spec
from fabkit.spec.variation import Point, describe, spec_at, sweep_points

HEAD_START_S = 2.0
"""About what it costs to start workers. A sweep that is over by then starts none."""

_KEPT = ("gaps", "best")
"""What is kept of each point's result besides its headline: enough for a gap map, or to rebuild a winner."""

Row = dict[str, Any]
"""What a checkpoint stores of one point."""


@dataclass(frozen=True)
class SweepSolution:
    spec: Spec
    points: Sequence[Point]
    rows: Sequence[Row]


def check(spec: Spec) -> None:
    """Check the spec at every point, so that no long sweep fails near its end."""
    points = sweep_points(spec)
    for point in tracked("Checking the sweep", dict.fromkeys((points[0], points[-1], *points))):
        try:
            KINDS[spec.kind].stages().check(spec_at(spec, point))
        except InputError as error:
            raise InputError(f"sweep, at {describe(spec, point)}: {error}") from None


def solve(spec: Spec, resources: Resources) -> SweepSolution:
    points = sweep_points(spec)
    rows: list[Row] = []
    head_start_s = 0.0 if KINDS[spec.kind].is_search else HEAD_START_S
    with (
        journal_for(spec, resources, head_start_s, spec.edition) as journal,
        progress("Sweeping", len(points)) as update,
    ):
        for row in journal.map("sweep", partial(_solve_point, spec), points, batch=1 + len(points) // 500):
            rows.append(row)
            update(len(rows), f"{len(rows)} of {len(points)} points")
        if all(row["status"] == "failed" for row in rows):
            raise InputError(f"sweep, at {describe(spec, points[0])}: {rows[0]['warnings'][0]['message']}")
    return SweepSolution(spec, points, rows)


def present(solution: SweepSolution) -> Presentation:
    spec, points, rows = solution.spec, solution.points, solution.rows
    keys = [axis.key for axis in spec.sweep]
    table, statuses = _table(keys, points, rows), [row["status"] for row in rows]
    headline = {
        "points": Readout(len(rows), "Points"),
        "failed": Readout(statuses.count("failed"), "Points that failed"),
        "unfit": Readout(statuses.count("unfit"), "Points unfit to fabricate"),
    }
    forms = {key: Readout(None, *form) for row in rows for key, form in row.get("forms", {}).items()}
    return Presentation(
        data={
            "sweep": table,
            "points": [_point_record(point, row) for point, row in zip(points, rows, strict=True)],
        },
        headline={name: count for name, count in headline.items() if count.value},
        finding=sweep_finding(keys, table, forms),
        outcome="Every point is in sweep.csv.",
        picture="gap-map",
        notices=_notices(spec, points, rows),
        tables={"sweep": table},
        sections=lambda: (
            *KINDS[spec.kind].stages().sweep_sections(keys, points, rows),
            sweep_section(keys, table, forms),
        ),
    )


def _point_record(point: Point, row: Row) -> dict[str, Any]:
    """A checkpoint's rows may lack the levels."""
    warnings = [{"level": Notice(one["code"], "").level, **one} for one in row["warnings"]]
    return {"values": point, **{key: row[key] for key in row if key != "forms"}, "warnings": warnings}


def _solve_point(spec: Spec, point: Point) -> Row:
    try:
        stages = KINDS[spec.kind].stages()
        with single_blas_thread():
            shown = stages.present(stages.solve(spec_at(spec, point), Resources(workers=1)))
    except InputError as error:
        return {"status": "failed", "summary": {}, "warnings": [{"code": "failed", "message": str(error)}]}
    return {
        "status": shown.status,
        "summary": values_of(shown.headline),
        "forms": {key: (one.name, one.unit, one.digits, one.places) for key, one in shown.headline.items()},
        "warnings": shown.warnings,
        **{key: shown.data[key] for key in _KEPT if key in shown.data},
    }


def _table(keys: Sequence[str], points: Sequence[Point], rows: Sequence[Row]) -> dict[str, list[Any]]:
    table: dict[str, list[Any]] = {key: [point[axis] for point in points] for axis, key in enumerate(keys)}
    for name in dict.fromkeys(name for row in rows for name in row["summary"]):
        table.setdefault(name, [row["summary"].get(name) for row in rows])
    table["status"] = [row["status"] for row in rows]
    table["warnings"] = [" ".join(dict.fromkeys(entry["code"] for entry in row["warnings"])) for row in rows]
    return table


def _notices(spec: Spec, points: Sequence[Point], rows: Sequence[Row]) -> list[Notice]:
    """One notice for each code. None is unfit, because a sweep makes nothing to fabricate."""
    found: dict[str, dict[int, str]] = {}
    for position, row in enumerate(rows):
        for warning in row["warnings"]:
            found.setdefault(warning["code"], {}).setdefault(position, warning["message"])
    notices = []
    for code, messages in found.items():
        first, message = next(iter(messages.items()))
        where = f"At {len(messages)} of {len(rows)} points, first at {describe(spec, points[first])}"
        notices.append(Notice(code, f"{where}: {message}"))
    if KINDS[spec.kind].fabricates(spec):
        advice = "A sweep writes no mask or recipe. Put the chosen values in the spec, and remove the sweep."
        notices.append(Notice("sweep-exports-nothing", advice))
    return notices
