"""Each layout on files named as its publisher names them."""

import json

import pytest
from support import convert, converted

from dataset_conversion.convert import check
from dataset_conversion.recipe import Recipe, SourceRecipe
from nnunet_joint.brain.sides import one_sided_classes
from nnunet_joint.errors import InputError

ALL = {"T1": 1, "T1c": 2, "T2": 3, "FLAIR": 4}
TWO = {"T1": 1, "FLAIR": 4}
GLIOMA = ["necrosis", "oedema", "enhancing"]
WML = "white_matter_lesion"


def named(start, suffixes):
    return {start + suffix: value for value, suffix in enumerate(suffixes.split(), 1)}


def old_brats(name, labels=None):
    return named(f"HGG/{name}/{name}_", "t1 t1ce t2 flair") | {f"HGG/{name}/{labels or name + '_seg'}": [1, 2, 4]}


def new_brats(name, labels):
    return named(f"{name}/{name}-", "t1n t1c t2w t2f") | {f"{name}/{name}-seg": labels}


def msseg(images, mask, values):
    parts = "T1_preprocessed GADO_preprocessed T2_preprocessed FLAIR_preprocessed DP_preprocessed"
    return named(images, parts) | {f"{mask}Consensus": values, f"{mask}ManualSegmentation_1": [0]}


EXAMPLES = [
    ("brats2018", old_brats("Brats18_2013_2_1"), "brats2018_Brats18_2013_2_1", ALL, GLIOMA),
    ("brats2019", old_brats("BraTS19_CBICA_AAB_1"), "brats2019_BraTS19_CBICA_AAB_1", ALL, GLIOMA),
    ("brats2020", old_brats("BraTS20_355", "W39_1998.09.19_Segm.nii"), "brats2020_BraTS20_355", ALL, GLIOMA),
    ("brats2021", old_brats("BraTS2021_00005"), "brats2021_BraTS2021_00005", ALL, GLIOMA),
    ("brats2023", new_brats("BraTS-GLI-00005-000", [1, 2, 3]), "brats2023_BraTS-GLI-00005-000", ALL, GLIOMA),
    ("brats2024", new_brats("a", [1, 2, 3, 4]), "brats2024_a", ALL, [*GLIOMA, "resection_cavity"]),
    (
        "msd",
        {"T/imagesTr/BRATS_001": (4, 1, 2, 3), "T/labelsTr/BRATS_001": [2, 1, 3], "T/imagesTs/BRATS_500": (1, 1, 1, 1)},
        "msd_BRATS_001",
        ALL,
        GLIOMA,
    ),
    (
        "wmh",
        {"GE3T/9/pre/T1": 1, "GE3T/9/pre/3DT1": 7, "GE3T/9/pre/FLAIR": 4, "GE3T/9/orig/T1": 8, "GE3T/9/wmh": [1, 2]},
        "wmh_9",
        TWO,
        [WML, "ignore"],
    ),
    (
        "mrbrains18",
        {"070/pre/reg_T1": 1, "070/pre/T1": 7, "070/pre/FLAIR": 4, "070/orig/FLAIR": 8, "070/segm": [*range(1, 11)]},
        "mrbrains18_070",
        TWO,
        f"grey_matter basal_ganglia white_matter {WML} background ventricles cerebellum brainstem ignore".split(),
    ),
    (
        "msseg",
        msseg(*(f"Training/Center_07/Patient_01/{each}/" for each in ("Preprocessed_Data", "Masks")), [255, 0]),
        "msseg_centre07_training_patient_01",
        ALL,
        [WML, "background"],
    ),
    (
        "msseg",
        msseg("Pre-processed/08002CHJE/", "Unprocessed/08002CHJE/", [0.9, 0.2]),
        "msseg_centre08_08002chje",
        ALL,
        [WML, "background"],
    ),
    ("mslesseg", {"P1/T2/P1_T2_T1": 1, "P1/T2/P1_T2_FLAIR": 4, "P1/T2/P1_T2_MASK": [1]}, "mslesseg_P1_T2", TWO, [WML]),
    ("mslesseg", {"P5/P5_T1": 1, "P5/P5_T2": 3, "P5/P5_MASK": [1]}, "mslesseg_P5", {"T1": 1, "T2": 3}, [WML]),
    (
        "freesurfer",
        {
            "s/mri/norm.mgz": 1,
            "s/mri/brainmask.mgz": 7,
            "s/mri/aseg.mgz": [0],
            "s/mri/aparc+aseg.mgz": [2035, 77, 17, 24],
            "fsaverage/mri/brain.mgz": 8,
        },
        "freesurfer_s",
        {"T1": 1},
        ["grey_matter", "white_matter", "grey_matter", "background"],
    ),
    (
        "bids",
        named("sub-01/ses-a/anat/sub-01_ses-a_", "T1w ce-gad_T1w acq-tse_T2w FLAIR part-phase_T1w")
        | {
            "derivatives/masks/sub-01/ses-a/anat/sub-01_ses-a_label-L_mask": [1, 7, 0],
            "derivatives/masks/sub-01/ses-a/anat/sub-01_ses-a_space-MNI152_label-L_mask": [0],
            "derivatives/prep/sub-01/ses-a/anat/sub-01_ses-a_desc-brain_mask": [0],
            "derivatives/prep/sub-01/ses-a/anat/sub-01_ses-a_desc-preproc_T1w": 9,
        },
        "bids_in_sub-01_ses-a",
        ALL,
        ["lesion", "lesion", "background"],
    ),
    (
        "bids",
        {"sub-1/anat/sub-1_desc-preproc_T1w": 1, "sub-1/anat/sub-1_desc-aseg_dseg": [2], "sub-1/anat/sub-1_dseg": [1]},
        "bids_in_sub-1",
        {"T1": 1},
        ["white_matter"],
    ),
]


