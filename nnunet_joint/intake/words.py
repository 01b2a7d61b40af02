"""The words by which scanners and people describe a scan, and a file's name cut at them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

from nnunet_joint.brain.classes import MODALITIES
from nnunet_joint.support.names import as_identifier

_START, _END = r"(?<![^\W_])", r"(?![^\W_])"
_AGENT = (
    r"c|ce|gd|gad|gado|gadolinium|gadovist|dotarem|km|kontrast|contrast|enh|enhanced|p[o0]st(?:contrast|gad|gd|km)?"
)
_NO_AGENT = r"pre(?:contrast|gad|gd|km)?|nativ|native|plain|unenhanced|noncontrast|nocontrast|nogad|nc|wo"
_PLANES = {"axial": "ax|axi|axial|tra|trans|transverse", "sagittal": "sag|sagittal", "coronal": "cor|coronal"}
_SEQUENCES = (
    rf"{'|'.join(_PLANES.values())}|[23]d|a?t?se|(?:fr|ir)?fse|t?fe|ffe|space|spc|cube|vista|iso|isotropic|fs|fatsat|fc|"
    r"mpr|prop|propeller|blade|vol|vfl|ns|hr|highres|weighted|tse3d|fl[23]d"
)
_FILLERS = "mri?|brain|head|image"
_REPEAT = r"repeat|repeated|rpt|redo|wdh"
_NORMALISED = r"norm|normali[sz]ed|pure|pu|scic"
_PLAIN = r"nd|orig"
_REFORMAT = r"reformat|reformats|reformatted|rfmt|recon|reco"
_SCOUT = r"locali[sz]er|scout|survey|aahscout|posdisp"
# What dcm2niix appends to a name: an echo, a coil, a part of a complex image, or a resliced copy.
SUFFIXES = r"(?:_(?:e\d+|c\d+|ph|phmag|real|imaginary|eq_1|tilt_1|crop_1|roi\d+|i\d{5}|t\d{3,}|mocoo?))*"


def words(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"{_START}(?:{pattern}){_END}", re.IGNORECASE)


def _contrast(pattern: str) -> re.Pattern[str]:
    """Its word may follow a number without a gap, as in pat01T1, and run into others, as in T2Prop."""
    glued = rf"(?:{_SEQUENCES})"
    return re.compile(rf"(?:{_START}{glued}?|(?<=\d))(?:{pattern}){glued}{{0,2}}{_END}", re.IGNORECASE)


_T1 = r"[se]?t1(?:w|wi|n)?(?:[-_ ]?flair)?|(?:t1w?)?(?:me)?mp[-_ ]?2?rage|unit1|f?spgr|bravo|tfl|tfl3d|vibe|thrive"
WEIGHTINGS = {
    "T1c": _contrast(rf"t1w?(?:{_SEQUENCES})?(?:{_AGENT})|(?<!\d)(?:c|ce|gd)t1w?"),
    "T1": _contrast(rf"(?:{_T1})(?:{_NO_AGENT})?"),
    "FLAIR": _contrast(r"(?:t2w?|e)?flair|t2f|dark[-_ ]?fluid|da[-_]fl|tirm"),
    "T2": _contrast(r"[se]?t2(?:w|wi)?"),
}
LABELS = words(r"seg|dseg|segm|segmentation|(?:brain)?masks?|labels?|roi|gt|truth|lesions?")
NEVER = {
    "a localiser": words(rf"{_SCOUT}|loc|3[-_ ]?pl(?:ane)?|calibration|smartbrain"),
    "a T2* or susceptibility scan": words(r"t2[-_ ]?star|t2s|swi|swan|hemo|medic|merge|t2(?=\*)"),
    "a diffusion scan": words(r"[sed]?dwi|dti|e?adc|diff|diffusion|tracew?"),
    "a perfusion or functional scan": words(r"bold|fmri|perf|perfusion|dsc|dce|(?:3d)?p?c?asl|epi|ep2d"),
    "an angiogram or a projection": words(r"tof|mra|mrv|m(?:in)?ip"),
    "an inversion of an MP2RAGE": words(r"inv[-_ ]?[12]"),
    "a subtraction": words(r"sub|subtr?|subtraction|subtracted"),
    "a map": words(r"maps?|mapping|[tr][12]map|t1[-_ ]images|fieldmap"),
    "a phase image": words(r"phase|ph|pha|imaginary"),
    "not of the head": words(r"[ctl]?spine|cervical|thoracic|lumbar|cord|[hbl]ws"),
}
GRADIENT_ECHO = words(r"f?gre|t2gre|gr|f?fe|fl[23]d|flash|ciss|ci3d|fiesta|trufi")
NOT_FLAIR = words("stir|dir")
BOLUS = words(r"bolus|dsc|dce")
SMALL_FIELD = words(r"orbits?|pituitary|pit|sella|iacs?|iams?|hippocampus|hippo|slab|neck")
PLANES = {name: words(pattern) for name, pattern in _PLANES.items()}
REPEAT, NORMALISED, PLAIN = words(_REPEAT), words(_NORMALISED), words(_PLAIN)
# Siemens' t1_mpr is an MP-RAGE. As the last word, an MPR is a reformat.
REFORMAT = words(rf"{_REFORMAT}|eq_1|tilt_1|(?<!t1[-_ ])mpr(?=(?:[\W_]+(?:{'|'.join(_PLANES.values())}|\d+))*[\W_]*$)")
SEQUENCE = words(rf"{_SEQUENCES}|mprage|f?spgr|bravo|tirm|t2[-_ ]flair")
_SURGERY = words(r"(?:pre|post)[-_ ]?(?:op|operative|surgery|treatment|rt|processed)")
_WITHOUT = words(rf"(?:{_NO_AGENT}|no|non|without|w/o|ohne|sans)[-_ ]?(?:{_AGENT})|{_NO_AGENT}")
_WITH = words(rf"{_AGENT}|fsc")

_NAMED_VISIT = (
    r"baseline|follow[-_ ]?up\d*|(?:pre|post|intra)[-_ ]?(?:op|operative|surgery|treatment|rt)|"
    r"(?:visit|ses|session|tp|time[-_ ]?point|day|week|month|year)[-_ ]?\d+|\d+[-_ ]?(?:days?|weeks?|months?)"
)
NAMED_VISIT = words(_NAMED_VISIT)
VISIT = words(
    rf"{_NAMED_VISIT}|bl|fu\d*|(?:study|exam)[-_ ]?\d+|(?:19|20)\d\d(?:[-_.]?[01]\d[-_.]?[0-3]\d(?:\d{{6}})?)?"
)
_SUBJECT_WORD = r"pat|patient|pt|subj|subject|case|id"
SUBJECT = words(rf"(?:{_SUBJECT_WORD})[-_ ]?\d+|(?:p|s|sub)[-_ ]?\d\d+")
ENDS_AS_SUBJECT = re.compile(rf"{_START}(?:{_SUBJECT_WORD}|p|sub)[-_ ]*$", re.IGNORECASE)

_KNOWN = rf"{_SEQUENCES}|{_FILLERS}|{_REPEAT}|{_NORMALISED}|{_PLAIN}|{_REFORMAT}"
_TRAILING = re.compile(
    rf"(?:(?:^|[-_ .]+)(?:{_SEQUENCES}|{_FILLERS}|{_SCOUT}|orig|\+c)|(?<=\w)[-_ .]+(?:sub|subtraction|mip))*[-_ .]*$",
    re.IGNORECASE,
)
# After a sequence's name, p2 is Siemens' acceleration and 512 a matrix.
_DESCRIBING = words(
    rf"(?:{_SEQUENCES}|mprage)(?:[-_ ](?:p[2-4]|256|320|384|448|512))+|{_KNOWN}|{_AGENT}|{_NO_AGENT}|"
    r"\d(?:[.p]\d+)?[-_ ]?mm|e\d|eq_1|tilt_1|without|uni(?:[-_ ]images)?"
)


@dataclass(frozen=True)
class Cut:
    """A name as whose scan it is, `before` the words that describe it, and those words with all that follows."""

    before: str
    description: str


@cache
def own_channels(channels: tuple[str, ...]) -> dict[str, re.Pattern[str]]:
    """A model's channels may have names of the user's own."""
    names = (channel for channel in channels if channel not in MODALITIES)
    return {name: words(re.escape(as_identifier(name)).replace("_", "[-_ ]?")) for name in names}


def _contrast_words(channels: Sequence[str]) -> list[re.Pattern[str]]:
    return [*own_channels(tuple(channels)).values(), *WEIGHTINGS.values()]


def cut(name: str, channels: Sequence[str]) -> Cut | None:
    """None if no word gives a contrast."""
    starts = [match.start() for pattern in _contrast_words(channels) if (match := pattern.search(name))]
    if not starts:
        return None
    before = _TRAILING.sub("", name[: min(starts)])
    if _WITHOUT.fullmatch(before) or (len(before) > 1 and _WITH.fullmatch(before)):
        before = ""
    return Cut(before, name[len(before) :])


def unexplained(description: str, channels: Sequence[str]) -> str:
    """What is left without the words that describe a scan. It may name a person or a visit."""
    for pattern in (_DESCRIBING, *_contrast_words(channels)):
        description = pattern.sub("\0", description)
    return re.sub(r"[-_ .+]*\0[-_ .+\0]*", "_", description).strip("-_ .+")


def is_contrast(name: str, channels: Sequence[str]) -> bool:
    """Whether a folder's name says nothing else."""
    return cut(name, channels) is not None and not unexplained(name, channels)


def is_labels(name: str) -> bool:
    """Whether the name ends as a label map's does."""
    return any(match.end() == len(name) for match in LABELS.finditer(name))


def names_agent(text: str) -> bool:
    return bool(_WITH.search(_WITHOUT.sub(" ", _SURGERY.sub(" ", text))) or WEIGHTINGS["T1c"].search(text))


def denies_agent(text: str) -> bool:
    return bool(_WITHOUT.search(_SURGERY.sub(" ", text)) or re.search(rf"t1w?(?:{_NO_AGENT}){_END}", text, re.I))


def may_end_in_agent(label: str) -> bool:
    """In p07_post_t1, "post" may be the agent, or a visit."""
    last = [*_WITH.finditer(label)][-1:]
    return bool(last and last[0].end() == len(label) and len(last[0][0]) > 1 and not _WITHOUT.search(label))
