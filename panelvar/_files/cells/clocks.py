"""Times of day and their zones, and the date that a moment has in a market."""

import datetime as dt
import re
import zoneinfo
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from panelvar._files.vocabulary import key, keys_of

UTC = "+00:00"
DAY = 1440
"""In minutes."""

CLOCK = re.compile(
    r"(?:T|(?<=[A-Za-z]\d{4}):|(?<![\d:]))(?P<hour>\d\d?)"
    r"(?:[:h](?P<minute>\d\d)(?::\d\d(?:[.,]\d+)?)?|(?=\s*[AaPp]\.?[Mm]))"
    r"\s*(?:(?P<half>[AaPp])\.?[Mm]\.?(?![a-z]))?(?:\s*Uhr)?"
    r"\s*(?P<letters>Z\b|[A-Z]{2,4}\b|(?:utc|gmt|e[sd]?t)\b)?"
    r"\s*(?P<offset>[-+]\d\d?(?::?\d\d)?(?!\d))?"
    r"(?:\s*\[?(?P<region>[A-Z][A-Za-z]+/[\w/]+)\]?|\s*\((?P<remark>[\w ]+)\))?"
)
ZONE_NAMES = keys_of("timezone tz zone zeitzone utc_offset gmt_offset")

# These letters follow summer time as they are used: people write EST in July too.
_REGIONS = {
    "America/New_York": "ET EST EDT EASTERN",
    "America/Chicago": "CT CDT",
    "America/Denver": "MT MST MDT",
    "America/Los_Angeles": "PT PST PDT PACIFIC",
    "America/Sao_Paulo": "BRT",
    "Europe/London": "BST",
    "Europe/Lisbon": "WET WEST",
    "Europe/Berlin": "CET CEST MEZ MESZ",
    "Europe/Athens": "EET EEST",
    "Europe/Moscow": "MSK",
    "Africa/Johannesburg": "SAST",
    "Asia/Bangkok": "ICT WIB",
    "Asia/Singapore": "SGT MYT PHT",
    "Asia/Hong_Kong": "HKT",
    "Asia/Seoul": "KST",
    "Asia/Tokyo": "JST",
    "Australia/Perth": "AWST",
    "Australia/Sydney": "AET AEST AEDT",
    "Pacific/Auckland": "NZT NZST NZDT",
}
_REGION_OF = {letters: region for region, all_ in _REGIONS.items() for letters in all_.split()}
_SHARED_LETTERS = ("CST", "IST")  # Chicago or China; India, Israel or Ireland
_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([-+])(\d\d?):?(\d\d)?")
_CLOCK_NAME = re.compile(
    "(event|ex|effective|execution|release|trade|quote)?time(ofday)?"
    "|hour|clock|(uhr)?zeit|heure|h?ora|tijd|时间|時刻"
)
_EPOCH = dt.datetime(1970, 1, 1)
_WEEK = 5


class Clock(NamedTuple):
    """A time of day as it is written."""

    minutes: int
    zone: str = ""
    """An offset such as +09:00, a region such as Asia/Tokyo, or letters. Empty if none is given."""


def clock_of(found: re.Match[str]) -> Clock:
    """Return the time of day in a match of `CLOCK`."""
    hour = int(found["hour"])
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].lower() == "p")
    zone = zone_named(found["offset"] or found["region"] or found["letters"] or "")
    return Clock(60 * hour + int(found["minute"] or 0), zone or zone_in(found["remark"] or ""))


@lru_cache(maxsize=4096)
def parse_clock(cell: str) -> Clock | None:
    """Read a cell that holds a time of day and no date, or return None."""
    text = re.sub(r"^(\d\d?)(?:\.|(?=\d\d\s*(?:Z|UTC|GMT)$))(\d\d)", r"\1:\2", cell.strip())
    found = CLOCK.fullmatch(text)
    if not found or int(found["hour"]) > 23 or int(found["minute"] or 0) > 59:
        return None
    return clock_of(found)


