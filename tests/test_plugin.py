import pytest
from programs import hook
from support import Shell


@pytest.fixture
def shell(tmp_path):
    return Shell(tmp_path, warm=False)


def test_start_up_imports_nothing_but_the_hook(shell):
    names = shell.run(hook.print_modules).split()
    assert {name for name in names if name.startswith(("nnunet", "torch", "numpy"))} == {
        "nnunet_joint",
        "nnunet_joint.plugin",
    }


def test_only_our_names_in_their_own_places_resolve_to_us(shell):
    assert shell.run(hook.look_up, "imageio", ["JointIO", "NibabelIO", "JointPlannerCPU", "No"]).split() == [
        "nnunet_joint.integration.reader",
        "nnunetv2.imageio.nibabel_reader_writer",
        "None",
        "None",
    ]


def test_hook_can_be_switched_off_and_installed_late(shell):
    output = shell.run(hook.look_up_reader_before_and_after_installing, nnUNetJoint_hook="0")
    assert output.split() == ["None", "JointIO"]


@pytest.mark.parametrize("content", ["raise RuntimeError", "def broken("])
def test_broken_package_does_not_break_python(shell, tmp_path, content):
    """Python outlives an error in a .pth file, but then prints its traceback at every start."""
    (tmp_path / "nnunet_joint").mkdir()
    (tmp_path / "nnunet_joint" / "__init__.py").write_text(content)
    with shell.start(hook.print_modules, PYTHONPATH=str(tmp_path)) as process:
        output, errors = process.communicate()
    assert process.returncode == 0
    assert errors == ""
    assert "sys" in output.split()
    assert "nnunet_joint" not in output.split()


def test_other_projects_are_scored_as_before(shell, tiny_cohort):
    assert shell.run(hook.score_with_a_stock_reader, tiny_cohort / "truth").split() == ["1.0", "False"]