@pytest.mark.parametrize(
    ("layout", "described", "case", "modalities", "labels"), EXAMPLES, ids=[e[2] for e in EXAMPLES]
)
def test_layout_finds_each_modality_and_reads_each_label(files, tmp_path, layout, described, case, modalities, labels):
    folder = files(described)
    dataset = convert(tmp_path / "out", **{layout: folder})
    assert list(dataset.joint.cases) == [case]
    assert converted(tmp_path / "out", dataset, case, len(labels)) == (modalities, labels)
    with pytest.raises(InputError, match=rf"Is it (\w+ or )*{layout}( or \w+)*\?"):
        convert(tmp_path / "wrong", neuromorphometrics=folder)


@pytest.mark.parametrize(
    ("layout", "described"),
    [
        ("brats2024", new_brats("BraTS-GLI-00005-100", [1]) | new_brats("BraTS-GLI-00005-101", [1])),
        ("mslesseg", {"P1_T1_T1": 1, "P1_T1_MASK": [1], "P1_T2_T1": 1, "P1_T2_MASK": [1]}),
        *(
            ("freesurfer", {f"{visit}/mri/{n}.mgz": c for visit in visits for n, c in (("norm", 1), ("aseg", [2]))})
            for visits in (("sub-1_ses-1", "sub-1_ses-2"), ("a", "a.long.z"), ("002_S_0295_bl", "002_S_0295_m06"))
        ),
    ],
)
def test_repeat_visits_are_one_subject(files, tmp_path, layout, described):
    cases = convert(tmp_path / "out", **{layout: files(described)}).joint.cases
    assert len(cases) == 2
    assert len({case.subject for case in cases.values()}) == 1


def test_nnunet_dataset_gains_its_partial_labels(files, tmp_path):
    folder = files({"imagesTr/a_0000": 4, "imagesTr/a_0001": 1, "labelsTr/a": [1, 2, 3], "imagesTs/unlabelled_0001": 1})
    files({"imagesTs/b_0000": 4, "imagesTs/b_0001": 1, "labelsTs/b": [2]})
    labels = {"background": 0, "Edema": 1, "Acute infarct": 2, "ignore": 3}
    (folder / "dataset.json").write_text(json.dumps({"channel_names": {"0": "flair", "1": "T1w"}, "labels": labels}))
    dataset = convert(tmp_path / "out", nnunet=folder)
    assert converted(tmp_path / "out", dataset, "nnunet_in_a", 3) == (TWO, ["oedema", "acute_infarct", "ignore"])
    assert {name: case.test for name, case in dataset.joint.cases.items()} == {
        "nnunet_in_a": False,
        "nnunet_in_b": True,
    }
    assert dataset.joint.sources["nnunet_in"].annotates == ("oedema", "acute_infarct")
    with pytest.raises(InputError, match="is a joint dataset already"):
        convert(tmp_path / "again", nnunet=tmp_path / "out")


