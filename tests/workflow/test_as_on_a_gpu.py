"""The path that a GPU takes, on a CPU: plain layers, float16 with a scaler, the compiler, workers and mp.spawn."""

import json
import shlex
import shutil
from pathlib import Path

import pytest
import torch
from support import CPU_PLANS, TRAINER, Shell

from nnunet_joint.plugin import TRAINERS

META = "nnUNetTrainerJointMeta"
EARLY = {name: {"start": 0, "ramp": 0} for name in ("augm", "adv", "self_ensembling", "jdot")}
STAGES = {"co_training_start": 0.2, "joint_start": 0.8, "adaptation_steps": 1, "support_patches": 1}
SETTINGS = {"num_epochs": 2, "num_iterations_per_epoch": 6, "seed": 0, "pasted_lesions": 1, "meta": STAGES, **EARLY}
MAKE = f"""
import os, signal, sys, torch
from nnunetv2.run import run_training
from nnunet_joint.training.trainer import JointTrainer
def make(name="{TRAINER}"):
    return run_training.get_trainer_from_args("1", "3d_fullres", 0, name, "{CPU_PLANS}", device=torch.device("cpu"))
"""


@pytest.fixture
def gpu(tmp_path):
    """Runs a script on a tiny preprocessed dataset."""
    shell = Shell(tmp_path)
    for kind in ("raw", "preprocessed"):
        shutil.copytree(Path(__file__).parents[1] / "released" / "73a7c4b" / f"nnUNet_{kind}", shell.folder(kind))

    def run(script, how=shell.run, settings=SETTINGS, **variables):
        defaults = {"nnUNetJoint_backend": "plain", "nnUNet_compile": "0", "nnUNet_n_proc_DA": "0"}
        return how("python", "-c", MAKE + script, settings=settings, **defaults | variables)

    run.shell = shell
    return run


def test_every_trainer_learns_in_float16_through_overflows_with_workers(gpu):
    script = f"""
for name in {list(TRAINERS)}:
    trainer = make(name)
    # It overflows at once, and again after every good step.
    trainer.grad_scaler = torch.GradScaler("cpu", 2.0**22, backoff_factor=1 / 64, growth_factor=8, growth_interval=1)
    trainer.initialize()
    assert not any("backends" in type(each).__module__ for each in trainer.model.modules())
    before, types, scales = [each.clone() for each in trainer.model.parameters()], set(), []
    head = next(each for key, each in trainer.model.named_modules() if key.endswith("seg_layers.0"))
    head.register_forward_hook(lambda module, given, output: types.add(output.dtype) if module.training else None)
    trainer.method.finish = lambda: scales.append(trainer.loss_scale)
    trainer.run_training()
    after = list(trainer.model.parameters())
    assert all(each.isfinite().all() for each in after) and not all(map(torch.equal, before, after)), name
    assert torch.float16 in types and scales[-1] < 2**22, (name, types, scales)
"""
    assert gpu(script, nnUNet_n_proc_DA="1").count("Training done") == len(TRAINERS)


@pytest.mark.parametrize("variant", ["Augm", "SelfEnsembling"])
def test_workers_make_the_views(gpu, variant):
    script = f"""
trainer = make("{TRAINER}_{variant}")
trainer.on_train_start()
(adaptation,) = trainer.adaptations.by_name.values()
adaptation.views = None  # In this process only.
print(*trainer.train_step(next(trainer.dataloader_train))["terms"])
"""
    assert variant[:4].lower() in gpu(script, nnUNet_n_proc_DA="1").splitlines()[-1]


@pytest.mark.parametrize("objective", ["marginal", "paper"])
def test_compiled_graph_has_a_fixed_batch_although_the_teacher_runs_first(gpu, objective):
    script = """
graphs, stock = [], torch.compile
torch.compile = lambda network: stock(network, backend=lambda graph, inputs: graphs.append(inputs) or graph.forward)
trainer = make()
trainer.on_train_start()
terms = [trainer.train_step(next(trainer.dataloader_train))["terms"] for _ in range(4)]
assert any("consistency" in each for each in terms)
print(len(graphs), any(isinstance(each, torch.SymInt) for inputs in graphs for each in inputs))
"""
    settings = SETTINGS | {"objective": objective, "consistency_start": 0, "shared_only": 0.5}
    assert gpu(script, settings=settings, nnUNet_compile="1").split()[-2:] == ["1", "False"]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("JointTrainer.on_epoch_end = lambda self: 1 / 0", "ZeroDivisionError"),
        ("from nnunet_joint.training.sampling import JointLoader as L; L.__next__ = lambda self: 1 / 0", "a worker of"),
    ],
    ids=["in the trainer", "in a worker"],
)
def test_exception_ends_a_run_with_workers(gpu, fault, message):
    with gpu(f"{fault}\nmake().run_training()", gpu.shell.start, nnUNet_n_proc_DA="2") as process:
        try:
            errors, status = process.communicate(120)[1], process.returncode
        finally:
            process.kill()
    assert status == 1
    assert message in errors


