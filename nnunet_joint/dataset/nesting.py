"""Names that stand for sets of classes, as lung does for five lobes."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

from nnunet_joint.dataset.description import JointDataset
from nnunet_joint.errors import InputError

REST_OF = "other_"


@dataclass(frozen=True)
class Nesting:
    """`parts` holds what each name is made of, which may be further such names."""

    parts: Mapping[str, Collection[str]]

    @classmethod
    def of(cls, parts: Mapping[str, Collection[str]], sources: Iterable[Collection[str]] = ()) -> "Nesting":
        """Where one source labels a name beside a part of it, the name means the rest, and is a class like any."""
        known = cls(parts)
        plain = {
            whole for names in sources for whole in names for part in names if known.atoms(part) < known.atoms(whole)
        }
        return cls({name: parts for name, parts in known.parts.items() if name not in plain})

    def atoms(self, name: str, above: frozenset[str] = frozenset()) -> frozenset[str]:
        """Its smallest parts."""
        if name not in self.parts or name in above:
            return frozenset([name])
        return frozenset().union(*(self.atoms(part, above | {name}) for part in self.parts[name]))

    def within(self, names: Iterable[str], classes: Iterable[str]) -> list[str]:
        """The classes that these names cover."""
        atoms = frozenset[str]().union(*map(self.atoms, names))
        return [each for each in classes if self.atoms(each) <= atoms or self._is_rest_of(each, atoms)]

    def _is_rest_of(self, name: str, atoms: frozenset[str]) -> bool:
        whole = name.removeprefix(REST_OF)
        return name.startswith(REST_OF) and whole in self.parts and self.atoms(whole) <= atoms

    def resolve(self, names: Iterable[str]) -> dict[str, tuple[str, ...]]:
        """The classes that each name stands for. What a set's named parts leave of it becomes a class too.

        Raises:
            InputError: Two sets overlap, and neither holds the other.
        """
        atoms = {name: self.atoms(name) for name in names}
        for (one, its), (other, theirs) in combinations(atoms.items(), 2):
            if its & theirs and its - theirs and theirs - its:
                raise InputError(
                    f"The labels {one} and {other} share {min(its & theirs)}, but neither holds the other. "
                    "Merge labels in a recipe until one does, or leave one of them out."
                )
        classes: dict[str, frozenset[str]] = {}
        for name in sorted(atoms, key=lambda name: len(atoms[name])):
            rest = atoms[name].difference(*classes.values())
            if rest == atoms[name]:
                classes[name] = rest
            elif rest:
                classes[min(rest) if len(rest) == 1 else REST_OF + name] = rest
        return {name: tuple(each for each, own in classes.items() if own <= whole) for name, whole in atoms.items()}


@dataclass(frozen=True)
class Classes:
    """Those of a model's results, as a `dataset`. The `table` has the label for each of the model's outputs."""

    dataset: JointDataset
    table: tuple[int, ...]


def summed_ml(overview: Mapping[str, Sequence[str]], volumes_ml: Mapping[str, float]) -> dict[str, float]:
    """The volumes of an overview, from those of the classes."""
    return {name: sum(volumes_ml.get(each, 0) for each in members) for name, members in overview.items()}
