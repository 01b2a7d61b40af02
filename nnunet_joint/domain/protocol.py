"""All that the learner and the steps of a prediction ask of a domain."""

from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Protocol

from nnunet_joint.dataset.description import Grouping, JointDataset
from nnunet_joint.dataset.nesting import Nesting
from nnunet_joint.domain.preparation import Preparation
from nnunet_joint.geometry.volume import Volume

if TYPE_CHECKING:
    from nnunet_joint.domain.learning import Learning


class Domain(Protocol):
    """What is known of one kind of scan and its anatomy."""

    @property
    def learning(self) -> "Learning":
        """Its part in training. It imports PyTorch, which a dry run does without."""

    def nesting(
        self, grouping: Grouping, regions: Mapping[str, Collection[str]], sources: Iterable[Collection[str]] = ()
    ) -> Nesting:
        """What its own names and a dataset's `regions` are made of. `sources` are the names that each labels."""

    def mirrored(self, dataset: JointDataset) -> tuple[int, ...] | None:
        """Each label's value in a mirror image. None if scans must not be mirrored."""

    def pairs(self, dataset: JointDataset) -> dict[str, tuple[str, str]]:
        """The left and the right class, by their name without its side."""

    def prepare(self, volumes: Mapping[int, Volume], dataset: JointDataset) -> Preparation:
        """One case's scans by channel, made like those of the dataset."""
