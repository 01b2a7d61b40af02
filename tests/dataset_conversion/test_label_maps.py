import nibabel
import numpy as np
import pytest
from support import convert, load, save

from nnunet_joint.errors import InputError


def head(*values):
    """Shells of these values, from the inside out."""
    radius = np.linalg.norm(np.indices((24, 24, 24)) - 11.5, axis=0)
    return np.select([radius < 3 + 2 * shell for shell in range(len(values))], values).astype(np.int16)


def recipe(tmp_path, text):
    (tmp_path / "recipe.toml").write_text(text)
    return tmp_path / "recipe.toml"


def test_label_map_of_a_head_becomes_a_stripped_guide_with_its_fluid(tmp_path):
    given = head(4, 2, 3, 24, 515)
    save(tmp_path / "maps" / "a.nii.gz", given)
    dataset = convert(tmp_path / "out", label_maps=tmp_path / "maps")
    (name,) = dataset.joint.cases
    assert (dataset.channels, dataset.is_painted(name)) == (("T1", "T1c", "T2", "FLAIR"), True)
    guide, labels = load(tmp_path / f"out/imagesTr/{name}_0000.nii.gz"), load(tmp_path / f"out/labelsTr/{name}.nii.gz")
    ventricle, white, grey, fluid, skull = (np.median(guide[given == value]) for value in (4, 2, 3, 24, 515))
    assert 0 == skull < fluid == ventricle < grey < white
    np.testing.assert_array_equal(labels, np.select([given == 3, given == 2, given == 4], [1, 2, 4]))


@pytest.mark.parametrize("names", [("a/mri/seg", "b/mri/seg"), ("x/a", "x/b")])
def test_label_maps_are_named_by_what_tells_them_apart(tmp_path, names):
    for name, inner in zip(names, (4, 43), strict=True):
        save(tmp_path / "maps" / f"{name}.nii.gz", head(inner, 2, 3))
    assert list(convert(tmp_path / "out", label_maps=tmp_path / "maps").joint.cases) == [
        "label_maps_maps_a",
        "label_maps_maps_b",
    ]


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("", "holds label 777"),
        ("labels = {white_matter = 2, ventricles = 777}", "holds label 3"),
        ("labels = {white_matter = [2, 3, 777]}\ntest = true", "no scan beside it to test on"),
        ('labels = {infarct = "mask"}', "need brains to be painted into"),
    ],
)
def test_label_maps_that_cannot_teach_are_refused(tmp_path, more, cause):
    save(tmp_path / "maps" / "a.nii.gz", head(777, 2, 3))
    with pytest.raises(InputError, match=cause):
        convert(tmp_path / "out", recipe(tmp_path, f'[[source]]\nlayout = "label_maps"\npath = "maps"\n{more}'))


def test_sets_that_overlap_without_nesting_are_refused(tmp_path):
    text = 'regions = {deep = ["left_thalamus", "left_hippocampus"]}\n'
    for name, inner in (("deep", 2), ("grey_matter", 3)):
        save(tmp_path / name / "a.nii.gz", head(*[1] * inner))
        text += f'[[source]]\nlayout = "label_maps"\npath = "{name}"\nlabels = {{{name} = 1}}\n'
    with pytest.raises(InputError, match="deep and grey_matter share left_hippocampus"):
        convert(tmp_path / "out", recipe(tmp_path, text))


def test_freesurfer_subject_may_have_a_skull_or_no_scan(tmp_path, monkeypatch):
    brain, affine = head(4, 2, 3), np.diag([8, 8, 8, 1.0])
    monkeypatch.setattr("nnunet_joint.brain.preparation.harmonise.extract_brain", lambda _: brain > 0)
    files = {"a/mri/aseg": brain, "a/mri/T1": head(30, 110, 70, 20, 200), "b/mri/aseg": head(4, 4, 2, 3)}
    for name, voxels in files.items():
        (path := tmp_path / "subjects" / f"{name}.mgz").parent.mkdir(parents=True, exist_ok=True)
        nibabel.save(nibabel.MGHImage(voxels, affine), path)
    dataset = convert(tmp_path / "out", freesurfer=tmp_path / "subjects")
    assert [case.painted for case in dataset.joint.cases.values()] == [False, True]
    np.testing.assert_array_equal(load(tmp_path / "out/imagesTr/freesurfer_a_0000.nii.gz"), head(30, 110, 70))


def test_map_of_a_head_gives_the_outer_fluid_and_a_callosum_where_the_sides_meet(tmp_path):
    voxels = np.full((30, 20, 20), 502, np.int16)
    voxels[2:-2, 2:-2, 2:-2] = 24
    voxels[5:12, 5:15, 5:15], voxels[18:25, 5:15, 5:15] = 2, 41
    voxels[12:15, 8:12, 8:12], voxels[15:18, 8:12, 8:12] = 2, 41
    save(tmp_path / "maps" / "a.nii.gz", voxels)
    (tmp_path / "recipe.toml").write_text('grouping = "structures"\n[[source]]\nlayout = "label_maps"\npath = "maps"\n')
    dataset = convert(tmp_path / "raw", tmp_path / "recipe.toml")
    labels = load(next((tmp_path / "raw" / "labelsTr").iterdir()))
    np.testing.assert_array_equal(labels == dataset.labels["extracerebral_fluid"], voxels == 24)
    callosum = np.argwhere(labels == dataset.labels["corpus_callosum"])
    assert (callosum.min(0).tolist(), callosum.max(0).tolist(), len(callosum)) == ([13, 8, 8], [16, 11, 11], 64)
