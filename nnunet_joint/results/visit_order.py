"""The order in time of visits that only their names tell apart."""

import re

_DAYS = {"day": 1, "week": 7, "month": 30.4, "year": 365.25}
_UNIT = "|".join(_DAYS)
_PHASES = (r"baseline|screening|initial|before|first|bl|pre", r"intra", r"post|after", r"follow|fu|retest|rescan")
_UNKNOWN_PHASE = 2
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DURATIONS = (rf"(?P<unit>{_UNIT})s?[-_ ]?(?P<count>\d+)", rf"(?P<count>\d+)[-_ ]?(?P<unit>{_UNIT})s?")
_DATE = rf"(?:(?P<day>\d\d?)[-_ .]*)?(?<![a-z])(?P<month>{'|'.join(_MONTHS)})[a-z]*[-_ .]*(?P<year>\d{{4}}|\d\d)"


def visit_sort_key(name: str) -> tuple[int, list[tuple[float, str]]]:
    """Baseline and pre come first, follow-ups last, and numbers, durations and dates count by their value."""
    text = name.casefold().replace("ses-", " ")
    phase = _phase_of(text)
    for pattern in _DURATIONS:
        text = re.sub(pattern, lambda match: f" {round(int(match['count']) * _DAYS[match['unit']])} ", text)
    text = re.sub(_DATE, lambda date: f" {date['year']} {_MONTHS.index(date['month']) + 1} {date['day'] or 0} ", text)
    return phase, [(float(part), "") if part.isdecimal() else (-1, part) for part in re.findall(r"\d+|[^\W\d_]+", text)]


def _phase_of(text: str) -> int:
    for phase, words in enumerate(_PHASES):
        if re.search(rf"(?<![a-z])(?:{words})(?:op\w*|up|rt|tx)?(?![a-z])", text):
            return phase
    return _UNKNOWN_PHASE
