"""Ageing, degrading and painting, each alone, and which of them a case gets."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

from nnunet_joint.brain.classes import MODALITIES, OUTER_FLUID
from nnunet_joint.brain.learning import BrainLearning
from nnunet_joint.brain.painting.contrasts import Levels, guide_of
from nnunet_joint.brain.painting.transforms import age, degrade, paint, signal_in_fluid
from nnunet_joint.dataset.description import JointBlock, JointDataset, Source, TrainingCase
from nnunet_joint.dataset.intensity import OUTSIDE
from nnunet_joint.domain.samples import Sample, WholeCase

T1, T2, FLAIR = 0, 2, 3
GREY, WHITE, VENTRICLES, FLUID, OEDEMA = range(1, 6)
TISSUES = ("grey_matter", "white_matter", "ventricles", OUTER_FLUID)
SPACING_MM = (3.0, 3.0, 3.0)
RADIUS_MM = 3 * np.linalg.norm(np.indices((36, 36, 36)) - 17.5, axis=0)
LABELS = np.select([each > RADIUS_MM for each in (12, 28, 38, 42)], [VENTRICLES, WHITE, GREY, FLUID], OUTSIDE)
LABELS = LABELS.astype(np.int16)
BRAIN = LABELS != OUTSIDE

DATASET = JointDataset(
    MODALITIES,
    {name: label for label, name in enumerate(["background", *TISSUES, "oedema"])},
    JointBlock(
        classes=dict.fromkeys(TISSUES, "tissue") | {"oedema": "lesion"},
        sources={
            "controls": Source("tissue", MODALITIES, TISSUES),
            "without_fluid": Source("tissue", MODALITIES, TISSUES[:-1]),
            "patients": Source("lesion", MODALITIES, ("oedema",)),
        },
        cases={
            "control": TrainingCase("controls", "a"),
            "map": TrainingCase("controls", "b", painted=True),
            "without_fluid": TrainingCase("without_fluid", "c"),
            "patient": TrainingCase("patients", "d"),
            "derived": TrainingCase("controls", "d", derived_from="patient"),
        },
    ),
)


def z_scores():
    guide = guide_of(LABELS, DATASET.class_names) + np.random.default_rng(0).normal(0, 0.02, LABELS.shape)
    return np.float32((guide - guide[BRAIN].mean()) / guide[BRAIN].std() * BRAIN)


IMAGE = z_scores()
LEVELS = Levels.of(IMAGE[BRAIN])


def sample_of(case="control", channels=(T1,)):
    known = np.array(DATASET.known_classes(case))
    return Sample(
        role=DATASET.source_of(case).role,
        images={channel: IMAGE.copy() for channel in channels},
        labels=np.where(BRAIN & ~known[LABELS], 0, LABELS),
        known=known,
        shown_as=np.arange(6),
        place=np.full(3, 0.5),
        derived=DATASET.is_derived(case),
    )


def synthesis_of(case, channels):
    data = np.stack([IMAGE * (channel in channels) for channel in range(len(MODALITIES))])
    learning = BrainLearning()
    return learning.synthesis(WholeCase(case, DATASET, SPACING_MM, data, LABELS, learning.normalisation(data, BRAIN)))


def generators(count):
    return map(np.random.default_rng, range(count))


def test_ageing_widens_the_ventricles_and_labels_only_dark_voxels_as_outer_fluid():
    results = [age(sample_of(), DATASET, SPACING_MM, rng) for rng in generators(6)]
    assert np.mean([np.sum(aged.labels == VENTRICLES) for aged, _ in results]) > np.sum(LABELS == VENTRICLES)
    for aged, signal in results:
        assert list(aged.images) == [T1]
        assert signal[aged.labels == FLUID].max() < np.median(signal[aged.labels == GREY])


def test_ageing_gives_a_guide_the_anatomy_that_it_gives_a_t1():
    samples = sample_of(), replace(sample_of(channels=()), guide=IMAGE)
    (of_t1, signal), (of_guide, same) = (age(each, DATASET, SPACING_MM, np.random.default_rng(0)) for each in samples)
    np.testing.assert_array_equal(signal, same)
    np.testing.assert_array_equal(of_t1.labels, of_guide.labels)
    assert not of_guide.images


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_degrading_changes_its_share_of_the_images_and_no_label(share):
    results = [degrade(sample_of("patient", range(4)), share, DATASET, SPACING_MM, rng) for rng in generators(15)]
    changed = [not np.array_equal(image, IMAGE) for each in results for image in each.images.values()]
    assert np.mean(changed) == pytest.approx(share, abs=0.15 if share == 0.5 else 0)
    assert all(np.array_equal(each.labels, sample_of("patient").labels) for each in results)


def test_painting_adds_channels_in_order_and_leaves_the_real_ones_and_the_labels():
    sample = replace(sample_of(channels=[FLAIR]), guide=IMAGE)
    signal = signal_in_fluid(sample, LEVELS)
    painted = paint(sample, [T2], signal, LEVELS, DATASET, SPACING_MM, np.random.default_rng(0))
    assert list(painted.images) == [T2, FLAIR]
    assert painted.guide is None
    assert painted.images[T2][LABELS == VENTRICLES].mean() > painted.images[T2][LABELS == WHITE].mean() + 1
    np.testing.assert_array_equal(painted.images[FLAIR], IMAGE)
    np.testing.assert_array_equal(painted.labels, LABELS)


@pytest.mark.parametrize(
    ("case", "scanned", "can_be_painted"),
    [
        ("control", [T1], True),
        ("control", [T2], True),
        ("map", [T1], True),
        ("without_fluid", [T1], True),
        ("without_fluid", [T2], False),
        ("derived", [T1], False),
        ("patient", [T1], False),
    ],
)
def test_only_a_control_with_a_t1_or_with_all_tissues_can_be_painted(case, scanned, can_be_painted):
    assert list(synthesis_of(case, scanned).paintable) == ([0, 1, 2, 3] if can_be_painted else [])


@pytest.mark.parametrize(("channels", "needs_guide"), [([T1], False), ([T1, T2], False), ([T2], True)])
def test_real_t1_is_its_own_guide(channels, needs_guide):
    guide = synthesis_of("control", [T1]).guide(IMAGE[None], LABELS, channels)
    assert (guide is not None) == needs_guide


@pytest.mark.parametrize(
    ("case", "scanned", "is_aged"),
    [("control", [T1], True), ("control", [T1, T2], False), ("derived", [T1], False), ("patient", [T1], False)],
)
def test_anatomy_changes_only_where_every_image_can_follow(case, scanned, is_aged):
    sample = sample_of(case, scanned)
    varied = synthesis_of(case, scanned).vary(sample, scanned, 1, np.random.default_rng(0))
    assert np.array_equal(varied.labels, sample.labels) != is_aged


def test_source_without_outer_fluid_is_given_none():
    sample = sample_of("without_fluid")
    assert FLUID not in synthesis_of("without_fluid", [T1]).vary(sample, [T1], 1, np.random.default_rng(0)).labels


@pytest.mark.parametrize("scanned", [[T1], [T1, T2]], ids=["aged", "degraded"])
def test_sample_that_was_given_stays_as_it_was(scanned):
    sample = sample_of(channels=scanned)
    before = deepcopy(sample)
    varied = synthesis_of("control", scanned).vary(sample, [T1, T2, FLAIR], 1, np.random.default_rng(0))
    assert list(varied.images) == [T1, T2, FLAIR]
    np.testing.assert_equal(vars(sample), vars(before))
