"""Batches drawn evenly from tissue and lesion sources."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from acvl_utils.cropping_and_padding.bounding_boxes import crop_and_pad_nd
from nnunetv2.training.dataloading.data_loader import nnUNetDataLoader
from nnunetv2.training.dataloading.nnunet_dataset import nnUNetBaseDataset
from nnunetv2.utilities.label_handling.label_handling import LabelManager

from nnunet_joint.brain.painting.contrasts import Levels, guide_of
from nnunet_joint.dataset.description import JointDataset, Role
from nnunet_joint.dataset.intensity import OUTSIDE, BrainStatistics, network_input, standardise
from nnunet_joint.dataset.label_store import LabelStore
from nnunet_joint.errors import InputError
from nnunet_joint.geometry.grid import patch_start
from nnunet_joint.losses.batch import Batch
from nnunet_joint.losses.partial_labels import PartialLabels
from nnunet_joint.support.current_case import NAME
from nnunet_joint.training.augmentation import GUIDE, Augmentation, Sample

# The share of patches that are placed on a labelled voxel, with each class equally likely.
_ON_A_CLASS: dict[Role, float] = {"tissue": 0.33, "lesion": 0.5}


@dataclass(frozen=True, eq=False)
class _Whole:
    """What a patch must know of its whole case: the channels that it has a scan for, and how to paint others."""

    statistics: BrainStatistics
    scanned: list[int]
    levels: Levels | None


class JointLoader(nnUNetDataLoader):
    """Takes a batch's patches from the two labelled roles in turn.

    Cases that annotate the same classes form a pool, and a role's pools share its turns equally: a large study of
    tumours does not crowd out a small one of other lesions. Pseudo-healthy scans are a pool of their own (Dorent et al.
    2021, eq. 19), and so are all maps of tissue without scans. Masks of lesions without scans are only pasted.

    A batch holds `data` as the network takes it, `target` with OUTSIDE around the brain, and for each sample the
    channels that are `present` and `painted`, the classes that are `known`, the labels that they are `shown_as`, and
    the case's name in `keys`. If there are `targets` to adapt to, patches of them follow the labelled ones, each at
    the place in the brain of the sample that `partners` names. On request, `unpasted` holds the first modality and the
    labels from before lesions were pasted.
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
        rank: int = 0,
    ) -> None:
        super().__init__(cases, batch_size, initial_patch_size, patch_size, label_manager)
        self.dataset, self.augmentation, self.targets = dataset, augmentation, targets
        self.pseudo_labels, self.with_unpasted = pseudo_labels, with_unpasted
        controls, self._donors = (self._pools(role, cases.identifiers) for role in _ON_A_CLASS)
        patients = [pool for pool in self._donors if not dataset.is_painted(pool[0])]
        self._roles = [pools for pools in (controls, patients) if pools]
        # Each process starts further on, or small batches would all be of the same pools.
        self._drawn = rank * batch_size
        self._wholes: dict[str, _Whole] = {}

    def _pools(self, role: Role, cases: Sequence[str]) -> list[list[str]]:
        dataset, pools = self.dataset, dict[tuple[bool, bool, tuple[str, ...]], list[str]]()
        for name in dataset.with_role(role, cases):
            is_map = role == "tissue" and dataset.is_painted(name)
            annotated = () if is_map else tuple(sorted(dataset.source_of(name).annotates))
            pools.setdefault((dataset.is_derived(name), dataset.is_painted(name), annotated), []).append(name)
        return [pools[key] for key in sorted(pools)]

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
        samples, unpasted = map(list, zip(*(self._labelled(key, rng) for key in keys), strict=True))
        partners = self._choose_partners(samples, rng) if self.targets else []
        with other_random_numbers(int(rng.integers(2**31))):
            for partner in partners:
                keys.append(str(rng.choice(self.targets)))
                samples.append(self._target(keys[-1], samples[partner], rng))
        batch = _stacked(samples, len(self.dataset.channels))
        batch |= {"partners": torch.tensor(partners, dtype=torch.long), "keys": keys}
        batch["painted"] = [set(s.images) - set(self._whole(key).scanned) for key, s in zip(keys, samples, strict=True)]
        if self.with_unpasted:
            batch["unpasted"] = _stacked([replace(s, images={0: s.images[min(s.images)]}) for s in unpasted], 1)
        return batch

    def _choose_partners(self, samples: Sequence[Sample], rng: np.random.Generator) -> list[int]:
        """Up to half of the samples. Patients are no source for patients, nor are the scans derived from them."""
        unlabelled = self.dataset.source_of(self.targets[0]).role == "unlabelled"
        suitable = [i for i, each in enumerate(samples) if unlabelled or (each.role == "tissue" and not each.derived)]
        return sorted(rng.permutation(suitable)[: max(1, len(samples) // 2)].tolist())

    def _labelled(self, key: str, rng: np.random.Generator) -> tuple[Sample, Sample]:
        """A sample, and the same without any lesion that is pasted into it."""
        whole, role, augmentation = self._whole(key), self.dataset.source_of(key).role, self.augmentation
        on_class = rng.random() < _ON_A_CLASS[role]
        if augmentation is None:
            sample = self._patch(key, whole.scanned or [0], on_class)
            return sample, sample
        settings, offered = augmentation.settings, whole.scanned or [0]
        if whole.levels and rng.random() < settings.painted_scans:
            offered = list(range(len(self.dataset.channels)))
        donor = self._choose_donor(key, rng) if role == "tissue" and rng.random() < settings.pasted_lesions else None
        if donor and not self.dataset.is_painted(donor):
            both = [channel for channel in offered if channel in self._whole(donor).scanned]
            donor, offered = (donor, both) if both else (None, offered)
        channels = augmentation.choose_modalities(offered, rng, derived=self.dataset.is_derived(key))
        sample = self._augmented(key, channels, on_class, augmentation, rng)
        if donor is None:
            return sample, sample
        if self.dataset.is_painted(donor):
            augmentation.move(lesions := self._patch(donor, [0], True), rng)
            lesions.images = {}
        else:
            lesions = self._augmented(donor, channels, True, augmentation, rng)
        return sample, augmentation.paste(sample, lesions, rng)

    def _choose_donor(self, host: str, rng: np.random.Generator) -> str | None:
        """A host that may have unlabelled lesions of the donor's classes could not be scored on the pasted ones."""
        own, classes = self.dataset.source_of(host), self.dataset.joint.classes
        lesions = ({n for n in self.dataset.source_of(p[0]).annotates if classes[n] == "lesion"} for p in self._donors)
        pools = [pool for pool, names in zip(self._donors, lesions, strict=True) if names <= set(own.absent)]
        return str(rng.choice(pools[rng.integers(len(pools))])) if pools else None

    def _augmented(
        self, key: str, channels: list[int], on_class: bool, augmentation: Augmentation, rng: np.random.Generator
    ) -> Sample:
        whole = self._whole(key)
        real = [channel for channel in channels if channel in whole.scanned]
        # A real T1 is its own guide, and is moved only once.
        guided = [GUIDE] if real != channels and not (0 in real and self._has_t1) else []
        sample = self._patch(key, [*real, *guided], on_class)
        augmentation.move(sample, rng)
        if real != channels and not guided:
            sample.images[GUIDE] = sample.images[0]
        augmentation.as_other_protocol(sample, channels, whole.levels, rng)
        augmentation.shade(sample)
        if channels == [0] != whole.scanned and self._has_t1 and augmentation.settings.objective != "paper":
            augmentation.merge_parts(sample)
        return sample

    def _target(self, key: str, partner: Sample, rng: np.random.Generator) -> Sample:
        """It is to look like its own scanner's, so only nnU-Net's augmentation applies.

        Half keep the partner's modalities, and so differ from it by the scanner alone. The others keep all of their
        own, as prediction does.
        """
        scanned = self._whole(key).scanned
        alike = [channel for channel in scanned if channel in partner.images] or scanned[:1]
        sample = self._patch(key, alike if rng.random() < 0.5 else scanned, False, partner.place)
        if self.augmentation:
            self.augmentation.move(sample, rng)
            self.augmentation.shade(sample)
        return sample

    @property
    def _has_t1(self) -> bool:
        return self.dataset.channels[0] == "T1"

    def _whole(self, key: str) -> _Whole:
        if key not in self._wholes:
            dataset, (data, seg, *_) = self.dataset, self._data.load_case(key)
            data, labels = data[:], seg[0]
            statistics = BrainStatistics.of(data, brain := labels != OUTSIDE)
            scanned = [] if dataset.is_painted(key) else np.flatnonzero(statistics.present).tolist()
            if scanned and scanned[0] and self.augmentation and not self.augmentation.settings.any_modality:
                raise InputError(
                    f"{key} has no {dataset.channels[0]}, which this run needs. Leave the case out, "
                    'or train without "objective": "paper" and "any_modality": false.'
                )
            levels = None
            if dataset.source_of(key).role == "tissue" and not dataset.is_derived(key):
                if self._is_guided(scanned):
                    levels = Levels.of(statistics.z_scores(data, brain, 0)[brain])
                elif self._shows_all_tissue(key):
                    levels = Levels.of(self._guide_from(labels)[brain])
            self._wholes[key] = _Whole(statistics, scanned, levels)
        return self._wholes[key]

    def _is_guided(self, scanned: list[int]) -> bool:
        """Whether channel 0 is a T1, real or made from labels."""
        return not scanned or (scanned[0] == 0 and self._has_t1)

    def _shows_all_tissue(self, key: str) -> bool:
        return all(self.dataset.known_classes(key)[label] for label in self.dataset.labels_of("tissue"))

    def _guide_from(self, labels: np.ndarray) -> np.ndarray:
        """In about the z-scores of a real T1."""
        return (guide_of(labels, self.dataset.class_names) - 0.78) / 0.2

    def _patch(self, key: str, channels: Sequence[int], on_class: bool, place: np.ndarray | None = None) -> Sample:
        """As it is stored, and as large as the augmentation needs it. One at a given `place` is a target."""
        dataset, whole, source = self.dataset, self._whole(key), self.dataset.source_of(key)
        data, seg, _, properties = self._data.load_case(key)
        shape, known = np.array(data.shape[1:]), np.array(dataset.known_classes(key))
        if place is not None:
            corners = self._box_around(np.floor(place * shape).astype(int), shape)
        else:
            corners = self.get_bbox(shape, on_class, properties["class_locations"])
            if self.pseudo_labels and (pseudo_labels := self.pseudo_labels.latest(key)) is not None:
                seg, known[list(dataset.labels_of("tissue"))] = pseudo_labels[None], True
        box = np.transpose(corners).tolist()
        labels, cropped = crop_and_pad_nd(seg, box, OUTSIDE, cast_cropped_to=np.int16)[0], crop_and_pad_nd(data, box, 0)
        if self.patch_size_was_2d:
            cropped, labels = cropped[:, 0], labels[0]
        images = {
            channel: self._guide_from(labels)
            if channel == GUIDE and not self._is_guided(whole.scanned)
            else whole.statistics.z_scores(cropped, labels != OUTSIDE, max(channel, 0))
            for channel in channels
        }
        shown_as, place = np.array(dataset.shown_as(source.sets)), np.mean(corners, axis=0) / shape
        return Sample(source.role, images, labels, known, shown_as, place, dataset.is_derived(key))


def _stacked(samples: Sequence[Sample], channels: int) -> dict[str, Any]:
    present = [np.isin(np.arange(channels), list(each.images)) for each in samples]
    arrays = {
        "data": [
            network_input(np.stack(list(each.images.values())), each.labels != OUTSIDE, own)
            for each, own in zip(samples, present, strict=True)
        ],
        "target": [each.labels for each in samples],
        "present": present,
        "known": [each.known for each in samples],
        "shown_as": [each.shown_as for each in samples],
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
    has_sets = (batch["shown_as"] != torch.arange(known.shape[1])).any()
    shown_as = batch["shown_as"].to(device, non_blocking=True) if has_sets else None
    return Batch(data, present, PartialLabels(labels.long(), known, tissue, lesion, shown_as))


def standardised(stock: Any) -> type[nnUNetBaseDataset]:
    """One of nnU-Net's dataset classes, made to yield whole cases as the network takes them."""

    class Standardised(stock):
        def load_case(self, identifier: str) -> tuple[Any, ...]:
            NAME.set(identifier)
            data, seg, *rest = super().load_case(identifier)
            return standardise(data[:], seg[0]), seg, *rest

    return Standardised
