"""Batches drawn evenly from tissue and lesion sources."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from acvl_utils.cropping_and_padding.bounding_boxes import crop_and_pad_nd
from nnunetv2.training.dataloading.data_loader import nnUNetDataLoader
from nnunetv2.training.dataloading.nnunet_dataset import nnUNetBaseDataset
from nnunetv2.utilities.label_handling.label_handling import LabelManager

from nnunet_joint.dataset.description import JointDataset, Task
from nnunet_joint.imaging.intensity import OUTSIDE, BrainStatistics, network_input, standardise
from nnunet_joint.training.augmentation import Augmentation, Sample

# The share of patches that are placed on a labelled voxel, with each class equally likely.
_ON_A_CLASS: dict[Task, float] = {"tissue": 0.33, "lesion": 0.5}


class JointLoader(nnUNetDataLoader):
    """Takes a batch's patches from the two roles in turn. Within a role every case is equally likely.

    A batch holds `data` as the network takes it, `target` with OUTSIDE around the brain, and for each sample the
    channels that are `present`, the classes that are `known`, and the case's name in `keys`.
    """

    def __init__(
        self,
        cases: nnUNetBaseDataset,
        dataset: JointDataset,
        batch_size: int,
        initial_patch_size: Sequence[int],
        patch_size: Sequence[int],
        label_manager: LabelManager,
        augmentation: Augmentation | None,
    ) -> None:
        super().__init__(cases, batch_size, initial_patch_size, patch_size, label_manager)
        self.dataset, self.augmentation = dataset, augmentation
        by_role = defaultdict(list)
        for name in cases.identifiers:
            by_role[dataset.source_of(name).role].append(name)
        self._groups = list(by_role.values())
        self._drawn = 0
        self._statistics: dict[str, BrainStatistics] = {}

    def get_indices(self) -> list[str]:
        turns = range(self._drawn, self._drawn + self.batch_size)
        self._drawn += self.batch_size
        return [str(np.random.choice(self._groups[turn % len(self._groups)])) for turn in turns]

    def get_bbox(
        self, data_shape: Sequence[int], force_fg: bool, class_locations: dict[Any, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Choose a centre, then push the patch inside the scan, where prediction's tiles lie too.

        nnU-Net draws the corner uniformly instead, which seldom shows the poles of a brain to a small patch.
        """
        shape, size = np.array(data_shape), np.array(self.final_patch_size)
        classes = [found for label, found in class_locations.items() if not isinstance(label, tuple) and len(found)]
        if force_fg and classes:
            voxels = classes[np.random.randint(len(classes))]
            centre = voxels[np.random.randint(len(voxels))][1:] + np.random.randint(-(size // 4), size // 4 + 1)
        else:
            margin = np.minimum(size, shape) // 4
            centre = np.random.randint(margin, shape - margin)
        spare = shape - size
        start = np.where(spare > 0, np.minimum(np.maximum(centre - size // 2, 0), spare), spare // 2)
        start -= self.need_to_pad // 2
        return start, start + self.patch_size

    def generate_train_batch(self) -> dict[str, Any]:
        # nnU-Net's workers seed NumPy's global generator, and only that.
        rng = np.random.default_rng(np.random.randint(2**31))
        keys = self.get_indices()
        samples = [self._sample(key, rng) for key in keys]
        if self.augmentation:
            self.augmentation.paste_lesions(samples, rng)
        arrays = {
            "data": [network_input(each.images, each.labels != OUTSIDE, each.present) for each in samples],
            "target": [each.labels for each in samples],
            "present": [each.present for each in samples],
            "known": [each.known for each in samples],
        }
        return {name: torch.from_numpy(np.stack(parts)) for name, parts in arrays.items()} | {"keys": keys}

    def _sample(self, key: str, rng: np.random.Generator) -> Sample:
        role = self.dataset.source_of(key).role
        data, seg, _, properties = self._data.load_case(key)
        if key not in self._statistics:
            self._statistics[key] = BrainStatistics.of(data[:], seg[0] != OUTSIDE)
        statistics = self._statistics[key]
        if self.augmentation:
            kept = self.augmentation.choose_modalities(statistics.present, rng)
            statistics = replace(statistics, std=statistics.std * kept)

        corners = self.get_bbox(data.shape[1:], rng.random() < _ON_A_CLASS[role], properties["class_locations"])
        box = np.transpose(corners).tolist()
        labels = crop_and_pad_nd(seg, box, OUTSIDE, cast_cropped_to=np.int16)[0]
        images = statistics.z_scores(crop_and_pad_nd(data, box, 0), labels != OUTSIDE)
        if self.patch_size_was_2d:
            images, labels = images[:, 0], labels[0]
        sample = Sample(role, images, labels, statistics.present, np.array(self.dataset.known_classes(key)))
        if self.augmentation:
            self.augmentation(sample, rng)
        return sample


def standardised(stock: Any) -> type[nnUNetBaseDataset]:
    """One of nnU-Net's dataset classes, made to yield whole cases as the network takes them."""

    class Standardised(stock):
        def load_case(self, identifier: str) -> tuple[Any, ...]:
            data, seg, *rest = super().load_case(identifier)
            return standardise(data[:], seg[0]), seg, *rest

    return Standardised
