"""Which of a visit's scans to take for each modality, as a radiographer would choose."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nnunet_joint.errors import InputError
from nnunet_joint.geometry.grid import Grid
from nnunet_joint.intake.cases import OVERRIDE, Visit
from nnunet_joint.intake.found_scan import FoundScan
from nnunet_joint.intake.traits import UNKNOWN

# A stack of slices this deep holds a brain from its base to its top.
_WHOLE_MM = 130.0


@dataclass(frozen=True, eq=False)
class _Candidate:
    """`modality` is None for a T1 that may or may not have the agent. `basis` says how a T1 got its modality."""

    found: FoundScan
    modality: str | None
    basis: str = ""

    @cached_property
    def grid(self) -> Grid | None:
        """Only a scan with rivals has its header read."""
        try:
            return self.found.input.grid()
        except InputError:
            return None

    @property
    def spacing_mm(self) -> np.ndarray:
        return self.grid.spacing_mm if self.grid else np.ones(3)

    @property
    def depth_mm(self) -> float:
        return min(*(self.spacing_mm * self.grid.shape), _WHOLE_MM) if self.grid else 1

    @property
    def is_axial(self) -> bool:
        if self.grid and self.spacing_mm.max() > 1.5 * self.spacing_mm.min():
            return bool(np.abs(self.grid.affine[:3, self.spacing_mm.argmax()]).argmax() == 2)
        return self.found.kind.plane == "axial"


@dataclass(frozen=True)
class _Rule:
    """It keeps the candidates whose `score` reaches a `share` of the best, and has a phrase for each side."""

    taken: str
    left: str
    score: Callable[[_Candidate], float]
    share: float = 1


_RULES = (
    _Rule("sound", "is damaged or incomplete", lambda each: each.grid is not None),
    _Rule("of the whole brain", "shows a part of the head", lambda each: not each.found.kind.is_small),
    _Rule("covers most", "covers less of the head", lambda each: each.depth_mm, 0.8),
    _Rule("an original", "is a reformat", lambda each: not each.found.kind.is_reformat),
    _Rule("the thinnest slices", "has thicker slices", lambda each: 1 / each.spacing_mm.max(), 0.8),
    _Rule("normalised", "is not normalised", lambda each: each.found.kind.normalised),
    _Rule("axial", "is not axial", lambda each: each.is_axial),
    _Rule("the smallest voxels", "has larger voxels", lambda each: 1 / each.spacing_mm.prod(), 0.5),
    _Rule("a repeat", "has a repeat", lambda each: each.found.kind.is_repeat),
)


def choose(name: str, scans: Sequence[FoundScan], channels: Sequence[str]) -> Visit:
    """The result does not depend on the order of the scans."""
    scans = sorted(scans, key=lambda found: (found.input.first_file.as_posix().casefold(), found.echo))
    usable = [found for found in scans if found.kind.weighting]
    t1s, doubts = _with_and_without_agent([found for found in usable if found.kind.weighting == "T1"], scans)
    candidates = [*t1s, *(_Candidate(each, each.kind.weighting) for each in usable if each.kind.weighting != "T1")]
    left = {found: found.kind.why_not for found in scans if not found.kind.weighting}
    left |= {each.found: f"the model takes no {each.modality}" for each in candidates if each.modality not in channels}
    faults, inputs, reasons, undecided = [found.fault for found in scans if found.fault], {}, {}, []
    for each in (each for each in candidates if each.modality is None):
        left[each.found] = "may be a T1 with or without contrast agent"
        if both := [modality for modality in ("T1", "T1c") if modality in channels]:
            faults.append(f"{each.found.input.path} {left[each.found]}. Rename it, {OVERRIDE}.")
            undecided += both
    for modality in channels:
        rivals = [each for each in candidates if each.modality == modality]
        best, merits, beaten = _best(rivals)
        left |= {each.found: f"another {modality} is taken: this one {why}" for each, why in beaten.items()}
        if len(best) > 1:
            paths = " and ".join(str(each.found.input.path) for each in best[:3])
            faults.append(f"{paths} could each be the {modality}. Keep one, {OVERRIDE}.")
            left |= {each.found: f"could be the {modality}, as could another" for each in best}
            undecided.append(modality)
        elif best:
            among = f"best of {len(rivals)}: {', '.join(merits)}" if merits else f"the only {modality}"
            inputs[modality] = best[0].found.input
            reasons[modality] = "; ".join(filter(None, (among, best[0].basis))) + best[0].found.note
    if not inputs:
        faults.append(_without_any(scans, left, channels))
    unused = [(found.input, left[found]) for found in scans if found in left]
    undecided = [modality for modality in undecided if modality not in inputs]
    return Visit(name, inputs, next(iter(faults), None), reasons, unused, undecided, doubts)


def _without_any(scans: Sequence[FoundScan], left: dict[FoundScan, str], channels: Sequence[str]) -> str:
    first, wanted = next((found for found in scans if found.kind.weighting), scans[0]), " or ".join(channels)
    if len(scans) == 1 and left[first] != UNKNOWN:
        return f"{first.input.path} has no {wanted} beside it, and is not used: {left[first]}. Add one, {OVERRIDE}."
    return (
        f"{first.input.path} has no {wanted} beside it that its name or header shows as one. "
        f"Add CASE_{channels[0]}.nii.gz, {OVERRIDE}."
    )


def _best(rivals: Sequence[_Candidate]) -> tuple[list[_Candidate], list[str], dict[_Candidate, str]]:
    """Those that no rule sets apart, the rules that spoke for them, and what spoke against each of the others."""
    best, merits, beaten = list(rivals), list[str](), dict[_Candidate, str]()
    files = [each.found for each in rivals if not each.found.input.series]
    # They may be two people's: files with other words in their names, or a series and a file that is of no series.
    if len({found.rest.casefold() for found in files}) > 1 or (
        len(files) < len(rivals) and any(found.number is None for found in files)
    ):
        return best, merits, beaten
    for rule in (*_RULES, *_last_resorts(rivals)):
        if len(best) > 1:
            scores = [float(rule.score(each)) for each in best]
            if lost := [each for each, score in zip(best, scores, strict=True) if score < rule.share * max(scores)]:
                beaten |= dict.fromkeys(lost, rule.left)
                best = [each for each in best if each not in beaten]
                merits.append(rule.taken)
    return best, merits, beaten


def _last_resorts(rivals: Sequence[_Candidate]) -> Iterator[_Rule]:
    if len(rivals) < 2:
        return
    moments = _moments([each.found for each in rivals])
    yield _Rule("the later", "is the earlier try", lambda each: moments.get(each.found, 0))
    if len({each.found.number for each in rivals}) == 1:
        sign = 1 if rivals[0].modality == "T2" else -1
        yield _Rule("the fitting echo", "is a less fitting echo", lambda each: sign * each.found.echo)
    if all(each.found.number is not None for each in rivals):
        yield _Rule("DICOM", "is a converted copy", lambda each: each.found.input.series is not None)


def _moments(scans: Sequence[FoundScan]) -> dict[FoundScan, int]:
    """Each scan's rank in time, by whichever of clock, series number and run all of them state. Empty if none."""
    has_clock = len({len(found.clock) for found in scans}) == 1
    stated = [[int(found.clock) if has_clock and found.clock else None, found.number, found.run] for found in scans]
    shared = [column for column in zip(*stated, strict=True) if None not in column]
    keys = list(zip(*shared, strict=True))
    ranks = {key: rank for rank, key in enumerate(sorted(set(keys)))}
    return dict(zip(scans, map(ranks.__getitem__, keys), strict=False))


