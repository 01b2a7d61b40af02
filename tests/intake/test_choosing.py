import json
import random

import numpy as np
import pytest
from exports import CHANNELS, found, series, touch
from support import save

from nnunet_joint.intake.assignments import read_intake, write_assignment

DERIVED = {"ImageType": ["DERIVED", "SECONDARY", "MPR"]}
NORMALISED = {"ImageType": ["ORIGINAL", "PRIMARY", "M", "NORM"]}
AGENT = {"ContrastBolusAgent": "Gadovist"}


def study(folder, *listed):
    """Series in the order of their numbers, each a description or a pair with its options. Returns the one case."""
    for number, each in enumerate(listed, 1):
        description, options = (each, {}) if isinstance(each, str) else each
        series(folder / "p" / str(number), description, SeriesNumber=number, **options)
    (case,) = read_intake(folder, None, CHANNELS).cases
    return case


def numbers(case):
    return {modality: int(each.path.name) for modality, each in case.inputs.items()}


@pytest.mark.parametrize(
    ("better", "worse", "reason"),
    [
        ("T1", ("T1", {"slices": 9, **DERIVED}), "an original"),
        ("T1 TFE", ("SAG T1 TFE MPR", {"slices": 9}), "an original"),
        (("T1", NORMALISED), "T1", "normalised"),
        ("t1_mprage", "t1_mprage_ND", "normalised"),
        (("T1", {"slices": 9}), "T1", "thinnest slices"),
        ("T1", ("T1", {"slices": 9, "depth_mm": 50}), "covers most"),
        ("T1", ("T1 orbits", {"slices": 9}), "whole brain"),
        ("T1", ("T1", {"axes": (2, 0, 1)}), "axial"),
        ("T1 REPEAT", "T1", "repeat"),
    ],
)
def test_better_series_is_taken_whichever_came_first(tmp_path, better, worse, reason):
    for folder, listed, number in (("a", (better, worse), 1), ("b", (worse, better), 2)):
        case = study(tmp_path / folder, *listed)
        assert numbers(case) == {"T1": number}
        assert reason in case.reasons["T1"]
        assert "another T1 is taken" in case.unused[0][1]


def test_second_try_is_taken_unless_it_lacks_slices(tmp_path):
    assert numbers(study(tmp_path, ("T1", {"slices": 6}), ("T1", {"slices": 6}))) == {"T1": 2}
    series(tmp_path / "p" / "3", "T1", 6, SeriesNumber=3)[2].unlink()
    assert found(tmp_path) == {"p": {"T1": "2"}}


def test_series_that_nothing_sets_apart_fail(tmp_path):
    for name in "ab":
        series(tmp_path / "p" / name, "T1")
    assert "could each be the T1" in found(tmp_path)["p"]


@pytest.mark.parametrize(
    ("listed", "expected", "is_doubted"),
    [
        (("T1", "T1 +C", ("T1", {"slices": 9})), {"T1": 1, "T1c": 3}, False),
        (("T1", "T2 post", "T1"), {"T1": 1, "T2": 2, "T1c": 3}, False),
        (("T1", "perfusion bolus", "T1"), {"T1": 1, "T1c": 3}, False),
        (("T1 +C", "T1 pre"), {"T1c": 1, "T1": 2}, False),
        (("T1", "T1 +C", ("T1", DERIVED)), {"T1": 1, "T1c": 2}, False),
        (("T1 +C", "T1"), {"T1c": 1, "T1": 2}, True),
        ((("T1 pre", AGENT), ("T1 post", AGENT)), {"T1": 1, "T1c": 2}, False),
        ((("T1", AGENT), ("T1 post", AGENT)), {"T1": 1, "T1c": 2}, True),
    ],
)
def test_unmarked_t1_after_the_agent_is_a_t1c_unless_there_is_no_other(tmp_path, listed, expected, is_doubted):
    case = study(tmp_path, *listed)
    assert (numbers(case), bool(case.doubts), case.fault) == (expected, is_doubted, None)


def test_clock_outranks_the_series_number(tmp_path):
    early, late = ({"AcquisitionDate": "20200101", "AcquisitionTime": time} for time in ("090000", "093000"))
    assert numbers(study(tmp_path, ("T1", late), ("T1", early))) == {"T1": 1}


def test_image_type_stands_in_for_a_description(tmp_path):
    types = [{"ImageType": ["ORIGINAL", "PRIMARY", "VOLUME", each]} for each in ("T1", "FLUID_ATTENUATED", "T2_STAR")]
    assert numbers(study(tmp_path, *(("", each) for each in types))) == {"T1": 1, "FLAIR": 2}


def test_image_files_are_chosen_by_their_grids(tmp_path):
    save(tmp_path / "p" / "ax_t1_se.nii.gz", np.ones((9, 9, 3)), np.diag([20, 20, 60, 1.0]))
    save(tmp_path / "p" / "sag_t1_mprage.nii.gz", np.ones((9, 9, 9)), np.diag([20, 20, 20, 1.0]))
    assert found(tmp_path) == {"p": {"T1": "sag_t1_mprage"}}


