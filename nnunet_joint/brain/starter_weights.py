"""Starts a training from the starter model's weights."""

import torch
from torch import nn

from nnunet_joint import starter
from nnunet_joint.brain.classes import OUTER_FLUID
from nnunet_joint.brain.groupings import nesting_of
from nnunet_joint.dataset.description import JointDataset, read_dataset
from nnunet_joint.errors import InputError
from nnunet_joint.networks.hetero_modal import HeteroModalUNet
from nnunet_joint.support.checkpoints import read_checkpoint
from nnunet_joint.training.pretrained import copy_weights


@torch.no_grad()
def start_from_starter(network: nn.Module, dataset: JointDataset) -> None:
    """Channels and classes are matched by their names.

    A channel that the starter model lacks starts as the mean of its channels, and a class that holds several of its
    classes as their mean. Any other class starts as in a new network.
    """
    own = read_dataset(starter.MODEL / "dataset.json")
    weights = read_checkpoint(starter.WEIGHTS)["network_weights"]
    for key, each in weights.items():
        if each.ndim > 2 and each.shape[1] == len(own.channels):
            columns = dict(zip(own.channels, each.unbind(1), strict=True))
            weights[key] = torch.stack([columns.get(name, each.mean(1)) for name in dataset.channels], 1)
    try:
        copy_weights(network, weights, "")
    except InputError:
        raise InputError(
            'These plans describe another network than the starter model\'s, but "start_from" names it. '
            "Plan with -pl JointPlannerStarter and train 3d_fullres, or set it to null."
        ) from None
    if not isinstance(network, HeteroModalUNet):
        return
    nesting = nesting_of(dataset.joint.grouping, dataset.joint.regions)
    members = [["background"] if OUTER_FLUID in dataset.labels else ["background", OUTER_FLUID]]
    members += [nesting.within([name], own.class_names) for name in dataset.class_names]
    for key, layer in network.decoder.seg_layers.named_parameters("decoder.seg_layers"):
        for row, names in zip(layer, members, strict=True):
            if names:
                row.copy_(weights[key][[own.labels[name] for name in names]].mean(0))
