import pytest
from support import dataset_json

from nnunet_joint.dataset.description import parse_dataset
from nnunet_joint.dataset.splits import complete_split, make_splits
from nnunet_joint.errors import InputError


@pytest.fixture
def content():
    """Seven patients with two visits, a scan derived from each visit, and two unlabelled scans."""
    content = dataset_json()
    content["joint"]["sources"]["clinic"] = {"role": "unlabelled", "modalities": ["PD"], "annotates": []}
    cases = content["joint"]["cases"]
    cases |= {"u": {"source": "clinic", "subject": "u"}, "u0": {"source": "clinic", "subject": "0"}}
    for name in (f"{subject}{visit}" for subject in range(7) for visit in "ab"):
        cases[name] = {"source": "ward", "subject": name[0]}
        cases[f"d{name}"] = {"source": "healthy", "subject": name[0], "derived_from": name}
    return content


def test_no_fold_sees_a_scan_derived_from_its_validation_patients(content):
    dataset = parse_dataset(content, "")
    cases = dataset.joint.cases
    for split in make_splits(dataset):
        training, validation = complete_split(dataset, split["train"], split["val"])
        held_out = {cases[name].subject for name in validation}
        assert sorted(training) == sorted(name for name, case in cases.items() if case.subject not in held_out)
        assert not any(name[0] in "du" for name in validation)


def test_fold_all_trains_on_every_case_once_and_scores_real_labels_only(content):
    dataset = parse_dataset(content, "")
    names = sorted(dataset.joint.cases)
    training, validation = complete_split(dataset, names, names)
    assert sorted(training) == names
    assert validation == [name for name in names if name[0] not in "du"]


@pytest.mark.parametrize("change", [{"subject": "other"}, {"derived_from": "nobody"}])
def test_derived_scan_must_belong_to_its_patient(content, change):
    content["joint"]["cases"]["d0a"] |= change
    with pytest.raises(InputError, match="d0a is derived from"):
        parse_dataset(content, "")
