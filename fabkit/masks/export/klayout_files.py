"""KLayout's companion files for a mask: the layer properties (.lyp) and the markers (.lyrdb), both in XML."""

from collections.abc import Sequence
from itertools import cycle
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from fabkit.masks.checks.findings import DESCRIPTIONS, Finding, size_text
from fabkit.masks.layout.assembly import Layout
from fabkit.report.blocks import COLOURS


def _add(parent: Element, tag: str, **children: str) -> Element:
    """Add and return an element with a text child for each keyword, whose underscores become hyphens."""
    element = SubElement(parent, tag)
    for name, text in children.items():
        SubElement(element, name.replace("_", "-")).text = text
    return element


def _xml_bytes(root: Element) -> bytes:
    indent(root)
    return bytes(tostring(root, encoding="utf-8", xml_declaration=True)) + b"\n"


def layer_properties(layout: Layout) -> bytes:
    """Return the .lyp file, which names and colours each layer in use. Layers of outlines are not filled."""
    root = Element("layer-properties")
    for (layer, name), colour in zip(layout.used_layers().items(), cycle(COLOURS)):
        hollow = layer in (layout.layers.write_fields, layout.layers.floor_plan, layout.layers.outline)
        source = f"{layer[0]}/{layer[1]}"
        _add(
            root,
            "properties",
            frame_color=colour,
            fill_color=colour,
            dither_pattern="I1" if hollow else "I5",
            visible="true",
            name=f"{source} {name}",
            source=f"{source}@1",
        )
    return _xml_bytes(root)


def marker_database(layout: Layout, findings: Sequence[Finding]) -> bytes:
    """Return the .lyrdb file, with a category for each check and markers in the top cell's
    coordinates, in µm.
    """
    um = layout.process.to_um
    document = Element("document")
    root = _add(
        document, "report-database", description="Rule checks", generator="fabkit", top_cell=layout.name
    )
    categories = SubElement(root, "categories")
    for check in dict.fromkeys(marker.check for _, marker in findings):
        _add(categories, "category", name=check, description=DESCRIPTIONS[check])
    _add(SubElement(root, "cells"), "cell", name=layout.name)
    items = SubElement(root, "items")
    for exposure, marker in findings:
        points = marker.points + exposure.offset
        kind = "polygon" if len(points) > 2 else "edge"
        if (marker.value == 0 and len(points) <= 2) or len(points) == 1:
            # A single point is shown as a box ten grid steps wide.
            kind, points = "box", points[0] + [[-5, -5], [5, 5]]
        listed = ";".join(f"{um(x):.12g},{um(y):.12g}" for x, y in points)
        item = _add(
            items, "item", category=f"'{marker.check}'", cell=layout.name, visited="false", multiplicity="1"
        )
        values = _add(item, "values", value=f"{kind}: ({listed})")
        if words := size_text(marker, layout.process.mask.grid_nm):
            SubElement(values, "value").text = f"text: '{words}'"
    return _xml_bytes(root)
