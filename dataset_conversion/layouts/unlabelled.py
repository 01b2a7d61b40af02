"""A hospital's stripped scans without labels, for the trainers that adapt to them."""

from dataset_conversion.layout import Layout, by_suffix

LAYOUT = Layout(
    role="unlabelled",
    find=by_suffix({"_t1": "T1", "_t1ce": "T1c", "_t1c": "T1c", "_t2": "T2", "_flair": "FLAIR"}),
    naming="CASE_t1.nii.gz, and any of _t1ce, _t2 and _flair",
    classes={},
)
