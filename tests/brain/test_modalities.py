import pytest
from exports import found, touch

from nnunet_joint.brain.modalities import VOCABULARY
from nnunet_joint.brain.names import modality_named


@pytest.mark.parametrize("modality", VOCABULARY)
def test_a_word_means_the_same_modality_in_a_column_and_in_a_files_name(modality, tmp_path):
    words = VOCABULARY[modality]
    assert {modality_named(name) for name in words.names} == {modality}
    touch(tmp_path, *(f"p{number}_{word}" for number, word in enumerate(words.names)))
    touch(tmp_path, *(f"sub-{number}_{suffix}" for number, suffix in enumerate(words.bids_suffixes)))
    assert [list(scans) for scans in found(tmp_path).values()] == [[modality]] * len(words.names + words.bids_suffixes)
