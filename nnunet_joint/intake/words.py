"""The words by which scanners and people describe a scan, and a file's name split at them.

Those for the contrasts themselves are in brain/modalities.py.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

from nnunet_joint.brain.modalities import AGENT, ANY_PLANE, NO_AGENT, PLANES, SEQUENCES, VOCABULARY
from nnunet_joint.support.names import as_identifier

_START = r"(?<![^\W_])"
_END = r"(?![^\W_])"
_FILLERS = "mri?|brain|head|image"
_REPEAT = r"repeat|repeated|rpt|redo|wdh"
_NORMALISED = r"norm|normali[sz]ed|pure|pu|scic"
_PLAIN = r"nd|orig"
_REFORMAT = r"reformat|reformats|reformatted|rfmt|recon|reco"
_SCOUT = r"locali[sz]er|scout|survey|aahscout|posdisp"
# What dcm2niix appends to a name: an echo, a coil, a part of a complex image, or a resliced copy.
SUFFIXES = r"(?:_(?:e\d+|c\d+|ph|phmag|real|imaginary|eq_1|tilt_1|crop_1|roi\d+|i\d{5}|t\d{3,}|mocoo?))*"


def whole_word(pattern: str) -> re.Pattern[str]:
    """Matches only between signs that are neither letters nor digits, in any letter case."""
    return re.compile(rf"{_START}(?:{pattern}){_END}", re.IGNORECASE)


def _contrast_word(pattern: str) -> re.Pattern[str]:
    """Its word may follow a number without a gap, as in pat01T1, and run into others, as in T2Prop."""
    glued = rf"(?:{SEQUENCES})"
    return re.compile(rf"(?:{_START}{glued}?|(?<=\d))(?:{pattern}){glued}{{0,2}}{_END}", re.IGNORECASE)


# A T1c's word holds a T1's, and a FLAIR's may hold a T2's, so they are looked for first.
WEIGHTINGS = {name: _contrast_word(VOCABULARY[name].pattern) for name in ("T1c", "T1", "FLAIR", "T2")}
LABELS = whole_word(r"seg|dseg|segm|segmentation|(?:brain)?masks?|labels?|roi|gt|truth|lesions?")
UNUSABLE = {
    "a localiser": whole_word(rf"{_SCOUT}|loc|3[-_ ]?pl(?:ane)?|calibration|smartbrain"),
    "a T2* or susceptibility scan": whole_word(r"t2[-_ ]?star|t2s|swi|swan|hemo|medic|merge|t2(?=\*)"),
    "a diffusion scan": whole_word(r"[sed]?dwi|dti|e?adc|diff|diffusion|tracew?"),
    "a perfusion or functional scan": whole_word(r"bold|fmri|perf|perfusion|dsc|dce|(?:3d)?p?c?asl|epi|ep2d"),
    "an angiogram or a projection": whole_word(r"tof|mra|mrv|m(?:in)?ip"),
    "an inversion of an MP2RAGE": whole_word(r"inv[-_ ]?[12]"),
    "a subtraction": whole_word(r"sub|subtr?|subtraction|subtracted"),
    "a map": whole_word(r"maps?|mapping|[tr][12]map|t1[-_ ]images|fieldmap"),
    "a phase image": whole_word(r"phase|ph|pha|imaginary"),
    "not of the head": whole_word(r"[ctl]?spine|cervical|thoracic|lumbar|cord|[hbl]ws"),
}
GRADIENT_ECHO = whole_word(r"f?gre|t2gre|gr|f?fe|fl[23]d|flash|ciss|ci3d|fiesta|trufi")
NOT_FLAIR = whole_word("stir|dir")
BOLUS = whole_word(r"bolus|dsc|dce")
SMALL_FIELD = whole_word(r"orbits?|pituitary|pit|sella|iacs?|iams?|hippocampus|hippo|slab|neck")
PLANE_WORDS = {name: whole_word(pattern) for name, pattern in PLANES.items()}
REPEAT = whole_word(_REPEAT)
NORMALISED = whole_word(_NORMALISED)
PLAIN = whole_word(_PLAIN)
# Siemens' t1_mpr is an MP-RAGE. As the last word, an MPR is a reformat.
REFORMAT = whole_word(rf"{_REFORMAT}|eq_1|tilt_1|(?<!t1[-_ ])mpr(?=(?:[\W_]+(?:{ANY_PLANE}|\d+))*[\W_]*$)")
SEQUENCE = whole_word(rf"{SEQUENCES}|mprage|f?spgr|bravo|tirm|t2[-_ ]flair")
_SURGERY = whole_word(r"(?:pre|post)[-_ ]?(?:op|operative|surgery|treatment|rt|processed)")
_WITHOUT_AGENT = whole_word(rf"(?:{NO_AGENT}|no|non|without|w/o|ohne|sans)[-_ ]?(?:{AGENT})|{NO_AGENT}")
_T1_WITHOUT_AGENT = re.compile(rf"t1w?(?:{NO_AGENT}){_END}", re.IGNORECASE)
_WITH_AGENT = whole_word(rf"{AGENT}|fsc")

_NAMED_VISIT = (
    r"baseline|follow[-_ ]?up\d*|(?:pre|post|intra)[-_ ]?(?:op|operative|surgery|treatment|rt)|"
    r"(?:visit|ses|session|tp|time[-_ ]?point|day|week|month|year)[-_ ]?\d+|\d+[-_ ]?(?:days?|weeks?|months?)"
)
NAMED_VISIT = whole_word(_NAMED_VISIT)
VISIT = whole_word(
    rf"{_NAMED_VISIT}|bl|fu\d*|(?:study|exam)[-_ ]?\d+|(?:19|20)\d\d(?:[-_.]?[01]\d[-_.]?[0-3]\d(?:\d{{6}})?)?"
)
_SUBJECT_WORD = r"pat|patient|pt|subj|subject|case|id"
SUBJECT = whole_word(rf"(?:{_SUBJECT_WORD})[-_ ]?\d+|(?:p|s|sub)[-_ ]?\d\d+")
ENDS_AS_SUBJECT = re.compile(rf"{_START}(?:{_SUBJECT_WORD}|p|sub)[-_ ]*$", re.IGNORECASE)

_KNOWN = rf"{SEQUENCES}|{_FILLERS}|{_REPEAT}|{_NORMALISED}|{_PLAIN}|{_REFORMAT}"
_TRAILING = re.compile(
    rf"(?:(?:^|[-_ .]+)(?:{SEQUENCES}|{_FILLERS}|{_SCOUT}|orig|\+c)|(?<=\w)[-_ .]+(?:sub|subtraction|mip))*[-_ .]*$",
    re.IGNORECASE,
)
# After a sequence's name, p2 is Siemens' acceleration and 512 a matrix.
_DESCRIBING = whole_word(
    rf"(?:{SEQUENCES}|mprage)(?:[-_ ](?:p[2-4]|256|320|384|448|512))+|{_KNOWN}|{AGENT}|{NO_AGENT}|"
    r"\d(?:[.p]\d+)?[-_ ]?mm|e\d|eq_1|tilt_1|without|uni(?:[-_ ]images)?"
)


@dataclass(frozen=True)
class SplitName:
    """p07_ax_t1_post is the `label` p07, which says whose scan it is, and the `description` _ax_t1_post."""

    label: str
    description: str


@cache
def own_channels(channels: tuple[str, ...]) -> dict[str, re.Pattern[str]]:
    """A model's channels may have names of the user's own."""
    names = (channel for channel in channels if channel not in VOCABULARY)
    return {name: whole_word(re.escape(as_identifier(name)).replace("_", "[-_ ]?")) for name in names}


def _contrast_patterns(channels: Sequence[str]) -> list[re.Pattern[str]]:
    return [*own_channels(tuple(channels)).values(), *WEIGHTINGS.values()]


def split_name(name: str, channels: Sequence[str]) -> SplitName | None:
    """None if no word gives a contrast."""
    starts = [match.start() for pattern in _contrast_patterns(channels) if (match := pattern.search(name))]
    if not starts:
        return None
    label = _TRAILING.sub("", name[: min(starts)])
    if _WITHOUT_AGENT.fullmatch(label) or (len(label) > 1 and _WITH_AGENT.fullmatch(label)):
        label = ""
    return SplitName(label, name[len(label) :])


def strip_known_words(description: str, channels: Sequence[str]) -> str:
    """What is left without the words that describe a scan. It may name a person or a visit."""
    for pattern in (_DESCRIBING, *_contrast_patterns(channels)):
        description = pattern.sub("\0", description)
    return re.sub(r"[-_ .+]*\0[-_ .+\0]*", "_", description).strip("-_ .+")


def is_contrast(name: str, channels: Sequence[str]) -> bool:
    """Whether a folder's name gives a contrast, and says nothing else."""
    return split_name(name, channels) is not None and not strip_known_words(name, channels)


def is_label_map(name: str) -> bool:
    """Whether the name ends as a label map's does."""
    return any(match.end() == len(name) for match in LABELS.finditer(name))


def names_agent(text: str) -> bool:
    without_denials = _WITHOUT_AGENT.sub(" ", _SURGERY.sub(" ", text))
    return bool(_WITH_AGENT.search(without_denials) or WEIGHTINGS["T1c"].search(text))


def denies_agent(text: str) -> bool:
    return bool(_WITHOUT_AGENT.search(_SURGERY.sub(" ", text)) or _T1_WITHOUT_AGENT.search(text))


def may_end_in_agent(label: str) -> bool:
    """In p07_post_t1, "post" may be the agent, or a visit."""
    if _WITHOUT_AGENT.search(label):
        return False
    return any(match.end() == len(label) and len(match[0]) > 1 for match in _WITH_AGENT.finditer(label))


def join_words(*parts: str | None) -> str:
    """With underscores, and without the empty ones."""
    return "_".join(part for part in parts if part)
