"""Finds a domain by its name, so that the learner need not import any."""

from importlib import import_module

from nnunet_joint.dataset.description import JointDataset
from nnunet_joint.domain.protocol import Domain
from nnunet_joint.plugin import DEFAULT_DOMAIN


def domain_named(name: str) -> Domain:
    return import_module(f"nnunet_joint.{name}.domain").DOMAIN


def domain_of(dataset: JointDataset) -> Domain:
    """No stored format names its domain, so each dataset has the default one."""
    return domain_named(DEFAULT_DOMAIN)
