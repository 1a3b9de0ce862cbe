"""A script that opens a mask in gdsfactory, with its ports. It uses only gdsfactory's public functions."""

from fabkit.masks.layout.assembly import Exposure, Layout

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


def _port_lines(layout: Layout, exposure: Exposure, prefix: str, offset: tuple[int, int]) -> str:
    """Return a line of the script for each port of an exposure, with its name prefixed and `offset` added."""
    um, (x, y) = layout.process.to_um, offset
    text = ""
    for port in exposure.device.ports:
        placement = um(port.x + x), um(port.y + y), port.direction_deg
        text += f"        {(prefix + port.name, *placement, um(port.width), exposure.layer)!r},\n"
    return text


def gdsfactory_script(layout: Layout) -> bytes:
    """Return the script's source, with the ports of each device's cell and of the top cell.

    In the top cell of a matrix, a port's name begins with its field's row and column, as in R1_C2_left_1.
    """
    lines: dict[str, str] = {layout.name: ""}
    for exposure in layout.exposures:
        prefix = "" if exposure.dose is None else exposure.cell.removeprefix(f"{layout.name}_") + "_"
        lines[exposure.cell] = _port_lines(layout, exposure, "", (0, 0))
        lines[layout.name] += _port_lines(layout, exposure, prefix, exposure.offset)
    ports = "\n".join(f"    {cell!r}: [\n{text}    ]," for cell, text in lines.items())
    default = layout.exposures[0].cell if len(layout.exposures) == 1 else layout.name
    return _SCRIPT.format(ports=ports, default=default, top=layout.name).encode()
