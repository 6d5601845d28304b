"""One written date, read in a given style."""

from __future__ import annotations

import calendar
import datetime as dt
import re
import unicodedata

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+|\s*\(\w+\)$")
_CLOCK = re.compile(
    r"(?:t|,?\s+(?:at\s+)?)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:z|[a-z]{1,3}t|utc)?\s*(?:[-+]\d\d?(?::?\d\d)?)?$"
)
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/. 年]\s?(\d\d?)[-/. 月]\s?(\d\d?)[.日]?|(\d\d)(\d\d))")
YEAR_LAST = re.compile(r"(\d\d?)[-/. ]\s?(\d\d?)[-/. ]\s?(\d{4}|\d\d)\b")
_WEEK = re.compile(r"(\d{4})[-/ ]?(?:w|kw|wk|week)[ -]?(\d\d?)(?:-?([1-7]))?")
_WEEK_THEN_YEAR = re.compile(r"(?:w|kw|wk|week) ?(\d\d?)(?:[-/ ]|, )(\d{4})")
_PERIOD = re.compile(r"(\d{4})(?:[-/m年](\d\d?)月?|(\d\d))")
_PERIOD_THEN_YEAR = re.compile(r"(\d\d?)[-/](\d{4})")
_FILLER = re.compile(r"(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b")
_EXCEL_EPOCH = dt.datetime(1899, 12, 30)
_LONGEST = 80
WEEK_STYLES = ("iso-week", "mmwr-week")


def read_date(text: str, style: str | None) -> dt.datetime | None:
    """The local time that `text` means in this style, or None. A week or a month means its last day."""
    if len(text) > _LONGEST:
        return None
    text = _WEEKDAY.sub("", _plain(text))
    clock = _CLOCK.search(text)
    try:
        day = _read_day(text[: clock.start()] if clock else text, style)
        return dt.datetime.combine(day, dt.time()) + _time_of_day(clock)
    except (ValueError, OverflowError):
        return None


def as_time(header: str) -> str:
    """A header that is a date, without what R does to make a name of it: X1.22.20, X2020_01_22."""
    return re.sub(r"^[Xx](?=\d+[._]\d+[._]\d+$)", "", header).replace("_", "-")


def is_date(text: str) -> bool:
    """Whether `text` is a date, a week or a month in some style. Bare digits do not count."""
    if text.isdigit() or len(text) > _LONGEST or not any(map(str.isdigit, text)):
        return False
    return any(read_date(text, style) for style in ("day-first", "month-first", "mmwr-week"))


def names_week(text: str) -> bool:
    """Whether `text` is a whole week such as 2020-W10, and not one day of it."""
    match = _WEEK.fullmatch(_plain(text))
    return not match[3] if match else bool(_WEEK_THEN_YEAR.fullmatch(_plain(text)))


def from_excel(serial: float) -> dt.datetime | None:
    # Excel counts a 29 February 1900 that never was, so earlier numbers are off by one.
    return _EXCEL_EPOCH + dt.timedelta(seconds=round(serial * 86400)) if 61 <= serial < 2958466 else None


def from_unix(count: float) -> dt.datetime | None:
    """In UTC. Seconds would not reach 10¹¹ for three thousand years, so larger numbers are milliseconds."""
    seconds = count / 1000 if count > 1e11 else count
    return dt.datetime(1970, 1, 1) + dt.timedelta(seconds=int(seconds)) if 0 <= seconds <= 1e11 else None


def _plain(text: str) -> str:
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold().replace("\N{EN DASH}", "-"))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def _time_of_day(clock: re.Match[str] | None) -> dt.timedelta:
    if clock is None:
        return dt.timedelta()
    hour, minute, second = (int(part or 0) for part in clock.groups()[:3])
    if minute > 59 or second > 59 or (hour, minute, second) > ((12, 59, 59) if clock[4] else (24, 0, 0)):
        raise ValueError
    if clock[4]:
        hour = hour % 12 + 12 * (clock[4] == "p")
    return dt.timedelta(hours=hour, minutes=minute, seconds=second)


def _read_day(text: str, style: str | None) -> dt.date:
    if match := _YEAR_FIRST.fullmatch(text):
        return dt.date(*(int(part) for part in match.groups() if part))
    if match := YEAR_LAST.fullmatch(text):
        return _in_order(*match.groups(), style=style)
    if match := _WEEK.fullmatch(text):
        return _day_of_week(int(match[1]), int(match[2]), int(match[3] or 7), style)
    if match := _WEEK_THEN_YEAR.fullmatch(text):
        return _day_of_week(int(match[2]), int(match[1]), 7, style)
    if (match := _PERIOD.fullmatch(text)) and (match[2] or style in ("month", *WEEK_STYLES)):
        return _end_of_period(int(match[1]), int(match[2] or match[3]), style)
    if match := _PERIOD_THEN_YEAR.fullmatch(text):
        return _end_of_period(int(match[2]), int(match[1]), style)
    return _with_month_name(text, style)


def _in_order(*parts: str, style: str | None) -> dt.date:
    positions = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
    if style is None or style not in positions:
        raise ValueError
    year, month, day = (parts[position] for position in positions[style])
    return dt.date(_full_year(year), int(month), int(day))


def _full_year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError
    year = int(digits)
    return year if len(digits) == 4 else year + (1900 if year >= 69 else 2000)


def _end_of_period(year: int, number: int, style: str | None) -> dt.date:
    if style in WEEK_STYLES:
        return _day_of_week(year, number, 7, style)
    return dt.date(year, number, calendar.monthrange(year, number)[1])


def _day_of_week(year: int, week: int, weekday: int, style: str | None) -> dt.date:
    if style != "mmwr-week":
        return dt.date.fromisocalendar(year, week, weekday)
    # An MMWR week runs from Sunday to Saturday, and belongs to the year that its Wednesday is in.
    january_4 = dt.date(year, 1, 4)
    sunday = january_4 + dt.timedelta(days=-(january_4.isoweekday() % 7), weeks=week - 1)
    if (sunday + dt.timedelta(days=3)).year != year:
        raise ValueError
    return sunday + dt.timedelta(days=weekday - 1)


def month_number(name: str) -> int | None:
    """The month that a name, or at least its first three letters, stands for."""
    start = _plain(name).rstrip(".")
    months = [
        number
        for number, names in enumerate(_MONTH_NAMES, 1)
        if any(known.startswith(start) for known in names.split())
    ]
    return months[0] if len(months) == 1 and len(start) >= 3 else None


def _with_month_name(text: str, style: str | None) -> dt.date:
    text = _FILLER.sub(" ", text)
    words, figures = re.findall(r"[^\d\s,./'-]+", text), re.findall(r"\d+", text)
    month = month_number(words[0]) if len(words) == 1 else None
    if month and len(figures) == 1 and (len(figures[0]) == 4 or style == "month"):
        return _end_of_period(_full_year(figures[0]), month, "month")
    if month and len(figures) == 2:
        year, day = figures if len(figures[0]) == 4 or style == "year-first" else figures[::-1]
        return dt.date(_full_year(year), month, int(day))
    raise ValueError
