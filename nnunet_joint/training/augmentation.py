"""From a case's raw patch to a training sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from batchgeneratorsv2.transforms.base.basic_transform import BasicTransform
from batchgeneratorsv2.transforms.spatial.spatial import SpatialTransform
from batchgeneratorsv2.transforms.utils.compose import ComposeTransforms
from batchgeneratorsv2.transforms.utils.random import RandomTransform
from batchgeneratorsv2.transforms.utils.remove_label import RemoveLabelTansform

from nnunet_joint.brain.classes import MODALITIES, OUTER_FLUID
from nnunet_joint.brain.painting.clinical import BRIGHTEST_FLUID, as_clinical, as_other_scanner, as_patient
from nnunet_joint.brain.painting.contrasts import Canvas, Levels, paint_lesion
from nnunet_joint.dataset.description import JointDataset, Role
from nnunet_joint.dataset.intensity import OUTSIDE
from nnunet_joint.domain.registry import domain_of
from nnunet_joint.methods.artefacts import as_signal
from nnunet_joint.methods.settings import Settings
from nnunet_joint.training.pasting import LesionLabels, fade_lesion, paste_lesion
from nnunet_joint.training.pushing import pushed_aside

GUIDE = -1
"""Among a sample's images, the one that guides the painting."""

_IN_WHITE_MATTER = "white_matter_lesion"
# How the names of the classes end that are mostly white matter.
_WHITE = ("white_matter", "callosum", "stem", "diencephalon")


@dataclass(eq=False)
class Sample:
    """One patch: z-scores by channel, and labels that show the classes that are `known`, each `shown_as` a label.

    `place` is its centre as a share of the scan's extent, and `derived` marks a pseudo-healthy scan.
    """

    role: Role
    images: dict[int, np.ndarray]
    labels: np.ndarray
    known: np.ndarray
    shown_as: np.ndarray
    place: np.ndarray
    derived: bool

    def relabel(self, table: np.ndarray) -> None:
        """`table` has a label for each class. OUTSIDE and the ignore label stay."""
        whole = np.concatenate([table, [len(table), OUTSIDE]]).astype(self.labels.dtype)
        self.labels = whole[self.labels]


