"""Which of a visit's scans to take for each modality, as a radiographer would choose."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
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

    scan: FoundScan
    modality: str | None
    basis: str = ""

    @cached_property
    def grid(self) -> Grid | None:
        """Only a scan with rivals has its header read."""
        try:
            return self.scan.input.grid()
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
        return self.scan.traits.plane == "axial"


@dataclass(frozen=True)
class _Rule:
    """Candidates stay if their `score` reaches a `share` of the best. They have its `merit`, others its `flaw`."""

    merit: str
    flaw: str
    score: Callable[[_Candidate], float]
    share: float = 1


_RULES = (
    _Rule("sound", "is damaged or incomplete", lambda each: each.grid is not None),
    _Rule("of the whole brain", "shows a part of the head", lambda each: not each.scan.traits.is_small),
    _Rule("covers most", "covers less of the head", lambda each: each.depth_mm, 0.8),
    _Rule("an original", "is a reformat", lambda each: not each.scan.traits.is_reformat),
    _Rule("the thinnest slices", "has thicker slices", lambda each: 1 / each.spacing_mm.max(), 0.8),
    _Rule("normalised", "is not normalised", lambda each: each.scan.traits.normalised),
    _Rule("axial", "is not axial", lambda each: each.is_axial),
    _Rule("the smallest voxels", "has larger voxels", lambda each: 1 / each.spacing_mm.prod(), 0.5),
    _Rule("a repeat", "has a repeat", lambda each: each.scan.traits.is_repeat),
)


@dataclass
class _Contest:
    """The `winners` are the rivals that no rule sets apart. Their `merits` and each loser's flaw are in words."""

    winners: list[_Candidate]
    merits: list[str] = field(default_factory=list)
    flaws: dict[_Candidate, str] = field(default_factory=dict)


def choose_scans(name: str, scans: Sequence[FoundScan], channels: Sequence[str]) -> Visit:
    """The result does not depend on the order of the scans."""
    scans = sorted(scans, key=lambda scan: (scan.input.first_file.as_posix().casefold(), scan.echo))
    candidates, doubts = _sort_t1s_by_agent(scans)
    candidates += [_Candidate(scan, scan.traits.weighting) for scan in scans if scan.is_usable and not _is_t1(scan)]
    why_unused = {scan: scan.traits.why_not for scan in scans if not scan.is_usable}
    faults = [scan.fault for scan in scans if scan.fault]
    undecided = []
    for each in candidates:
        if each.modality is None:
            why_unused[each.scan] = "may be a T1 with or without contrast agent"
            if possible := [modality for modality in ("T1", "T1c") if modality in channels]:
                faults.append(f"{each.scan.input.path} {why_unused[each.scan]}. Rename it, {OVERRIDE}.")
                undecided += possible
        elif each.modality not in channels:
            why_unused[each.scan] = f"the model takes no {each.modality}"

    inputs = {}
    reasons = {}
    for modality in channels:
        contest = _compare([each for each in candidates if each.modality == modality])
        for loser, flaw in contest.flaws.items():
            why_unused[loser.scan] = f"another {modality} is taken: this one {flaw}"
        if len(contest.winners) > 1:
            paths = " and ".join(str(each.scan.input.path) for each in contest.winners[:3])
            faults.append(f"{paths} could each be the {modality}. Keep one, {OVERRIDE}.")
            why_unused |= {each.scan: f"could be the {modality}, as could another" for each in contest.winners}
            undecided.append(modality)
        elif contest.winners:
            inputs[modality] = contest.winners[0].scan.input
            reasons[modality] = _explain_choice(contest)
    if not inputs:
        faults.append(_explain_no_choice(scans, why_unused, channels))
    return Visit(
        name,
        inputs,
        fault=faults[0] if faults else None,
        reasons=reasons,
        unused=[(scan.input, why_unused[scan]) for scan in scans if scan in why_unused],
        undecided=[modality for modality in undecided if modality not in inputs],
        doubts=doubts,
    )


def _explain_choice(contest: _Contest) -> str:
    (winner,) = contest.winners
    if contest.merits:
        reason = f"best of {1 + len(contest.flaws)}: {', '.join(contest.merits)}"
    else:
        reason = f"the only {winner.modality}"
    if winner.basis:
        reason += f"; {winner.basis}"
    return reason + winner.scan.note


def _explain_no_choice(scans: Sequence[FoundScan], why_unused: Mapping[FoundScan, str], channels: Sequence[str]) -> str:
    first = next((scan for scan in scans if scan.is_usable), scans[0])
    lack = f"{first.input.path} has no {' or '.join(channels)} beside it"
    if len(scans) == 1 and why_unused[first] != UNKNOWN:
        return f"{lack}, and is not used: {why_unused[first]}. Add one, {OVERRIDE}."
    return f"{lack} that its name or header shows as one. Add CASE_{channels[0]}.nii.gz, {OVERRIDE}."


def _compare(rivals: Sequence[_Candidate]) -> _Contest:
    contest = _Contest(list(rivals))
    if len(rivals) < 2 or _may_be_of_two_people([each.scan for each in rivals]):
        return contest
    for rule in (*_RULES, *_last_resorts(rivals)):
        scores = {each: float(rule.score(each)) for each in contest.winners}
        least = rule.share * max(scores.values())
        if losers := [each for each, score in scores.items() if score < least]:
            contest.flaws |= dict.fromkeys(losers, rule.flaw)
            contest.winners = [each for each in contest.winners if each not in losers]
            contest.merits.append(rule.merit)
        if len(contest.winners) < 2:
            break
    return contest


