"""The gliomas of the BraTS 2018 challenge."""

from dataset_conversion.layout import LABELS, Layout, by_suffix

LAYOUT = Layout(
    role="lesion",
    find=by_suffix({"_t1": "T1", "_t1ce": "T1c", "_t2": "T2", "_flair": "FLAIR", "_seg": LABELS}),
    naming="CASE_t1.nii.gz, _t1ce, _t2 and _flair with CASE_seg.nii.gz",
    classes={"necrosis": (1,), "oedema": (2,), "enhancing": (4,)},
)
