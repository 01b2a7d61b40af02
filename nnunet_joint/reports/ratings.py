"""Anatomy ASPECTS+ (Dorent et al. 2021, section 7.2.3): the landmarks, the files of a study, and their tally."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeVar

from nnunet_joint.errors import InputError, suggestion
from nnunet_joint.evaluation.metrics import mean
from nnunet_joint.support.files import read_json
from nnunet_joint.support.parsing import parse, without_version

FORMAT_VERSION = 1

LANDMARKS = {
    "C": "Caudate",
    "L": "Lentiform nucleus",
    "IC": "Internal capsule",
    "I": "Insula",
    "M1": "Frontal operculum",
    "M2": "Anterior temporal lobe",
    "M3": "Posterior temporal lobe",
    "M4": "Anterior MCA territory",
    "M5": "Lateral MCA territory",
    "M6": "Posterior MCA territory",
    "BR": "Brainstem",
    "CE": "Cerebellum",
}
Answer = Literal["inaccurate", "mostly_accurate", "highly_accurate", "tumour"]
POINTS: dict[Answer, float] = {"inaccurate": 0, "mostly_accurate": 0.5, "highly_accurate": 1}
"""A landmark that is infiltrated by tumour has none, and is left out."""

T = TypeVar("T")


@dataclass(frozen=True)
class Item:
    model: str
    case: str


@dataclass(frozen=True)
class Key:
    """What the raters must not see."""

    study: str
    items: Mapping[str, Item]


@dataclass(frozen=True)
class Ratings:
    """One rater's answers, by item and landmark."""

    study: str
    rater: str
    answers: Mapping[str, Mapping[str, Answer]]


@dataclass(frozen=True)
class Tally:
    """`rater` and `landmark` are empty for all together. The shares are of the landmarks that were scored."""

    model: str
    rater: str
    landmark: str
    scored: int
    tumour: int
    unanswered: int
    mean_score: float
    inaccurate: float
    mostly_accurate: float
    highly_accurate: float


@dataclass(frozen=True)
class _Given:
    model: str
    rater: str
    landmark: str
    answer: Answer | None


def tally(key_file: Path, rating_files: Sequence[Path]) -> list[Tally]:
    """For each model: over everything, for each rater, and for each landmark."""
    key = _read(Key, key_file)
    raters: dict[str, tuple[Path, Ratings]] = {}
    for path in rating_files:
        ratings = _read(Ratings, path)
        _check_ratings(ratings, path, key, key_file)
        if ratings.rater in raters:
            raise InputError(
                f"{path} and {raters[ratings.rater][0]} are both by {ratings.rater!r}. Give the later one."
            )
        raters[ratings.rater] = path, ratings
    answers = [
        _Given(item.model, rater, landmark, ratings.answers.get(name, {}).get(landmark))
        for rater, (_, ratings) in raters.items()
        for name, item in key.items.items()
        for landmark in LANDMARKS
    ]
    if missing := sum(each.answer is None for each in answers):
        warnings.warn(
            f"{missing} of {len(answers)} answers are missing, so models differ in their cases.", stacklevel=2
        )
    models = sorted({item.model for item in key.items.values()})
    tallies = [_count(answers, model) for model in models]
    tallies += [_count(answers, model, rater=rater) for rater in raters for model in models]
    tallies += [_count(answers, model, landmark=landmark) for landmark in LANDMARKS for model in models]
    return tallies


def _count(answers: Sequence[_Given], model: str, *, rater: str = "", landmark: str = "") -> Tally:
    given = [
        each.answer
        for each in answers
        if each.model == model and rater in ("", each.rater) and landmark in ("", each.landmark)
    ]
    points = [POINTS[answer] for answer in given if answer in POINTS]

    def share(answer: Answer) -> float:
        return given.count(answer) / len(points) if points else math.nan

    return Tally(
        model,
        rater,
        landmark,
        scored=len(points),
        tumour=given.count("tumour"),
        unanswered=given.count(None),
        mean_score=mean(points),
        inaccurate=share("inaccurate"),
        mostly_accurate=share("mostly_accurate"),
        highly_accurate=share("highly_accurate"),
    )


def _read(kind: type[T], path: Path) -> T:
    return parse(kind, without_version(read_json(path), FORMAT_VERSION, str(path)), str(path))


def _check_ratings(ratings: Ratings, path: Path, key: Key, key_file: Path) -> None:
    if ratings.study != key.study or not set(ratings.answers) <= set(key.items):
        raise InputError(f"{path} belongs to another study than {key_file}. Give the key that was made with its page.")
    if not ratings.rater.strip():
        raise InputError(f"{path} names no rater. Enter a name on the page, and export again.")
    if unknown := {landmark for answers in ratings.answers.values() for landmark in answers} - set(LANDMARKS):
        raise InputError(f"{path} has the landmark {min(unknown)!r:.40}. {suggestion(min(unknown), LANDMARKS)}")
