"""Batches drawn evenly from tissue and lesion sources."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from acvl_utils.cropping_and_padding.bounding_boxes import crop_and_pad_nd
from nnunetv2.training.dataloading.data_loader import nnUNetDataLoader
from nnunetv2.training.dataloading.nnunet_dataset import nnUNetBaseDataset
from nnunetv2.utilities.label_handling.label_handling import LabelManager

from nnunet_joint.dataset.description import JointDataset, Role
from nnunet_joint.dataset.label_store import LabelStore
from nnunet_joint.imaging.grid import patch_start
from nnunet_joint.imaging.intensity import OUTSIDE, BrainStatistics, network_input, standardise
from nnunet_joint.losses.batch import Batch
from nnunet_joint.losses.partial_labels import PartialLabels
from nnunet_joint.support.current_case import NAME
from nnunet_joint.training.augmentation import Augmentation, Sample

# The share of patches that are placed on a labelled voxel, with each class equally likely.
_ON_A_CLASS: dict[Role, float] = {"tissue": 0.33, "lesion": 0.5}


class JointLoader(nnUNetDataLoader):
    """Takes a batch's patches from the two labelled roles in turn.

    Cases that annotate the same classes form a pool, and a role's pools share its turns equally: a large study of
    tumours does not crowd out a small one of other lesions. Pseudo-healthy scans are a pool of their own (Dorent et al.
    2021, eq. 19).

    A batch holds `data` as the network takes it, `target` with OUTSIDE around the brain, and for each sample the
    channels that are `present`, the classes that are `known`, and the case's name in `keys`. If there are `targets`
    to adapt to, patches of them follow the labelled ones, each with the modalities and the place in the brain of the
    sample that `partners` names. On request, `unpasted` holds the shared modality and the labels from before lesions
    were pasted.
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
        targets: Sequence[str] = (),
        pseudo_labels: LabelStore | None = None,
        with_unpasted: bool = False,
    ) -> None:
        super().__init__(cases, batch_size, initial_patch_size, patch_size, label_manager)
        self.dataset, self.augmentation, self.targets = dataset, augmentation, targets
        self.pseudo_labels, self.with_unpasted = pseudo_labels, with_unpasted
        self._roles: list[list[list[str]]] = []
        for role in _ON_A_CLASS:
            pools: dict[tuple[bool, tuple[str, ...]], list[str]] = {}
            for name in dataset.with_role(role, cases.identifiers):
                annotated = tuple(sorted(dataset.source_of(name).annotates))
                pools.setdefault((dataset.is_derived(name), annotated), []).append(name)
            if pools:
                self._roles.append([pools[key] for key in sorted(pools)])
        self._drawn = 0
        self._statistics: dict[str, BrainStatistics] = {}

    def get_indices(self) -> list[str]:
        keys = []
        for turn in range(self._drawn, self._drawn + self.batch_size):
            cycle, role = divmod(turn, len(self._roles))
            keys.append(str(np.random.choice(self._roles[role][cycle % len(self._roles[role])])))
        self._drawn += self.batch_size
        return keys

    def get_bbox(
        self, data_shape: Sequence[int] | np.ndarray, force_fg: bool, class_locations: dict[Any, np.ndarray]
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
        return self._box_around(centre, shape)

    def _box_around(self, centre: np.ndarray, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        start = patch_start(centre, np.array(self.final_patch_size), shape) - self.need_to_pad // 2
        return start, start + self.patch_size

    def generate_train_batch(self) -> dict[str, Any]:
        # nnU-Net's workers seed NumPy's global generator, and only that.
        rng = np.random.default_rng(np.random.randint(2**31))
        keys = self.get_indices()
        samples = [self._sample(key, rng) for key in keys]
        unpasted = [replace(each, images=each.images[:1], present=each.present[:1]) for each in samples]
        if self.augmentation:
            self.augmentation.paste_lesions(samples, rng)
        partners = self._choose_partners(samples, rng) if self.targets else []
        with other_random_numbers(int(rng.integers(2**31))):
            for partner in partners:
                keys.append(str(rng.choice(self.targets)))
                samples.append(self._sample(keys[-1], rng, samples[partner]))
        batch = _stacked(samples) | {"partners": torch.tensor(partners, dtype=torch.long), "keys": keys}
        return batch | {"unpasted": _stacked(unpasted)} if self.with_unpasted else batch

    def _choose_partners(self, samples: Sequence[Sample], rng: np.random.Generator) -> list[int]:
        """Up to half of the samples. Patients are no source for patients, nor are the scans derived from them."""
        unlabelled = self.dataset.source_of(self.targets[0]).role == "unlabelled"
        suitable = [i for i, each in enumerate(samples) if unlabelled or (each.role == "tissue" and not each.derived)]
        return sorted(rng.permutation(suitable)[: max(1, len(samples) // 2)].tolist())

    def _sample(self, key: str, rng: np.random.Generator, partner: Sample | None = None) -> Sample:
        role, derived = self.dataset.source_of(key).role, self.dataset.is_derived(key)
        data, seg, _, properties = self._data.load_case(key)
        shape, known = np.array(data.shape[1:]), np.array(self.dataset.known_classes(key))
        if self.pseudo_labels is not None and key in self.pseudo_labels:
            seg = self.pseudo_labels.read(key)[None]
            known[list(self.dataset.labels_of("tissue"))] = True
        if key not in self._statistics:
            self._statistics[key] = BrainStatistics.of(data[:], seg[0] != OUTSIDE)
        statistics = self._statistics[key]
        if partner:
            kept = partner.present
            corners = self._box_around(np.floor(partner.place * shape).astype(int), shape)
        else:
            kept = (
                self.augmentation.choose_modalities(statistics.present, rng, derived=derived)
                if self.augmentation
                else statistics.present
            )
            corners = self.get_bbox(shape, rng.random() < _ON_A_CLASS[role], properties["class_locations"])
        statistics = replace(statistics, std=statistics.std * kept)

        box = np.transpose(corners).tolist()
        labels = crop_and_pad_nd(seg, box, OUTSIDE, cast_cropped_to=np.int16)[0]
        images = statistics.z_scores(crop_and_pad_nd(data, box, 0), labels != OUTSIDE)
        if self.patch_size_was_2d:
            images, labels = images[:, 0], labels[0]
        place = np.mean(corners, axis=0) / shape
        sample = Sample(role, images, labels, statistics.present, known, place, derived)
        if self.augmentation:
            self.augmentation.as_nnunet(sample)
            if not partner:  # A target is to look like its own scanner's.
                self.augmentation.as_other_protocol(sample, rng)
        return sample


def _stacked(samples: Sequence[Sample]) -> dict[str, Any]:
    arrays = {
        "data": [network_input(each.images, each.labels != OUTSIDE, each.present) for each in samples],
        "target": [each.labels for each in samples],
        "present": [each.present for each in samples],
        "known": [each.known for each in samples],
    }
    return {name: torch.from_numpy(np.stack(parts)) for name, parts in arrays.items()}


@contextmanager
def other_random_numbers(seed: int) -> Iterator[None]:
    """Leave the global generators as they were, so that a seed gives every method the same labelled patches."""
    state = np.random.get_state()
    with torch.random.fork_rng(devices=[]):
        np.random.seed(seed)
        torch.default_generator.manual_seed(seed)
        yield
    np.random.set_state(state)


def to_batch(batch: Mapping[str, Any], dataset: JointDataset, device: torch.device) -> Batch:
    data, present, labels, known = (
        batch[key].to(device, non_blocking=True) for key in ("data", "present", "target", "known")
    )
    tissue, lesion = (
        torch.tensor([label in members for label in range(known.shape[1])]).to(device, non_blocking=True)
        for members in (dataset.labels_of("tissue"), dataset.labels_of("lesion"))
    )
    return Batch(data, present, PartialLabels(labels.long(), known, tissue, lesion))


def standardised(stock: Any) -> type[nnUNetBaseDataset]:
    """One of nnU-Net's dataset classes, made to yield whole cases as the network takes them."""

    class Standardised(stock):
        def load_case(self, identifier: str) -> tuple[Any, ...]:
            NAME.set(identifier)
            data, seg, *rest = super().load_case(identifier)
            return standardise(data[:], seg[0]), seg, *rest

    return Standardised
