"""Cells to numbers, correctly rounded, in whichever way they are written."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panelvar._errors import InputError
from panelvar._files.cells.dates import is_date
from panelvar._files.cells.text import Column, Text, in_batches, in_quotes, matching
from panelvar._files.options import Dialect, fallback, option, stated
from panelvar._files.vocabulary import CURRENCIES
from panelvar._types import Bools, Floats

COMMON_MARKERS = ("NA", "N/A", "#N/A", "null", "NULL", ".", "-")
_MISSING = (
    r"(?i)^(|[-–—.?*_]+|…|n\.?[/ ]?[adv]\.?|-?nan|nat|null|none|nil|missing|<na>|\(null\)|\\n|nc"
    r"|k\.? ?a\.?|s/d|н/д|no data|not available|#n/?a\b.*|#n[/.]?[vdb]|#н/д|#brak|#puuttuu!?"
    r"|#saknas!?|#i/t|#yok|@na|\$\$er:.*)$"
)
_FORMULA_ERROR = r"^#[\pL/0_.¡¿]+[!?]$"
_SIGNS = "$€£¥₹₩₽₺₪฿₫₴₦₱₿元円원"
_WORDS = "|".join(CURRENCIES) + r"|kr\.?|zł|Kč|Ft|S?Fr\.?|Rs\.?|Rp|RM|R|TL|руб\.?"
_MONEY = rf"(?:[A-Z]{{0,3}}[{_SIGNS}]|{_WORDS})"
_SPACES = "\\s\xa0\u2007\u2009\u202f\u3000"  # RE2's \s is ASCII alone
_NUMBER = re.compile(
    rf"'?[-+−(]? ?(?:{_MONEY}[{_SPACES}]?)?[-+−]?[.,]?\d[\d.,'’{_SPACES}]*(?:[eE][-+]?\d+)?"
    rf"[{_SPACES}]?(?:{_MONEY}|%)?[-)]?"
)
# Each step brings a cell nearer to digits and signs alone.
_TIDYING = (
    (r'^="(.*)"$', r"\1"),
    (r"^'", ""),
    (r"^[−–]", "-"),
    (r"^\((.*)\)$", r"-\1"),
    (rf"^([-+]?) ?{_MONEY} ?([-+]?[\d.,])", r"\1\2"),
    (rf"(\d) ?{_MONEY}$", r"\1"),
    (r"^([\d.,]+)-$", r"-\1"),
)
_WITH_POINT = re.compile(r"-?(?![1-9]\d{0,2}\.\d{3}$)\d+\.\d+")
_OTHER_SIGN = {".": ",", ",": "."}
_BY_EXPONENT = r"^[-+]?(\d+[.,]?\d*|[.,]\d+)[eE][-+]?\d+$|^(?i:[-+]?inf(inity)?)$"


def _written_with(decimal: str) -> str:
    group = f"[{_OTHER_SIGN[decimal]} '’]"
    whole = rf"\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}"
    return rf"^[-+]?(({whole})([{decimal}]\d*)?|[{decimal}]\d+)$"


_WRITTEN_WITH = {decimal: _written_with(decimal) for decimal in ".,"}


@dataclass
class Numbers:
    """Columns as (column, row) arrays. A cell that is missing or unreadable is NaN."""

    values: Floats
    unreadable: Bools | None = None
    percent: Bools | None = None
    """Which cells had a per cent sign. Their values are as written, not yet divided."""
    formula_errors: Bools | None = None
    decimal: str = "."


@dataclass(frozen=True)
class DecimalHints:
    """What the rest of a file says about its decimal sign."""

    dialect: Dialect
    other_cells: Iterable[str] = ()
    continental: bool = False
    """See `is_continental`."""


def is_number(cell: str) -> bool:
    """Whether a cell could be a number, in any dialect."""
    return _NUMBER.fullmatch(cell) is not None


def are_numbers(cells: Column) -> Bools:
    """Return `is_number` for a column of text, whose cells may be padded or guarded as text."""
    return matching(cells, f'^[{_SPACES}="]*{_NUMBER.pattern}[{_SPACES}"]*$')


def is_continental(separator: str | None, cells: Iterable[str]) -> bool:
    """Whether a separator, or a date in a row, is of the countries where 1.234 is over 1000."""
    return separator == ";" or any(cell.count(".") > 1 and is_date(cell) for cell in cells)


def has_decimal_point(cell: str) -> bool:
    """Whether a cell is plain digits with a point that cannot mark thousands."""
    return _WITH_POINT.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or a usual marker of no value, such as NA."""
    return re.match(_MISSING, cell) is not None


