"""Whether a mask suits the process that its rule set describes: layers, size, film and cladding."""

from collections.abc import Iterator

import numpy as np

from fabkit.core.errors import Notice
from fabkit.masks.layers import Layer
from fabkit.masks.layout import Layout
from fabkit.spec.mask import Rules

_SAME_INDEX = 0.05
_SAME_THICKNESS = 0.05


def foundry_notices(layout: Layout, rules: Rules) -> Iterator[Notice]:
    yield from _layer_notices(layout, rules)
    left, bottom, right, top = layout.bounds
    size = layout.process.micrometres(right - left), layout.process.micrometres(top - bottom)
    if rules.max_size_um is not None and np.greater(size, rules.max_size_um).any():
        yield Notice(
            "mask-size",
            f"The layout is {size[0]:g} × {size[1]:g} µm, and the process has room for "
            f"{rules.max_size_um[0]:g} × {rules.max_size_um[1]:g} µm. Use smaller or fewer fields.",
            unfit=True,
        )
    yield from _film_notices(layout, rules)


def _named(layers: list[Layer]) -> str:
    return ", ".join(f"{layer}/{datatype}" for layer, datatype in layers[:6]) + " …" * (len(layers) > 6)


def _layer_notices(layout: Layout, rules: Rules) -> Iterator[Notice]:
    layers, made = layout.layers, list(rules.made_layers or ())
    if lost := [layer for layer in layers.crystal if made and layer not in made]:
        advice = "Check `layer`." if layers.crystal[0] in lost else "Keep one dose, and vary bias_nm instead."
        yield Notice(
            "mask-layer",
            f"The process makes only layer {_named(made)}, so the crystal on {_named(lost)} would not be "
            f"made. {advice}",
            unfit=True,
        )
    elif rules.layer not in (None, layers.crystal[0]):
        yield Notice(
            "mask-layer",
            f"The rule set expects the crystal on layer {list(rules.layer or ())}. Check `layer`.",
        )
    if layout.marks and made and not {layers.labels, layers.marks} <= set(made):
        yield Notice(
            "mask-labels-not-made",
            f"The labels on layer {_named([layers.labels])} and the alignment marks on "
            f"{_named([layers.marks])} will not be on the chip: the process makes only {_named(made)}. Find "
            "the fields by their places in matrix.csv, or copy those polygons to that layer.",
        )


def _film_notices(layout: Layout, rules: Rules) -> Iterator[Notice]:
    process, wanted = layout.process, rules.cladding_index
    if process.claddings is None or process.thickness_nm is None:
        return
    indices = (*process.claddings, np.sqrt(layout.devices[0].pattern.epsilons[0]))
    if wanted is not None and np.abs(np.subtract(indices, wanted)).max() > _SAME_INDEX:
        yield Notice(
            "mask-cladding",
            f"The process clads the film in an index of {wanted:g}, which also fills the holes. The design "
            "has {:.4g} above, {:.4g} below and {:.4g} in the holes, so the chip will have other gaps and "
            "resonances. Set slab.cladding and the holes' material to match.".format(*indices),
        )
    if rules.thickness_nm and abs(process.thickness_nm / rules.thickness_nm - 1) > _SAME_THICKNESS:
        yield Notice(
            "mask-thickness",
            f"The process has a film of {rules.thickness_nm:g} nm, and the design {process.thickness_nm:g} "
            "nm. Set slab.thickness_nm to match.",
        )
