"""What kind of scan a description and a header speak of."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from nnunet_joint.intake import words
from nnunet_joint.io.dicom.headers import Protocol

Agent = Literal["unmarked", "denied", "named", "stated", "denied but stated", "doubtful"]
"""A description names or denies a contrast agent, and a header states one. Some state it for all series of a study."""

UNKNOWN = "neither its name nor its header shows a contrast that the model takes"

_NEVER_BY_TYPE = {
    "a localiser": {"LOCALIZER", "POSDISP"},
    "a diffusion scan": {"DIFFUSION", "ADC", "EADC", "TRACEW", "FA"},
    "a perfusion or functional scan": {"MOSAIC", "PERFUSION", "FMRI", "ASL"},
    "an angiogram or a projection": {"PROJECTION IMAGE", "MIP", "MIP_SAG", "MIP_COR", "MIP_TRA", "MNIP", "TOF"},
    "a T2* or susceptibility scan": {"T2_STAR", "SWI"},
    "a subtraction": {"SUB", "SUBTRACTION"},
    "a map": {"T1 MAP", "T2 MAP", "T1_MAP", "T2_MAP", "T2_STAR MAP", "FIELD_MAP"},
    "a phase image": {"PHASE"},
    "a screen shot": {"SCREEN SAVE"},
}
_BY_TYPE = {"FLUID_ATTENUATED": "FLAIR", "T1": "T1", "T2": "T2"}
_REFORMATTED = {"MPR", "REFORMATTED", "RESAMPLED"}
# Milliseconds: fluid is nulled by a longer inversion, and shorter echoes show proton density.
_LEAST_FLAIR_INVERSION, _LEAST_T2_ECHO = 1400, 40


@dataclass(frozen=True)
class Kind:
    """
    Attributes:
        weighting: T1, T2, FLAIR or a channel of the user's own. None if it cannot be used, and `why_not` says why.
        normalised: 1 if the scanner has evened out its brightness, -1 if it is marked as the plain twin, else 0.
        proves_agent: Whether the agent had been given when it was taken.
    """

    weighting: str | None
    why_not: str = UNKNOWN
    agent: Agent = "unmarked"
    proves_agent: bool = False
    is_reformat: bool = False
    is_repeat: bool = False
    is_small: bool = False
    normalised: int = 0
    plane: str | None = None


def kind_of(texts: Sequence[str], protocol: Protocol, channels: Sequence[str]) -> Kind:
    """By the first of the `texts` that names a contrast, or else the image type, or else the timing."""
    telling = next((index for index, text in enumerate(texts) if words.cut(text, channels)), None)
    # A folder's name counts for no more than the contrast, unless it has to stand in for the description.
    text = " ".join(texts[:1] if telling is None else texts[: telling + 1])
    named = words.names_agent(text) or any(
        words.WEIGHTINGS["T1"].search(each) and words.names_agent(each) for each in texts
    )
    agent = _agent(named or any(map(words.WEIGHTINGS["T1c"].search, texts)), words.denies_agent(text), protocol)
    types = protocol.types
    normalised = int("NORM" in types or bool(words.NORMALISED.search(text))) or -bool(words.PLAIN.search(text))
    is_derived = "DERIVED" in types and normalised < 1 and "UNI" not in types
    kind = Kind(
        None,
        agent=agent,
        proves_agent=agent in ("named", "stated") or bool(words.BOLUS.search(text)),
        is_reformat=is_derived or bool(types & _REFORMATTED or words.REFORMAT.search(text)),
        is_repeat=bool(words.REPEAT.search(text)),
        is_small=bool(words.SMALL_FIELD.search(text)),
        normalised=normalised,
        plane=next((plane for plane, pattern in words.PLANES.items() if pattern.search(text)), None),
    )
    if own := [name for name, pattern in words.own_channels(tuple(channels)).items() if pattern.search(text)]:
        return replace(kind, weighting=max(own, key=len))
    if why := _never(text, protocol):
        return replace(kind, why_not=why)
    weighting = _by_header(protocol) if telling is None else _by_words(texts[telling])
    return replace(kind, **_checked(weighting, text, protocol))


def _agent(named: bool, denied: bool, protocol: Protocol) -> Agent:
    if named:
        return "doubtful" if denied else "named"
    if protocol.has_agent:
        return "denied but stated" if denied else "stated"
    return "denied" if denied else "unmarked"


def _never(text: str, protocol: Protocol) -> str | None:
    if not protocol.is_mr:
        return "no MR image"
    if words.LABELS.search(text):
        return "a label map"
    by_words = (why for why, pattern in words.NEVER.items() if pattern.search(text))
    return next(by_words, None) or next((why for why, each in _NEVER_BY_TYPE.items() if each & protocol.types), None)


def _by_words(text: str) -> str | None:
    found = {name: match.start() for name, pattern in words.WEIGHTINGS.items() if (match := pattern.search(text))}
    t1 = min((found[name] for name in ("T1", "T1c") if name in found), default=None)
    if t1 is None:
        return "FLAIR" if "FLAIR" in found else "T2"
    # A "T1 FLAIR" is a T1. But in flair_to_t1, the T1 is only the space.
    return None if "T2" in found or found.get("FLAIR", t1) < t1 else "T1"


def _by_header(protocol: Protocol) -> str | None:
    echo, repetition, inversion = protocol.echo, protocol.repetition, protocol.inversion
    if "EP" in protocol.sequence:
        return None
    if typed := next((name for word, name in _BY_TYPE.items() if word in protocol.types), None):
        return "FLAIR" if typed == "T2" and inversion > _LEAST_FLAIR_INVERSION else typed
    if echo > 60 and repetition > 1500:
        return "FLAIR" if inversion > _LEAST_FLAIR_INVERSION else None if inversion > 0 else "T2"
    if echo < 30 and (350 <= inversion <= _LEAST_FLAIR_INVERSION or ("SE" in protocol.sequence and repetition < 900)):
        return "T1"
    return None


def _checked(weighting: str | None, text: str, protocol: Protocol) -> dict[str, Any]:
    """Scans that share a contrast's word, and are something else."""
    if weighting == "T2" and (words.GRADIENT_ECHO.search(text) or protocol.sequence.split() == ["GR"]):
        return {"why_not": "a T2* or susceptibility scan"}
    if weighting == "T2" and protocol.echo < _LEAST_T2_ECHO:
        return {"why_not": "a short echo, which shows proton density"}
    if weighting == "T2" and protocol.inversion > _LEAST_FLAIR_INVERSION:
        return {"weighting": "FLAIR"}
    if weighting == "FLAIR" and 350 <= protocol.inversion <= _LEAST_FLAIR_INVERSION and protocol.echo < _LEAST_T2_ECHO:
        return {"weighting": "T1"}
    if weighting in ("T2", "FLAIR") and (words.NOT_FLAIR.search(text) or 50 < protocol.inversion < 350):
        return {"why_not": "an inversion that suppresses fat or white matter"}
    return {"weighting": weighting}
