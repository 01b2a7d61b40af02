"""The order in time of visits that only their names tell apart."""

import re

_DAYS = {"day": 1, "week": 7, "month": 30.4, "year": 365.25}
_UNIT = "|".join(_DAYS)
_PHASES = (r"baseline|screening|initial|before|first|bl|pre", r"intra", r"post|after", r"follow|fu|retest|rescan")
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905


def in_order(name: str) -> tuple[int, list[tuple[float, str]]]:
    """A key to sort by: baseline and pre come first, follow-ups last, and numbers and durations count by value."""
    text = re.sub(r"ses-", " ", name.casefold())
    phase = next(
        (
            n
            for n, words in enumerate(_PHASES)
            if re.search(rf"(?<![a-z])(?:{words})(?:op\w*|up|rt|tx)?(?![a-z])", text)
        ),
        2,
    )
    for pattern in (rf"(?P<unit>{_UNIT})s?[-_ ]?(?P<count>\d+)", rf"(?P<count>\d+)[-_ ]?(?P<unit>{_UNIT})s?"):
        text = re.sub(pattern, lambda match: f" {round(int(match['count']) * _DAYS[match['unit']])} ", text)
    text = re.sub(
        rf"(?:(\d\d?)[-_ .]*)?(?<![a-z])({'|'.join(_MONTHS)})[a-z]*[-_ .]*(\d{{4}}|\d\d)",
        lambda match: f" {match[3]} {_MONTHS.index(match[2]) + 1} {match[1] or 0} ",
        text,
    )
    return phase, [(float(part), "") if part.isdecimal() else (-1, part) for part in re.findall(r"\d+|[^\W\d_]+", text)]
