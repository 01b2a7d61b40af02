"""Which contrast a scan has, by its name or its DICOM header."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from nnunet_joint.dataset.classes import MODALITIES
from nnunet_joint.dataset.names import as_identifier
from nnunet_joint.imaging.dicom import Protocol

T1_OR_T1C = "T1 or T1c"
"""A T1 whose name or header says both that it has a contrast agent and that it has none."""

_AGENT = r"c|ce|gd|gad|gado|gadolinium|gadovist|dotarem|km|kontrast|contrast|enh|enhanced|post(?:contrast|gad|gd|km)?"
_NO_AGENT = r"pre(?:contrast|gad|gd|km)?|nativ|native|plain|unenhanced|noncontrast|nocontrast|nogad|nc|wo"
_T1 = r"(?:3d|s|e)?t1(?:w|wi|n|3d|weighted|fl[23]d|se|tfe)?|mprage|mpr(?=_t1)|f?spgr|bravo|tfl|tfl3d"


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![^\W_])(?:{pattern})(?![^\W_])", re.IGNORECASE)


_WEIGHTINGS = {
    "T1c": _words(rf"(?:3d)?t1w?(?:{_AGENT})|(?:c|ce|gd)t1w?"),
    "T1": _words(rf"(?:{_T1})(?:{_NO_AGENT})?|mp[-_ ]rage"),
    "FLAIR": _words(r"(?:3d|t2w?|e)?flair(?:3d)?|t2f|dark[-_ ]?fluid|da[-_]fl|tirm"),
    "T2": _words(r"(?:3d|s|e)?t2(?:w|wi|3d|weighted|tse)?"),
}
_LABELS = _words(r"seg|dseg|segm|segmentation|(?:brain)?masks?|labels?|roi|gt|truth|lesions?")
_OTHER = _words(
    r"t2[-_ ]?star|t2s|swi|swan|hemo|dwi|dti|adc|diff|bold|perf|dsc|dce|asl|tof|mra|map|t[12]map|phase|ph|mip|sub|"
    r"subtraction|locali[sz]er|scout|survey|aahscout|t2(?=\*)|t2[-_ ](?:ffe|gre|fl2d)"
)
_SURGERY = _words(r"(?:pre|post)[-_ ]?(?:op|operative|surgery|treatment|rt|processed)")
_WITHOUT = _words(rf"(?:{_NO_AGENT}|no|non|without|w/o|ohne|sans)[-_ ]?(?:{_AGENT})|{_NO_AGENT}")
_WITH = _words(_AGENT)
_SEQUENCE = r"ax|axial|tra|sag|sagittal|cor|coronal|[23]d|t?se|fse|space|cube|vista|iso|fs|mpr|mri?|brain|head|image"
_TRAILING = re.compile(rf"(?:(?:^|[-_ .]+)(?:{_SEQUENCE}))*[-_ .]*$", re.IGNORECASE)
_LEADING = re.compile(rf"^(?:[-_ .+]*(?:{_SEQUENCE}|{_AGENT}|{_NO_AGENT})(?![^\W_]))*[-_ .+]*", re.IGNORECASE)


@dataclass(frozen=True)
class Reading:
    """A file's name, cut at the words that give its contrast."""

    modality: str | None
    before: str = ""
    after: str = ""


def is_labels(name: str) -> bool:
    """Whether the name ends as a label map's does."""
    return any(match.end() == len(name) for match in _LABELS.finditer(name))


def read_name(name: str, channels: Sequence[str]) -> Reading:
    """`channels` are the model's, which may have names of the user's own."""
    own = {
        channel: _words(re.escape(as_identifier(channel)).replace("_", "[-_ ]?"))
        for channel in channels
        if channel not in MODALITIES
    }
    matches = {kind: match for kind, words in (own | _WEIGHTINGS).items() if (match := words.search(name))}
    if not matches:
        return Reading(None)
    start, end = min(each.start() for each in matches.values()), max(each.end() for each in matches.values())
    before, after = _TRAILING.sub("", name[:start]), _LEADING.sub("", name[end:])
    if chosen := [channel for channel in own if channel in matches]:
        return Reading(max(chosen, key=len), before, after)
    modality = _weighting(name[start:], set(matches))
    # In p07_post_t1, "post" may be the agent, or a visit.
    if modality == "T1" and (last := [*_WITH.finditer(before)][-1:]) and last[0].end() == len(before):
        if last[0].start() == 0 and len(last[0][0]) > 1:
            return Reading("T1c", "", after)
        if len(last[0][0]) > 1 and not _WITHOUT.search(before):
            return Reading(T1_OR_T1C, before, after)
    return Reading(modality, "" if _WITHOUT.fullmatch(before) else before, after)


def names_agent(text: str) -> bool:
    return bool(_WITH.search(_WITHOUT.sub(" ", _SURGERY.sub(" ", text))))


def with_agent(modality: str | None, text: str) -> str | None:
    """For a scan whose header states a contrast agent. Some scanners state it for every series of a study."""
    if modality != "T1":
        return modality
    return T1_OR_T1C if _WITHOUT.search(_SURGERY.sub(" ", text)) else "T1c"


def of_series(protocol: Protocol, folder: str, channels: Sequence[str]) -> str | None:
    """By its description, or else its folder's name, or else its timing."""
    for text in (protocol.description, folder):
        if (named := read_name(text, channels).modality) in set(channels) - set(MODALITIES):
            return named
        if not protocol.is_anatomical or _OTHER.search(protocol.description):
            return None
        if kinds := {kind for kind, words in _WEIGHTINGS.items() if words.search(text)}:
            modality = _weighting(text, kinds)
            break
    else:
        modality = _by_timing(protocol)
    if modality == "T2" and protocol.echo < 40:  # The first echo of two, which shows proton density.
        return None
    in_folder = read_name(folder, channels).modality == "T1c"
    stated = protocol.has_agent or names_agent(protocol.description) or in_folder
    return with_agent(modality, protocol.description) if stated else modality


def _weighting(text: str, kinds: set[str]) -> str | None:
    t1 = bool(kinds & {"T1", "T1c"})
    if _OTHER.search(text) or _LABELS.search(text) or (t1 and "T2" in kinds):
        return None
    if not t1:
        return "FLAIR" if "FLAIR" in kinds else "T2"
    # A "T1 FLAIR" is a T1. But in flair_to_t1, the T1 is only the space.
    if (flair := _WEIGHTINGS["FLAIR"].search(text)) and not any(
        _WEIGHTINGS[kind].search(text[: flair.start()]) for kind in ("T1", "T1c")
    ):
        return None
    return with_agent("T1", text) if "T1c" in kinds or names_agent(text) else "T1"


def _by_timing(protocol: Protocol) -> str | None:
    echo, repetition, inversion = protocol.echo, protocol.repetition, protocol.inversion
    if "EP" in protocol.sequence:
        return None
    if echo > 60 and repetition > 1500:
        return "FLAIR" if inversion > 1400 else None if inversion > 0 else "T2"
    if echo < 30 and (350 <= inversion <= 1400 or ("SE" in protocol.sequence and repetition < 900)):
        return "T1"
    return None
