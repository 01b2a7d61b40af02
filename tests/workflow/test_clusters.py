"""Training in several processes, and under the faults of a cluster."""

import json
import shutil
import socket

import pytest
import torch
from support import CPU_PLANS, TRAINER, Shell, sources

from nnunet_joint.plugin import TRAINERS
from nnunet_joint.support import hardware

META = "nnUNetTrainerJointMeta"
BRIEF = {"num_epochs": 2, "num_iterations_per_epoch": 2, "seed": 0}
EARLY = {name: {"start": 0, "ramp": 0} for name in ("augm", "adv", "self_ensembling", "jdot")}
STAGES = {"pasted_lesions": 1, "meta": {"co_training_start": 0.25, "joint_start": 0.5, "adaptation_steps": 1}}

MAKE = f"""
import json, os, signal, torch
from nnunetv2.run.run_training import get_trainer_from_args, run_training_entry
def make(name, settings):
    os.environ["nnUNetJoint_settings"] = json.dumps(settings)
    return get_trainer_from_args("1", "3d_fullres", 0, name, "{CPU_PLANS}", device=torch.device("cpu"))
"""


def train(trainer=TRAINER, *options):
    return "nnUNetv2_train", "1", "3d_fullres", "0", "-tr", trainer, "-p", CPU_PLANS, "-device", "cpu", *options


def with_fault(patch, *command):
    """The command, in a process in which `patch` has run."""
    return "python", "-c", f"{MAKE}\n{patch}\nimport sys\nsys.argv = {list(command)}\nrun_training_entry()"


def checkpoint(shell, name):
    return torch.load(next(shell.folder("results").glob(f"*/*/fold_0/checkpoint_{name}.pth")), weights_only=False)


def in_two_processes(shell, *command, **options):
    """With the variables that torchrun sets on two nodes."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "WORLD_SIZE": "2", "LOCAL_RANK": "0", **options}
    with shell.start(*command, RANK="0", **shared) as first, shell.start(*command, RANK="1", **shared) as second:
        try:
            outputs = [each.communicate(timeout=600) for each in (first, second)]
        finally:
            first.kill(), second.kill()
    return [first.returncode, second.returncode], "".join(text[-3000:] for each in outputs for text in each)


@pytest.fixture(scope="module")
def project(tmp_path_factory, tiny_cohort):
    shell = Shell(tmp_path_factory.mktemp("clusters"))
    shell.run("nnUNetJoint_convert", "-d", 1, *sources(tiny_cohort))
    shell.plan("-overwrite_target_spacing", 9, 9, 9)
    return shell


@pytest.fixture
def fresh(project, shell):
    shutil.copytree(project.folder("preprocessed"), shell.folder("preprocessed"))
    return shell


def test_every_trainer_keeps_equal_weights_in_two_processes(fresh):
    script = f"""{MAKE}
for name in {list(TRAINERS)}:
    trainer = make(name, {BRIEF | EARLY | STAGES | {"seed": None}})
    trainer.on_train_start()
    parts = torch.nn.ModuleList([trainer.model, *trainer.adaptations.by_name.values()])
    weights = lambda: torch.nn.utils.parameters_to_vector(each.contiguous() for each in parts.parameters()).detach()
    before = weights()
    for _ in range(4):
        trainer.train_step(next(trainer.dataloader_train))
    torch.save((before, weights()), f"{{name}} {{trainer.local_rank}}.pt")
"""
    statuses, output = in_two_processes(fresh, "python", "-c", script)
    assert statuses == [0, 0], output
    for name in TRAINERS:
        (before, one), (_, other) = (torch.load(fresh.root / f"{name} {rank}.pt") for rank in (0, 1))
        assert torch.equal(one, other), name
        assert not torch.equal(one, before), name


def test_gradient_of_two_processes_is_that_of_one_on_the_joined_batch(fresh):
    runs = [(TRAINER, "marginal"), (TRAINER, "paper"), ("nnUNetTrainerJointPipeline", "marginal")]
    script = f"""{MAKE}
for name, objective in {runs}:
    trainer = make(name, {BRIEF} | {{"objective": objective, "consistency_start": 0, "shared_only": 0}})
    trainer.on_train_start()
    if not os.path.exists("batch.pt"):
        trainer.dataloader_train.data_loader.batch_size = 8
        batch = next(trainer.dataloader_train)
        # The second process has the T1 alone: one stem is idle there, and it has no consistency term.
        batch["present"][4:, 1:], batch["data"][4:, 1:] = False, 0
        torch.save(batch, "batch.pt")
    part = slice(4 * trainer.local_rank, 4 * trainer.local_rank + 4) if trainer.is_ddp else slice(8)
    trainer.train_step({{key: value[part] for key, value in torch.load("batch.pt").items() if key != "unpasted"}})
    gradient = torch.cat([each.grad.flatten() for each in trainer.model.parameters()])
    torch.save(gradient, f"{{name}} {{objective}} {{os.environ.get('RANK')}}.pt")
