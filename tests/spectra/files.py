"""Small files of our own making, one for each format. All hold the curve X, PERCENT."""

import io
import struct
import zipfile
from pathlib import Path

import numpy as np
import openpyxl

from fabkit.core.files import InputFile

X = np.array([400.0, 450.0, 500.0, 550.0, 600.0, 650.0])
PERCENT = np.array([12.5, 25.0, 50.0, 75.0, 37.5, 6.25])
DARK = np.array([100.0, 110.0, 120.0, 130.0, 140.0, 150.0])
REFERENCE = DARK + np.array([1600.0, 3200.0, 4800.0, 6400.0, 3200.0, 1600.0])
SAMPLE = DARK + (REFERENCE - DARK) * PERCENT / 100


def saved(content, name="scan.txt"):
    return InputFile(Path("/lab") / name, content.encode() if isinstance(content, str) else content)


def rows(*columns, separator="\t", decimal="."):
    lines = (
        separator.join(f"{v:.4f}".replace(".", decimal) for v in row) for row in zip(*columns, strict=True)
    )
    return "".join(f"{line}\n" for line in lines)


def zipped(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def workbook(sheets, formats=None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, table in sheets.items():
        sheet = book.create_sheet(title)
        for row in table:
            sheet.append(row)
        for cell, form in (formats or {}).items():
            sheet[cell].number_format = form
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def oceanview(y=PERCENT, seconds="1,0E-1", node="wafer_Reflection_7.txt", axis="Wavelengths"):
    return (
        f"Data from {node} Node\n\nIntegration Time (sec): {seconds}\nXAxis mode: {axis}\n"
        f"Number of Pixels in Spectrum: 6\n>>>>>Begin Spectral Data<<<<<\n{rows(X, y, decimal=',')}"
    )


def spectrasuite(begin="Anfang der Daten", end="Ende der Daten"):
    return (
        f"SpectraSuite Datei\n{'+' * 30}\nBenutzer: Müller\nAnzahl der Pixel: 6\n>>>>>{begin}<<<<<\n"
        f"{rows(X, PERCENT, decimal=',')}>>>>>{end}<<<<<\n"
    ).encode("cp1252")


def procspec(descriptor="Reflection"):
    def doubles(tag, values):
        return f"<{tag}>{''.join(f'<double>{value}</double>' for value in values)}</{tag}>"

    up = "../../../sourceSpectra/scan"
    xml = (
        f"<all><sourceSpectra><scan>{doubles('pixelValues', SAMPLE)}{doubles('channelWavelengths', X)}"
        f'</scan></sourceSpectra><certificates><step><processedPixels reference="{up}/pixelValues"/></step>'
        f"<step>{doubles('processedPixels', PERCENT)}<perMill>‰\x01&#x0;</perMill></step>"
        '<step><processedPixels reference="../../step[2]/processedPixels"/>'
        f'<processedWavelengths reference="{up}/channelWavelengths"/>'
        f"<darkSpectrum>{doubles('pixelValues', DARK)}</darkSpectrum>"
        f"<referenceSpectrum>{doubles('pixelValues', REFERENCE)}</referenceSpectrum>"
        f'<yUnits class="units.{descriptor}IntensityDescriptor"/></step></certificates></all>'
    )
    return zipped({"ps_17.xml": xml.encode("cp1252"), "OOIVersion.txt": "1"})


def avasoft(*channels, mode=5):
    data = b"AVS84" + bytes([len(channels)])
    for number, arrays in enumerate(channels):
        values = np.array(arrays, "<f4").tobytes()
        header = bytearray(322)
        struct.pack_into("<IBB", header, 0, len(header) + len(values), number, mode)
        header[8:12] = f"SN0{number}".encode()
        struct.pack_into("<HHf", header, 83, 0, len(arrays[0]) - 1, 20.0)
        data += header + values + bytes(10)
    return data


def spc(curves, *, kind="f4", x=None, own_x=False, order="<", x_type=3, y_type=129):
    """The new form. Integers are scaled for the exponent 7 in the first curve, 8 in the second, and so on."""
    flags = (kind == "i2") | 4 * (len(curves) > 1) | 0x40 * own_x | 0x80 * (x is not None)
    exponents = [-128 if kind == "f4" else 7 + number for number in range(len(curves))]
    head = (flags, 0x4B + (order == ">"), 0, exponents[0], 0 if own_x else 6, X[0], X[-1], len(curves))
    data = struct.pack(f"{order}BBBbIddIBB", *head, x_type, y_type).ljust(512, b"\0")
    axis = b"" if x is None else x.astype(f"{order}f4").tobytes()
    data += b"" if own_x else axis
    for y, exponent in zip(curves, exponents, strict=True):
        scale = 1 if kind == "f4" else 2.0 ** (8 * int(kind[1]) - exponent - 1)
        data += struct.pack(f"{order}xb14xI12x", exponent if kind == "f4" else exponent + 1, len(y))
        data += (axis if own_x else b"") + (y * scale).astype(order + kind).tobytes()
    return data[:3] + struct.pack("b", -128 if kind == "f4" else 8) + data[4:]


def old_spc(y=PERCENT):
    words = (y * 2**24).astype("<i4").view("<u2").reshape(-1, 2)[:, ::-1]
    return (
        struct.pack("<BBhfffBB", 0, 0x4D, 8, len(y), X[0], X[-1], 3, 129).ljust(256, b"\0") + words.tobytes()
    )


def opus(*curves):
    """Each curve is its kind's code, its role (1 sample, 2 reference, 3 ratio) and its values."""
    blocks = []
    for kind, role, y in curves:
        code = 3 | role << 2 | kind << 10
        entries = [b"NPT\0" + struct.pack("<hhi", 0, 2, len(y)), b"DXU\0" + struct.pack("<hh4s", 3, 2, b"WN")]
        for key, value in ((b"FXV", 650.0), (b"LXV", 400.0), (b"CSF", 0.5)):
            entries.append(key + b"\0" + struct.pack("<hhd", 1, 4, value))
        blocks += [
            (code, (2 * y).astype("<f4").tobytes()),
            (code | 1 << 4, b"".join(entries) + b"END" + bytes(5)),
        ]
    start = 24 + 12 * len(blocks)
    data = b"\n\n\xfe\xfe" + struct.pack("<diii", 920622.0, 24, len(blocks), len(blocks))
    for code, block in blocks:
        data += struct.pack("<iii", code, len(block) // 4, start)
        start += len(block)
    return data + b"".join(block for _, block in blocks)


def omnic(*curves, x_code=3, y_code=11):
    """A spectrum, or a group of them with the titles "wafer 1", "wafer 2" and so on."""
    blocks = []
    for number, y in enumerate(curves, 1):
        header = struct.pack("<IIIIff", 3, len(y), x_code, y_code, X[0], X[-1]).ljust(140, b"\0")
        blocks += [
            (2, header),
            (107, f"wafer {number}".encode().ljust(260, b"\0")),
            (3, y.astype("<f4").tobytes()),
        ]
    data = b"Spectral Data File\r\n".ljust(294, b"\0") + struct.pack("<H8x", len(blocks))
    start = len(data) + 16 * len(blocks)
    for key, block in blocks:
        data += struct.pack("<HII6x", key, start, len(block))
        start += len(block)
    return data + b"".join(block for _, block in blocks)


def perkinelmer(y=PERCENT, y_label=b"%R"):
    members = [
        (-29838, struct.pack("<Hdd", 29981, X[0], X[-1])),
        (-29835, struct.pack("<HI", 29995, len(y))),
        (-29833, struct.pack("<HH", 29987, 2) + b"nm"),
        (-29832, struct.pack("<HH", 29987, len(y_label)) + y_label),
        (-29828, struct.pack("<HI", 29974, 8 * len(y)) + y.astype("<f8").tobytes()),
    ]
    body = b"".join(struct.pack("<hI", code, len(member)) + member for code, member in members)
    return (
        b"PEPE2D constant interval DataSet file".ljust(44, b"\0") + struct.pack("<hI", 120, len(body)) + body
    )


def jcamp(table, form="XYDATA=(X++(Y..Y))", points=6, factor="0.01", title="wafer"):
    return (
        f"##TITLE={title}\n##JCAMP-DX=4.24 $$ a remark\n##X UNITS=NANOMETERS\n##YUNITS=REFLECTANCE\n"
        f"##YFACTOR={factor}\n##FIRSTX=400\n##LASTX=650\n##NPOINTS={points}\n##{form}\n{table}\n##END=\n"
    )


FORMATS = {
    "OceanView text": oceanview(),
    "OceanView time series (row-wise)": (
        "Data from run Node\n>>>>>Begin Spectral Data<<<<<\n\t\t"
        + rows(*X[:, None])
        + "".join(f"10:00:0{second}.000\t170000000{second}\t{rows(*PERCENT[:, None])}" for second in (1, 2))
    ),
    "SpectraSuite text": spectrasuite(),
    "OOIBase32 text": (
        f"OOIBase32 Version 2 Data File\n>>>>>Begin Spectral Data<<<<<\n{rows(X, PERCENT)}>>>>>End<<<<<\n"
    ),
    "Jaz text": (
        "Jaz Data File\n>>>>>Begin Processed Spectral Data<<<<<\nW\tD\tR\tS\tP\n"
        f"{rows(X, DARK, REFERENCE, SAMPLE, PERCENT)}>>>>>End Processed Spectral Data<<<<<\n"
    ),
    "Ocean ProcSpec (zip+XML)": procspec(),
    "Avantes text (AvaSoft 6/7)": (
        "wafer\0\0\nIntegration time: 20 ms\nWave  ;Dark ;Ref ;Sample ;Transmittance\n"
        "[nm] ;[counts] ;[counts] ;[counts] ;[% transmittance]\n"
        + rows(X, DARK, REFERENCE, SAMPLE, PERCENT, separator=";", decimal=",")
    ),
    "Avantes text (AvaSoft 8)": (
        "\nIntegration time [ms]: 20\nWave ;Sample ;Dark ;Reference;Reflectance\n"
        "[nm] ;[counts] ;[counts] ;[counts] ;[%]\n\n"
        + rows(X, SAMPLE, DARK, REFERENCE, PERCENT, separator="; ")
    ),
    "Avantes binary (AvaSoft 8)": avasoft([X, SAMPLE, DARK, REFERENCE]),
    "PerkinElmer ASC": (
        "PE UV  SUBTECH  SPECTRUM  ASCII  PEDS  4.00\n-1\n850.5 320.1\n#HDR\n-1\n#GR\nnm\n%R\n1.0\n0.0\n"
        f"400\n50\n6\n8\n75\n6.25\n#DATA\n{rows(X, PERCENT)}"
    ),
    "PerkinElmer binary": perkinelmer(),
    "Thermo OMNIC binary": omnic(PERCENT),
    "PerkinElmer CSV": f"nm, %T\n{rows(X, PERCENT, separator=',')}",
    "Cary CSV": (
        "600,,700,,\nWavelength (nm),%R,Wavelength (nm),Abs,\n"
        + "".join(f"{x},{y},{f'{x},0.5' if x < 520 else ','},\n" for x, y in zip(X, PERCENT, strict=True))
        + "\n600,\n600\nStart (nm)  400.0\n\n700,\n700\n"
    ),
    "Shimadzu UVProbe text": (
        f'"wafer - RawData"\n"Wavelength nm.","R%"\n{rows(X, PERCENT, separator=",", decimal=",")}'
    ),
    "JASCO CSV": (
        "TITLE\t\nDATA TYPE\t\nXUNITS\tNANOMETERS\nYUNITS\tREFLECTANCE\nNPOINTS\t  6\nXYDATA\n"
        f"{rows(X, PERCENT)}\n[コメント情報]\nデータ数\t6\n"
    ).encode("cp932"),
    "Thorlabs CSV": (
        "#Thorlabs FTS\n[SpectrumHeader]\n#Type;transmission\n#XAxisUnit;nm_air\n#YAxisUnit;percent\n"
        f"#Length;6\n[Data]\n{rows(X, PERCENT, separator=';')}[EndOfFile]\n"
    ),
    "JCAMP-DX": jcamp("400 1250 2500 5000\n550 7500 3750 625"),
    "JCAMP-DX (DIFDUP)": jcamp("400A250J250K500T\n550G500l750l125\n650F25"),
    "Galactic SPC (new)": spc([PERCENT]),
    "Galactic SPC (old)": old_spc(),
    "plain CSV": f"Wavelength (nm),R (%)\n{rows(X, PERCENT, separator=',')}",
    "plain text": rows(X, PERCENT, separator="  "),
    "Excel workbook": workbook({"Scan": [["λ / nm", "R (%)"], *np.column_stack([X, PERCENT]).tolist()]}),
}
OPUS = opus((1, 2, REFERENCE), (1, 1, SAMPLE), (12, 3, PERCENT / 100))