class Augmentation:
    """nnU-Net's, and between its changes of shape and of intensity ours: other protocols, painted scans and lesions.

    Patches are rotated more often than in nnU-Net, as a network soon learns a few lesions' outlines by heart.
    """

    def __init__(
        self,
        stock: ComposeTransforms,
        mirror_axes: Sequence[int],
        spacing_mm: Sequence[float],
        settings: Settings,
        dataset: JointDataset,
    ) -> None:
        # The outside of the brain must not be merged into label 0.
        steps = [step for step in stock.transforms if not isinstance(step, RemoveLabelTansform)]
        for step in steps:
            if isinstance(step, SpatialTransform):
                # Interpolating each label in turn would be a third of the loader's work, and more with every class.
                step.p_rotation, step.mode_seg = 0.5, "nearest"
        self._of_shape = ComposeTransforms([step for step in steps if not isinstance(step, RandomTransform)])
        self._of_intensity = ComposeTransforms([step for step in steps if isinstance(step, RandomTransform)])
        self.mirror_axes, self.spacing_mm, self.settings, self.dataset = mirror_axes, spacing_mm, settings, dataset
        # The first value past the classes is nnU-Net's ignore label, where a dataset has one.
        self.meaning = LesionLabels(dataset.labels_of("lesion"), ignore=len(dataset.joint.classes) + 1)

    def choose_modalities(
        self, offered: Sequence[int], rng: np.random.Generator, *, derived: bool = False
    ) -> list[int]:
        """Which of the channels to keep: at least one."""
        settings, draw, others = self.settings, rng.random(), [channel for channel in offered if channel]
        # The paper's pseudo-healthy scans have only the shared one.
        if not others or (
            0 in offered and (draw < settings.shared_only or (derived and settings.objective == "paper"))
        ):
            return [0]
        kept = [channel for channel in offered if rng.random() >= settings.modality_dropout]
        if not settings.any_modality:
            return sorted({0, *kept})
        return kept if kept and draw < 1 - settings.other_only else [int(rng.choice(others))]

    def move(self, sample: Sample, rng: np.random.Generator) -> None:
        """Turn, scale and mirror it. In a mirror image, the labels of left and right change places."""
        self._apply(self._of_shape, sample)
        for axis in self.mirror_axes:
            if rng.random() < 0.5:
                other = np.array(domain_of(self.dataset).mirrored(self.dataset))
                sample.images = {channel: np.flip(image, axis).copy() for channel, image in sample.images.items()}
                sample.labels = np.flip(sample.labels, axis)
                sample.known, sample.shown_as = sample.known[other], other[sample.shown_as[other]]
                sample.relabel(other)

    def shade(self, sample: Sample) -> None:
        brain = sample.labels != OUTSIDE
        sample.images = {channel: image * brain for channel, image in sample.images.items()}
        self._apply(self._of_intensity, sample)

    @staticmethod
    def _apply(transform: BasicTransform, sample: Sample) -> None:
        images = torch.from_numpy(np.stack(list(sample.images.values())))
        result = transform(image=images, segmentation=torch.from_numpy(sample.labels[None]))
        sample.images = dict(zip(sample.images, result["image"].numpy(), strict=True))
        sample.labels = result["segmentation"][0].numpy()

    def as_other_protocol(
        self, sample: Sample, channels: Sequence[int], levels: Levels | None, rng: np.random.Generator
    ) -> None:
        """Leave it with these channels. Those that it lacks are painted from its GUIDE, which has these `levels`."""
        names, share, spacing_mm = self.dataset.channels, self.settings.clinical_augmentation, self.spacing_mm
        # To synthesis, all that lies around the tissue is label 0.
        fluid = self.dataset.labels.get(OUTER_FLUID, 0)
        is_fluid = sample.labels == fluid
        sample.labels = np.where(is_fluid, 0, sample.labels)
        guide, images, labels = sample.images.pop(GUIDE, None), sample.images, sample.labels
        # Only a T1 can follow a change of the anatomy, and what is painted.
        ages = sample.role == "tissue" and not sample.derived and set(images) <= {0}
        ages &= not images or names[0] == "T1" or (guide is None and names[0] not in MODALITIES)
        if ages and rng.random() < share:
            t1 = next(iter(images.values())) if guide is None else guide
            signal, sample.labels = as_patient(t1, labels, spacing_mm, self.meaning.ignore, rng)
            before, is_fluid = t1[labels != OUTSIDE], (sample.labels == 0) & (signal < BRIGHTEST_FLUID)
            images = {channel: as_clinical(signal, sample.labels, before, spacing_mm, rng) for channel in images}
        elif guide is not None:
            assert levels
            signal = np.where(labels != OUTSIDE, as_signal(guide), np.float32(levels.fluid))
        for channel in images if not ages else ():
            if rng.random() < share:
                if sample.role == "lesion" and rng.random() < 0.4:
                    images[channel] = fade_lesion(images[channel], *self.meaning.split(labels), rng.uniform(0, 0.5))
                images[channel] = as_other_scanner(images[channel], labels != OUTSIDE, spacing_mm, rng)
        if guide is not None and levels:
            canvas = Canvas(signal, sample.labels, levels, spacing_mm)
            images |= {channel: canvas.paint(names[channel], rng) for channel in channels if channel not in images}
        sample.images = dict(sorted(images.items()))
        if sample.known[fluid]:
            sample.labels[is_fluid] = fluid

    def merge_parts(self, sample: Sample) -> None:
        """Label a lesion as its largest region, for a sample whose modalities cannot tell the parts apart."""
        regions = ([self.dataset.labels[name] for name in each] for each in self.dataset.joint.regions.values())
        whole = (each for each in regions if set(each) <= set(self.meaning.classes) and sample.known[each].all())
        if parts := max(whole, key=len, default=None):
            table = np.arange(len(sample.known))
            table[parts] = min(parts)
            sample.shown_as = table[sample.shown_as]
            sample.relabel(table)

    def paste(self, host: Sample, donor: Sample, rng: np.random.Generator) -> Sample:
        """Give a control a donor's lesions, painted if that has no images. Returns the control under the lesions.

        If only patients had lesions, the network would learn to tell patients from controls, and then treat their
        tissue differently, where no label stops it.
        """
        labels, lesion = self.dataset.labels, self.meaning.split(donor.labels)[0] & (host.labels > 0)
        is_diffuse = donor.labels == labels.get(_IN_WHITE_MATTER, -2)
        strength = rng.uniform(0, self.settings.mass_effect)
        images, host.labels = pushed_aside(
            np.stack(list(host.images.values())), host.labels, lesion & ~is_diffuse, self.spacing_mm, strength
        )
        host.images = dict(zip(host.images, images, strict=True))
        under = replace(host)
        if white := [value for name, value in labels.items() if name.endswith(_WHITE)]:
            donor.labels = np.where(is_diffuse & ~np.isin(host.labels, white), 0, donor.labels)
        if donor.images:
            images, host.labels = paste_lesion(
                images, host.labels, np.stack(list(donor.images.values())), donor.labels, self.spacing_mm, self.meaning
            )
            host.images = dict(zip(host.images, images, strict=True))
        else:
            lesion = self.meaning.split(donor.labels)[0] & (host.labels > 0)
            masks = {name: lesion & (donor.labels == labels[name]) for name in self._lesion_names}
            host.images = {
                channel: paint_lesion(image, masks, self.dataset.channels[channel], self.spacing_mm, rng)
                for channel, image in host.images.items()
            }
            host.labels = np.where(lesion, donor.labels, host.labels)
        host.shown_as = np.where(np.isin(host.shown_as, self.meaning.classes), donor.shown_as, host.shown_as)
        return under

    @property
    def _lesion_names(self) -> list[str]:
        return [name for name, task in self.dataset.joint.classes.items() if task == "lesion"]
