"""Meta co-training of two branches, and adaptation to each patient's lesion (Himmetoglu et al. 2025)."""

from nnunet_joint.methods.meta.stages import Meta

METHOD = Meta
