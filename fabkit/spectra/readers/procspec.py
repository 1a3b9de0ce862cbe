"""SpectraSuite's ProcSpec: a zip of Java objects as XML, with one "certificate" for each processing step."""

import re
from dataclasses import replace
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.spectra.curve import Counts, SpectrumFile
from fabkit.spectra.meaning import describe
from fabkit.spectra.readers.common import check_size, damaged, number, recorded, stem

# Number formats are stored in the computer's own code page, with control characters that XML forbids.
_NOT_XML = re.compile(rb"[^\t\n\r\x20-\x7e]+|&#x?[0-9a-fA-F]{1,8};|<\?xml[^>]{0,200}>")


def read(name: str, members: dict[str, bytes]) -> SpectrumFile:
    data = next(
        (data for member, data in members.items() if re.search(r"(?:^|/)ps_-?\d*\.xml$", member)), None
    )
    if data is None:
        raise InputError(f"{name} is a zip file, but neither a ProcSpec nor a workbook. Unpack it first.")
    check_size(name, 1, 5 * data.count(b"<"))
    try:
        root = fromstring(_NOT_XML.sub(b"", data))
        parents = {child: parent for parent in root.iter() for child in parent}
        return _spectrum(name, root, parents)
    except InputError:
        raise
    except (ParseError, ValueError, LookupError):
        raise damaged(name, "its XML holds no whole spectrum") from None


def _spectrum(name: str, root: Element, parents: dict[Element, Element]) -> SpectrumFile:
    def child(parent: Element | None, tag: str) -> Element | None:
        found = None if parent is None else parent.find(tag)
        return None if found is None else _resolve(found, parents)

    source = root.findall("sourceSpectra/*")[0]
    steps = [step for step in root.iterfind("certificates/*") if step.find("processedPixels") is not None]
    step = steps[-1] if steps else source
    x = _doubles(child(step, "processedWavelengths"))
    x = _doubles(child(source, "channelWavelengths")) if x is None else x
    y = _doubles(child(step, "processedPixels" if steps else "pixelValues"))
    if x is None or y is None or x.size != y.size:
        raise damaged(name, "its wavelengths and values do not pair up")
    x_label, y_label = (_descriptor(child(step, tag)) for tag in ("xUnits", "yUnits"))
    y_label = {"Transmission": "%T", "Reflection": "%R", "Reflectance": "%R", "": "counts"}.get(
        y_label, y_label
    )
    spectrum = describe(stem(name), x, y, "nm" if x_label in ("", "Wavelength") else x_label, y_label)

    scans = source, child(step, "darkSpectrum"), child(step, "referenceSpectrum")
    sample, dark, reference = (_doubles(child(scan, "pixelValues")) for scan in scans)
    if sample is not None and all(scan is None or scan.size == x.size for scan in (sample, dark, reference)):
        full_scale = number(source.findtext("spectrometerMaximumIntensity"))
        spectrum = replace(spectrum, counts=Counts(sample, recorded(dark), recorded(reference), full_scale))
    microseconds = number(source.findtext("integrationTime"))
    spectrum = replace(spectrum, exposure_s=microseconds * 1e-6 if microseconds else None)
    saturated = any(scan is not None and scan.findtext("saturated") == "true" for scan in scans)
    notes = ("The spectrometer reported saturation in at least one pixel.",) if saturated else ()
    return SpectrumFile("Ocean ProcSpec (zip+XML)", [spectrum], notes)


def _resolve(element: Element, parents: dict[Element, Element]) -> Element:
    """An object is written once; later uses hold a relative path to it, such as `../../step[2]/values`."""
    for part in element.get("reference", "").split("/"):
        tag, _, index = part.rstrip("]").partition("[")
        if part == "..":
            element = parents[element]
        elif part:
            element = [child for child in element if child.tag == tag][int(index or 1) - 1]
    return element


def _doubles(element: Element | None) -> Floats | None:
    return None if element is None else np.array([float(value.text or "") for value in element])


def _descriptor(element: Element | None) -> str:
    """The telling part of a Java class's name, such as Transmission in TransmissionIntensityDescriptor."""
    full_name = "" if element is None else element.get("class", "")
    return full_name.rpartition(".")[2].removesuffix("Descriptor").removesuffix("Intensity")
