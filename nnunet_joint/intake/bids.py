"""File names of the Brain Imaging Data Structure."""

import re
from dataclasses import dataclass

from nnunet_joint.brain.modalities import VOCABULARY

_NAME = re.compile(r"(?P<entities>sub-[a-z\d+]+(?:_[a-z]+-[a-z\d+]+)*)_(?P<suffix>[a-z\d]+)", re.IGNORECASE)
_BY_SUFFIX = {suffix: modality for modality, words in VOCABULARY.items() for suffix in words.bids_suffixes}
# Values of the entity `ce`.
_NO_AGENT = {"none", "no", "non", "false", "0", "pre", "native", "plain", "unenhanced", "nocontrast", "precontrast"}


@dataclass(frozen=True)
class BidsName:
    """The keys and the suffix are in lower case."""

    entities: dict[str, str]
    suffix: str

    @classmethod
    def of(cls, stem: str) -> "BidsName | None":
        if not (match := _NAME.fullmatch(stem)):
            return None
        pairs = (entity.split("-") for entity in match["entities"].split("_"))
        return cls({key.lower(): value for key, value in pairs}, match["suffix"].lower())

    @property
    def subject(self) -> str:
        return f"sub-{self.entities['sub']}"

    @property
    def case(self) -> str:
        return self.subject + (f"_ses-{self.entities['ses']}" if "ses" in self.entities else "")

    @property
    def has_agent(self) -> bool:
        """The entity `ce` names a contrast agent, or that there is none."""
        return self.entities.get("ce", "none").lower() not in _NO_AGENT

    @property
    def is_magnitude(self) -> bool:
        """The entity `part` marks what may be a phase image."""
        return self.entities.get("part", "mag").lower() == "mag"

    @property
    def modality(self) -> str | None:
        if not self.is_magnitude:
            return None
        modality = _BY_SUFFIX.get(self.suffix)
        return "T1c" if modality == "T1" and self.has_agent else modality
