"""For workflow/test_clusters.py."""

import os
import resource
import signal
import sys
from pathlib import Path

import torch
from nnunetv2.experiment_planning.plan_and_preprocess_entrypoints import plan_and_preprocess_entry
from nnunetv2.run.run_training import run_training_entry

from nnunet_joint.cli import check
from nnunet_joint.selftest.workspace import Workspace
from nnunet_joint.training.trainer import JointTrainer
from programs.training.trainers import make_trainer, take_steps, weights_of


def save_weights_before_and_after_steps(names):
    for name in names:
        trainer = make_trainer(name)
        trainer.on_train_start()
        parts = torch.nn.ModuleList([trainer.model, *trainer.adaptations.by_name.values()])
        before = weights_of(parts)
        take_steps(trainer, 4)
        torch.save((before, weights_of(parts)), f"{name} {trainer.local_rank}.pt")


def save_gradients_of_one_batch(runs, settings):
    """The first process to run draws a batch of 8. Two processes take half of it each."""
    for name, objective in runs:
        trainer = make_trainer(name, settings | {"objective": objective})
        trainer.on_train_start()
        if not Path("batch.pt").exists():
            trainer.dataloader_train.data_loader.batch_size = 8
            batch = next(trainer.dataloader_train)
            # The second process has the T1 alone: one stem is idle there, and it has no consistency term.
            batch["present"][4:, 1:] = False
            batch["data"][4:, 1:] = 0
            torch.save(batch, "batch.pt")
        part = slice(4 * trainer.local_rank, 4 * trainer.local_rank + 4) if trainer.is_ddp else slice(8)
        trainer.train_step({key: value[part] for key, value in torch.load("batch.pt").items() if key != "unpasted"})
        gradient = torch.cat([each.grad.flatten() for each in trainer.model.parameters()])
        torch.save(gradient, f"{name} {objective} {os.environ.get('RANK')}.pt")


def _run_here(entry_point, command):
    sys.argv = [str(word) for word in command]
    entry_point()


def train_until_sigterm(command, moment):
    stock = JointTrainer.backward

    def backward(self, terms):
        if self.steps_done == moment["step"] and self.local_rank == moment["rank"]:
            os.kill(os.getpid(), signal.SIGTERM)
        return stock(self, terms)

    JointTrainer.backward = backward
    _run_here(run_training_entry, command)


def train_on_a_disk_that_is_full_after_an_epoch(command):
    stock = JointTrainer.on_epoch_end

    def on_epoch_end(self):
        stock(self)
        resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))

    JointTrainer.on_epoch_end = on_epoch_end
    _run_here(run_training_entry, command)


_DAMAGES = {
    "loss": lambda term: term * torch.nan,
    "gradient": lambda term: term + (0 * term).sqrt(),
}


def damage_every_step_but_the_sixth(damage):
    """Until the trainer gives up."""
    trainer = make_trainer()
    trainer.on_train_start()
    batch = next(trainer.dataloader_train)
    stock = trainer.method.risk

    def risk(patches):
        terms, result = stock(patches)
        if trainer.steps_done != 5:
            terms = terms | {"jaccard": _DAMAGES[damage](terms["jaccard"])}
        return terms, result

    trainer.method.risk = risk
    while True:
        before = weights_of(trainer.model)
        trainer.train_step(batch)
        assert torch.equal(before, weights_of(trainer.model)) == (trainer.steps_done != 6)


def run_self_check(command):
    """Planning runs in this process, whose fingerprint is quick."""
    stock = Workspace.run

    def run(self, *words, **options):
        if words[0] == "nnUNetv2_plan_and_preprocess":
            os.environ.update(self.variables)
            _run_here(plan_and_preprocess_entry, words)
        else:
            stock(self, *words, **options)

    Workspace.run = run
    _run_here(check.main, command)
