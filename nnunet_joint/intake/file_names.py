"""The names of one folder's images, each cut into whose scan it is and what it shows."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from nnunet_joint.intake import words
from nnunet_joint.intake.found_scan import NO_CASE, Place
from nnunet_joint.intake.sidecars import Sidecar

_GAP = "-_ ."
# dcm2niix's default: the input folder, the protocol, the study's date and time, and the series' number.
_STAMPED = re.compile(rf"(?P<head>.*)_(?P<stamp>\d{{14}})_(?P<number>\d{{1,6}})[a-z]?(?P<tail>{words.SUFFIXES})", re.I)
_NUMBER_FIRST = re.compile(r"(?P<label>(?:.*?[-_ ])??)(?P<number>\d{1,5})[-_ .]+(?P<head>.*[^\W\d_].*)(?P<tail>)")
_NUMBER_LAST = re.compile(rf"(?P<head>.+?)[-_ ](?P<number>\d{{1,5}})[a-z]?(?P<tail>{words.SUFFIXES})", re.IGNORECASE)


@dataclass(frozen=True)
class Name:
    """`description` holds the words that say what the scan shows. The others are as in `FoundScan`."""

    label: str
    description: str
    mark: str = ""
    rest: str = ""
    number: int | None = None


@dataclass(frozen=True)
class NameReader:
    """For the images of one folder, which has the name `folder` and lies at `place`."""

    folder: str
    place: Place
    channels: Sequence[str]

    def read(self, stems: Mapping[Path, str], sidecars: Mapping[Path, Sidecar]) -> dict[Path, Name]:
        names = self._stamped(stems)
        for pattern in (_NUMBER_FIRST, _NUMBER_LAST):
            names |= self._numbered({p: stem for p, stem in stems.items() if p not in names}, sidecars, pattern)
        others = {path: stem for path, stem in stems.items() if path not in names}
        several = sum(not words.is_labels(stem) for stem in stems.values()) > 1
        return names | {path: self._plain(stem, sidecars[path], several) for path, stem in others.items()}

    def _owner(self, stem: str) -> str:
        """A subject's own name, such as T2_study_07, says nothing of the contrast."""
        start = stem.casefold()
        return next((p for p in self.place[::-1] if start.startswith(p.casefold()) and stem[len(p) :][:1] in _GAP), "")

    def _cut(self, stem: str, sidecar: Sidecar | None = None) -> tuple[words.Cut, str] | None:
        """With what the description leaves unexplained."""
        owner = self._owner(stem)
        text = stem[len(owner) :].lstrip(_GAP)
        for name in sidecar.names if sidecar else ():
            # dcm2niix replaces the signs in a description.
            pattern = words.words(r"[\W_]*".join(re.findall(r"[^\W_]+", name)) or "(?!)")
            own = words.cut(text, self.channels)
            if (match := pattern.search(text)) and (own is None or match.start() <= len(own.before)):
                label = "_".join(filter(None, (owner, text[: match.start()].rstrip(_GAP + "+*"))))
                return words.Cut(label, text[match.start() :]), words.unexplained(text[match.end() :], self.channels)
        if (found := words.cut(text, self.channels)) is None:
            return None
        label = "_".join(filter(None, (owner, found.before)))
        return words.Cut(label, found.description), words.unexplained(found.description, self.channels)

    def _plain(self, stem: str, sidecar: Sidecar, several: bool) -> Name:
        if found := self._cut(stem, sidecar):
            cut, rest = found
            if not cut.before and not self.place:
                return Name(rest, cut.description)
            marks = (match[0] for pattern in (words.SUBJECT, words.VISIT) for match in pattern.finditer(rest))
            return Name(cut.before, cut.description, "_".join(marks), rest)
        if not words.is_contrast(self.folder, self.channels):
            return Name(stem, stem if stem != self._owner(stem) else "")
        # A folder for each contrast holds a file for each person, unless it is one person's and holds one file.
        rest = words.unexplained(stem, self.channels)
        names_one = several or words.SUBJECT.search(stem) or words.VISIT.search(stem) or not self.place
        return Name("", "", stem if rest and names_one and not _is_generic(rest) else "", rest)

    def _stamped(self, stems: Mapping[Path, str]) -> dict[Path, Name]:
        studies: dict[tuple[str, str], dict[Path, re.Match[str]]] = {}
        for path, stem in stems.items():
            if match := _STAMPED.fullmatch(stem):
                person = words.SUBJECT.match(stem)
                studies.setdefault((match["stamp"], person[0].casefold() if person else ""), {})[path] = match
        names = {}
        for (stamp, _), matches in studies.items():
            shared = self._shared_label([match["head"] for match in matches.values()])
            heads = Counter(number for number, _ in {(m["number"], m["head"].casefold()) for m in matches.values()})
            for path, match in matches.items():
                label = shared
                # An anonymiser gave two people one date.
                if (not shared or max(heads.values()) > 1) and (found := self._cut(match["head"])):
                    label = found[0].before
                description = match["head"][len(label) :] + match["tail"]
                names[path] = Name(
                    "" if label.lower() in NO_CASE else label, description, stamp, "", int(match["number"])
                )
        return names

    def _shared_label(self, heads: Sequence[str]) -> str:
        levels = zip(*(head.split("_") for head in heads), strict=False)
        start = "_".join(each[0] for each in takewhile(lambda each: len({*map(str.lower, each)}) == 1, levels))
        return found[0].before if (found := self._cut(start)) else start.rstrip(_GAP)

    def _numbered(
        self, stems: Mapping[Path, str], sidecars: Mapping[Path, Sidecar], pattern: re.Pattern[str]
    ) -> dict[Path, Name]:
        """Those whose number counts one study's series, as in 5_t1_mprage and 7_t2_flair, and not people."""
        groups: dict[str, dict[Path, Name]] = {}
        for path, stem in stems.items():
            if (name := self._with_number(stem, sidecars[path], pattern)) is not None:
                groups.setdefault(name.label.casefold(), {})[path] = name
        return {
            path: name for each in groups.values() if self._are_series(each, sidecars) for path, name in each.items()
        }

    def _with_number(self, stem: str, sidecar: Sidecar, pattern: re.Pattern[str]) -> Name | None:
        owner = self._owner(stem)
        if not (match := pattern.fullmatch(stem[len(owner) :].lstrip(_GAP))):
            return None
        number, head = int(match["number"]), match["head"]
        if pattern is _NUMBER_FIRST:
            label, before = match["label"].rstrip(_GAP), match["label"]
            if words.cut(label, self.channels):
                return None
        elif found := self._cut(head, sidecar):
            label, before, head = found[0].before, head, found[0].description
        else:
            label, before = "", head
        if words.ENDS_AS_SUBJECT.search(before) or words.VISIT.search(f"{head} {before[-12:]}{match['number']}"):
            return None
        return Name("_".join(filter(None, (owner, label))), head + match["tail"], number=number)

    def _are_series(self, names: Mapping[Path, Name], sidecars: Mapping[Path, Sidecar]) -> bool:
        plain = {path: re.sub(f"{words.SUFFIXES}$", "", name.description.casefold()) for path, name in names.items()}
        series = {(names[path].number, text) for path, text in plain.items()}
        texts = set(plain.values())
        if len({number for number, _ in series}) < len(series) or any(map(words.SUBJECT.search, texts)):
            return False
        contrasts = {kind for text in texts for kind, pattern in words.WEIGHTINGS.items() if pattern.search(text)}
        if all(sidecars[path].protocol.number == name.number for path, name in names.items()):
            return True
        return len(contrasts) > 1 and 3 * len(texts) > 2 * len(series) and any(map(words.SEQUENCE.search, texts))


def _is_generic(name: str) -> bool:
    return name.casefold() in ("img", "im", "scan", "data", "volume", "raw", *NO_CASE)
