"""Tells whether one text is a number or a date as people write them."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Literal

Form = Literal["plain", "comma", "thousands", "accounting", "currency", "percent", "unit", "bound"]

# A currency stands before its amount as a sign, with or without a country's letters, or as a code.
_CURRENCY = r"[A-Z]{0,2}[$¢-¥\u20a0-\u20bf]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|BRL|Rs\.?|kr\.?"
# A number may have a bound, a sign and a currency before it, and a unit of up to three words after it.
_NUMBER = re.compile(
    rf"(?P<bound>[<>≤≥~]=? ?)?(?P<open>[('])?[-+\u2212]?(?P<currency>(?:{_CURRENCY}) ?)?[-+\u2212]?"
    r"(?P<digits>(?:\d+(?:[.,'\u2019 _]\d{2,3})*(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?)"
    r"(?P<close>[-)\u2212])? ?(?P<unit>(?:[^\d\s,.:;()-][^\d\s]*[23]?(?: [^\d\s]+){0,2})?)\)?"
)
# These digits are a number to Python as they stand.
_PLAIN = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# These digits are in groups of three, or of two and then three as in India.
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(([,'\u2019 _]\d{2,3})*[,'\u2019 _]\d{3}(\.\d*)?|(\.\d{3}){2,})")
# These digits have a decimal comma, and perhaps another mark between their thousands.
_DECIMAL_COMMA = re.compile(r"(\d+([.' ]\d{3})*)?,\d+([eE][-+]?\d+)?")
# These endings make a rank of a number, and are no units.
_RANKS = ("st", "nd", "rd", "th")

# A month is named in English, in full or in short.
_MONTH = (
    r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?|nov(ember)?"
    r"|dec(ember)?)\.?"
)
# A day of the month runs from 1 to 31.
_DAY = r"(0?[1-9]|[12]\d|3[01])(st|nd|rd|th)?"
# The number of a month runs from 1 to 12.
_MONTH_NUMBER = r"(0?[1-9]|1[0-2])"
# A year in full lies between 1700 and 2199.
_FULL_YEAR = r"(1[789]|2[01])\d\d"
# A year is written in full or by its last two digits.
_YEAR = rf"({_FULL_YEAR}|'?\d\d)"
# A time of day has hours and minutes at least.
_TIME = r"\d\d?:[0-5]\d(:[0-5]\d([.,]\d+)?)?( ?[ap]m)?(z|[-+]\d\d:?\d\d)?"
# These are the ways to write a day, a month, a week or a quarter. Two short numbers around a dash are left out, since
# they are more often a band, such as 10-12.
_DATES = (
    rf"{_DAY}[-/.]{_DAY}[-/.]{_YEAR}",
    rf"{_YEAR}[-/.]{_MONTH_NUMBER}[-/.]{_DAY}",
    rf"{_DAY}[-/. ]*{_MONTH}([-/, ]*{_YEAR})?",
    rf"{_MONTH}[-/ ]*({_DAY}[-/, ]+)?{_YEAR}",
    rf"{_MONTH}[-/ ]*{_DAY}",
    rf"{_FULL_YEAR}[-/ ]*{_MONTH}([-/ ]*{_DAY})?",
    rf"{_FULL_YEAR}([-/]| ?m){_MONTH_NUMBER}",
    rf"{_MONTH_NUMBER}[-/]{_FULL_YEAR}",
    rf"{_DAY}/{_MONTH_NUMBER}|{_MONTH_NUMBER}/\d\d|{_DAY}\.{_MONTH_NUMBER}\.",
    rf"{_YEAR}[-/: ]*q[1-4]|(q[1-4]|[1-4]q)[-/ ]*{_YEAR}",
    rf"{_FULL_YEAR}[- ]?w[0-5]?\d",
)
# A date may have its weekday before it and a time after it, and a time may stand alone.
_DATE = re.compile(rf"((mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?({'|'.join(_DATES)})([ t,]+{_TIME})?|{_TIME}", re.I)


@dataclass(frozen=True)
class WrittenNumber:
    """How a number is written.

    Attributes:
        form: What keeps the text from being read as a number, or "plain" if nothing does.
        unit: The text after the digits, in lower case.
    """

    form: Form
    unit: str = ""


def is_date(text: str) -> bool:
    """Tells whether a text is a date, a month, a quarter or a time of day."""
    return bool(_DATE.fullmatch(_tidy(text)))


def written_number(text: str) -> WrittenNumber | None:
    """Says how a text writes a number, or returns None if it holds no single number."""
    match = _NUMBER.fullmatch(_tidy(text))
    if match is None or (form := _form_of_digits(match["digits"])) is None:
        return None
    unit = match["unit"].lower()
    if unit.partition(" ")[0] in _RANKS or (match["close"] == "-" and unit):
        return None
    if match["bound"] or unit.startswith("+"):
        return WrittenNumber("bound")
    if match["currency"] or re.fullmatch(_CURRENCY, match["unit"]):
        return WrittenNumber("currency")
    if unit:
        return WrittenNumber("percent") if unit == "%" else WrittenNumber("unit", unit)
    if match["open"] or match["close"] or "\u2212" in text:
        return WrittenNumber("accounting")
    return WrittenNumber(form)


def _form_of_digits(digits: str) -> Form | None:
    if _PLAIN.fullmatch(digits):
        return "plain"
    if _THOUSANDS.fullmatch(digits):
        return "thousands"
    return "comma" if _DECIMAL_COMMA.fullmatch(digits) else None


def _tidy(text: str) -> str:
    """Makes every kind of space, and every run of them, one ordinary space."""
    return " ".join(unicodedata.normalize("NFKC", text).split())
