import gzip

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from resaved import WAYS, resave
from support import load, save

from nnunet_joint.brain.learning import BrainLearning
from nnunet_joint.dataset.intensity import OUTSIDE
from nnunet_joint.domain.learning import standardise
from nnunet_joint.errors import InputError
from nnunet_joint.geometry.grid import Grid
from nnunet_joint.geometry.scan import lead_of
from nnunet_joint.geometry.volume import Volume
from nnunet_joint.integration.reader import JointIO
from nnunet_joint.io.formats import read_image, read_labels

each_way = pytest.mark.parametrize("way", WAYS)


@pytest.fixture
def files(tiny_cohort, tmp_path):
    """One patient with nnU-Net's names, on a grid whose spacings all differ."""
    return [
        save(tmp_path / f"p_{channel:04d}.nii.gz", load(path), np.diag([2.0, 3.0, 4.0, 1]))
        for channel, name in enumerate(("t1", "t1ce", "t2", "flair"))
        for path in [tiny_cohort / "patients" / f"1000_{name}.nii.gz"]
    ]


def read(paths):
    return JointIO().read_images([str(path) for path in paths])


def z_scores(data):
    return standardise(data, np.where(data[0] != 0, 0, OUTSIDE), BrainLearning())


@each_way
def test_scan_saved_another_way_reads_the_same(files, tmp_path, way):
    (clean, _), (other, properties) = read(files), read(resave(files, way, tmp_path))
    np.testing.assert_allclose(z_scores(other), z_scores(clean), atol=1e-3)
    np.testing.assert_allclose(properties["spacing"], [4, 3, 2], rtol=1e-4)


@each_way
def test_labels_are_written_on_the_t1s_own_grid(files, tmp_path, way):
    paths = resave(files, way, tmp_path)
    data, properties = read(paths)
    JointIO().write_seg(
        (data[0] > np.median(data[0][data[0] > 0])).astype(np.uint8), tmp_path / "out.nii.gz", properties
    )
    t1, written = nibabel.load(paths[0]), nibabel.load(tmp_path / "out.nii.gz")
    voxels = np.nan_to_num(t1.get_fdata()).squeeze()
    np.testing.assert_allclose(written.affine, t1.affine, atol=1e-5)
    assert voxels[written.get_fdata() == 1].min() > voxels[written.get_fdata() == 0].max()


def test_axes_agree_with_simpleitk(files, tmp_path):
    (path,) = resave(files[:1], WAYS[0], tmp_path)
    expected = sitk.DICOMOrient(sitk.ReadImage(str(path)), "RAS")
    data, properties = read([path])
    np.testing.assert_array_equal(data[0], sitk.GetArrayFromImage(expected))
    assert properties["spacing"] == list(expected.GetSpacing()[::-1])


def test_modality_on_another_grid_is_aligned_by_its_header(tmp_path):
    def ramp(shape, affine):
        world = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
        return (200 + world @ [1, 2, 3]).astype(np.float32)

    turned = nibabel.affines.from_matvec(1.5 * nibabel.eulerangles.euler2mat(0.2, 0.1, -0.1), [-8, -12, -9])
    t1 = save(tmp_path / "a_0000.nii.gz", ramp((8, 9, 10), np.eye(4)))
    flair = save(tmp_path / "a_0001.nii.gz", ramp((24, 24, 24), turned), turned)
    data, _ = read([t1, flair])
    np.testing.assert_allclose(data[1], data[0], rtol=1e-5)


def test_channel_comes_from_the_suffix(files):
    complete, (partial, _) = read(files)[0], read([files[3], files[0]])
    np.testing.assert_array_equal(partial[[0, 3]], complete[[0, 3]])
    assert not partial[1:3].any()


def test_nothing_is_written_outside_the_t1s_brain(files, tmp_path):
    data, properties = read(files)
    JointIO().write_seg(np.ones(data.shape[1:], np.uint8), tmp_path / "out.nii.gz", properties)
    np.testing.assert_array_equal(load(tmp_path / "out.nii.gz"), load(files[0]) != 0)


def test_metres_are_read_as_millimetres(tmp_path):
    image = nibabel.Nifti1Image(np.ones((3, 3, 3)), np.diag([0.001, 0.002, 0.003, 1]))
    image.header.set_xyzt_units("meter")
    nibabel.save(image, tmp_path / "a.nii")
    np.testing.assert_allclose(read_image(tmp_path / "a.nii")[1].spacing_mm, [1, 2, 3], rtol=1e-6)


