"""Names that stand for sets of classes, as whole_tumour does for three parts and basal_ganglia for ten structures."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

from nnunet_joint.brain.classes import FREESURFER, FREESURFER_GROUPINGS, OUTER_FLUID, REGIONS
from nnunet_joint.dataset.description import Grouping, JointDataset, Task
from nnunet_joint.errors import InputError, suggestion

_STRUCTURES = FREESURFER_GROUPINGS["structures"]

TISSUE_PARTS: Mapping[str, tuple[str, ...]] = {
    **{
        name: tuple(part for part, own in _STRUCTURES.items() if not set(own).isdisjoint(values))
        for name, values in FREESURFER.items()
    },
    **{name[5:]: (name, f"right_{name[5:]}") for name in _STRUCTURES if name.startswith("left_")},
}
_OTHER = "other_"


@dataclass(frozen=True)
class Nesting:
    """`parts` holds what each name is made of, which may be further such names."""

    parts: Mapping[str, Collection[str]]

    @classmethod
    def of(
        cls, grouping: Grouping, regions: Mapping[str, Collection[str]], sources: Iterable[Collection[str]] = ()
    ) -> "Nesting":
        """Where one source labels a name beside a part of it, the name means the rest, and is a class like any."""
        known = cls({**({} if grouping == "himmetoglu" else TISSUE_PARTS), **REGIONS, **regions})
        plain = {a for names in sources for a in names for b in names if known.atoms(b) < known.atoms(a)}
        return cls({name: parts for name, parts in known.parts.items() if name not in plain})

    def atoms(self, name: str, above: frozenset[str] = frozenset()) -> frozenset[str]:
        """Its smallest parts."""
        if name not in self.parts or name in above:
            return frozenset([name])
        return frozenset().union(*(self.atoms(part, above | {name}) for part in self.parts[name]))

    def within(self, names: Iterable[str], classes: Iterable[str]) -> list[str]:
        """The classes that these names cover."""
        atoms = frozenset[str]().union(*map(self.atoms, names))
        return [each for each in classes if self.atoms(each) <= atoms or self._rest_of(each, atoms)]

    def _rest_of(self, name: str, atoms: frozenset[str]) -> bool:
        return (
            name.startswith(_OTHER)
            and (whole := name.removeprefix(_OTHER)) in self.parts
            and self.atoms(whole) <= atoms
        )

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
                classes[min(rest) if len(rest) == 1 else _OTHER + name] = rest
        return {name: tuple(each for each, own in classes.items() if own <= whole) for name, whole in atoms.items()}


@dataclass(frozen=True)
class Classes:
    """Those of a model's results, as a `dataset`. The `table` has the label for each of the model's outputs."""

    dataset: JointDataset
    table: tuple[int, ...]


def regrouped(dataset: JointDataset, grouping: Grouping | None, where: str) -> Classes:
    """With the tissues of a grouping, if one is given. Six tissues have no outer fluid; other classes stay.

    Raises:
        InputError: A class lies in several of the grouping's, or none is FreeSurfer's.
    """
    unchanged = Classes(dataset, tuple(range(len(dataset.joint.classes) + 1)))
    if grouping is None:
        return unchanged
    if grouping not in FREESURFER_GROUPINGS:
        raise InputError(f"There is no grouping {grouping!r:.40}. {suggestion(grouping, FREESURFER_GROUPINGS)}")
    joint, wanted = dataset.joint, FREESURFER_GROUPINGS[grouping]
    values = {name: {v for part in parts for v in _STRUCTURES[part]} for name, parts in TISSUE_PARTS.items()}
    values |= {
        name: set(own) for each in ("structures", joint.grouping) for name, own in FREESURFER_GROUPINGS[each].items()
    }
    names: dict[str, str] = {}
    for name in dataset.class_names:
        if name == OUTER_FLUID and grouping != "structures":
            continue
        if (own := values.get(name.removeprefix(_OTHER))) is None:
            names[name] = name
        elif len(groups := [group for group, theirs in wanted.items() if own.intersection(theirs)]) > 1:
            raise InputError(
                f"{where} cannot give the grouping {grouping}, as its class {name} lies in both {groups[0]} and "
                f"{groups[1]}. Leave --grouping out, or train on finer labels."
            )
        elif groups:
            names[name] = groups[0]
    if wanted.keys().isdisjoint(names.values()):
        raise InputError(f"{where} has no class of the grouping {grouping}. Leave --grouping out.")
    if list(names.values()) == dataset.class_names:
        return unchanged
    classes: dict[str, Task] = {name: "tissue" for name in wanted if name in names.values()}
    classes |= {new: joint.classes[old] for old, new in names.items()}

    def renamed(old: Iterable[str]) -> tuple[str, ...]:
        """The new classes that they make up whole."""
        partial = {new for name, new in names.items() if name not in old}
        return tuple(new for new in classes if new not in partial)

    regions = {
        name: renamed(members)
        for name, members in joint.regions.items()
        if name not in classes and {old for old in names if names[old] in renamed(members)} == set(members)
    }
    sources = {
        name: replace(
            each,
            annotates=renamed(each.annotates),
            absent=renamed(each.absent),
            sets=tuple(region for region in each.sets if region in regions),
        )
        for name, each in joint.sources.items()
    }
    joint = replace(
        joint, classes=classes, sources=sources, regions=regions, grouping=grouping, one_sided=renamed(joint.one_sided)
    )
    labels = {name: value for value, name in enumerate(("background", *classes))}
    table = (0, *(labels.get(names.get(name, ""), 0) for name in dataset.class_names))
    return Classes(JointDataset(dataset.channels, labels, joint), table)


def overview_of(dataset: JointDataset) -> dict[str, tuple[str, ...]]:
    """The measures for a first look, with their classes: six tissues in place of their structures."""
    nesting = Nesting.of(dataset.joint.grouping, {})
    tissues = {name: tuple(own) for name in FREESURFER if (own := nesting.within([name], dataset.class_names))}
    covered = {member for members in tissues.values() for member in members}
    return tissues | {name: members for name, members in dataset.measures.items() if not covered.issuperset(members)}


def summed_ml(overview: Mapping[str, Sequence[str]], volumes_ml: Mapping[str, float]) -> dict[str, float]:
    """The volumes of an overview, from those of the classes."""
    return {name: sum(volumes_ml.get(each, 0) for each in members) for name, members in overview.items()}
