import openpyxl
import pytest

from atsm_bayes.data import read_yields


@pytest.fixture
def write(tmp_path):
    """Write text, in which "|" ends a line, or bytes, and give the path."""

    def write(content, name="curve.csv", encoding="utf-8"):
        if isinstance(content, str):
            content = (content.replace("|", "\n") + "\n").encode(encoding)
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return write


@pytest.fixture
def read(write):
    """Read text as a file of yields."""
    return lambda content, **options: read_yields(write(content), **options)


@pytest.fixture
def workbook(tmp_path):
    """Write rows by sheet name, and give the path. A cell may be a value and its format."""

    def workbook(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row, cells in enumerate(rows, 1):
                for column, cell in enumerate(cells, 1):
                    value, style = cell if isinstance(cell, tuple) else (cell, None)
                    written = sheet.cell(row, column, value)
                    written.number_format = style or written.number_format
        book.save(tmp_path / "curve.xlsx")
        return tmp_path / "curve.xlsx"

    return workbook
