import gzip
import io
import shutil
import zipfile

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from dicom_files import write_series
from exports import CHANNELS, found
from support import contents, save

from nnunet_joint.errors import InputError
from nnunet_joint.intake.assignments import read_intake
from nnunet_joint.support import archives

VOXELS = np.random.default_rng(0).integers(1, 999, (5, 6, 7)).astype(np.int16)
AFFINE = np.diag([2, 3, 4, 1.0])
NIFTI = nibabel.Nifti1Image(VOXELS, AFFINE).to_bytes()


def packed(entries, method=zipfile.ZIP_DEFLATED):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", method) as archive:
        for name, each in entries.items():
            archive.writestr(name, each)
    return content.getvalue()


def test_every_format_is_read_inside_archives_and_nothing_is_written(tmp_path, monkeypatch):
    loose, scans = tmp_path / "loose", tmp_path / "scans"
    nifti = save(loose / "gz" / "t1.nii.gz", VOXELS, AFFINE)
    for ending in ("mhd", "nhdr", "nrrd", "mgz", "hdr"):
        (path := loose / ending / f"t1.{ending}").parent.mkdir()
        if ending in ("mgz", "hdr"):
            nibabel.save(nibabel.load(nifti), path)
        else:
            sitk.WriteImage(sitk.ReadImage(nifti), path, ending == "mhd")
    for path in write_series(loose / "dicom_gz" / "1", VOXELS, AFFINE, "T1"):
        path.with_suffix(".gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    for folder in (scans, tmp_path / "scratch"):
        folder.mkdir()
    inner = packed({name.as_posix(): each for name, each in contents(loose).items()})
    (scans / "a.zip").write_bytes(packed({"b.ZIP": inner, "../../out\\t1.nii": NIFTI, "__MACOSX/._t1.nii": b""}))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "scratch"))
    before = contents(tmp_path)
    for folder, count in ((loose, 7), (scans, 8), (scans / "a.zip", 8)):
        intake = read_intake(folder, None, CHANNELS)
        assert (len(intake.cases), intake.unread) == (count, {})
        for case in intake.cases:
            volume = case.inputs["T1"].read()
            np.testing.assert_array_equal(volume.voxels, VOXELS)
            np.testing.assert_allclose([volume.grid.affine, case.inputs["T1"].grid().affine], [AFFINE] * 2, atol=1e-4)
    assert contents(tmp_path) == before


def test_archive_that_lies_unpacked_beside_it_is_named_and_another_patients_is_read(tmp_path):
    save(tmp_path / "p1" / "t1.nii", VOXELS, AFFINE)
    shutil.make_archive(tmp_path / "p1", "zip", tmp_path, "p1")
    (tmp_path / "p2.zip").write_bytes(packed({"p2/t1.nii": nibabel.Nifti1Image(VOXELS + 1, AFFINE).to_bytes()}))
    assert found(tmp_path) == {"p1": {"T1": "t1.nii"}, "p2": {"T1": "t1.nii"}}
    assert list(read_intake(tmp_path, None, CHANNELS).unread) == [tmp_path / "p1.zip"]


def nested(depth):
    return packed({"t1.nii": NIFTI}) if depth == 1 else packed({"a.zip": nested(depth - 1)})


@pytest.mark.parametrize(
    ("content", "limits", "cause"),
    [
        (nested(4), {}, "lies inside 3 archives"),
        (packed({f"{n}.zip": packed(dict.fromkeys("abc", b"")) for n in "xy"}), {"MAX_ENTRIES": 5}, "over 5 entries"),
        (nested(2), {"MAX_UNPACKED_BYTES": len(NIFTI) + 1}, "unpacks to over"),
        (nested(1), {"MAX_ENTRY_BYTES": 99}, "a file over the limit"),
        (nested(1)[:-30], {}, "damaged"),
        (packed({"t1.nii": NIFTI, "./t1.nii": b"other"}), {}, "stands twice"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_archive_past_a_limit_fails_as_a_case_and_stops_no_other(tmp_path, monkeypatch, content, limits, cause):
    for name, value in limits.items():
        monkeypatch.setattr(archives, name, value)
    (tmp_path / "bad.zip").write_bytes(content)
    save(tmp_path / "good_t1.nii", VOXELS + 1)
    cases = found(tmp_path)
    assert cause in cases.pop("bad")
    assert cases == {"good": {"T1": "good_t1.nii"}}


def test_damage_inside_an_archive_is_never_misread(tmp_path):
    content = bytearray(packed({"t1.nii": NIFTI}, zipfile.ZIP_STORED))
    content[500] ^= 1
    (tmp_path / "p.zip").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read_intake(tmp_path, None, CHANNELS).cases[0].inputs["T1"].read()


def test_whatever_looks_like_a_scan_and_is_not_read_is_named(tmp_path):
    save(tmp_path / "p_t1.nii", VOXELS)
    names = ["q.PAR", "r.mnc", "s.img", "t.tar.gz", "p_seg.nii"]
    for name in (*names, "notes.txt"):
        (tmp_path / name).touch()
    assert sorted(path.name for path in read_intake(tmp_path, None, CHANNELS).unread) == sorted(names)
