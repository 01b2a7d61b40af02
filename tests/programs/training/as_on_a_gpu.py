"""For workflow/test_as_on_a_gpu.py."""

import math
import os
import signal

import torch
from nnunetv2.run import run_training
from support import TRAINER

from nnunet_joint.training import out_of_memory
from nnunet_joint.training.sampling import JointLoader
from nnunet_joint.training.trainer import JointTrainer
from programs.training.trainers import make_trainer, take_steps, weights_of


def train_through_overflows(names):
    for name in names:
        _train_through_overflows(name)


def _train_through_overflows(name):
    trainer = make_trainer(name)
    # It overflows at once, and again after every good step.
    trainer.grad_scaler = torch.GradScaler("cpu", 2.0**22, backoff_factor=1 / 64, growth_factor=8, growth_interval=1)
    trainer.initialize()
    assert not any("backends" in type(each).__module__ for each in trainer.model.modules())
    before = weights_of(trainer.model)
    types = set()
    scales = []

    def note_type(module, _, output):
        if module.training:
            types.add(output.dtype)

    head = next(each for key, each in trainer.model.named_modules() if key.endswith("seg_layers.0"))
    head.register_forward_hook(note_type)
    trainer.method.finish = lambda: scales.append(trainer.loss_scale)
    trainer.run_training()

    after = weights_of(trainer.model)
    assert after.isfinite().all(), name
    assert not torch.equal(before, after), name
    assert torch.float16 in types, (name, types)
    assert scales[-1] < 2**22, (name, scales)


def step_without_making_views(name):
    trainer = make_trainer(name)
    trainer.on_train_start()
    (adaptation,) = trainer.adaptations.by_name.values()
    adaptation.views = None  # In this process only.
    (terms,) = take_steps(trainer, 1)
    print(*terms)


def count_compiled_graphs():
    """Print their number, and whether any has a size that is not fixed."""
    graphs = []
    stock = torch.compile

    def backend(graph, inputs):
        graphs.append(inputs)
        return graph.forward

    torch.compile = lambda network: stock(network, backend=backend)
    trainer = make_trainer()
    trainer.on_train_start()
    assert any("consistency" in terms for terms in take_steps(trainer, 4))
    print(len(graphs), any(isinstance(each, torch.SymInt) for inputs in graphs for each in inputs))


def _fail(*_):
    raise ZeroDivisionError


def fail_in_the_trainer():
    JointTrainer.on_epoch_end = _fail
    make_trainer().run_training()


def fail_in_a_worker():
    JointLoader.__next__ = _fail
    make_trainer().run_training()


def terminate_the_parent_of_two_processes():
    run_training.run_ddp = _run_ddp_and_terminate_the_parent
    run_training.run_training("1", "3d_fullres", 0, TRAINER, num_gpus=2)


def _run_ddp_and_terminate_the_parent(rank, *_):
    # As nnU-Net's run_ddp, with gloo in place of NCCL.
    torch.distributed.init_process_group("gloo", rank=rank, world_size=2)
    trainer = make_trainer()
    stock = trainer.backward

    def backward(terms):
        if trainer.finished_steps and rank == 1:
            os.kill(os.getppid(), signal.SIGTERM)
        return stock(terms)

    trainer.backward = backward
    trainer.run_training()


class _Memory(torch.autograd.graph.saved_tensors_hooks):
    """A device that has room for so many bytes of activations."""

    def __init__(self, room):
        self.room = room
        self.used = 0
        self.peak = 0
        super().__init__(self.keep, lambda tensor: tensor)

    def keep(self, tensor):
        self.used += tensor.nbytes
        self.peak = max(self.peak, self.used)
        if self.used > self.room:
            raise torch.OutOfMemoryError
        return tensor.detach()


def _train_within(room, name=TRAINER):
    """Returns the trainer, and the most bytes that it needed."""
    trainer = make_trainer(name)
    memory = _Memory(room)
    stock = trainer.terms_of

    def terms_of(*arguments, **options):
        memory.used = 0
        with memory:
            return stock(*arguments, **options)

    trainer.terms_of = terms_of
    trainer.run_training()
    return trainer, memory.peak


def train_within_shares_of_the_peak(name, shares):
    """Print how each run saves memory."""
    _, peak = _train_within(math.inf, name)
    savings = [_train_within(share * peak, name)[0].saving for share in shares]
    print([(each.recomputes, each.parts) for each in savings])


def accumulate_and_then_run_out_of_room():
    stock = out_of_memory._savings
    out_of_memory._savings = lambda _: [out_of_memory.Saving(recomputes=True)]
    _, peak_when_recomputing = _train_within(math.inf)
    out_of_memory._savings = stock

    trainer, _ = _train_within(0.9 * peak_when_recomputing)
    assert trainer.saving.parts == 2
    assert len(next(trainer.dataloader_train)["data"]) == 2
    _train_within(1)


def print_batch_sizes_of_the_lesion_branch():
    trainer = make_trainer("nnUNetTrainerJointPipeline")
    trainer.initialize()
    trainer.batch_size = 2
    trainer.on_train_start()
    sizes = []
    trainer.model.lesion.shared_stem.register_forward_pre_hook(lambda _, given: sizes.append(len(given[0])))
    take_steps(trainer, 4)
    print(sizes)