def test_decathlon_order_is_taken_from_its_description(files, tmp_path):
    folder = files({"imagesTr/a": (1, 4), "labelsTr/a": [1]})
    with pytest.raises(InputError, match="holds 2 volumes, not 4"):
        convert(tmp_path / "out", msd=folder)
    (folder / "dataset.json").write_text('{"modality": {"0": "T1", "1": "FLAIR"}, "labels": {"1": "tumour"}}')
    assert converted(tmp_path / "out", convert(tmp_path / "out", msd=folder), "msd_a", 1) == (TWO, ["tumour"])


def test_bids_segmentation_is_named_by_its_table_and_two_runs_are_refused(files, tmp_path):
    folder = files({"sub-1/anat/sub-1_run-1_T1w": 1, "derivatives/x/sub-1/anat/sub-1_dseg": [1, 2, 3]})
    with pytest.raises(InputError, match=r"has no dseg\.tsv"):
        convert(tmp_path / "out", bids=folder)
    (folder / "derivatives/x/dseg.tsv").write_text("index\tname\n1\tCSF\n2\tGray Matter\n3\tWhite Matter\n")
    _, labels = converted(tmp_path / "out", convert(tmp_path / "out", bids=folder), "bids_in_sub-1", 3)
    assert labels == ["background", "grey_matter", "white_matter"]
    with pytest.raises(InputError, match="give the case sub-1 twice"):
        convert(tmp_path / "again", bids=files({"sub-1/anat/sub-1_run-2_T1w": 1}))


@pytest.mark.parametrize(
    "described", [{"p7_T1": 1, "p7_t2_flair": 4}, {"p7/t1": 1, "p7/FLAIR": 4}, {"p7-t1n": 1, "p7-t2f": 4}]
)
def test_unlabelled_scans_may_be_named_in_several_ways(files, tmp_path, described):
    folder = files({f"ward/{name}": value for name, value in described.items()})
    files({"ms/P1_T1": 1, "ms/P1_FLAIR": 4, "ms/P1_MASK": [1]})
    dataset = convert(tmp_path / "out", mslesseg=folder / "ms", unlabelled=folder / "ward")
    assert converted(tmp_path / "out", dataset, "unlabelled_p7", 1) == (TWO, ["background"])


def test_mixed_sources_each_say_what_they_know(files, tmp_path):
    folder = files({"s/mri/norm.mgz": 1, "s/mri/aseg.mgz": [2, 77], "P1_T1": 1, "P1_MASK": [1]})
    files({f"gliomas/{name}": value for name, value in new_brats("a", [1]).items()})
    dataset = convert(tmp_path / "out", freesurfer=folder, mslesseg=folder, brats2023=folder)
    absent = {name: list(source.absent) for name, source in dataset.joint.sources.items()}
    assert absent == {"freesurfer": [*GLIOMA, WML], "mslesseg": GLIOMA, "brats2023": []}
    assert converted(tmp_path / "out", dataset, "freesurfer_s", 2)[1] == ["white_matter", "ignore"]
    assert dataset.joint.cases["freesurfer_s"].model_labelled == "FreeSurfer"


def test_two_groupings_are_never_mixed(files):
    folder = files({"s/mri/norm.mgz": 1, "s/mri/aseg.mgz": [17], "a_SS": 1, "a_glm": [47]})
    files({"1/pre/reg_T1": 1, "1/segm": [1]})

    def plan(grouping, *layouts):
        return check(Recipe(tuple(SourceRecipe(str(folder), layout) for layout in layouts), grouping=grouping))

    cases = plan("himmetoglu", "freesurfer", "neuromorphometrics").cases
    assert 17 in cases["freesurfer_s"].origin.labelling.classes["basal_ganglia"]
    assert 47 in cases["neuromorphometrics_a"].origin.labelling.classes["basal_ganglia"]
    assert "left_hippocampus" in one_sided_classes(plan("structures", "freesurfer").dataset)
    with pytest.raises(InputError, match="a dataset has one grouping"):
        plan("himmetoglu", "freesurfer", "mrbrains18")
    with pytest.raises(InputError, match="No source has FreeSurfer's structures"):
        plan("structures", "neuromorphometrics")
