import json

import pytest
from exports import found, series, touch

DAY = {"StudyDate": "20200314", "StudyDescription": "Brain"}


def split_study(folder, **second):
    series(folder / "p" / "a" / "1", "T1", **DAY)
    series(folder / "p" / "b" / "2", second.pop("description", "FLAIR"), **DAY | second)
    return found(folder)


def test_series_that_an_archive_gave_a_study_each_are_one_case(tmp_path):
    assert split_study(tmp_path) == {"p": {"T1": "1", "FLAIR": "2"}}


@pytest.mark.parametrize(
    "other",
    [
        {"PatientID": "0815"},
        {"PatientName": "Other^One"},
        {"StudyDate": "20200315"},
        {"StudyDescription": "Intraop"},
        {"description": "T1"},
    ],
)
def test_studies_of_two_people_or_visits_stay_apart(tmp_path, other):
    assert list(split_study(tmp_path, **other)) == ["p_a", "p_b"]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"StudyTime": "0800"}, {"StudyTime": "1500"}),
        ({"StudyDate": ""}, {"StudyDate": ""}),
        ({"PatientID": "anonymous", "PatientName": "Anonymized^^"},) * 2,
    ],
)
def test_studies_that_nothing_shows_to_be_one_visit_stay_apart(tmp_path, first, second):
    series(tmp_path / "a" / "1", "T1", **DAY | first)
    series(tmp_path / "b" / "2", "FLAIR", **DAY | second)
    assert list(found(tmp_path)) == ["a", "b"]


def test_two_whole_studies_of_one_day_are_two_cases(tmp_path):
    for name, descriptions in {"a": ("T1", "T2"), "b": ("t1 mprage", "FLAIR")}.items():
        for each in descriptions:
            series(tmp_path / name / each, each, **DAY)
    assert list(found(tmp_path)) == ["a", "b"]


def test_two_people_under_one_study_uid_stay_apart(tmp_path):
    series(tmp_path / "a" / "1", "T1", study="same", PatientID="1")
    series(tmp_path / "b" / "1", "FLAIR", study="same", PatientID="2")
    assert list(found(tmp_path)) == ["a", "b"]


STAMP, LATER = "20200314101500", "20210314101500"


@pytest.mark.parametrize(
    ("names", "cases"),
    [
        ("pat01T1 pat01FLAIR pat02T1c pat02T1", {"pat01": "T1 FLAIR", "pat02": "T1 T1c"}),
        ("p/5_t1_mprage p/7_t2_flair p/1_localizer", {"p": "T1 FLAIR"}),
        ("p/t1_mprage_5 p/t2_tse_7 p/t2_tse_7_ph", {"p": "T1 T2"}),
        ("r_2_Ax_T1 r_3_Prop_T2_TRF q_2_Ax_T1 q_4_Ax_FLAIR", {"r": "T1 T2", "q": "T1 FLAIR"}),
        (f"p/DICOM_Ax_T1_{STAMP}_2 p/DICOM_Prop_T2_{STAMP}_3 p/DICOM_+C_Ax_T1_{STAMP}_4", {"p": "T1 T1c T2"}),
        (f"p_T1_{STAMP}_2 p_T2_{STAMP}_3 p_T1_{LATER}_2", {f"p_{STAMP}": "T1 T2", f"p_{LATER}": "T1"}),
        (f"ann_T1_{STAMP}_2 bob_T1_{STAMP}_2 bob_T2_{STAMP}_3", {"ann": "T1", "bob": "T1 T2"}),
        (f"ann_T1_{STAMP}_2 bob_T1_{STAMP}_3 bob_T2_{STAMP}_4", {"ann": "T1", "bob": "T1 T2"}),
        ("T1/p11 T1/p12 FLAIR/p11 FLAIR/p12", {"p11": "T1 FLAIR", "p12": "T1 FLAIR"}),
        ("x/T1/p11 x/FLAIR/p12", {"p11": "T1", "p12": "FLAIR"}),
        ("1_t1_mprage 1_t2_flair 2_t1_mprage", {"1": "T1 FLAIR", "2": "T1"}),
        ("1_t1_mprage 2_t1_mprage 3_t2_flair", {"1": "T1", "2": "T1", "3": "FLAIR"}),
        ("pat_1_t1_mprage pat_2_t2_flair", {"pat_1": "T1", "pat_2": "FLAIR"}),
        ("p/p_T1_baseline p/p_FLAIR_followup", {"p_baseline": "T1", "p_followup": "FLAIR"}),
        ("p/t1_2019 p/flair_2019 p/t1_2021", {"p_2019": "T1 FLAIR", "p_2021": "T1"}),
        ("p/t1_preop p/flair_preop", {"p": "T1 FLAIR"}),
        ("x/t1_pat01 x/flair_pat02", {"pat01": "T1", "pat02": "FLAIR"}),
        ("p/t1_mprage_sag_p2_iso p/t2_tse_tra_448", {"p": "T1 T2"}),
    ],
)
@pytest.mark.parametrize("spelling", [str, str.upper, str.lower])
def test_one_visit_is_one_case_by_its_files_names(tmp_path, names, cases, spelling):
    touch(tmp_path, *spelling(names).split())
    result = {name: None if isinstance(each, str) else " ".join(each) for name, each in found(tmp_path).items()}
    assert result == {spelling(name): modalities for name, modalities in cases.items()}


def test_json_files_explain_a_name_and_show_two_visits(tmp_path):
    def converted(name, **content):
        touch(tmp_path, name)
        (tmp_path / f"{name}.json").write_text(json.dumps(content))

    converted("a/B_AX_T1", SeriesDescription="B AX T1")
    converted("a/Prop_T2_TRF", SeriesDescription="Prop T2 TRF")
    converted("a/routine", EchoTime=0.1, RepetitionTime=9, InversionTime=2.5)
    converted("b/t1", AcquisitionDateTime="2020-03-14T10:00:00")
    converted("b/flair", AcquisitionDateTime="2021-03-14T10:00:00")
    cases = found(tmp_path)
    assert cases["a"] == {"T1": "B_AX_T1", "T2": "Prop_T2_TRF", "FLAIR": "routine"}
    assert "two visits or two people" in cases["b"]


@pytest.mark.parametrize(
    ("content", "cause"), [("{", "not valid JSON"), (" " * (2**24 + 1), "larger than the limit")], ids=str.__len__
)
def test_t1_whose_json_file_cannot_be_read_fails(tmp_path, content, cause):
    touch(tmp_path, "p/t1")
    (tmp_path / "p" / "t1.json").write_text(content)
    assert cause in found(tmp_path)["p"]
