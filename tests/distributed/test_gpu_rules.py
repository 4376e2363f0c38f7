"""What would go wrong only with NCCL or with several GPUs."""

import os
import socket
from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist
from torch.testing import assert_close

from heta_pyg import HGNN, AggAll, CachedAdam, CachedEmbedding, HetaError, predict, train
from heta_pyg.devices import choose_device
from heta_pyg.distributed import launch
from heta_pyg.distributed.ranks import Ranks
from heta_pyg.errors import RankLostError
from tests.dropin import twins
from tests.support import graphs, like_nccl, models
from tests.support.oracle import SMALL
from tests.support.processes import heta_outcome, run_ranks


@pytest.mark.parametrize(
    ("name", "current", "is_for_a_rank", "chosen"),
    [
        ("cuda", 2, False, 2),
        ("cuda", 0, False, 0),
        ("cuda", 3, True, 3),
        ("cuda", 0, True, 1),
        ("cuda:1", 0, True, 1),
        ("cuda:3", 1, False, 3),
    ],
)
def test_which_gpu_a_local_rank_gets(monkeypatch, name, current, is_for_a_rank, chosen):
    monkeypatch.setenv("LOCAL_RANK", "1")
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    with like_nccl.gpus(4, current):
        assert choose_device(name, is_for_a_rank) == torch.device("cuda", chosen)


def test_ranks_that_would_share_a_gpu_are_refused(monkeypatch):
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    with like_nccl.gpus(1, 0), pytest.raises(HetaError, match="a GPU each"):
        choose_device("cuda", is_for_a_rank=True)
    assert "a GPU each" in heta_outcome("check", "--ranks", 2, "--device", "cuda:1")[1]


def everything_in_a_scripts_group(folder):
    like_nccl.join_with_no_host_backend()
    rank, relations = dist.get_rank(), [("a", "to", "b"), ("a", "also", "b")]
    train(graphs.academic(), folder, quiet=True, max_steps=2, **SMALL)
    assert len(predict(folder).ids) == 40
    assert AggAll(relations)({relations[rank]: torch.full((1, 1), rank + 1.0)})["b"].item() == 3
    table = CachedEmbedding(torch.nn.Embedding.from_pretrained(torch.zeros(4, 1), False), group=dist.group.WORLD)
    table(torch.tensor([rank])).sum().backward()
    CachedAdam(table, lr=0.5).step()
    assert_close(table.weight.flatten(), torch.tensor([-0.5, -0.5, 0, 0]))
    twins.assert_same(twins.twins_of("gat", group=dist.group.WORLD), *twins.batch())


def test_a_group_with_no_host_backend_serves(tmp_path):
    run_ranks(2, everything_in_a_scripts_group, tmp_path / "two", make_group=False)
    train(graphs.academic(), tmp_path / "one", quiet=True, max_steps=2, **SMALL)
    assert graphs.losses(tmp_path / "two") == pytest.approx(graphs.losses(tmp_path / "one"), rel=1e-9)


def one_rank_fails(folder):
    like_nccl.destroy_only_together(folder)
    forward, is_failing = HGNN.forward, os.environ["RANK"] == "1"

    def failing(self, batch):
        if is_failing:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return forward(self, batch)

    HGNN.forward = failing
    with pytest.raises(torch.OutOfMemoryError if is_failing else RankLostError, match="CUDA out of memory"):
        train(graphs.academic(), folder / "run", model=models.sage_mean, quiet=True, timeout=150)
    assert not dist.is_initialized()


def test_a_failing_rank_tells_the_others_and_waits_for_nobody(tmp_path):
    run_ranks(2, one_rank_fails, tmp_path, make_group=False, timeout=100)


def test_a_backends_error_keeps_its_cause():
    text = (
        "NCCL error in: NCCLUtils.cpp:77, invalid usage\nLast error:\nDuplicate GPU detected\nException raised from x"
    )
    with pytest.raises(RankLostError, match=r"invalid usage Last error: Duplicate GPU detected\)"), Ranks()._sending(0):
        raise dist.DistBackendError(text)
    with pytest.raises(torch.OutOfMemoryError), Ranks()._sending(0):
        raise torch.OutOfMemoryError("CUDA out of memory")


def test_the_loopback_is_found_by_its_address(monkeypatch, tmp_path):
    addresses = {"en0": "192.0.2.1", "Loopback 1": "127.0.0.1"}
    found = {name: [SimpleNamespace(family=socket.AF_INET, address=each)] for name, each in addresses.items()}
    monkeypatch.setattr(launch.psutil, "net_if_addrs", lambda: found)
    assert launch._environment(0, 2, tmp_path)["GLOO_SOCKET_IFNAME"] == "Loopback 1"