SPAWN = f"""
def on_cpu(rank, *arguments):
    # As nnU-Net's run_ddp, with gloo in place of NCCL.
    torch.distributed.init_process_group("gloo", rank=rank, world_size=2)
    trainer, stock = make(), JointTrainer.backward
    def backward(self, terms):
        if self.finished_steps and rank:
            os.kill(os.getppid(), signal.SIGTERM)
        return stock(self, terms)
    JointTrainer.backward = backward
    trainer.run_training()
if __name__ == "__main__":
    run_training.run_ddp = on_cpu
    run_training.run_training("1", "3d_fullres", 0, "{TRAINER}", num_gpus=2)
"""


def test_sigterm_to_the_parent_of_spawned_processes_saves_the_run(gpu):
    shell = Shell(gpu.shell.root, warm=False)
    (script := shell.root / "spawn.py").write_text(MAKE + SPAWN)
    with shell.start("python", script, settings=SETTINGS, nnUNet_n_proc_DA="1") as process:
        output, errors = process.communicate(timeout=600)
    assert process.returncode == 143, output + errors
    saved = torch.load(next(shell.folder("results").rglob("checkpoint_latest.pth")), weights_only=False)
    assert len(saved["joint_steps"]) >= 2


BUDGET = """
class Budget(torch.autograd.graph.saved_tensors_hooks):
    # A device that has room for so many bytes of activations.
    def __init__(self, room):
        self.room, self.used, self.peak = room, 0, 0
        super().__init__(self.keep, lambda tensor: tensor)
    def keep(self, tensor):
        self.used += tensor.nbytes
        self.peak = max(self.peak, self.used)
        if self.used > self.room:
            raise torch.OutOfMemoryError
        return tensor.detach()
def started(name, room):
    trainer, budget = make(name), Budget(room)
    stock = trainer.terms_of
    def terms_of(*arguments, **options):
        budget.used = 0
        with budget:
            return stock(*arguments, **options)
    trainer.terms_of = terms_of
    trainer.run_training()
    return trainer, budget.peak
"""


@pytest.mark.parametrize("trainer", [f"{TRAINER}_SelfEnsembling", META])
def test_run_that_passes_its_trial_fits_to_the_end_by_recomputing_and_then_accumulating(gpu, trainer):
    script = f"""{BUDGET}
_, peak = started("{trainer}", 1e18)
savings = [started("{trainer}", share * peak)[0].saving for share in (1, 0.95)]
print([(each.recomputes, each.parts) for each in savings])
"""
    assert gpu(script).splitlines()[-1] == "[(False, 1), (True, 1)]"


def test_accumulating_halves_the_batch_and_a_run_without_room_names_a_planning_command_that_works(gpu):
    script = f"""{BUDGET}
from nnunet_joint.training import out_of_memory
stock, out_of_memory._savings = out_of_memory._savings, lambda _: [out_of_memory.Saving(True)]
_, peak = started("{TRAINER}", 1e18)
out_of_memory._savings = stock
trainer, _ = started("{TRAINER}", 0.9 * peak)
assert (trainer.saving.parts, len(next(trainer.dataloader_train)["data"])) == (2, 2)
started("{TRAINER}", 1)
"""
    command = shlex.split(gpu(script, gpu.shell.refuses).splitlines()[-1].removeprefix("error: "))
    gpu.shell.run(*command, "-np", 1, "-npfp", 1)
    assert json.loads(next(gpu.shell.folder("preprocessed").glob(f"*/{command[-1]}.json")).read_text())[
        "configurations"
    ]


def test_pipelines_lesion_branch_takes_a_lone_control_in_every_other_step(gpu):
    script = """
trainer = make("nnUNetTrainerJointPipeline")
trainer.initialize()
trainer.batch_size, sizes = 2, []
trainer.on_train_start()
trainer.model.lesion.shared_stem.register_forward_pre_hook(lambda _, given: sizes.append(len(given[0])))
for _ in range(4):
    trainer.train_step(next(trainer.dataloader_train))
print(sizes)
"""
    assert gpu(script).splitlines()[-1] == "[2, 1, 2, 1]"
