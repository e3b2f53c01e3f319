"""Builds .xlsx and .ods workbooks from rows by sheet name."""

import io
import zipfile

lazy import odfdo
lazy import openpyxl


def build_xlsx(**sheets):
    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for name, rows in sheets.items():
        sheet = workbook.create_sheet(name)
        for row in rows:
            sheet.append(row)
    workbook.save(buffer := io.BytesIO())
    return buffer.getvalue()


def build_ods(**sheets):
    workbook = odfdo.Document("spreadsheet")
    workbook.body.clear()
    for name, rows in sheets.items():
        table = odfdo.Table(name)
        table.set_values(rows)
        workbook.body.append(table)
    workbook.save(buffer := io.BytesIO())
    return buffer.getvalue()


def rewrite_part(workbook, part, transform):
    """Return `workbook` with `transform` applied to the text of the archive member `part`."""
    with zipfile.ZipFile(io.BytesIO(workbook)) as source, zipfile.ZipFile(buffer := io.BytesIO(), "w") as target:
        for name in source.namelist():
            target.writestr(name, transform(source.read(name).decode()) if name == part else source.read(name))
    return buffer.getvalue()
