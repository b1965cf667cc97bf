"""Writes workbooks with formulas, with xlwt, XlsxWriter and LibreOffice. The data are made up."""

import subprocess
from pathlib import Path

ROWS = [
    ["y", "x", "zero", "empty", "hours", "day"],
    [1, "=A2*2", "=A2*0", '=IF(A2>5,1,"")', 25 / 24, 46000],
    [2, "=A3*2", "=A3*0", '=IF(A3>5,1,"")', 23 / 24, 1e9],
]
FORMATS = ["General"] * 4 + ["[h]:mm", "yyyy-mm-dd"]

if __name__ == "__main__":
    import xlsxwriter
    import xlwt

    book = xlwt.Workbook()
    book.add_sheet("About").write(1, 0, xlwt.Formula("1+1"))
    sheet = book.add_sheet("Data")
    for i, row in enumerate(ROWS):
        for j, cell in enumerate(row):
            value = xlwt.Formula(cell[1:]) if str(cell).startswith("=") else cell
            sheet.write(i, j, value, xlwt.easyxf(num_format_str=FORMATS[j]))
    book.save("xlwt.xls")

    with xlsxwriter.Workbook("xlsxwriter.xlsx") as book:
        sheet = book.add_worksheet()
        for i, row in enumerate(ROWS):
            for j, cell in enumerate(row):
                sheet.write(i, j, cell, book.add_format({"num_format": FORMATS[j]}))

    for form in ("xls", "xlsx", "ods"):
        convert = ["soffice", "--headless", "--convert-to", form, "--outdir", "out", "xlwt.xls"]
        subprocess.run(convert, check=True)
        Path(f"out/xlwt.{form}").rename(f"calculated.{form}")
    Path("out").rmdir()
