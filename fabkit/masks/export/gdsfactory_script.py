"""A script that opens a mask in gdsfactory, with its ports. It uses only gdsfactory's public functions."""

from fabkit.masks.layout import Layout

_SCRIPT = '''"""The mask beside this file as a gdsfactory component. It needs gdsfactory 9, and not fabkit."""

from pathlib import Path

import gdsfactory as gf

# For each cell: name, x (um), y (um), direction (degrees), width (um) and layer.
PORTS = {{
{ports}
}}


def component(cell={default!r}):
    """A device, or the whole layout {top!r}, with its ports."""
    if cell not in PORTS:
        raise ValueError(f"There is no cell {{cell!r}}. Choose from: {{', '.join(PORTS)}}.")
    made = gf.import_gds(Path(__file__).with_name("mask.gds"), cellname=cell, rename_duplicated_cells=True)
    for name, x, y, direction, width, layer in PORTS[cell]:
        width = round(width / 2, 3) * 2  # gdsfactory takes only even widths in nm
        made.add_port(name, center=(x, y), width=width, orientation=direction, layer=layer)
    return made
'''


def gdsfactory_script(layout: Layout) -> bytes:
    """In the top cell of a matrix, a port's name begins with its field's row and column: R1_C2_left_1."""
    um = layout.process.micrometres
    rows: dict[str, list[tuple[object, ...]]] = {layout.name: []}
    for exposure in layout.exposures:
        prefix = "" if exposure.dose is None else exposure.cell.removeprefix(f"{layout.name}_") + "_"
        for cell, start, (x, y) in ((exposure.cell, "", (0, 0)), (layout.name, prefix, exposure.offset)):
            rows.setdefault(cell, []).extend(
                (start + it.name, um(it.x + x), um(it.y + y), it.direction_deg, um(it.width), exposure.layer)
                for it in exposure.device.ports
            )
    ports = "\n".join(
        "\n".join([f"    {cell!r}: [", *(f"        {port!r}," for port in own), "    ],"])
        for cell, own in rows.items()
    )
    default = layout.exposures[0].cell if len(layout.exposures) == 1 else layout.name
    return _SCRIPT.format(ports=ports, default=default, top=layout.name).encode()
