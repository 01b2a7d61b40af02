import json

import pytest
from exports import CHANNELS, found, series, touch

from nnunet_joint.errors import InputError
from nnunet_joint.intake.assignments import read_intake

NAMES = {
    "T1": "t1|T1w|t1n|MPRAGE|Sag 3D T1 pre|t1_mprage_sag_p2_iso|Ax T1 FLAIR|T1 without contrast|t1_postop|sT1W_3D_TFE",
    "T1c": "t1ce|t1c|T1_post|T1+C|Ax T1 +C|t1_mprage_KM|T1-Gd|cT1|post_t1|T1w_contrast|t1 gad|MPRAGE_GADO|"
    "+C Ax T1 SPGR|COR T1 FLAIR P0ST|t1vol+gad|T1_FSC",
    "T2": "t2|T2w|t2_tse_tra|Ax T2|T2Prop|t2_spc_sag_p2_iso",
    "FLAIR": "flair|t2f|T2_FLAIR|t2_tirm_tra_dark-fluid|3D FLAIR|FLAIR post",
    None: "t1_seg|t2_star|dwi|t1_map|flair_mask|localizer|T2 SWI|"
    "Ax T2 GRE|t1_mp2rage_INV1|t1_mp2rage_T1_Images|t1_post_SUB|T2 C-spine|t1_mprage_ph|t2_stir",
}


@pytest.mark.parametrize(("modality", "name"), [(key, name) for key, text in NAMES.items() for name in text.split("|")])
def test_contrast_from_a_files_name_and_from_a_series_description(tmp_path, modality, name):
    touch(tmp_path, f"a/{name}", f"b/b_{name}", "a/zz", "b/zz")
    series(tmp_path / "c" / "1", name)
    cases = read_intake(tmp_path, None, CHANNELS).cases
    assert [(case.name, list(case.inputs)) for case in cases] == [(n, [modality] if modality else []) for n in "abc"]


def test_layouts_side_by_side(tmp_path):
    touch(tmp_path, "n_0000", "n_0003", "flat-1_t1", "flat-1_flair", "flat-1_dwi", "t1_late", "t2_late", "._n_0001")
    touch(tmp_path, "HGG/T2_07/T2_07_t1", "HGG/T2_07/T2_07_t1ce", "HGG/T2_07/T2_07_seg", "q/T1/image", "q/FLAIR/image")
    touch(tmp_path, "p/2020/p_t1", "p/2021/p_t1", "r/r_t1", "r/flair", "site/x_t1", "site/y_flair")
    touch(tmp_path, *(f"bids/sub-1/ses-{s}/anat/sub-1_ses-{s}_{e}" for s in "ab" for e in ("T1w", "acq-gad_T1w")))
    touch(tmp_path, "bids/derivatives/sub-1/anat/sub-1_desc-preproc_T1w", "bids/sub-1/ses-a/dwi/sub-1_ses-a_dwi")
    cases = found(tmp_path)
    assert cases == {
        "n": {"T1": "n_0000", "FLAIR": "n_0003"},
        "flat-1": {"T1": "flat-1_t1", "FLAIR": "flat-1_flair"},
        "late": {"T1": "t1_late", "T2": "t2_late"},
        "T2_07": {"T1": "T2_07_t1", "T1c": "T2_07_t1ce"},
        "q": {"T1": "image", "FLAIR": "image"},
        "p_2020": {"T1": "p_t1"},
        "p_2021": {"T1": "p_t1"},
        "r": {"T1": "r_t1", "FLAIR": "flair"},
        "x": {"T1": "x_t1"},
        "y": {"FLAIR": "y_flair"},
        **{f"sub-1_ses-{s}": {"T1": f"sub-1_ses-{s}_T1w", "T1c": f"sub-1_ses-{s}_acq-gad_T1w"} for s in "ab"},
    }


