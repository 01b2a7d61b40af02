import pytest
from support import Shell

LOOKUP = """
import nnunetv2
from nnunetv2.utilities.find_class_by_name import recursive_find_python_class as find
def lookup(name, package):
    found = find(nnunetv2.__path__[0] + "/" + package, name, "nnunetv2." + package)
    return found and found.__module__
"""


@pytest.fixture
def shell(tmp_path):
    return Shell(tmp_path, warm=False)


def test_start_up_imports_nothing_but_the_hook(shell):
    names = shell.run("python", "-c", "import sys; print(*sys.modules)").split()
    assert {name for name in names if name.startswith(("nnunet", "torch", "numpy"))} == {
        "nnunet_joint",
        "nnunet_joint.plugin",
    }


def test_only_our_names_in_their_own_places_resolve_to_us(shell):
    script = LOOKUP + "print(*(lookup(name, 'imageio') for name in ['JointIO', 'NibabelIO', 'JointPlannerCPU', 'No']))"
    assert shell.run("python", "-c", script).split() == [
        "nnunet_joint.integration.reader",
        "nnunetv2.imageio.nibabel_reader_writer",
        "None",
        "None",
    ]


def test_hook_can_be_switched_off_and_installed_late(shell):
    script = LOOKUP + (
        "from nnunetv2.imageio.reader_writer_registry import recursive_find_reader_writer_by_name as by_name\n"
        "print(lookup('JointIO', 'imageio'))\n"
        "import os, nnunet_joint.plugin\n"
        "del os.environ['nnUNetJoint_hook']\n"
        "nnunet_joint.plugin.install()\n"
        "print(by_name('JointIO').__name__)"
    )
    assert shell.run("python", "-c", script, nnUNetJoint_hook="0").split() == ["None", "JointIO"]


@pytest.mark.parametrize("content", ["raise RuntimeError", "def broken("])
def test_broken_package_does_not_break_python(shell, tmp_path, content):
    (tmp_path / "nnunet_joint").mkdir()
    (tmp_path / "nnunet_joint" / "__init__.py").write_text(content)
    script = "import sys; print('nnunet_joint' in sys.modules)"
    assert shell.run("python", "-c", script, PYTHONPATH=str(tmp_path)) == "False\n"


def test_other_projects_are_scored_as_before(shell, tiny_cohort):
    script = (
        "from nnunetv2.evaluation.evaluate_predictions import compute_metrics_on_folder\n"
        "from nnunetv2.imageio.simpleitk_reader_writer import SimpleITKIO\n"
        f"truth = {str(tiny_cohort / 'truth')!r}\n"
        "compute_metrics_on_folder(truth, truth, 'summary.json', SimpleITKIO(), '.nii.gz', [1, 8], num_processes=1)\n"
        "import json, sys\n"
        "print(json.load(open('summary.json'))['foreground_mean']['Dice'], 'nnunet_joint.errors' in sys.modules)"
    )
    assert shell.run("python", "-c", script).split() == ["1.0", "False"]