def money_signs(cells: Column) -> Text:
    """Return the letters and currency signs of each cell, such as the $ or EUR beside a number."""
    if cells.type != pa.string() or not matching(cells, r"[^-\d.,e]").any():
        return np.full(len(cells), "")
    signs = pc.replace_substring_regex(cells, r"[eE][-+]?\d+|[^\pL\p{Sc}]", "").fill_null("")
    return np.array(signs.to_pylist(), str)


def parse_numbers(
    columns: Sequence[Column],
    hints: DecimalHints,
    where: Callable[[int, int], str],
    *,
    keeps_single: bool = False,
) -> Numbers:
    """Read columns of equal length. `where(column, row)` names a cell in a message.

    If it `keeps_single`, columns in single precision stay so.
    """
    shape = (len(columns), len(columns[0]))
    typed = [n for n, column in enumerate(columns) if _is_numeric(column.type)]
    textual = sorted(set(range(len(columns))) - set(typed))
    if typed:
        is_single = keeps_single and all(column.type == pa.float32() for column in columns)
        parsed = Numbers(np.empty(shape, np.float32 if is_single else np.float64))
        for number in typed:
            if len(columns[number]):
                pieces = [chunk.to_numpy(zero_copy_only=False) for chunk in columns[number].chunks]
                np.concatenate(pieces, out=parsed.values[number])
    if textual:
        chunks = [chunk for n in textual for chunk in columns[n].cast(pa.string()).chunks]
        flat = _parse_text(
            pa.chunked_array(chunks, pa.string()),
            hints,
            lambda index: where(textual[index // shape[1]], index % shape[1]),
        )
        if not typed:
            parsed = Numbers(flat.values.reshape(shape))
        else:
            parsed.values[textual] = flat.values.reshape(len(textual), shape[1])
        parsed.decimal = flat.decimal
        parsed.unreadable = _spread(flat.unreadable, textual, shape)
        parsed.percent = _spread(flat.percent, textual, shape)
        parsed.formula_errors = _spread(flat.formula_errors, textual, shape)
    for marker in hints.dialect.get("missing", ()):
        if re.fullmatch(r"[-+]?\d+([.,]\d*)?", marker):
            parsed.values[parsed.values == np.float64(marker.replace(",", "."))] = np.nan
    return parsed


def _spread(mask: Bools | None, rows: list[int], shape: tuple[int, int]) -> Bools | None:
    if mask is None or not mask.any():
        return None
    full = np.zeros(shape, bool)
    full[rows] = mask.reshape(len(rows), shape[1])
    return full


def _is_numeric(kind: Any) -> bool:
    return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind))


def _parse_text(cells: Column, hints: DecimalHints, where: Callable[[int], str]) -> Numbers:
    """Read one flat column of text, by the quick way if it can be."""
    given, markers = stated(hints.dialect.get("decimal")), hints.dialect.get("missing", ())
    if given != ",":
        values = _plain_numbers(cells, (*COMMON_MARKERS, *markers))
        if values is not None and (given or _shows_decimal_point(values)):
            return Numbers(values)
    tidied = [_tidied(chunk, markers) for chunk in in_batches(cells)]
    text = pa.chunked_array([text for text, _, _ in tidied], pa.string())
    fits = {sign: matching(text, pattern) for sign, pattern in _WRITTEN_WITH.items()}
    decimal = given or _decimal_sign(text, fits, hints, where)
    exponent = matching(text, _BY_EXPONENT)
    digits = text
    for sign in (_OTHER_SIGN[decimal], " ", "'", "’"):
        digits = pc.replace_substring(digits, sign, "")
    digits = pc.replace_substring(pc.if_else(exponent, text, digits), ",", ".")
    readable = fits[decimal] | exponent
    values = _floats(pc.if_else(readable, digits, None))
    percent, errors = (np.concatenate([part[n] for part in tidied]) for n in (1, 2))
    unreadable = ~readable & text.is_valid().to_numpy()
    return Numbers(values, unreadable, percent & readable, errors, decimal)