@pytest.mark.parametrize(
    ("names", "fault"),
    [
        (["p/p_t1", "p/p_t1_b"], "could each be the T1"),
        (["p/ax_t1_smith", "p/sag_t1_jones"], "could each be the T1"),
        (["p/t1_1", "p/t1_2", "p/flair_1", "p/flair_2"], "could each be the T1"),
        (["sub-1/anat/sub-1_acq-a_T1w", "sub-1/anat/sub-1_acq-b_T1w"], "could each be the T1"),
        (["p07"], "has no T1"),
        (["p07_post_t1"], "with or without contrast"),
        (["p/t1_pre_gd_post"], "with or without contrast"),
        (["p_flair_0000"], "FLAIR by its name"),
        (["p_0000", "p_0004"], "channel that the model lacks"),
    ],
)
def test_doubt_is_a_fault_not_a_guess(tmp_path, names, fault):
    touch(tmp_path, *names)
    (error,) = found(tmp_path).values()
    assert fault in error


def test_sidecar_reveals_a_contrast_agent_and_channels_may_be_the_users_own(tmp_path):
    touch(tmp_path, "a/t1", "a/t1_2", "b/b_pd", "b/b_dwi")
    (tmp_path / "a" / "t1_2.json").write_text(json.dumps({"ContrastBolusAgent": "Gadovist"}))
    assert found(tmp_path)["a"] == {"T1": "t1", "T1c": "t1_2"}
    assert found(tmp_path / "b", channels=("PD", "DWI")) == {"b": {"PD": "b_pd", "DWI": "b_dwi"}}


def test_dicom_by_tags_and_study_without_names_from_headers(tmp_path):
    series(tmp_path / "a" / "1", "MPRAGE")
    series(tmp_path / "a" / "2", "MPRAGE", ContrastBolusAgent="Dotarem")
    series(tmp_path / "a" / "3", "", EchoTime=100, RepetitionTime=9000, InversionTime=2500)
    series(tmp_path / "a" / "4", "", EchoTime=90, RepetitionTime=4000)
    series(tmp_path / "a" / "5", "T1", ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    for visit in ("old", "new"):
        series(tmp_path / "b" / visit / "1", "T1")
        series(tmp_path / "heap", "T1", study=visit)
    series(tmp_path / "c" / "1", "T1 pre", ContrastBolusAgent="Dotarem")
    cases = found(tmp_path)
    assert cases.pop("a") == {"T1": "1", "T1c": "2", "FLAIR": "3", "T2": "4"}
    assert "with or without contrast" in cases.pop("c")
    assert [name[:11] for name in cases] == ["b_new", "b_old", "heap_study-", "heap_study-"]


def test_table_settles_renames_and_skips(tmp_path):
    touch(tmp_path / "in", "p/p_t1", "p/p_t1_2", "q/scan", "r/t1", "s/t1")
    first = series(tmp_path / "in" / "d", "T1")[0]
    series(tmp_path / "in" / "d", "T1")
    rows = (
        f"Case;t1w;Remarks\np;p\\p_t1_2.nii.gz;moved\nnew;q/scan.nii.gz;\nr;;\nd;d/{first.name};\nlost;nowhere.nii;\n"
    )
    (table := tmp_path / "which.csv").write_text(rows, "utf-16")
    cases = found(tmp_path / "in", table)
    assert "nowhere.nii does not exist" in cases.pop("lost")
    assert cases == {"d": {"T1": first.name}, "new": {"T1": "scan"}, "p": {"T1": "p_t1_2"}, "s": {"T1": "t1"}}


@pytest.mark.parametrize(
    ("rows", "fault"),
    [
        ("../x,t1.nii.gz,", "cannot name a file"),
        ("a,t1.nii.gz,\nA,t1.nii.gz,", "repeats"),
        ("a,,x.nii", "mean 'FLAIR'"),
    ],
)
def test_bad_table_is_refused(tmp_path, rows, fault):
    touch(tmp_path, "t1")
    (tmp_path / "which.csv").write_text(f"case,T1,FLAIRR\n{rows}\n")
    with pytest.raises(InputError, match=fault):
        found(tmp_path, tmp_path / "which.csv")
