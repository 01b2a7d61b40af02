"""One timed run of speed.py, in a process of its own so that its peak memory is its own. It writes RESULT as JSON.

python benchmarks/speed_runs.py RESULT FUNCTION ARGUMENT...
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

from nnunet_joint.brain.preparation.masking import read_scan
from nnunet_joint.inference.engine import Engine
from nnunet_joint.inference.model_folder import ModelFolder
from nnunet_joint.support.files import write_json


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _trainer(dataset: str, name: str) -> Any:
    from nnunetv2.run.run_training import get_trainer_from_args

    trainer = get_trainer_from_args(dataset, "3d_fullres", "all", name, device=torch.device("cpu"))
    trainer.on_train_start()
    return trainer


def matrix_rate() -> dict[str, float]:
    """Operations a second in the best of several large products."""
    from nnunet_joint.support.hardware import cpu_has_bf16

    rates = {}
    for name, dtype in [("fp32", torch.float32), ("bf16", torch.bfloat16)][: 1 + cpu_has_bf16()]:
        matrix = torch.randn(2048, 2048).to(dtype)
        rates[name] = 2 * 2048**3 / min(_seconds(partial(torch.mm, matrix, matrix)) for _ in range(8))
    return rates


def new_model(dataset: str) -> dict[str, Any]:
    """Untrained, as time does not depend on the weights. Gives the operations of a stock pass, by the direct sum."""
    from torch.utils.flop_counter import FlopCounterMode

    from nnunet_joint.networks.backbone import backbone

    trainer = _trainer(dataset, "nnUNetTrainerJSTABL")
    trainer.save_checkpoint(str(Path(trainer.output_folder) / "checkpoint_final.pth"))
    configuration, channels = trainer.configuration_manager, trainer.num_input_channels
    with torch.device("meta"), FlopCounterMode(display=False) as counter:
        network = backbone(configuration, channels, trainer.label_manager.num_segmentation_heads, False)
        network(torch.empty(1, channels, *configuration.patch_size))
    return {"folder": trainer.output_folder_base, "operations": counter.get_total_flops()}


def preprocess(model: str, scan: str, *files: str) -> None:
    engine = Engine(ModelFolder.at(Path(model), None, "checkpoint_final.pth"), "cpu")
    np.save(scan, engine.preprocess(read_scan(dict(enumerate(map(Path, files))))).numpy())


def stock_window(model: str, scan: str, mirrored: str) -> dict[str, float]:
    """nnU-Net's predictor and network, with our model's weights but for its second stem."""
    from nnunetv2.inference.predict_from_raw_data import nnUNetPredictor

    from nnunet_joint.networks.backbone import backbone

    folder, data = ModelFolder.at(Path(model), None, "checkpoint_final.pth"), torch.from_numpy(np.load(scan))
    ours = folder.load()
    network = backbone(ours.configuration, len(data), len(folder.dataset.joint.classes) + 1, False)
    weights = {key: ours.weights[0][key] for key in network.state_dict()}
    predictor = nnUNetPredictor(use_mirroring=mirrored == "mirrored", device=torch.device("cpu"), allow_tqdm=False)
    predictor.manual_initialization(
        network, ours.plans, ours.configuration, [weights], ours.dataset_json, "", (0, 1, 2)
    )
    del ours
    return _timed_passes(network, lambda: predictor.predict_logits_from_preprocessed_data(data))


def our_window(model: str, scan: str, mirrored: str) -> dict[str, float]:
    engine = Engine(ModelFolder.at(Path(model), None, "checkpoint_final.pth"), "cpu", fast=mirrored == "fast")
    if mirrored == "plain":
        engine.tiling = replace(engine.tiling, mirror_axes=())
    data = torch.from_numpy(np.load(scan))
    return _timed_passes(engine.model.network, lambda: engine.logits(data))


def _timed_passes(network: torch.nn.Module, work: Callable[[], object]) -> dict[str, float]:
    passes: list[None] = []
    network.register_forward_pre_hook(lambda *_: passes.append(None))
    return {"seconds": _seconds(work), "passes": len(passes)}


def training(dataset: str, name: str, steps: str) -> dict[str, Any]:
    """Each step with the loading of its batch. `patches` leaves out a teacher's pass, whose time counts."""
    trainer = _trainer(dataset, name)
    trainer.on_train_epoch_start()
    loading, learning = [], []
    for _ in range(int(steps)):
        start = time.perf_counter()
        batch = next(trainer.dataloader_train)
        loading.append(time.perf_counter() - start)
        trainer.train_step(batch)
        learning.append(time.perf_counter() - start - loading[-1])
    return {"loading": loading, "learning": learning, "patches": trainer.batch_size}


def loading(dataset: str, name: str, batches: str) -> float:
    """Processor seconds for a batch, on one thread as in a worker."""
    trainer = _trainer(dataset, name)
    torch.set_num_threads(1)
    np.random.seed(0)
    next(trainer.dataloader_train)
    start = time.process_time()
    for _ in range(int(batches)):
        next(trainer.dataloader_train)
    return (time.process_time() - start) / int(batches)


def loss_memory(dataset: str, name: str, classes: str) -> float:
    """Gigabytes that the loss and its gradient add to the logits, at four times a quarter of the planned patch."""
    from nnunet_joint.losses.objectives import OBJECTIVES
    from nnunet_joint.losses.partial_labels import PartialLabels
    from nnunet_joint.methods.jstabl import deeply_supervised

    trainer, count = _trainer(dataset, name), int(classes)
    patch = np.array(trainer.configuration_manager.patch_size) // [1, 2, 2]
    shapes = [(patch * scale).astype(int).tolist() for scale in trainer._get_deep_supervision_scales()]
    outputs = [torch.randn(trainer.batch_size, count, *shape, requires_grad=True) for shape in shapes]
    labels = [torch.randint(count, (trainer.batch_size, 1, *shape)) for shape in shapes]
    Path("/proc/self/clear_refs").write_text("5")
    before = _peak_gigabytes()
    if name == "nnUNetTrainer":
        trainer.loss(outputs, labels).backward()
    else:
        tissue, lesion = torch.arange(count) > 3, torch.isin(torch.arange(count), torch.arange(1, 4))
        truth = PartialLabels(labels[0][:, 0], (tissue | lesion).expand(trainer.batch_size, -1), tissue, lesion)
        torch.stack(list(deeply_supervised(outputs, truth, OBJECTIVES["marginal"]).values())).sum().backward()
    return 4 * (_peak_gigabytes() - before)


def _peak_gigabytes() -> float:
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


if __name__ == "__main__":
    write_json(Path(sys.argv[1]), globals()[sys.argv[2]](*sys.argv[3:]))
