"""The runs of `speed stock`, each in a process of its own so that its peak memory is its own.

`python -m benchmarks.speed.stock_runs RESULT FUNCTION ARGUMENT...` writes what the function returns as JSON.
What only some runs need is imported there, as it would add to the memory of the others.
"""

import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.shared.models import build_trainer, open_model
from nnunet_joint.brain.preparation.masking import read_scan
from nnunet_joint.inference.engine import Engine
from nnunet_joint.networks.backbone import backbone
from nnunet_joint.support.files import write_json
from nnunet_joint.support.hardware import cpu_has_bf16

_LOADED_BATCHES = 30
_LOSS_CLASSES = 140


def measure_matrix_rate() -> dict[str, float]:
    """Operations a second in the best of several large products."""
    precisions = {"fp32": torch.float32}
    if cpu_has_bf16():
        precisions["bf16"] = torch.bfloat16
    rates = {}
    for name, dtype in precisions.items():
        matrix = torch.randn(2048, 2048).to(dtype)
        rates[name] = 2 * 2048**3 / min(_time(partial(torch.mm, matrix, matrix)) for _ in range(8))
    return rates


def save_new_model(dataset: str) -> dict[str, Any]:
    """Untrained, as time does not depend on the weights. Gives the operations of a stock pass, by the direct sum."""
    from torch.utils.flop_counter import FlopCounterMode

    trainer = _start_trainer(dataset, "nnUNetTrainerJSTABL")
    trainer.save_checkpoint(str(Path(trainer.output_folder) / "checkpoint_final.pth"))
    configuration = trainer.configuration_manager
    channels = trainer.num_input_channels
    with torch.device("meta"), FlopCounterMode(display=False) as counter:
        network = backbone(configuration, channels, trainer.label_manager.num_segmentation_heads, False)
        network(torch.empty(1, channels, *configuration.patch_size))
    return {"folder": trainer.output_folder_base, "operations": counter.get_total_flops()}


def preprocess(model: str, scan: str, *files: str) -> None:
    engine = Engine(open_model(model), "cpu")
    np.save(scan, engine.preprocess(read_scan(dict(enumerate(map(Path, files))))).numpy())


def time_stock_window(model: str, scan: str, mirroring: str) -> dict[str, float]:
    """nnU-Net's predictor and network, with our model's weights but for its second stem."""
    from nnunetv2.inference.predict_from_raw_data import nnUNetPredictor

    data = torch.from_numpy(np.load(scan))
    folder = open_model(model)
    ours = folder.load()
    network = backbone(ours.configuration, len(data), len(folder.dataset.joint.classes) + 1, False)
    weights = {key: ours.weights[0][key] for key in network.state_dict()}
    predictor = nnUNetPredictor(use_mirroring=mirroring == "mirrored", device=torch.device("cpu"), allow_tqdm=False)
    predictor.manual_initialization(
        network, ours.plans, ours.configuration, [weights], ours.dataset_json, "", (0, 1, 2)
    )
    del ours
    return _time_passes(network, lambda: predictor.predict_logits_from_preprocessed_data(data))


def time_our_window(model: str, scan: str, mirroring: str) -> dict[str, float]:
    engine = Engine(open_model(model), "cpu", fast=mirroring == "fast")
    if mirroring == "plain":
        engine.tiling = replace(engine.tiling, mirror_axes=())
    data = torch.from_numpy(np.load(scan))
    return _time_passes(engine.model.network, lambda: engine.logits(data))


def time_steps(dataset: str, name: str, steps: str) -> dict[str, list[float]]:
    """Seconds for each patch of each step. A teacher's pass counts as time, but not as a patch."""
    trainer = _start_trainer(dataset, name)
    trainer.on_train_epoch_start()
    seconds: dict[str, list[float]] = {"learning": [], "with loading": []}
    for _ in range(int(steps)):
        start = time.perf_counter()
        batch = next(trainer.dataloader_train)
        loaded = time.perf_counter()
        trainer.train_step(batch)
        end = time.perf_counter()
        seconds["learning"].append((end - loaded) / trainer.batch_size)
        seconds["with loading"].append((end - start) / trainer.batch_size)
    return seconds


def time_loading(dataset: str, name: str) -> float:
    """Processor seconds for a batch, on one thread as in a worker."""
    trainer = _start_trainer(dataset, name)
    torch.set_num_threads(1)
    np.random.seed(0)
    next(trainer.dataloader_train)
    start = time.process_time()
    for _ in range(_LOADED_BATCHES):
        next(trainer.dataloader_train)
    return (time.process_time() - start) / _LOADED_BATCHES


def measure_loss_memory(dataset: str, name: str) -> float:
    """Gigabytes that the loss and its gradient add to the logits, at four times a quarter of the planned patch."""
    from nnunet_joint.losses.objectives import OBJECTIVES
    from nnunet_joint.losses.partial_labels import PartialLabels
    from nnunet_joint.methods.jstabl import deeply_supervised

    trainer = _start_trainer(dataset, name)
    patch = np.array(trainer.configuration_manager.patch_size) // [1, 2, 2]
    shapes = [(patch * scale).astype(int).tolist() for scale in trainer._get_deep_supervision_scales()]
    outputs = [torch.randn(trainer.batch_size, _LOSS_CLASSES, *shape, requires_grad=True) for shape in shapes]
    labels = [torch.randint(_LOSS_CLASSES, (trainer.batch_size, 1, *shape)) for shape in shapes]
    Path("/proc/self/clear_refs").write_text("5")  # Forgets the peak so far.
    before = _read_peak_gigabytes()
    if name == "nnUNetTrainer":
        trainer.loss(outputs, labels).backward()
    else:
        classes = torch.arange(_LOSS_CLASSES)
        tissue = classes > 3
        lesion = (classes > 0) & ~tissue
        truth = PartialLabels(labels[0][:, 0], (tissue | lesion).expand(trainer.batch_size, -1), tissue, lesion)
        torch.stack(list(deeply_supervised(outputs, truth, OBJECTIVES["marginal"]).values())).sum().backward()
    return 4 * (_read_peak_gigabytes() - before)


def _start_trainer(dataset: str, name: str) -> Any:
    trainer = build_trainer(dataset, name)
    trainer.on_train_start()
    return trainer


def _time(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _time_passes(network: torch.nn.Module, work: Callable[[], object]) -> dict[str, float]:
    passes: list[None] = []
    network.register_forward_pre_hook(lambda *_: passes.append(None))
    return {"seconds": _time(work), "passes": len(passes)}


def _read_peak_gigabytes() -> float:
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


if __name__ == "__main__":
    result, function, *arguments = sys.argv[1:]
    write_json(Path(result), globals()[function](*arguments))
