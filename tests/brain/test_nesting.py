import random
from itertools import combinations

import pytest

from nnunet_joint.brain.classes import FREESURFER, FREESURFER_GROUPINGS
from nnunet_joint.brain.groupings import nesting_of, regrouped
from nnunet_joint.brain.sides import mirrored_labels
from nnunet_joint.dataset.description import JointBlock, JointDataset, parse_dataset
from nnunet_joint.errors import InputError

STRUCTURES = list(FREESURFER_GROUPINGS["structures"])
STANDARD = nesting_of("standard", {})


def model(tissues, grouping="structures"):
    classes = dict.fromkeys(tissues, "tissue") | {"oedema": "lesion", "necrosis": "lesion"}
    labels = {name: value for value, name in enumerate(["background", *classes])}
    return JointDataset(("T1",), labels, JointBlock(classes, {}, {}, {"tumour": ("oedema", "necrosis")}, grouping))


def test_six_tissues_divide_the_34_structures():
    sets = STANDARD.resolve([*FREESURFER, *STRUCTURES])
    assert sorted(part for name in FREESURFER for part in sets[name]) == sorted(STRUCTURES)
    assert (len(STRUCTURES), len(sets["basal_ganglia"])) == (34, 10)


@pytest.mark.parametrize(
    ("names", "whole"),
    [
        (["whole_tumour"], {"whole_tumour"}),
        (["whole_tumour", "tumour_core"], {"tumour_core", "oedema"}),
        (["whole_tumour", "enhancing"], {"enhancing", "other_whole_tumour"}),
        (["enhancing", "whole_tumour", "tumour_core"], {"enhancing", "necrosis", "oedema"}),
    ],
)
def test_what_the_named_parts_leave_of_a_set_is_a_class(names, whole):
    assert set(STANDARD.resolve(names)["whole_tumour"]) == whole


def test_name_beside_its_own_part_in_one_source_means_the_rest():
    names = ["grey_matter", "left_hippocampus"]
    assert nesting_of("standard", {}, [names]).resolve(names) == {name: (name,) for name in names}


@pytest.mark.parametrize("seed", range(40))
def test_any_sets_nest_as_their_members_do_or_are_refused(seed):
    rng = random.Random(seed)
    sets = {f"set{n}": set(rng.sample("abcde", rng.choice([1, 1, 2, 4, 5]))) for n in range(3)}
    nesting, pairs = nesting_of("standard", sets), list(combinations(sets, 2))
    if any(sets[a] & sets[b] and sets[a] - sets[b] and sets[b] - sets[a] for a, b in pairs):
        with pytest.raises(InputError, match="neither holds the other"):
            nesting.resolve(sets)
        return
    classes = {name: set(parts) for name, parts in nesting.resolve(sets).items()}
    for a, b in pairs:
        assert (classes[a] <= classes[b], classes[a] >= classes[b]) == (sets[a] <= sets[b], sets[a] >= sets[b])
        assert classes[a].isdisjoint(classes[b]) == sets[a].isdisjoint(sets[b])


@pytest.mark.parametrize(
    ("grouping", "hippocampus", "fourth"),
    [("standard", "grey_matter", "ventricles"), ("himmetoglu", "basal_ganglia", "background")],
)
def test_structures_are_summed_to_a_grouping(grouping, hippocampus, fourth):
    fine = model(STRUCTURES)
    coarse = regrouped(fine, grouping, "")
    assert parse_dataset(coarse.dataset.to_json(), "").class_names == [*FREESURFER, "oedema", "necrosis"]
    assert coarse.dataset.joint.regions == fine.joint.regions
    for old, new in (("left_hippocampus", hippocampus), ("fourth_ventricle", fourth), ("oedema", "oedema")):
        assert coarse.table[fine.labels[old]] == coarse.dataset.labels[new]


@pytest.mark.parametrize(
    ("tissues", "own", "wanted", "cause"),
    [
        (FREESURFER, "standard", "structures", "grey_matter lies in both"),
        (FREESURFER, "himmetoglu", "standard", "basal_ganglia lies in both"),
        (["pituitary"], "standard", "standard", "has no class of"),
    ],
)
def test_grouping_that_a_model_cannot_give_is_refused(tissues, own, wanted, cause):
    with pytest.raises(InputError, match=cause):
        regrouped(model(tissues, own), wanted, "The model")


@pytest.mark.parametrize(
    ("tissues", "mirrored"),
    [(["Left_a", "stem", "right_a"], (0, 3, 2, 1, 4, 5)), (["a_lh", "a_rh"], (0, 2, 1, 3, 4)), (["left_a"], None)],
)
def test_mirroring_needs_a_twin_for_each_sided_class(tissues, mirrored):
    assert mirrored_labels(model(tissues)) == mirrored