def test_bids_runs_agents_and_inherited_json_files(tmp_path):
    scans = {
        1: ("run-1_T1w", "run-2_T1w", "run-3_part-phase_T1w", "echo-1_T2w", "echo-2_T2w"),
        2: ("ce-none_T1w", "ce-gad_T1w"),
        3: ("UNIT1", "inv-1_MP2RAGE", "inv-2_MP2RAGE", "T1map"),
        4: ("acq-a_T1w", "acq-b_T1w"),
        5: ("acq-b_T1w",),
    }
    touch(tmp_path, *(f"sub-{n}/anat/sub-{n}_{each}" for n, names in scans.items() for each in names))
    touch(tmp_path, "sub-1/mrs/sub-1_svs", "sub-6/mrs/sub-6_svs", "sub-6/dwi/sub-6_dwi")
    (tmp_path / "acq-b_T1w.json").write_text(json.dumps({"ContrastBolusIngredient": "GADOLINIUM"}))
    (tmp_path / "sub-5" / "sub-5_T1w.json").write_text(json.dumps({"ContrastBolusIngredient": "NONE"}))
    assert found(tmp_path) == {
        "sub-1": {"T1": "sub-1_run-2_T1w", "T2": "sub-1_echo-2_T2w"},
        "sub-2": {"T1": "sub-2_ce-none_T1w", "T1c": "sub-2_ce-gad_T1w"},
        "sub-3": {"T1": "sub-3_UNIT1"},
        "sub-4": {"T1": "sub-4_acq-a_T1w", "T1c": "sub-4_acq-b_T1w"},
        "sub-5": {"T1": "sub-5_acq-b_T1w"},
    }
    assert len(read_intake(tmp_path, None, CHANNELS).unread) == 3


USABLE = [
    "Ax T1 SE",
    "SAG T1",
    "t1_mprage",
    "COR T1 +C",
    "T1 POST",
    "AX T2",
    "T2 cor",
    "FLAIR",
    "Ax T2 Flair",
    "T1 MPR",
]
UNUSABLE = ["localizer", "DWI", "ADC", "T2* GRE", "t1_mp2rage_INV2", "T1 post SUB", "T1 map", "perf BOLUS", "MIP T1 +C"]


def random_study(rng):
    listed = ["T1 +C", *rng.choices(USABLE, k=6), "T1"]
    return [
        (number, text, rng.choice([3, 6, 12]))
        for number, text in zip(rng.sample(range(2, 99, 2), 8), listed, strict=True)
    ]


def choices(folder, listed, form, rng):
    """With the files in an order, and the words in a letter case, of chance."""
    for number, text, slices in listed:
        text = rng.choice([str.upper, str.lower, str])(text)
        if form == "dicom":
            series(folder / "p" / f"{rng.random()}_{number}", text, slices, SeriesNumber=number)
        else:
            name = f"{rng.choice(['in', 'IN'])}_{text.replace(' ', '_')}_20200101120000_{number}.nii"
            save(folder / "p" / name, np.ones((9, 9, slices)), np.diag([20, 20, 180 / slices, 1]))
    (case,) = read_intake(folder, None, CHANNELS).cases
    return {name: each.path.name.split("_")[-1] for name, each in case.inputs.items()}, case.doubts, case.fault


@pytest.mark.parametrize("form", ["dicom", "nifti"])
@pytest.mark.parametrize("seed", range(12))
def test_order_letter_case_and_unusable_series_change_no_choice(tmp_path, seed, form):
    rng = random.Random(seed)
    listed = random_study(rng)
    expected = choices(tmp_path / "a", listed, form, rng)
    assert {"T1", "T1c"} <= expected[0].keys()
    assert choices(tmp_path / "b", rng.sample(listed, len(listed)), form, rng) == expected
    added = [(number, rng.choice(UNUSABLE), 20) for number in rng.sample(range(1, 99, 2), 3)]
    assert choices(tmp_path / "c", listed + added, form, rng) == expected


def test_table_of_a_dry_run_gives_the_same_cases_and_the_same_failures(tmp_path):
    scans = tmp_path / "in"
    study(scans, "T1 +C", "T1", "T2")
    touch(scans, "=a/t1", "=a/+C T1", "twins/t1", "twins/flair_a", "twins/flair_b", "lone/flair", "nothing/zz")
    before = read_intake(scans, None, CHANNELS)
    table = tmp_path / "assignment.csv"
    write_assignment(table, before, CHANNELS)
    after = read_intake(scans, table, CHANNELS)
    assert [(case.name, bool(case.fault)) for case in after.cases] == [(c.name, bool(c.fault)) for c in before.cases]
    for one, other in zip(before.cases, after.cases, strict=True):
        if not one.fault:
            assert [(each.path, *rest) for each, *rest in one.choices] == [
                (e.path, *rest) for e, *rest in other.choices
            ]
            assert one.doubts == other.doubts
    assert "leaves the FLAIR undecided" in after.cases[-1].fault
