"""An error such as #DIV/0! is missing with a warning, in every kind of workbook. Here it is in B3, above a blank."""

import pathlib
import struct
import zipfile

import pandas as pd
import pytest

import linfit
from linfit import LinfitWarning

XLS = pathlib.Path(__file__).with_name("error_cell.xls")  # written with xlwt; its second sheet has 2 in B3


def ods(path):
    pd.DataFrame({"A": list("abc"), "y": [1.5, "MARK", None]}).to_excel(
        path, index=False, sheet_name="data", engine="odf"
    )
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    before, _, after = members["content.xml"].partition(b"MARK")
    error = (  # as LibreOffice writes it
        b'<table:table-cell xmlns:calcext="urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0" '
        b'office:value-type="string" office:string-value="" calcext:value-type="error"><text:p>#DIV/0!</text:p>'
    )
    members["content.xml"] = (
        before[: before.rindex(b"<table:table-cell")] + error + after[after.index(b"</table:table-cell>") :]
    )
    write_archive(path, members)


def xlsb(path):
    """The fewest records of the MS-XLSB specification that make a workbook."""

    def record(kind, body=b""):
        return bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7]) + bytes([len(body)]) + body

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    cells = [
        [(6, text("A")), (6, text("y"))],
        [(6, text("a")), (5, struct.pack("<d", 1.5))],
        [(6, text("b")), (3, b"\x07")],
        [(6, text("c"))],
    ]
    sheet = record(129) + record(148, struct.pack("<4I", 0, 3, 0, 1)) + record(145)
    for number, row in enumerate(cells):
        sheet += record(0, struct.pack("<I21x", number))
        sheet += b"".join(record(kind, struct.pack("<I4x", at) + body) for at, (kind, body) in enumerate(row))
    members = {
        "xl/workbook.bin": record(156, bytes(8) + text("r1") + text("data")) + record(144) + record(132),
        "xl/_rels/workbook.bin.rels": '<Relationships><Relationship Id="r1" Target="worksheets/sheet1.bin"/>'
        "</Relationships>",
        "_rels/.rels": '<Relationships><Relationship Id="r1" Target="xl/workbook.bin" Type="http://schemas.'
        'openxmlformats.org/officeDocument/2006/relationships/officeDocument"/></Relationships>',
        "xl/worksheets/sheet1.bin": sheet + record(146),
    }
    write_archive(path, members)


def xls(path):
    path.write_bytes(XLS.read_bytes())


def write_archive(path, members):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize("write", [ods, xlsb, xls])
def test_an_error_is_missing_with_a_warning(write, tmp_path):
    write(path := tmp_path / f"a.{write.__name__}")
    with pytest.warns(LinfitWarning, match=r"#DIV/0!: B3\.$"):
        assert linfit.read(path, "data")["y"].isna().tolist() == [False, True, True]


def test_an_error_on_another_sheet_is_not_reported():
    assert linfit.read(XLS, "clean")["y"].tolist()[:2] == [1.5, 2]
