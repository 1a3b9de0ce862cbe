"""SpectraSuite's ProcSpec: a zip of Java objects as XML, with one "certificate" for each processing step."""

import re
from dataclasses import replace
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.spectra.curve import Counts, SpectrumFile
from fabkit.spectra.quantities import infer_curve
from fabkit.spectra.readers.common import check_size, damaged_file_error, leading_number, recorded_scan, stem

_SPECTRUM_MEMBER = re.compile(r"(?:^|/)ps_-?\d*\.xml$")
_Y_LABELS = {"Transmission": "%T", "Reflection": "%R", "Reflectance": "%R", "": "counts"}
# Number formats are stored in the computer's own code page, with control characters that XML forbids.
_NOT_XML = re.compile(rb"[^\t\n\r\x20-\x7e]+|&#x?[0-9a-fA-F]{1,8};|<\?xml[^>]{0,200}>")


def read(name: str, members: dict[str, bytes]) -> SpectrumFile:
    """Return the spectrum in the archive's ps_*.xml. `members` holds the archive's files by name."""
    data = next((data for member, data in members.items() if _SPECTRUM_MEMBER.search(member)), None)
    if data is None:
        raise InputError(f"{name} is a zip file, but neither a ProcSpec nor a workbook. Unpack it first.")
    check_size(name, 1, 5 * data.count(b"<"))
    try:
        return _read_document(name, fromstring(_NOT_XML.sub(b"", data)))
    except InputError:
        raise
    except (ParseError, ValueError, LookupError):
        raise damaged_file_error(name, "its XML holds no whole spectrum") from None


def _read_document(name: str, root: Element) -> SpectrumFile:
    """Return the result of the last processing step, or else the raw counts, with the detector's scans
    attached.
    """
    parents = {element: parent for parent in root.iter() for element in parent}

    def child(parent: Element | None, tag: str) -> Element | None:
        found = None if parent is None else parent.find(tag)
        return None if found is None else _follow_reference(found, parents)

    source = root.findall("sourceSpectra/*")[0]
    steps = [step for step in root.iterfind("certificates/*") if step.find("processedPixels") is not None]
    step = steps[-1] if steps else source
    x = _float_array(child(step, "processedWavelengths"))
    x = _float_array(child(source, "channelWavelengths")) if x is None else x
    y = _float_array(child(step, "processedPixels" if steps else "pixelValues"))
    if x is None or y is None or x.size != y.size:
        raise damaged_file_error(name, "its wavelengths and values do not pair up")
    x_label, y_label = (_descriptor_name(child(step, tag)) for tag in ("xUnits", "yUnits"))
    y_label = _Y_LABELS.get(y_label, y_label)
    spectrum = infer_curve(stem(name), x, y, "nm" if x_label in ("", "Wavelength") else x_label, y_label)

    scans = source, child(step, "darkSpectrum"), child(step, "referenceSpectrum")
    sample, dark, reference = (_float_array(child(scan, "pixelValues")) for scan in scans)
    if sample is not None and all(scan is None or scan.size == x.size for scan in (sample, dark, reference)):
        full_scale = leading_number(source.findtext("spectrometerMaximumIntensity"))
        counts = Counts(sample, recorded_scan(dark), recorded_scan(reference), full_scale)
        spectrum = replace(spectrum, counts=counts)
    microseconds = leading_number(source.findtext("integrationTime"))
    spectrum = replace(spectrum, exposure_s=microseconds * 1e-6 if microseconds else None)
    saturated = any(scan is not None and scan.findtext("saturated") == "true" for scan in scans)
    notes = ("The spectrometer reported saturation in at least one pixel.",) if saturated else ()
    return SpectrumFile("Ocean ProcSpec (zip+XML)", [spectrum], notes)


def _follow_reference(element: Element, parents: dict[Element, Element]) -> Element:
    """Return the element that this one refers to, or the element itself.

    An object is written once, and later uses hold a relative path to it, such as `../../step[2]/values`.
    """
    for part in element.get("reference", "").split("/"):
        tag, _, index = part.rstrip("]").partition("[")
        if part == "..":
            element = parents[element]
        elif part:
            element = [child for child in element if child.tag == tag][int(index or 1) - 1]
    return element


def _float_array(element: Element | None) -> Floats | None:
    return None if element is None else np.array([float(value.text or "") for value in element])


def _descriptor_name(element: Element | None) -> str:
    """Return the quantity in a Java class name, such as Transmission in TransmissionIntensityDescriptor."""
    full_name = "" if element is None else element.get("class", "")
    return full_name.rpartition(".")[2].removesuffix("Descriptor").removesuffix("Intensity")
