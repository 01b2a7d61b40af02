"""Whose visit a case is, and when it was, by names, headers or a table."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date

from nnunet_joint.errors import InputError
from nnunet_joint.intake import words
from nnunet_joint.intake.cases import VisitIdentity

_NOBODY = re.compile(r"|0+|none|n/?a|unknown|removed|patient|anon\w*?[^\W\d]|anon", re.IGNORECASE)
_BIDS = re.compile(r"(?P<subject>(?:.*_)?sub-[a-z\d+]+)_(?P<visit>ses-[a-z\d+]+)", re.IGNORECASE)
_YEAR_LAST = re.compile(r"(\d\d?)([./-])(\d\d?)\2(\d{4}|\d\d)")


def is_someone(*names: str) -> bool:
    """Whether a header's ID or name is more than an anonymiser's mark."""
    return not all(_NOBODY.fullmatch(each.strip("^")) for each in names)


def stated(patient: Sequence[str], day: str, minute: int | None = None) -> VisitIdentity:
    """From a header's ID, name and birth date. The name counts only without an ID, as it is spelt in many ways."""
    identifier, name, birth = (*patient, "", "")[:3]
    if not is_someone(identifier, name):
        return VisitIdentity()
    person, digits = f"{identifier if is_someone(identifier) else name}|{birth}", day.replace("-", "")
    with suppress(ValueError):
        days = date(int(digits[:4]), int(digits[4:6]), int(digits[6:8])).toordinal()
        return VisitIdentity(person=person, minute=1440 * days + (minute or 0))
    return VisitIdentity(person=person)


def named(name: str) -> tuple[str | None, str | None]:
    """The subject and the visit in a name such as sub-01_ses-2 or patient07_followup."""
    if match := _BIDS.fullmatch(name):
        return match["subject"], match["visit"]
    if (subject := words.SUBJECT.search(name)) and words.VISIT.search(rest := name[subject.end() :]):
        return name[: subject.end()], rest.strip("-_ .")
    return None, None


def with_years_first(visits: Mapping[str, Sequence[str]], where: str) -> dict[str, str]:
    """For each subject's visits that are dates such as 31.1.2020 or 1/31/20, a spelling that sorts by time.

    Raises:
        InputError: Day and month may be read either way, and that changes an order.
    """
    dates = {each: match for own in visits.values() for each in own if (match := _YEAR_LAST.fullmatch(each))}
    readings = []
    for day, month in ((1, 3), (3, 1)):
        if all(0 < int(m[month]) <= 12 and 0 < int(m[day]) <= 31 and (m[2] != "." or day == 1) for m in dates.values()):
            readings.append({k: f"{m[4]:0>2}-{m[month]:0>2}-{m[day]:0>2}" for k, m in dates.items()})
    for subject, own in visits.items():
        if len({tuple(sorted(dates.keys() & own, key=each.__getitem__)) for each in readings}) > 1:
            raise InputError(f"{where}: the visits of {subject} may have the day or the month first. Write 2020-01-31.")
    return readings[0] if readings else {}
