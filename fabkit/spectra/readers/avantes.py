"""Avantes: the text exports of AvaSoft 6 to 8, and the binary files of AvaSoft 8."""

import ctypes
import re
from dataclasses import replace

import numpy as np
from avaread.AvaTypes import AVSInfoBlock, AVSPreamble

from fabkit.core.arrays import Floats
from fabkit.core.files import InputFile
from fabkit.core.tables.table import bare
from fabkit.spectra.curve import Counts, Curve, SpectrumFile
from fabkit.spectra.meaning import describe
from fabkit.spectra.readers.common import block, damaged, number, recorded, stem

SIGNATURE = re.compile(rb"AVS\d\d[\x00-\x20].{0,3}\x00", re.DOTALL)
TEXT_SIGNATURE = re.compile(r"(?m)^Wave *[;,\t].*\n\[nm\]|^Data measured with spectrometer")

_SCANS = {"sample": "sample", "scope": "sample", "dark": "dark", "ref": "reference", "reference": "reference"}
_LABELS = {"rfl": "%R", "trm": "%T", "abs": "absorbance"} | dict.fromkeys(
    ("raw", "rwd", "irr", "rir"), "counts"
)
# Published lists of the mode's codes disagree, and call this one irradiance. Real RFL8 files carry it.
_REFLECTANCE_MODE = 5
_BYTES_AFTER_CHANNEL = 10


def read_text(name: str, text: str) -> SpectrumFile:
    headings = re.search(r"(?m)^ {0,9}Wave", text)
    if headings is None:
        raise damaged(name, "no numbers follow its header")
    table = block(name, text, headings.start())
    x = table.numbers(0)
    scans, results = {}, {}
    for place, heading in enumerate(table.headings[1:], 1):
        role = _SCANS.get(bare(heading.partition("(")[0]))
        if role and role not in scans:
            scans[role] = table.numbers(place, blanks=True)
        else:
            results[heading] = table.numbers(place, blanks=True)
    counts = None
    if "sample" in scans:
        counts = Counts(scans["sample"], recorded(scans.get("dark")), recorded(scans.get("reference")))
        results = results or {"counts": counts.sample}
    milliseconds = re.search(r"Integration time(?: \[ms\])?:(.*)", text[: headings.start()])
    exposure_s = 1e-3 * (number(milliseconds[1]) or 0) if milliseconds else None
    spectra = [
        replace(
            describe(stem(name) if len(results) == 1 else label, x, y, table.headings[0], label),
            counts=counts,
            exposure_s=exposure_s or None,
        )
        for label, y in results.items()
    ]
    version = "8" if "[ms]" in text[: headings.start()] else "6/7"
    return SpectrumFile(f"Avantes text (AvaSoft {version})", spectra, table.passed_over)


def read_binary(file: InputFile) -> SpectrumFile:
    """Each channel is a header, then its wavelengths and its sample, dark and reference counts."""
    spectra: list[Curve] = []
    start = ctypes.sizeof(AVSPreamble)
    for _ in range(AVSPreamble.from_buffer_copy(file.data).channels):
        try:
            header = AVSInfoBlock.from_buffer_copy(file.data, start)
            pixels = max(header.Measurement.StopPixel - header.Measurement.StartPixel + 1, 0)
            arrays = np.frombuffer(file.data, "<f4", 4 * pixels, start + ctypes.sizeof(header))
        except ValueError:
            raise damaged(file.name, f"it ends inside channel {len(spectra) + 1}") from None
        # avaread keeps 16 bits of the length, which are too few for a detector of 4,096 pixels.
        least = ctypes.sizeof(header) + arrays.nbytes
        start += least + (header.blockLength - least) % 2**16 + _BYTES_AFTER_CHANNEL
        if not pixels:
            raise damaged(file.name, f"channel {len(spectra) + 1} has no pixels")
        spectra.append(_channel(file, header, arrays.astype(float).reshape(4, pixels)))
    return SpectrumFile("Avantes binary (AvaSoft 8)", spectra, _notes(spectra))


def _channel(file: InputFile, header: AVSInfoBlock, arrays: Floats) -> Curve:
    x, sample, dark, reference = arrays
    counts = Counts(sample, recorded(dark), recorded(reference))
    mode = file.path.suffix[1:4].lower()
    label = _LABELS.get(mode) or {0: "counts", _REFLECTANCE_MODE: "%R"}.get(header.measurementEnum, "%")
    if label == "counts" or counts.reference is None:
        label, y = "counts", sample - dark if mode == "rwd" else sample
    else:
        ratio = np.where(reference > dark, (sample - dark) / (reference - dark), np.nan)
        y = -np.log10(ratio) if label == "absorbance" else 100 * ratio
    spectrum = describe(header.ID.SerialNumber.decode("ascii", "replace"), x, y, "nm", label)
    return replace(spectrum, counts=counts, exposure_s=1e-3 * header.Measurement.IntegrationTime)


def _notes(spectra: list[Curve]) -> tuple[str, ...]:
    if all(spectrum.quantity == "counts" for spectrum in spectra):
        return ()
    return ("The file stores counts; the values are worked out from (sample − dark) ÷ (reference − dark).",)
