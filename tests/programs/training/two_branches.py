"""For workflow/test_two_branches.py."""

import contextlib
import os

import torch
from nnunetv2.run.run_training import maybe_load_checkpoint
from nnunetv2.training.dataloading.nnunet_dataset import nnUNetDatasetBlosc2

from programs.training.trainers import make_trainer, take_steps

META = "nnUNetTrainerJointMeta"


def score_a_pasted_lesion_in_stage_3():
    """Print the number of added patches, whether tissue is scored under the lesion, and whether Meta adapts."""
    trainer = make_trainer(META)
    trainer.on_train_start()
    trainer._tried_step = 7
    scored = []
    stock = trainer.method._branch_terms

    def named(task, logits, truth):
        scored.append(truth)
        return stock(task, logits, truth)

    trainer.method._branch_terms = named
    for _ in range(8):
        loaded = next(trainer.dataloader_train)
        batch = trainer.on_device(loaded)
        controls = torch.tensor([not key.startswith("brats") for key in loaded["keys"]]).view(-1, 1, 1, 1)
        pasted = batch.truth.lesions() & controls
        if pasted.any():
            terms, _ = trainer.terms_of(loaded)
            labels = scored[0].labels
            print(len(labels) - len(batch), labels[: len(batch)][pasted].max().item() <= 6, "outer" in terms)
            break


def print_pseudo_labelled_and_read_cases():
    read = set()
    stock = nnUNetDatasetBlosc2.load_case

    def load_case(self, name):
        read.add(name)
        return stock(self, name)

    nnUNetDatasetBlosc2.load_case = load_case
    trainer = make_trainer(META)
    trainer.on_train_start()
    take_steps(trainer, 5)
    batch = next(trainer.dataloader_train)
    assert batch["known"][:, 1:].all(), "Patients must come with their pseudo-labels."
    print(*sorted(path.stem for path in trainer.method.pseudo_labels.store.folder_of(0).iterdir()))
    print(*sorted(read))


def interrupt_and_resume(epoch):
    first = make_trainer(META)
    stock = first.on_epoch_start

    def on_epoch_start():
        if first.current_epoch == epoch:
            raise KeyboardInterrupt
        stock()

    first.on_epoch_start = on_epoch_start
    with contextlib.suppress(KeyboardInterrupt):
        first.run_training()
    assert first.current_epoch == epoch

    del os.environ["nnUNetJoint_settings"]  # noqa: SIM112
    second = make_trainer(META)
    maybe_load_checkpoint(second, continue_training=True, validation_only=False)
    second.run_training()
