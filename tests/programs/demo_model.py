"""For workflow/test_demo_model.py."""

import nnunet_joint


def print_package_location():
    print(nnunet_joint.__file__)


def predict_with_the_stock_predictor(model, scans, output):
    # Not at the top, where they would cost `print_package_location` ten seconds.
    import torch
    from nnunetv2.inference.predict_from_raw_data import nnUNetPredictor

    predictor = nnUNetPredictor(device=torch.device("cpu"))
    predictor.initialize_from_trained_model_folder(model, ["all"])
    image, properties = predictor.plans_manager.image_reader_writer_class().read_images(scans)
    predictor.predict_single_npy_array(image, properties, None, output)
    print("mirrors", predictor.allowed_mirroring_axes)