"""
    fresh.run("python", "-c", script)
    statuses, output = in_two_processes(fresh, "python", "-c", script)
    assert statuses == [0, 0], output
    for name, objective in runs:
        alone, second = (torch.load(fresh.root / f"{name} {objective} {rank}.pt") for rank in (None, 1))
        assert (alone - second).norm() < 2e-3 * alone.norm()


TERMINATE = """
from nnunet_joint.training.trainers.base import JointTrainer
stock = JointTrainer.backward
def backward(self, terms):
    if self.steps_done == {step} and self.local_rank == {rank}:
        os.kill(os.getpid(), signal.SIGTERM)
    return stock(self, terms)
JointTrainer.backward = backward
"""


def test_sigterm_to_one_process_stops_both_and_the_stock_command_goes_on(fresh):
    command = with_fault(TERMINATE.format(step=2, rank=1), *train(META))
    statuses, output = in_two_processes(fresh, *command, settings=BRIEF | STAGES)
    assert statuses == [143, 143], output
    statuses, output = in_two_processes(fresh, *train(META, "--c"))
    assert statuses == [0, 0], output
    (summary,) = fresh.folder("results").glob("*/*/fold_0/validation/summary.json")
    assert len(json.loads(summary.read_text())["metric_per_case"]) == 2


@pytest.fixture(scope="module")
def undisturbed(project):
    project.run(*train(f"{TRAINER}_SelfEnsembling"), settings=BRIEF | EARLY)
    return checkpoint(project, "final")


@pytest.mark.parametrize("step", [0, 3], ids=["within an epoch", "before validation"])
def test_sigterm_loses_no_step(fresh, undisturbed, step):
    command = train(f"{TRAINER}_SelfEnsembling")
    with fresh.start(*with_fault(TERMINATE.format(step=step, rank=0), *command), settings=BRIEF | EARLY) as process:
        assert f"Stopped by SIGTERM after step {step % 2 + 1} of epoch {step // 2}" in process.communicate()[0]
    assert process.returncode == 143
    fresh.run(*command, "--c")
    final = checkpoint(fresh, "final")
    torch.testing.assert_close(final["network_weights"], undisturbed["network_weights"], rtol=0, atol=0)
    assert final["logging"]["train_losses"] == undisturbed["logging"]["train_losses"]


def test_full_disk_is_named_and_keeps_the_last_checkpoint(fresh):
    patch = """
import resource
from nnunet_joint.training.trainers.base import JointTrainer
stock = JointTrainer.on_epoch_end
JointTrainer.on_epoch_end = lambda self: [stock(self), resource.setrlimit(resource.RLIMIT_FSIZE, (4 * 10**5,) * 2)]
"""
    assert ".pth cannot be written" in fresh.refuses(*with_fault(patch, *train()), settings=BRIEF)
    assert checkpoint(fresh, "latest")["current_epoch"] == 1
    assert not list(fresh.folder("results").rglob("*.partial"))


@pytest.mark.parametrize(
    ("damage", "named"),
    [("* torch.nan", "loss term jaccard is"), ("+ (0 * terms['jaccard']).sqrt()", "the gradient is")],
)
def test_step_that_is_not_finite_is_skipped_and_many_in_a_row_stop_the_run(fresh, damage, named):
    script = f"""{MAKE}
trainer = make("{TRAINER}", {BRIEF | {"num_iterations_per_epoch": 99}})
trainer.on_train_start()
batch, stock = next(trainer.dataloader_train), trainer.method.risk
def risk(patches):
    terms, result = stock(patches)
    return terms | {{"jaccard": terms["jaccard"] {damage}}} if trainer.steps_done != 5 else terms, result
trainer.method.risk = risk
while True:
    before = [each.clone() for each in trainer.model.parameters()]
    trainer.train_step(batch)
    assert all(map(torch.equal, before, trainer.model.parameters())) == (trainer.steps_done != 6)
"""
    assert f"{named} not finite in step 26" in fresh.refuses("python", "-c", script)


def test_self_check_passes_a_trainer_and_refuses_a_missing_device(shell):
    script = """
import os, sys
from nnunetv2.experiment_planning.plan_and_preprocess_entrypoints import plan_and_preprocess_entry
from nnunet_joint.cli.check import main
from nnunet_joint.selftest.workspace import Workspace
stock = Workspace.run
def run(self, *words, **options):  # Planning runs in this process, whose fingerprint is quick.
    if "plan" not in words[0]:
        return stock(self, *words, **options)
    os.environ.update(self.variables)
    sys.argv = list(map(str, words))
    plan_and_preprocess_entry()
Workspace.run = run
sys.argv = "check -o check -device cpu -tr nnUNetTrainerJointPipeline --steps 4".split()
main()
"""
    verdicts = shell.run("python", "-c", script).splitlines()[-4:]
    assert [line.split()[-1] for line in verdicts] == ["passed"] * 4
    assert "has no device" in shell.refuses("nnUNetJoint_check", "-o", "other", CUDA_VISIBLE_DEVICES="")


@pytest.mark.parametrize(("processes", "threads"), [("1", 8), ("2", 4), ("16", 1)])
def test_processes_on_one_machine_share_its_cores(monkeypatch, processes, threads):
    chosen = []
    monkeypatch.setenv("LOCAL_WORLD_SIZE", processes)
    monkeypatch.setattr(hardware, "usable_cores", lambda: 8)
    monkeypatch.setattr(hardware, "keep_freed_memory", lambda: None)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 64)
    monkeypatch.setattr(torch, "set_num_threads", chosen.append)
    hardware.tune_for_cpu()
    assert chosen == [threads]
