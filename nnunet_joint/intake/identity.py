"""Whose visit a case is, and when it was, by names, headers or a table."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import date

from nnunet_joint.errors import InputError
from nnunet_joint.intake import words
from nnunet_joint.intake.cases import VisitIdentity

_NOBODY = re.compile(r"|0+|none|n/?a|unknown|removed|patient|anon\w*?[^\W\d]|anon", re.IGNORECASE)
_BIDS = re.compile(r"(?P<subject>(?:.*_)?sub-[a-z\d+]+)_(?P<visit>ses-[a-z\d+]+)", re.IGNORECASE)
_YEAR_LAST = re.compile(r"\d\d?([./-])\d\d?\1(?:\d{4}|\d\d)")


def is_someone(*names: str) -> bool:
    """Whether a header's ID or name is more than an anonymiser's mark."""
    return not all(_NOBODY.fullmatch(each.strip("^")) for each in names)


def identity_from_header(
    patient_id: str, day: str, *, name: str = "", birth_date: str = "", minute: int | None = None
) -> VisitIdentity:
    """The patient's name counts only without an ID, as it is spelt in many ways."""
    if not is_someone(patient_id, name):
        return VisitIdentity()
    person = f"{patient_id if is_someone(patient_id) else name}|{birth_date}"
    digits = day.replace("-", "")
    with suppress(ValueError):
        days = date(int(digits[:4]), int(digits[4:6]), int(digits[6:8])).toordinal()
        return VisitIdentity(person=person, minute=1440 * days + (minute or 0))
    return VisitIdentity(person=person)


def split_subject_and_visit(name: str) -> tuple[str | None, str | None]:
    """Of a name such as sub-01_ses-2 or patient07_followup."""
    if match := _BIDS.fullmatch(name):
        return match["subject"], match["visit"]
    if subject := words.SUBJECT.search(name):
        rest = name[subject.end() :]
        if words.VISIT.search(rest):
            return name[: subject.end()], rest.strip("-_ .")
    return None, None


def spell_years_first(visits: Mapping[str, Sequence[str]], where: str) -> dict[str, str]:
    """For each subject's visits that are dates such as 31.1.2020 or 1/31/20, a spelling that sorts by time.

    Raises:
        InputError: Day and month may be read either way, and that changes an order.
    """
    dates = {visit for own in visits.values() for visit in own if _YEAR_LAST.fullmatch(visit)}
    candidates = (_read_dates(dates, day_first=True), _read_dates(dates, day_first=False))
    readings = [reading for reading in candidates if reading is not None]
    for subject, own in visits.items():
        own_dates = dates.intersection(own)
        orders = {tuple(sorted(own_dates, key=reading.__getitem__)) for reading in readings}
        if len(orders) > 1:
            raise InputError(f"{where}: the visits of {subject} may have the day or the month first. Write 2020-01-31.")
    return readings[0] if readings else {}


def _read_dates(dates: Iterable[str], *, day_first: bool) -> dict[str, str] | None:
    """Each as year-month-day. None if one of them cannot be read this way round."""
    spellings = {}
    for text in dates:
        first, second, year = re.split(r"[./-]", text)
        day, month = (first, second) if day_first else (second, first)
        if not (0 < int(month) <= 12 and 0 < int(day) <= 31) or ("." in text and not day_first):
            return None
        spellings[text] = f"{year}-{month:0>2}-{day:0>2}"
    return spellings
