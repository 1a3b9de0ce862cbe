"""A fit's parameters and their correlations."""

import numpy as np

from fabkit.fitting.fit import Fit
from fabkit.report.blocks import Block, Grid, Section

_MOST_COLUMNS = 16


def parameters_section(found: Fit) -> Section:
    numbers = [str(place + 1) for place in range(len(found.parameters))]
    rows = [
        [
            number,
            one.label,
            f"{value:.6g}",
            f"{error:.2g}" if np.isfinite(error) else "not fixed",
            f"{one.start:.6g}",
            f"{one.low:.4g} to {one.high:.4g}",
        ]
        for number, one, value, error in zip(
            numbers, found.parameters, found.values, found.stderr, strict=True
        )
    ]
    blocks: list[Block] = [
        Grid(["", "Parameter", "Value", "Standard error", "Start", "Bounds"], rows),
        "The standard errors cover the scatter of the points about this model. An error in the model itself, "
        "such as the mixing rule, the reference or the angle, comes on top.",
    ]
    if 1 < len(numbers) <= _MOST_COLUMNS:
        matrix = [
            [number, *(f"{value:.3f}" if np.isfinite(value) else "" for value in row)]
            for number, row in zip(numbers, found.correlations, strict=True)
        ]
        blocks.append(Grid(["Correlation", *numbers], matrix))
    return Section("Parameters", blocks)
