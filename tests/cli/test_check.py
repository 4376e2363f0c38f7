from heta_pyg.distributed.ranks import Ranks
from heta_pyg.kernels import attention
from heta_pyg.verbs import check
from tests.support.processes import heta_outcome, run_python, run_ranks
from tests.training.test_devices import with_standin


def test_two_ranks_pass():
    done = run_python("-m", "heta_pyg", "check", "--ranks", 2, "--device", "cpu")
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("\nok ") == 3 * 7
    for words in ("rank 1: heta_pyg", "hgt in the source layout: losses and resume", "GB/s", "All checks passed"):
        assert words in done.stdout


def on_a_device_with_a_wrong_gradient():
    from heta_pyg.nn.projected import _Dots

    check._MODELS, backward = ("rgcn", "rgat"), _Dots.backward
    _Dots.backward = staticmethod(lambda ctx, grad: backward(ctx, grad * 1.01))
    return heta_outcome("check", "--device", "standin")


def test_a_wrong_gradient_on_a_device_fails():
    ((code, message),) = run_ranks(1, with_standin, on_a_device_with_a_wrong_gradient)
    assert code == 1
    assert "gradients of rgat" in message
    assert "rgcn" not in message


def with_doubled_sums():
    check._MODELS, sum_ = ("rgcn",), Ranks.sum_
    Ranks.sum_ = lambda self, tensor: sum_(self, tensor).mul_(self.size if tensor.numel() > 500 else 1)
    return heta_outcome("check")


def test_a_wrong_factor_between_ranks_fails_although_adam_hides_it():
    for code, message in run_ranks(2, with_doubled_sums, make_group=False):
        assert code == 1
        assert "gradients of rgcn in the meta layout" in message


def test_a_wrong_gradient_that_the_cpu_shares_fails(monkeypatch):
    backward = attention.attend_backward
    monkeypatch.setattr(attention, "attend_backward", lambda *args: tuple(2 * grad for grad in backward(*args)))
    monkeypatch.setattr(check, "_MODELS", ("hgt",))
    code, message = heta_outcome("check", "--device", "cpu")
    assert code == 1
    assert "slope of the loss of hgt" in message
