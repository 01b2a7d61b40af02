import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation

from nnunet_joint.brain.pseudo_healthy.removal import Unsuitable, remove_lesions
from nnunet_joint.brain.pseudo_healthy.symmetry import symmetry_plane
from nnunet_joint.geometry.grid import Grid
from nnunet_joint.geometry.scan import Scan
from nnunet_joint.methods.artefacts import motion

LESION = 9.0
RAS = Grid((50, 56, 44), np.array([[3.0, 0, 0, -70], [0, 3, 0, -85], [0, 0, 3, -60], [0, 0, 0, 1]]))
PIL = Grid((56, 33, 60), np.array([[0, 0, -2.5, 75], [-3, 0, 0, 80], [0, -4, 0, 66], [0, 0, 0, 1]]))


def head(balls, grid=RAS, degrees=(0, 0), shift_mm=0):
    """A symmetric brain, turned and shifted, with lesions given as (mm to the right, radius)."""
    turn = Rotation.from_euler("zy", degrees, degrees=True).as_matrix()
    world = apply_affine(grid.affine, np.moveaxis(np.indices(grid.shape), 0, -1))
    x, y, z = np.moveaxis((world - [shift_mm, 0, 0]) @ turn, -1, 0)
    brain = (x / 58) ** 2 + (y / 70) ** 2 + (z / 50) ** 2 < 1
    lesion = np.any([(x - centre) ** 2 + (y - 10) ** 2 + z**2 < radius**2 for centre, radius in balls], axis=0) & brain
    image = np.where(lesion, LESION, 2 + np.cos(np.abs(x) / 6 + y / 11) * np.sin(z / 7 + y / 19)) * brain
    return Scan({0: image.astype(np.float32), 2: 2 * image.astype(np.float32)}, brain, grid), lesion, turn[:, 0]


@pytest.mark.parametrize(("grid", "degrees", "shift_mm"), [(RAS, (0, 0), 0), (RAS, (12, -7), 5), (PIL, (-22, 15), -4)])
def test_tilted_symmetry_plane_is_recovered_despite_a_tumour(grid, degrees, shift_mm):
    scan, lesion, normal = head([(28, 22)], grid, degrees, shift_mm)
    plane = symmetry_plane(scan.images[0], scan.mask, lesion, grid)
    assert np.degrees(np.arccos(min(1, plane.normal @ normal))) < 0.7
    assert plane.offset_mm == pytest.approx(normal[0] * shift_mm, abs=0.6)


@pytest.mark.parametrize(
    ("balls", "grid", "method"),
    [
        ([(28, 22)], RAS, "mirrored the left hemisphere"),
        ([(-28, 22)], PIL, "mirrored the right hemisphere"),
        ([(17, 22), (-30, 6)], PIL, "mirrored the left hemisphere and filled"),
        ([(20, 6), (-30, 6)], RAS, "filled"),
    ],
)
def test_pseudo_healthy_scan_holds_no_lesion_voxel(balls, grid, method):
    scan, lesion, _ = head(balls, grid, (9, 5))
    healthy, before = head([(0, 0)], grid, (9, 5))[0], scan.images[0].copy()
    result = remove_lesions(scan, lesion, fill_limit_ml=5)
    assert result.method.startswith(method)
    assert result.scan.images[0].max() < 4
    assert result.scan.images[2].max() < 8
    assert np.median(np.abs(result.scan.images[0] - healthy.images[0])[healthy.mask]) < 0.05
    np.testing.assert_array_equal(result.scan.images[0] != 0, result.scan.mask)
    np.testing.assert_array_equal(scan.images[0], before)


def test_tumour_in_both_hemispheres_is_unsuitable():
    with pytest.raises(Unsuitable, match=r"both hemispheres .*left \d+\.\d ml"):
        remove_lesions(*head([(4, 22)])[:2], fill_limit_ml=5)


def test_motion_takes_the_late_lines_of_k_space_from_the_moved_image():
    x = np.arange(32)[None].repeat(4, 0)
    slow, fast = 3 + np.cos(2 * np.pi * x / 32), np.exp(2j * np.pi * 12 * x / 32)
    np.testing.assert_allclose(motion(slow, 1, 0.7, 2 * slow + fast.real), np.abs(slow + fast / 2), atol=1e-9)
