"""A trained model's folder, read so that a stranger's model cannot run code."""

import pickle
import re
from collections.abc import Mapping, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nnunet_joint.dataset.description import JointDataset, read_dataset
from nnunet_joint.errors import InputError, suggestion
from nnunet_joint.files import read_json

# nnU-Net imports whatever the plans name as the network and its layers.
_IMPORTABLE = re.compile(
    r"dynamic_network_architectures\.architectures\.(residual_)?unet\.\w+UNet|torch\.nn(\.modules\.[a-z]+)?\.[A-Z]\w+"
)


@dataclass(frozen=True)
class ModelFolder:
    path: Path
    dataset: JointDataset
    checkpoints: Mapping[str, Path]

    @classmethod
    def at(cls, path: Path, folds: Sequence[int | str] | None, checkpoint: str) -> "ModelFolder":
        """By default every numbered fold that is finished, or else the fold `all`. It imports no PyTorch."""
        if path.name.startswith("fold_") and (path.absolute().parent / "plans.json").exists():
            path, folds = path.absolute().parent, folds or [path.name.removeprefix("fold_")]
        if not (path / "plans.json").exists():
            inside = sorted(each.parent for each in path.glob("*/plans.json")) if path.is_dir() else []
            example = inside[0] if inside else "nnUNet_results/DATASET/TRAINER__PLANS__CONFIGURATION"
            raise InputError(f"{path} has no plans.json, so it is no model's folder. Give one such as {example}.")
        found = {each.name.removeprefix("fold_"): each / checkpoint for each in sorted(path.glob("fold_*"))}
        found = {fold: file for fold, file in found.items() if file.is_file()}
        if not found:
            raise InputError(f"{path} has no fold with {checkpoint}. Finish the training, or choose another with -chk.")
        chosen = [str(fold) for fold in folds or [fold for fold in found if fold != "all"] or found]
        if missing := [fold for fold in chosen if fold not in found]:
            raise InputError(f"{path} has no fold {missing[0]} with {checkpoint}. {suggestion('', found)}")
        return cls(path, read_dataset(path / "dataset.json"), {fold: found[fold] for fold in sorted(chosen)})

    @property
    def files(self) -> list[Path]:
        return [self.path / "plans.json", self.path / "dataset.json", *self.checkpoints.values()]

    def predictor(self, device: Any) -> Any:
        """nnU-Net's predictor, as its `initialize_from_trained_model_folder` would make it."""
        from nnunetv2.inference.predict_from_raw_data import nnUNetPredictor
        from nnunetv2.utilities.find_objects import recursive_find_trainer_class_by_name
        from nnunetv2.utilities.plans_handling.plans_handler import PlansManager

        from nnunet_joint.plugin import PREPROCESSOR, install
        from nnunet_joint.training.settings import read_settings

        install()
        plans, dataset_json = read_json(self.path / "plans.json"), read_json(self.path / "dataset.json")
        weights = []
        try:
            read_settings(plans, str(self.path / "plans.json"))
            for file in self.checkpoints.values():
                saved = read_weights_only(file)
                weights.append(saved["network_weights"])
            manager = PlansManager(plans)
            configuration = manager.get_configuration(saved["init_args"]["configuration"])
            if configuration.preprocessor_name != PREPROCESSOR:
                raise InputError(f"{self.path} was not trained by a joint trainer. Predict with nnUNetv2_predict.")
            self._check_imports(configuration)
            network = recursive_find_trainer_class_by_name(saved["trainer_name"]).build_network_architecture(
                manager, configuration, len(self.dataset.channels), len(self.dataset.joint.classes) + 1, False
            )
            for each in weights:
                network.load_state_dict(each)
            name, mirror_axes = saved["trainer_name"], saved["inference_allowed_mirroring_axes"]
        except InputError:
            raise
        except (AssertionError, AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
            cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:100]}"
            raise InputError(f"{self.path} has plans and weights that do not fit ({cause}). Copy it again.") from None
        with redirect_stdout(None):  # It remarks on every device but CUDA.
            predictor = nnUNetPredictor(device=device, allow_tqdm=False)
        predictor.manual_initialization(network, manager, configuration, weights, dataset_json, name, mirror_axes)
        return predictor

    def _check_imports(self, configuration: Any) -> None:
        options = configuration.network_arch_init_kwargs
        named = [options[key] for key in configuration.network_arch_init_kwargs_req_import]
        for name in filter(None, [configuration.network_arch_class_name, *named]):
            if not _IMPORTABLE.fullmatch(str(name)):
                raise InputError(
                    f"{self.path / 'plans.json'} would import {name!r:.80}, which is none of nnU-Net's U-Nets or "
                    "PyTorch's layers. If you trust the model, predict with nnUNetv2_predict."
                )


def read_weights_only(path: Path) -> dict[str, Any]:
    """A checkpoint that holds nothing but tensors, plain values, and the NumPy numbers of nnU-Net's log."""
    import numpy as np
    import torch

    scalar: Any = np.float64(0).__reduce__()[0]
    kinds = [type(np.dtype(kind)) for kind in ("f2", "f4", "f8", "i4", "i8", "?")]
    # NumPy 1 and 2 pickle a number under different names.
    names = [(scalar, f"numpy.{core}.multiarray.scalar") for core in ("core", "_core")]
    try:
        with torch.serialization.safe_globals([*names, np.dtype, *kinds]):
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(
            f"{path} is damaged, or holds more than weights and could run code. Get the checkpoint again."
        ) from None
    except Exception as error:  # A damaged archive can raise anything.
        cause = str(error).partition("\n")[0][:80]
        raise InputError(f"{path} cannot be loaded ({cause}). Copy the checkpoint again.") from None
    if not isinstance(checkpoint, dict) or "network_weights" not in checkpoint:
        raise InputError(f"{path} holds no network_weights. Give a checkpoint of nnU-Net.")
    return checkpoint
