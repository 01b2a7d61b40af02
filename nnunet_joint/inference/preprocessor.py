"""The preprocessor that a trained joint model names in its plans."""

from typing import Any

import numpy as np
from nnunetv2.preprocessing.preprocessors.default_preprocessor import DefaultPreprocessor
from nnunetv2.utilities.plans_handling.plans_handler import ConfigurationManager, PlansManager

from nnunet_joint.errors import InputError
from nnunet_joint.imaging.intensity import standardise
from nnunet_joint.inference.current_case import NAME, UNNAMED
from nnunet_joint.inference.resampling import FastResampling


class JointPreprocessor(DefaultPreprocessor):
    """nnU-Net's preprocessing, then the standardisation that training applies to each patch."""

    def run_case(self, image_files: list[str], *args: Any, **kwargs: Any) -> Any:
        result = super().run_case(image_files, *args, **kwargs)
        NAME.set(image_files[0])
        return result

    def run_case_npy(
        self,
        data: np.ndarray,
        seg: np.ndarray | None,
        properties: dict[str, Any],
        plans_manager: PlansManager,
        configuration_manager: ConfigurationManager,
        dataset_json: dict[str, Any],
    ) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
        NAME.set(UNNAMED)
        channels = len(configuration_manager.normalization_schemes)
        if len(data) > channels:
            raise InputError(f"The scan has {len(data)} channels and the model {channels}. Leave the others out.")
        if not data[0].any():
            raise InputError("Channel 0 of the scan is blank. Give the T1: only the other modalities may be missing.")
        data, labels, properties = super().run_case_npy(
            data, seg, properties, plans_manager, FastResampling(configuration_manager), dataset_json
        )
        missing = [(0, channels - len(data))] + [(0, 0)] * 3
        return np.pad(standardise(data, labels[0]), missing), labels, properties
