"""Comparing models, and rating them."""

import itertools
import json
import random
import time

import numpy as np
import pytest
from scipy.stats import rankdata
from selenium.webdriver.support.wait import WebDriverWait
from support import dataset_json, edit_json, read_csv, save, wait_for_pictures

from nnunet_joint.errors import InputError
from nnunet_joint.evaluation.comparison import holm
from nnunet_joint.reports.ratings import LANDMARKS, tally

MODELS = ("=flawless", "<b>shrunk")
CASES = [f"w{index}" for index in range(7)]


@pytest.fixture
def study(tmp_path):
    """Seven infarcts, which one model finds exactly and the other too small."""
    description = dataset_json()
    description["joint"]["cases"] = {case: {"source": "ward", "subject": case} for case in CASES}
    for index, case in enumerate(CASES):
        for folder, length in (("data/labelsTs", 12), (MODELS[0], 12), (MODELS[1], 11 - index)):
            labels = np.zeros((16, 8, 8), np.uint8)
            labels[1:15, 1:7, 1:7] = folder in MODELS
            labels[2 : 2 + length, 3:5, 3:5] = 3
            save(tmp_path / folder / f"{case}.nii.gz", labels, np.diag([4, 5, 6, 1]))
        save(tmp_path / "scans" / f"{case}_0000.nii.gz", labels + np.float32(9), np.diag([4, 5, 6, 1]))
    for folder in ("data", MODELS[0]):
        (tmp_path / folder / "dataset.json").write_text(json.dumps(description))
    return tmp_path


def test_holm_equals_the_closed_testing_of_bonferroni():
    p = np.random.default_rng(0).uniform(0, 0.4, 6)
    subsets = [each for size in range(1, 7) for each in itertools.combinations(range(6), size)]
    expected = [min(1, max(len(each) * p[list(each)].min() for each in subsets if i in each)) for i in range(6)]
    assert holm(p) == pytest.approx(expected)


def test_comparison_as_tables_and_in_a_browser(shell, study, browser):
    shell.run("nnUNetJoint_evaluate", "compare", "-i", *MODELS, "-r", "data/labelsTs", "-o", "out")
    tests = {(row["metric"], row["name"]): row for row in read_csv(study / "out" / "tests.csv")}
    differences = np.array([1 - 2 * (11 - index) / (23 - index) for index in range(7)])
    sums = np.array(list(itertools.product((-1, 1), repeat=7))) @ rankdata(differences)
    dice = tests["dice", "infarct"]
    assert (dice["model"], dice["other"], dice["pairs"]) == ("'=flawless", MODELS[1], "7")
    assert float(dice["median_difference"]) == pytest.approx(np.median(differences))
    assert float(dice["p"]) == pytest.approx(np.mean(abs(sums) >= 28))
    assert float(dice["p_holm"]) == pytest.approx(2 * float(dice["p"]))  # The region stroke is tested too.
    assert tests["lesion_f1", "infarct"]["p"] == "1"
    assert ("dice", "bleed") not in tests

    browser.get((study / "out" / "comparison.html").as_uri())
    assert MODELS[1] in browser.find_element("tag name", "body").text
    assert len(browser.find_elements("css selector", "#dice .box circle")) == 2 * 2 * 7
    browser.find_element("css selector", "[data-metric=asd_mm]").click()
    assert [each.text for each in browser.find_elements("tag name", "h2") if each.is_displayed()] == [
        "Average surface distance, mm"
    ]


def test_ratings_are_blind_survive_a_reload_and_are_tallied_by_model(shell, study, browser):
    command = ("nnUNetJoint_evaluate", "rate", "-i", *MODELS, "--scans", "scans", "-o", "out", "--cases", 2)
    shell.run(*command)
    assert "would lose their key" in shell.refuses(*command)
    page, items = study / "out" / "rating.html", json.loads((study / "out" / "key.json").read_text())["items"]
    assert len(items) == 4
    assert not any(word in page.read_text() for word in ("flawless", "shrunk", *(f'"{case}"' for case in CASES)))

    def click(selector):
        browser.find_element("css selector", selector).click()

    browser.get(page.as_uri())
    click("#export")
    assert "Enter your name" in browser.find_element("id", "message").text
    for item in items.values():
        click(f"[name=C][value={'highly_accurate' if item['model'] == MODELS[0] else 'inaccurate'}]")
        click("[name=CE][value=mostly_accurate]")
        click("[name=M1][value=tumour]")
        browser.refresh()
        assert len(browser.find_elements("css selector", "input:checked")) == 3
        wait_for_pictures(browser)
        assert len(browser.find_elements("css selector", "#viewer canvas")) == 3
        click("#next")
    browser.find_element("id", "rater").send_keys("=R\t")
    click("#export")
    exported, deadline = browser.downloads / "ratings-_R.json", time.monotonic() + 30
    while not exported.exists() and time.monotonic() < deadline:
        time.sleep(0.05)
    assert json.loads(exported.read_text())["version"] == 1

    browser.execute_script("localStorage.clear()")
    browser.refresh()
    assert not browser.find_elements("css selector", "input:checked")
    browser.find_element("id", "file").send_keys(str(exported))
    WebDriverWait(browser, 30).until(lambda _: len(browser.find_elements("css selector", "input:checked")) == 3)

    shell.run("nnUNetJoint_evaluate", "tally", "-k", "out/key.json", exported)
    rows = {(row["model"], row["rater"], row["landmark"]): row for row in read_csv(study / "out" / "tally.csv")}
    overall = [
        [rows[model, "", ""][key] for key in ("scored", "tumour", "mean_score")] for model in ("'=flawless", MODELS[1])
    ]
    assert overall == [["4", "2", "0.75"], ["4", "2", "0.25"]]
    assert rows["'=flawless", "", "C"]["highly_accurate"] == "1"
    assert rows["'=flawless", "'=R", ""]["unanswered"] == "18"


@pytest.fixture
def rated(tmp_path):
    key = {"version": 1, "study": "s", "items": {"i": {"model": "m", "case": "c"}}}
    ratings = {"version": 1, "study": "s", "rater": "r", "answers": {"i": dict.fromkeys(LANDMARKS, "inaccurate")}}
    for name, content in (("key", key), ("ratings", ratings)):
        (tmp_path / f"{name}.json").write_text(json.dumps(content))
    return tmp_path / "key.json", tmp_path / "ratings.json"


@pytest.mark.parametrize(
    ("change", "fault"),
    [({"study": "t"}, "another study"), ({"version": 2}, "format version 2"), ({"answers": {"i": {"C": 1}}}, "C is 1")],
)
def test_wrong_ratings_are_refused(rated, change, fault):
    with pytest.raises(InputError, match="are both by 'r'"):
        tally(rated[0], [rated[1]] * 2)
    edit_json(rated[1], lambda content: content.update(change))
    with pytest.raises(InputError, match=fault):
        tally(rated[0], [rated[1]])


@pytest.mark.filterwarnings("ignore:.*answers are missing")
def test_damaged_ratings_end_in_a_tally_or_a_clear_error(rated):
    whole, rng = rated[1].read_bytes(), random.Random(0)
    for _ in range(300):
        at = rng.randrange(len(whole))
        rated[1].write_bytes(
            whole[:at] + rng.choice([b"", b"[", b'"', b"\xff", b"null"]) + whole[at + rng.randrange(9) :]
        )
        try:
            assert tally(rated[0], [rated[1]])[0].mean_score == 0
        except InputError as error:
            assert "ratings.json" in str(error)