@pytest.mark.parametrize(
    ("spacings", "lead"),
    [
        ({0: (2, 2, 6), 3: (1, 1, 1)}, 0),
        ({2: (0.4, 0.4, 5), 3: (1, 1, 1)}, 3),
        ({2: (0.9, 0.9, 3), 3: (0.5, 0.5, 3.3)}, 3),
        ({1: (1, 1, 1.001), 3: (1, 1, 1)}, 1),
    ],
)
def test_t1_leads_and_else_the_finest_scan(spacings, lead):
    voxels = np.random.default_rng(0).random((4, 4, 4))
    volumes = {0: Volume(0 * voxels, Grid(voxels.shape, np.eye(4)), None)}
    volumes |= {c: Volume(voxels, Grid(voxels.shape, np.diag([*each, 1])), None) for c, each in spacings.items()}
    assert lead_of(volumes) == lead


def test_missing_t1_is_a_channel_of_zeros(files):
    data = read(files[1:])[0]
    assert not data[0].any()
    assert data[1].any()


def test_blank_t1_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"a_0000\.nii\.gz is blank"):
        read([save(tmp_path / "a_0000.nii.gz", np.zeros((4, 4, 4)))])


def test_modality_that_misses_the_brain_is_refused(files):
    save(files[1], load(files[1]), nibabel.affines.from_matvec(np.diag([2.0, 3.0, 4.0]), [30, 0, 0]))
    with pytest.raises(InputError, match=r"p_0001\.nii\.gz covers \d+% of the brain"):
        read(files)


def test_modality_that_covers_most_of_the_brain_is_named(files):
    nibabel.save(nibabel.load(files[1]).slicer[:, :, :15], files[1])
    with pytest.warns(UserWarning, match=r"p_0001\.nii\.gz covers"):
        read(files)


@pytest.mark.parametrize("compressed", [True, False])
@pytest.mark.parametrize("kept", [0, 0.001, 0.5, 0.999])
def test_truncated_file_is_refused(files, compressed, kept):
    content = files[0].read_bytes() if compressed else gzip.decompress(files[0].read_bytes())
    files[0].write_bytes(content[: int(kept * len(content))])
    with pytest.raises(InputError, match=r"p_0000\.nii\.gz ends early.*Copy the file again"):
        read(files)


def test_damaged_compressed_file_is_never_misread(files):
    clean, content, rng = read_image(files[0])[0], files[0].read_bytes(), np.random.default_rng(0)
    refused = 0
    for position in rng.integers(len(content), size=100):
        damaged = bytearray(content)
        damaged[position] ^= 1 << rng.integers(8)
        files[0].write_bytes(damaged)
        try:
            np.testing.assert_array_equal(read_image(files[0])[0], clean)
        except InputError:
            refused += 1
    assert refused > 90


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_damaged_header_gives_an_image_or_a_clear_error(files):
    content, rng = gzip.decompress(files[0].read_bytes()), np.random.default_rng(0)
    for position in range(348):
        damaged = bytearray(content)
        damaged[position] = rng.integers(256)
        files[0].write_bytes(damaged)
        try:
            assert read(files[:1])[0].ndim == 4
        except InputError as error:
            assert "p_0000.nii.gz" in str(error)


def header_only(path, change):
    header = nibabel.Nifti1Image(np.ones((4, 4, 4)), np.eye(4)).header
    change(header)
    path.write_bytes(header.binaryblock + bytes(4))
    return path


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header: header.set_data_shape((30000, 30000, 30000)), "the limit is"),
        (lambda header: header.set_data_shape((4, 4, 4, 2)), "not one 3D volume"),
        (lambda header: header.set_sform(None, code=0), "states no orientation"),
        (lambda header: header.set_qform(np.diag([-1, 1, 1, 1]), code=1), "disagree on left and right"),
        (lambda header: header.set_sform(np.diag([1, 0, 1, 1])), "degenerate"),
        (lambda header: header.set_xyzt_units("meter"), "mm across"),
        (lambda header: header.set_data_dtype(np.complex64), "complex"),
    ],
)
def test_unusable_header_is_refused_before_the_voxels_are_read(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        read_image(header_only(tmp_path / "a.nii", change))


def test_float_labels_are_read_but_interpolated_ones_are_refused(tmp_path):
    assert (read_labels(save(tmp_path / "a.nii", np.full((2, 2, 2), 3.9999)))[0] == 4).all()
    with pytest.raises(InputError, match=r"b\.nii holds values such as 1\.5"):
        read_labels(save(tmp_path / "b.nii", np.full((2, 2, 2), 1.5)))


def test_standardising_undoes_any_earlier_scaling_and_marks_the_brain():
    data = np.zeros((2, 6), np.float32)
    data[0] = [-7, 1, 2, 3, 2, -7]
    labels = np.array([OUTSIDE, 0, 1, 0, 2, OUTSIDE])
    result = standardise(data, labels, BrainLearning())
    np.testing.assert_allclose(result[0], [0, -(2**0.5), 0, 2**0.5, 0, 0], atol=1e-3)
    np.testing.assert_array_equal(result[0] != 0, labels != OUTSIDE)
    assert not result[1].any()
