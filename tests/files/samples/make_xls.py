"""Writes trial.xls, with xlwt. The data are made up."""

import datetime as dt

if __name__ == "__main__":
    import xlwt

    book = xlwt.Workbook()
    old, sheet = book.add_sheet("Old"), book.add_sheet("Data")
    old.visibility = 1
    old.write(0, 0, "y")
    old.write(1, 0, 99)
    sheet.write(0, 0, "Trial 4")
    for j, name in enumerate(["id", "y", "day", "won", "bad"], 1):
        sheet.write(2, j, name)
    for i, (y, day) in enumerate([(1.234, 3), (-2, 13)], 3):
        sheet.write(i, 1, i + 4, xlwt.easyxf(num_format_str="000"))
        sheet.write(i, 2, y)
        sheet.write(i, 3, dt.date(2026, 4, day), xlwt.easyxf(num_format_str="DD/MM/YYYY"))
        sheet.write(i, 4, y > 0)
        sheet.row(i).set_cell_error(5, "#N/A!")
    book.save("trial.xls")
