"""Presenting a design's targets, each beside what the film gives in that target's own light."""

from collections.abc import Sequence

from fabkit.films.design.scoring import Glare, TargetScore, overall_rms
from fabkit.films.design.target import Illumination
from fabkit.films.spectrum import light_of
from fabkit.fitting.model import POWER_NAMES
from fabkit.report.blocks import WAVELENGTH, Block, Chart, Grid, Section, Series
from fabkit.report.presentation import Presentation
from fabkit.report.readouts import Readout, rms_readout, significant, values_of
from fabkit.spec.light import Spectrum


def beside_spectrum(scores: Sequence[TargetScore], shown: Spectrum) -> list[Series]:
    """The targets, for the chart of R; none unless all are of R, and that chart has their light alone."""
    angles = light_of(shown)[1].tolist()
    lights = {Illumination(angle, name).canonical for angle in angles for name in shown.polarization}
    if any(score.target.quantity != "R" or lights != {score.target.light.canonical} for score in scores):
        return []
    return [_wanted(score) for score in scores]


def present_targets(scores: Sequence[TargetScore], quiet: Glare | None, shown: Spectrum) -> Presentation:
    records = [
        {
            "quantity": score.target.quantity,
            "angle_deg": score.target.light.angle_deg,
            "polarization": score.target.light.polarization,
            "weight": score.target.weight,
            "from_nm": score.target.band_nm[0],
            "to_nm": score.target.band_nm[1],
            "rms": score.rms,
        }
        for score in scores
    ]
    each = (
        {
            f"{score.target.key}.rms": rms_readout(score.rms, f"RMS from {score.target.key}")
            for score in scores
        }
        if len(scores) > 1
        else {}
    )
    glare = {"quiet_R_max": Readout(quiet.R, "Highest R where it should be quiet", "%", 2)} if quiet else {}
    return Presentation(
        data={"targets": records, **values_of(glare)},
        headline={**each, **glare},
        finding=_finding(scores),
        picture="spectrum" if beside_spectrum(scores, shown) else _chart_name(scores[0]),
        sections=lambda: _sections(scores, charted=bool(beside_spectrum(scores, shown))),
    )


def _finding(scores: Sequence[TargetScore]) -> str:
    rms, first = rms_readout(overall_rms(scores), ""), scores[0].target
    if len(scores) > 1:
        return f"The design departs from its {len(scores)} targets by {rms} RMS."
    short, long = (significant(end, 4) for end in first.band_nm)
    light = f" at {first.light.angle_deg:g}°" * bool(first.light.angle_deg)
    name = POWER_NAMES[first.quantity].lower()
    return f"The design's {name}{light} departs from its target by {rms} RMS, from {short} to {long} nm."


def _chart_name(score: TargetScore) -> str:
    return score.target.key.replace(".", "-")


def _wanted(score: TargetScore) -> Series:
    return Series(score.target.key, score.target.wavelength_nm, score.target.values, "dashed")


def _sections(scores: Sequence[TargetScore], charted: bool) -> list[Section]:
    rows = [
        [target.key, str(target), "{:g} to {:g}".format(*target.band_nm), f"{target.weight:g}", f"{rms:.4f}"]
        for target, rms in ((score.target, score.rms) for score in scores)
    ]
    blocks: list[Block] = [Grid(["Target", "Of", "Band (nm)", "Weight", "RMS"], rows)] * (len(scores) > 1)
    for score in () if charted else scores:
        target = score.target
        found = Series(str(target), score.wavelength_nm, score.found)
        caption, name = f"{target}, beside {target.key}.", _chart_name(score)
        blocks.append(Chart(name, caption, WAVELENGTH, POWER_NAMES[target.quantity], [found, _wanted(score)]))
    return [Section("Targets", blocks)] if blocks else []