def _follows(scan: FoundScan, other: FoundScan) -> bool:
    """Runs of two acquisitions are counted apart, so they say nothing here."""
    moments = _moments([replace(scan, run=None), replace(other, run=None)])
    return list(moments.values()) == [1, 0]


def _with_and_without_agent(t1s: Sequence[FoundScan], scans: Sequence[FoundScan]) -> tuple[list[_Candidate], list[str]]:
    """The T1-weighted scans as T1 or T1c, and a doubt if the T1 has to be one that may be enhanced."""
    named = [found for found in t1s if found.kind.agent == "named"]
    proofs = [found for found in scans if found.kind.proves_agent and found.kind.weighting]
    if not any(found.kind.proves_agent for found in t1s):
        # A scan that we cannot use, such as a perfusion series, counts only where it parts two T1s.
        others = (found for found in scans if found.kind.proves_agent and not found.kind.weighting)
        proofs += [proof for proof in others if any(_follows(proof, found) for found in t1s)]

    def read(found: FoundScan) -> _Candidate:
        agent = found.kind.agent
        if agent in ("named", "stated"):
            return _Candidate(found, "T1c", "its header states a contrast agent" * (agent == "stated"))
        if agent == "denied but stated":
            has_other = any(each.kind.agent in ("named", "stated") and not _follows(found, each) for each in t1s)
            return _Candidate(found, "T1" if has_other else None)
        if agent == "unmarked" and any(_follows(found, proof) for proof in proofs):
            return _Candidate(found, "T1c", "unmarked, but taken after the contrast agent")
        return _Candidate(found, None if agent == "doubtful" else "T1")

    candidates = [read(found) for found in t1s]
    if any(each.modality != "T1c" for each in candidates):
        # A reformat is numbered when it is made, which may be long after its scan.
        late = [each for each in candidates if each.found.kind.is_reformat and each.found.kind.agent == "unmarked"]
        return [_Candidate(each.found, "T1") if each in late else each for each in candidates], []
    makeshifts = [each for each in candidates if each.found.kind.agent == "unmarked"]
    doubt = "The T1 was taken after the contrast agent, and the study has no other."
    if not makeshifts:
        makeshifts = [
            each for each in candidates if each.found not in named and any(_follows(n, each.found) for n in named)
        ]
        doubt = "The T1's header states a contrast agent, as some scanners' do for every series of a study."
    if not makeshifts:
        return candidates, []
    taken = _best(makeshifts)[0]
    basis = "it may be enhanced, but there is no other"
    return [_Candidate(each.found, "T1", basis) if each in taken else each for each in candidates], [doubt]
