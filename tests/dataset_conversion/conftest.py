import itertools

import numpy as np
import pytest
from support import save

SHAPE = (4, 4, 16)


@pytest.fixture
def files(tmp_path):
    """Writes small files below `in`, whose names have no ending or their own. Returns that folder.

    A number makes an image of about that brightness, and a list a label map that starts with those values.
    """
    seeds = itertools.count()

    def write(described):
        for name, content in described.items():
            path = tmp_path / "in" / (name if name.endswith((".nii", ".mgz")) else f"{name}.nii.gz")
            if isinstance(content, list):
                voxels = np.tile(np.pad(content, (0, SHAPE[2] - len(content))), (*SHAPE[:2], 1))
            else:
                voxels = np.random.default_rng(next(seeds)).uniform(0, 0.4, (*SHAPE, *np.shape(content))) + content
            save(path, voxels.astype(np.float32))
        return tmp_path / "in"

    return write