def _may_be_of_two_people(scans: Sequence[FoundScan]) -> bool:
    """Files with other words in their names, or a series and a file that is of no series."""
    files = [scan for scan in scans if not scan.input.series]
    if len({scan.rest.casefold() for scan in files}) > 1:
        return True
    return len(files) < len(scans) and any(scan.number is None for scan in files)


def _last_resorts(rivals: Sequence[_Candidate]) -> Iterator[_Rule]:
    ranks = _rank_in_time([each.scan for each in rivals])
    yield _Rule("the later", "is the earlier try", lambda each: ranks.get(each.scan, 0))
    if len({each.scan.number for each in rivals}) == 1:
        sign = 1 if rivals[0].modality == "T2" else -1
        yield _Rule("the fitting echo", "is a less fitting echo", lambda each: sign * each.scan.echo)
    if all(each.scan.number is not None for each in rivals):
        yield _Rule("DICOM", "is a converted copy", lambda each: each.scan.input.series is not None)


def _rank_in_time(scans: Sequence[FoundScan]) -> dict[FoundScan, int]:
    """By whichever of clock, series number and run all of them state. Empty if none."""
    are_clocks_alike = len({len(scan.clock) for scan in scans}) == 1
    clocks = [int(scan.clock) if are_clocks_alike and scan.clock else None for scan in scans]
    numbers = [scan.number for scan in scans]
    runs = [scan.run for scan in scans]
    complete = [values for values in (clocks, numbers, runs) if None not in values]
    moments = list(zip(*complete, strict=True))
    ranks = {moment: rank for rank, moment in enumerate(sorted(set(moments)))}
    return {scan: ranks[moment] for scan, moment in zip(scans, moments, strict=False)}


def _is_later(scan: FoundScan, other: FoundScan) -> bool:
    """Runs of two acquisitions are counted apart, so they say nothing here."""
    ranks = _rank_in_time([replace(scan, run=None), replace(other, run=None)])
    return list(ranks.values()) == [1, 0]


def _is_t1(scan: FoundScan) -> bool:
    return scan.traits.weighting == "T1"


def _sort_t1s_by_agent(scans: Sequence[FoundScan]) -> tuple[list[_Candidate], list[str]]:
    """The T1-weighted scans as T1 or T1c, and a doubt if the T1 has to be one that may be enhanced."""
    t1s = [scan for scan in scans if _is_t1(scan)]
    proofs = _find_proofs_of_agent(scans, t1s)
    candidates = [_judge_agent(scan, t1s, proofs) for scan in t1s]
    if all(each.modality == "T1c" for each in candidates):
        return _take_makeshift_t1(candidates)
    for index, scan in enumerate(t1s):
        # A reformat is numbered when it is made, which may be long after its scan.
        if scan.traits.is_reformat and scan.traits.agent == "unmarked":
            candidates[index] = _Candidate(scan, "T1")
    return candidates, []


def _find_proofs_of_agent(scans: Sequence[FoundScan], t1s: Sequence[FoundScan]) -> list[FoundScan]:
    """The scans that show the agent to have been given by their time."""
    proofs = [scan for scan in scans if scan.traits.proves_agent]
    if any(scan.traits.proves_agent for scan in t1s):
        return [proof for proof in proofs if proof.is_usable]
    # A scan that we cannot use, such as a perfusion series, counts only where it parts two T1s.
    return [proof for proof in proofs if proof.is_usable or any(_is_later(proof, scan) for scan in t1s)]


def _judge_agent(scan: FoundScan, t1s: Sequence[FoundScan], proofs: Sequence[FoundScan]) -> _Candidate:
    agent = scan.traits.agent
    if agent == "named":
        return _Candidate(scan, "T1c")
    if agent == "stated":
        return _Candidate(scan, "T1c", "its header states a contrast agent")
    if agent == "denied but stated":
        has_t1c = any(other.traits.agent in ("named", "stated") and not _is_later(scan, other) for other in t1s)
        return _Candidate(scan, "T1" if has_t1c else None)
    if agent == "unmarked" and any(_is_later(scan, proof) for proof in proofs):
        return _Candidate(scan, "T1c", "unmarked, but taken after the contrast agent")
    return _Candidate(scan, None if agent == "doubtful" else "T1")


def _take_makeshift_t1(t1cs: list[_Candidate]) -> tuple[list[_Candidate], list[str]]:
    """Where all count as T1c, the best of those whose description names no agent becomes the T1, with a doubt."""
    makeshifts = [each for each in t1cs if each.scan.traits.agent == "unmarked"]
    doubt = "The T1 was taken after the contrast agent, and the study has no other."
    if not makeshifts:
        named = [each.scan for each in t1cs if each.scan.traits.agent == "named"]
        others = [each for each in t1cs if each.scan not in named]
        makeshifts = [each for each in others if any(_is_later(scan, each.scan) for scan in named)]
        doubt = "The T1's header states a contrast agent, as some scanners' do for every series of a study."
    if not makeshifts:
        return t1cs, []
    taken = _compare(makeshifts).winners
    basis = "it may be enhanced, but there is no other"
    return [_Candidate(each.scan, "T1", basis) if each in taken else each for each in t1cs], [doubt]
