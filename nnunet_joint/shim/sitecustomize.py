"""With this folder on PYTHONPATH, Python installs the hook even where it skips .pth files."""

from nnunet_joint.plugin import install

install()
