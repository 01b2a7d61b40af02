import pytest
import torch

from nnunet_joint.support import hardware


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
