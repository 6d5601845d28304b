"""Writers that put the same rows into the many forms in which people save them. None uses the reader's code."""

import csv
import datetime as dt
import gzip
import io
import zipfile
from dataclasses import dataclass, field
from xml.sax.saxutils import escape

import pandas as pd
import pytest

EXCEL_EPOCH = dt.date(1899, 12, 30)
GERMAN_MONTHS = "Januar Februar März April Mai Juni Juli August September Oktober November Dezember"
# Each way to write a date, and the setting that says so where the dates themselves do not.
DATE_FORMS = {
    "%Y-%m-%d": None, "%Y/%m/%d": None, "%Y%m%d": None, "%d %B %Y": None, "%b %d, %Y": None, "%d-%b-%Y": None,
    "%Y-%m-%dT18:30:00": None, "%Y-%m-%d 00:00:00+09:00": None, "German": None, "serial": "excel",
    "%d/%m/%Y": "day-first", "%d.%m.%y": "day-first", "%m/%d/%Y": "month-first", "short American": "month-first",
}  # fmt: skip
# The encoding, and a word that it can spell.
ENCODINGS = {
    "utf-8": "病例", "utf-8-sig": "حالات", "utf-16": "κρούσματα", "utf-16-le": "cas", "cp1252": "Fälle",
    "cp1250": "przypadków ż", "cp1251": "случаи", "cp932": "陽性者数",
}  # fmt: skip
CONTAINERS = ("text", "text", "text", "text", "gzip", "zip", "xlsx", "ods", "parquet", "pandas", "polars")


def mmwr_week(saturday):
    """Counted from the first Saturday that falls at least four days into the year."""
    year = (saturday - dt.timedelta(days=3)).year
    first = next(day for number in range(4, 11) if (day := dt.date(year, 1, number)).weekday() == 5)
    return year, (saturday - first).days // 7 + 1


@dataclass
class Form:
    """One way to save a table. `settings` are those that describe it, whether or not they are needed."""

    rng: object
    settings: dict = field(default_factory=dict)

    def __post_init__(self):
        rng = self.rng
        self.container, self.encoding = rng.choice(CONTAINERS), rng.choice(list(ENCODINGS))
        self.separator, self.date_form = rng.choice(",,;\t|"), rng.choice(list(DATE_FORMS))
        self.decimal = rng.choice(".,") if self.separator != "," else "."
        self.thousands = rng.choice(["", "", " ", "'", "," if self.decimal == "." else "."])
        self.whole_with_point = rng.random() < 0.2
        self.missing = rng.choice(["", "", "NA", "N/A", "n/a", "NaN", "null", ".", "-"])
        self.is_text = self.container in ("text", "gzip", "zip")
        self.has_margins = self.is_text or self.container in ("xlsx", "ods")
        self.word = ENCODINGS[self.encoding]
        self.settings = {"decimal": self.decimal, "dates": DATE_FORMS[self.date_form], "encoding": self.encoding}

    def date(self, day):
        if not self.is_text and self.date_form == "%Y-%m-%d":
            return day
        if self.date_form == "serial":
            return str((day - EXCEL_EPOCH).days)
        if self.date_form == "German":
            return f"{day.day}. {GERMAN_MONTHS.split()[day.month - 1]} {day.year}".replace("ä", self._umlaut)
        if self.date_form == "short American":
            return f"{day.month}/{day.day}/{day:%y}"
        return day.strftime(self.date_form)

    @property
    def _umlaut(self):
        return "ä" if self.encoding.startswith("utf") else "ae"

    def number(self, value):
        if not self.is_text:
            return value
        if value is None:
            return self.missing
        text = f"{float(value) if self.whole_with_point else value:,}"
        return text.translate({ord(","): self.thousands, ord("."): self.decimal})

    def header(self, name):
        return self.rng.choice([name, name, name.upper(), name.title(), f" {name} ", name.replace("_", " ")])

    def save(self, path, headers, rows, *, shuffle=True):
        """Returns the file's path, or a frame."""
        rng, rows = self.rng, [list(row) for row in rows]
        if shuffle:
            rng.choice([rng.shuffle, list.reverse, len])(rows)
        if not self.has_margins:
            return self._save_frame(path, {str(header): [row[at] for row in rows] for at, header in enumerate(headers)})
        if rng.random() < 0.2:
            headers, rows = ["", *headers], [[number, *row] for number, row in enumerate(rows)]
        if rng.random() < 0.2:
            rows.insert(rng.randrange(len(rows) + 1), rng.choice([[], [""] * len(headers)]))
        above = rng.choice([[], [], [["Outbreak report"]], [["Table 3: counts by day"], []], [["# exported today"]]])
        below = rng.choice([[], [], [["Source: Ministry of Health"]], [[], ["Notes"], ["All figures are provisional"]]])
        lines = [*above, headers, *rows, *below]
        if self.container == "xlsx":
            write_xlsx(path, {"About": [["Read me first"]], "Data": lines} if rng.random() < 0.5 else {"Data": lines})
            self.settings["sheet"] = "Data"
        elif self.container == "ods":
            write_ods(path, lines)
        else:
            self._save_text(path, lines)
        return path

    def _save_text(self, path, lines):
        text, quoting = io.StringIO(), self.rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        end = self.rng.choice(["\n", "\r\n", "\r"])
        csv.writer(text, delimiter=self.separator, lineterminator=end, quoting=quoting).writerows(lines)
        raw = text.getvalue().encode(self.encoding)
        path.write_bytes(gzip.compress(raw) if self.container == "gzip" else raw)
        if self.container == "zip":
            with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr("download/data.csv", raw)

    def _save_frame(self, path, columns):
        if self.container == "pandas":
            frame = pd.DataFrame(columns)
            return frame.set_index(frame.columns[0]) if self.rng.random() < 0.5 else frame
        frame = pytest.importorskip("polars").DataFrame(columns, strict=False)
        if self.container == "polars":
            return frame.lazy() if self.rng.random() < 0.3 else frame
        frame.write_parquet(path, compression=self.rng.choice(["snappy", "zstd", "gzip"]))
        return path


def write_xlsx(path, sheets, merged=()):
    book = pytest.importorskip("openpyxl").Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    for cells in merged:
        sheet.merge_cells(cells)
    book.save(path)
    return path


def write_ods(path, rows):
    def cell(value):
        if value is None or value == "":
            return "<table:table-cell/>"
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string"><text:p>{escape(value)}</text:p></table:table-cell>'
        kind = 'date" office:date-value' if isinstance(value, dt.date) else 'float" office:value'
        return f'<table:table-cell office:value-type="{kind}="{value}"/>'

    body = "".join(f"<table:table-row>{''.join(map(cell, row or ['']))}</table:table-row>" for row in rows)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="Data">{body}</table:table>')
    return path