def _plain_numbers(cells: Column, markers: Sequence[str]) -> Floats | None:
    """Quickly read digits with a decimal point, or return None.

    A cast that fails is slow, so a few cells are tried first.
    """
    known = pa.array(markers, pa.string())
    for part in (cells.take(np.linspace(0, len(cells) - 1, min(len(cells), 50), dtype=int)), cells):
        marked = pc.is_in(part, known)
        try:
            values = _floats(pc.if_else(marked, None, part) if pc.any(marked).as_py() else part)
        except pa.ArrowInvalid:
            return None
    return values


def _shows_decimal_point(values: Floats) -> bool:
    """Whether some value cannot be a whole number written with points between its thousands."""
    for start in range(0, len(values), 4096):
        sizes = np.abs(values[start : start + 4096])
        sizes = sizes[np.isfinite(sizes)]
        odd = (sizes < 1) | (sizes >= 1000) | (np.round(sizes, 3) != sizes)
        if np.any(odd & (sizes != np.floor(sizes))):
            return True
    return not len(values)


def _floats(cells: Column) -> Floats:
    values: Floats = np.require(cells.cast(pa.float64()).to_numpy(), requirements="W")
    return values


def _tidied(cells: Column, markers: Sequence[str]) -> tuple[Column, Bools, Bools]:
    """Strip the cells of padding, money and per cent signs, and make the missing ones null.

    Also returns which had a per cent sign, and which are a spreadsheet's errors.
    """
    percent, errors = np.zeros((2, len(cells)), bool)
    odd = matching(cells, r"^[^\d]|[^\d.,]")
    if markers:
        odd |= pc.is_in(cells, pa.array(markers)).to_numpy(zero_copy_only=False)
    if not odd.any():
        return cells, percent, errors
    # Full-width digits become plain ones, but a footnote's ² must not.
    text = pc.utf8_normalize(pc.replace_substring_regex(cells.filter(odd), r"\p{No}", "x"), "NFKC")
    text = pc.utf8_trim(text, " \t\r\n\u200b\u200e\u200f\ufeff")
    errors[odd] = matching(text, _FORMULA_ERROR)
    missing = matching(text, _MISSING)
    missing |= pc.is_in(text, pa.array(markers, pa.string())).to_numpy(zero_copy_only=False)
    errors[odd] &= ~missing
    percent[odd] = matching(text, r"\d ?%\)?$")
    text = pc.replace_substring_regex(text, r"(\d) ?%(\)?)$", r"\1\2")
    for pattern, replacement in _TIDYING:
        text = pc.replace_substring_regex(text, pattern, replacement)
    missing |= matching(text, rf"^{_MONEY} ?-+$|^-+ ?{_MONEY}$")  # the accountant's blank
    text = pc.if_else(missing | errors[odd], None, text)
    return pc.replace_with_mask(cells, odd, text), percent, errors


def _decimal_sign(
    text: Column, fits: dict[str, Bools], hints: DecimalHints, where: Callable[[int], str]
) -> str:
    """Choose the decimal sign by the cells, then by the hints, or else refuse the column."""
    only = {sign: fits[sign] & ~fits[_OTHER_SIGN[sign]] for sign in ".,"}
    if only["."].any() or only[","].any():
        return max(only, key=lambda sign: np.count_nonzero(only[sign]))
    commas = fits["."] & matching(text, ",")
    points = fits["."] & matching(text, r"\.")
    if not commas.any() and not points.any():
        return "."
    shown = {
        sign
        for cell in hints.other_cells
        for sign in ".,"
        if re.match(_WRITTEN_WITH[sign], cell, re.ASCII)
        and not re.match(_WRITTEN_WITH[_OTHER_SIGN[sign]], cell, re.ASCII)
    }
    if len(shown) == 1:
        return shown.pop()
    assumed = fallback(hints.dialect.get("decimal"))
    if assumed and (commas.any() or hints.continental):
        return assumed
    if not commas.any() and not hints.continental and not _crosses_a_thousand(text, points):
        return "."
    index = int(np.argmax(commas if commas.any() else points))
    raise InputError(
        f"{where(index)}: {in_quotes(text[index].as_py())} is ambiguous, and no other cell shows "
        "whether the sign marks decimals or thousands. Name the decimal sign with "
        + option("decimal", "'.'", "','")
    )


def _crosses_a_thousand(text: Column, points: Bools) -> bool:
    """Whether 998 stands next to 1.002, as if the point marked thousands."""
    below, above = matching(text, r"^9\d\d$"), points & matching(text, r"^1\.0")
    return bool(np.count_nonzero(below[1:] & above[:-1] | below[:-1] & above[1:]) > 1)