def zone_named(text: str) -> str:
    """Return a zone as a `Clock` has it, with one spelling for each offset."""
    if text.upper() in ("Z", "UT", "UTC", "GMT", "ETC/UTC", "ETC/GMT"):
        return UTC
    if found := _OFFSET.fullmatch(text):
        offset = f"{int(found[2]):02}:{found[3] or '00'}"
        return UTC if offset == "00:00" else found[1] + offset
    return text if "/" in text else text.upper().removesuffix(" TIME")


def zone_in(label: str) -> str:
    """Return the zone that a header such as `Time (ET)` or `timestamp_utc` names, or ""."""
    if found := re.search(r"(UTC|GMT)\s*[-+][\d:]+|\b[A-Z][a-z]+/[A-Z]\w+", label):
        is_zone = found[1] or _tzinfo(found[0]) is not None
        return zone_named(found[0]) if is_zone else ""
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", label)
    zones = (zone_named(word) for word in words if len(word) > 1)
    return next((z for z in zones if z == UTC or z in _REGION_OF or z in _SHARED_LETTERS), "")


def is_clock_name(header: str) -> bool:
    """Whether a header is a word for the time of day, with or without a zone."""
    if not _CLOCK_NAME.search(key(header)):  # a wide table has thousands of headers
        return False
    words = [word for word in re.findall(r"[^\W_]+", header) if not zone_in(word)]
    return any(_CLOCK_NAME.fullmatch(key(n)) for n in ("".join(words), header.partition("(")[0]))


def in_market(day: int, clock: Clock, timezone: str) -> tuple[int, int] | None:
    """Return the day and the minute that a moment has in a market, or None for an unknown zone."""
    market, written = zoneinfo.ZoneInfo(timezone), _EPOCH + dt.timedelta(day, 60 * clock.minutes)
    if not clock.zone or clock.zone in _letters_of(timezone, written.year):
        return day, clock.minutes
    zone = _tzinfo(clock.zone)
    if zone is None:
        return None
    local = written.replace(tzinfo=zone).astimezone(market)
    return local.toordinal() - _EPOCH.toordinal(), 60 * local.hour + local.minute


@lru_cache(maxsize=1024)
def _letters_of(timezone: str, year: int) -> frozenset[str | None]:
    """Return the letters that a region's clocks go by in winter and in summer."""
    zone = zoneinfo.ZoneInfo(timezone)
    return frozenset(dt.datetime(year, month, 15, tzinfo=zone).tzname() for month in (1, 7))


@lru_cache(maxsize=256)
def _tzinfo(zone: str) -> dt.tzinfo | None:
    try:
        if found := _OFFSET.fullmatch(zone):
            offset = dt.timedelta(hours=int(found[2]), minutes=int(found[3]))
            return dt.timezone(-offset if found[1] == "-" else offset)
        region = _REGION_OF.get(zone, zone)
        return zoneinfo.ZoneInfo(region) if "/" in region else None
    except (KeyError, ValueError, OSError):
        return None


def shifted_by_a_day(days: Sequence[int] | Any, minutes: Sequence[int] | Any) -> list[int]:
    """Return the indices of the time stamps in UTC that fall on a weekend since the week is off.

    Midnight in Tokyo is the day before in UTC, which shows as a week from Sunday to Thursday. Each
    time of day is judged by itself, since summer time may shift only a part of the year.
    """
    weekdays, minutes = (np.asarray(days, np.int64) + 3) % 7, np.asarray(minutes, np.int64)
    counts = np.bincount(7 * (minutes % DAY) + weekdays, minlength=7 * DAY).reshape(DAY, 7)
    # Late in the day a Monday has become a Sunday; early, a Friday has become a Saturday.
    stray, lost = np.where(minutes >= 600, 6, 5), np.where(minutes >= 600, 4, 0)
    own = counts[minutes % DAY]
    is_off = (weekdays == stray) & (own[np.arange(len(own)), lost] == 0)
    return list(np.flatnonzero(is_off & (own.sum(axis=1) >= _WEEK)).tolist())
