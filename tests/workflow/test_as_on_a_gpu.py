"""The path that a GPU takes, on a CPU: plain layers, float16 with a scaler, the compiler, workers and mp.spawn."""

import json
import shlex
from pathlib import Path

import pytest
import torch
from programs.training import as_on_a_gpu
from support import TRAINER, Shell

from nnunet_joint.plugin import TRAINERS

pytestmark = pytest.mark.trains

RELEASE = Path(__file__).parents[1] / "released" / "73a7c4b"
META = "nnUNetTrainerJointMeta"
EARLY = {name: {"start": 0, "ramp": 0} for name in ("augm", "adv", "self_ensembling", "jdot")}
STAGES = {"co_training_start": 0.2, "joint_start": 0.8, "adaptation_steps": 1, "support_patches": 1}
SETTINGS = {"num_epochs": 2, "num_iterations_per_epoch": 6, "seed": 0, "pasted_lesions": 1, "meta": STAGES, **EARLY}
AS_ON_A_GPU = {"nnUNetJoint_backend": "plain", "nnUNet_compile": "0", "nnUNet_n_proc_DA": "0"}


class GpuShell(Shell):
    def start(self, *words, settings=SETTINGS, **variables):
        return super().start(*words, settings=settings, **AS_ON_A_GPU | variables)


@pytest.fixture
def gpu(tmp_path):
    """With a tiny preprocessed dataset."""
    shell = GpuShell(tmp_path)
    shell.copy_folders(Shell(RELEASE), "raw", "preprocessed")
    return shell


def test_every_trainer_learns_in_float16_through_overflows_with_workers(gpu):
    output = gpu.run(as_on_a_gpu.train_through_overflows, list(TRAINERS), nnUNet_n_proc_DA="1")
    assert output.count("Training done") == len(TRAINERS)


@pytest.mark.parametrize("variant", ["Augm", "SelfEnsembling"])
def test_workers_make_the_views(gpu, variant):
    output = gpu.run(as_on_a_gpu.step_without_making_views, f"{TRAINER}_{variant}", nnUNet_n_proc_DA="1")
    assert variant[:4].lower() in output.splitlines()[-1]


@pytest.mark.parametrize("objective", ["marginal", "paper"])
def test_compiled_graph_has_a_fixed_batch_although_the_teacher_runs_first(gpu, objective):
    settings = SETTINGS | {"objective": objective, "consistency_start": 0, "shared_only": 0.5}
    output = gpu.run(as_on_a_gpu.count_compiled_graphs, settings=settings, nnUNet_compile="1")
    assert output.split()[-2:] == ["1", "False"]


@pytest.mark.parametrize(
    ("program", "message"),
    [(as_on_a_gpu.fail_in_the_trainer, "ZeroDivisionError"), (as_on_a_gpu.fail_in_a_worker, "a worker of")],
    ids=["in the trainer", "in a worker"],
)
def test_exception_ends_a_run_with_workers(gpu, program, message):
    with gpu.start(program, nnUNet_n_proc_DA="2") as process:
        try:
            _, errors = process.communicate(timeout=120)
            status = process.returncode
        finally:
            process.kill()
    assert status == 1
    assert message in errors


def test_sigterm_to_the_parent_of_spawned_processes_saves_the_run(gpu):
    shell = Shell(gpu.root, warm=False)
    program = as_on_a_gpu.terminate_the_parent_of_two_processes
    with shell.start(program, settings=SETTINGS, nnUNet_n_proc_DA="1") as process:
        output, errors = process.communicate(timeout=600)
    assert process.returncode == 143, output + errors
    saved = torch.load(next(shell.folder("results").rglob("checkpoint_latest.pth")), weights_only=False)
    assert len(saved["joint_steps"]) >= 2


@pytest.mark.parametrize("trainer", [f"{TRAINER}_SelfEnsembling", META])
def test_run_that_passes_its_trial_fits_to_the_end_by_recomputing_and_then_accumulating(gpu, trainer):
    output = gpu.run(as_on_a_gpu.train_within_shares_of_the_peak, trainer, [1, 0.95])
    assert output.splitlines()[-1] == "[(False, 1), (True, 1)]"


def test_accumulating_halves_the_batch_and_a_run_without_room_names_a_planning_command_that_works(gpu):
    error = gpu.refuses(as_on_a_gpu.accumulate_and_then_run_out_of_room)
    command = shlex.split(error.splitlines()[-1].removeprefix("error: "))
    Shell(gpu.root).run(*command, "-np", 1, "-npfp", 1)
    (plans,) = gpu.folder("preprocessed").glob(f"*/{command[-1]}.json")
    assert json.loads(plans.read_text())["configurations"]


def test_pipelines_lesion_branch_takes_a_lone_control_in_every_other_step(gpu):
    assert gpu.run(as_on_a_gpu.print_batch_sizes_of_the_lesion_branch).splitlines()[-1] == "[2, 1, 2, 1]"
