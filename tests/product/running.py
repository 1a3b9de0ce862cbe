"""Running examples quickly: a search gets a small budget, and a sweep keeps only its ends."""

import tomllib

import tomli_w

from fabkit.api.load import load
from fabkit.spec.base import sample_values


def shorten(path, **keys):
    data, spec = tomllib.loads(path.read_text("utf-8")), load(path)
    if hasattr(spec, "budget"):
        data["budget"] = {"evaluations": 1000 if getattr(spec, "mask", None) else 60}  # a mask needs a gap
    for entry, axis in zip(data.get("sweep", ()), spec.sweep, strict=True):
        entry["values"] = sample_values(axis.values)[[0, -1]].tolist()
    if spec.kind == "reflector" and spec.profile.layer_count > 5000:
        data["profile"]["iterations"] = 5
    path.write_text(tomli_w.dumps(data | keys), "utf-8")
