"""A model with its optimisers: what a step changes, and what a checkpoint must hold."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.overrides import TorchFunctionMode

_WARM_UP_STEPS = 30
_DECAY_SHARE = 0.4
_WEIGHT_DECAY = 0.05
_GRADIENT_LIMIT = 3.0
_MODEL = "prior"  # What version 1 of the checkpoint calls it.


def rate_factor(step: int, n_steps: int) -> float:
    """Warm-up, constant, then decay to zero: a run can be extended until its decay starts."""
    return min((step + 1) / _WARM_UP_STEPS, 1, (n_steps - step) / (_DECAY_SHARE * n_steps))


def weights_in(model: nn.Module) -> dict[str, Tensor]:
    """Copies, because safetensors refuses tied weights."""
    return {name: value.clone() for name, value in model.state_dict().items()}


class Trainer:
    """Trains ``model`` in place on a batch's ``loss``, together with any other processes."""

    def __init__(
        self, model: nn.Module, loss: Callable[[Any], Tensor], device: torch.device, bf16: bool
    ) -> None:
        self.model = model.to(device)
        if not any(weight.requires_grad for weight in model.parameters()):
            model.requires_grad_()  # Loaded networks are frozen throughout.
        self._autocast = torch.autocast(device.type, torch.bfloat16, enabled=bf16)
        self._objective: nn.Module = _Objective(model, loss)
        if torch.distributed.is_initialized():
            self._objective = DistributedDataParallel(self._objective)
        self._optimisers = _optimisers(model)

    def step(self, batch: Any, learning_rate: float) -> float | None:
        """Take one step on a batch and give the loss; None if its gradient was not finite."""
        self.model.train().zero_grad()
        with self._autocast:
            loss = self._objective(batch)
        loss.backward()
        if not nn.utils.clip_grad_norm_(self.model.parameters(), _GRADIENT_LIMIT).isfinite():
            return None
        for optimiser in self._optimisers:
            optimiser.param_groups[0]["lr"] = learning_rate
            with _Float32OnCpu():
                optimiser.step()
        return float(loss.detach())

    def state(self) -> dict[str, Tensor]:
        tensors = {f"{_MODEL}/{name}": value for name, value in weights_in(self.model).items()}
        for which, optimiser in enumerate(self._optimisers):
            for index, moments in optimiser.state_dict()["state"].items():
                tensors |= {f"{which}/{index}/{name}": value for name, value in moments.items()}
        return tensors

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        """Load a :meth:`state`."""
        self.model.load_state_dict(_with_prefix(_MODEL, tensors))
        for which, optimiser in enumerate(self._optimisers):
            state = optimiser.state_dict()
            for index in state["param_groups"][0]["params"]:
                state["state"][index] = _with_prefix(f"{which}/{index}", tensors)
            state["state"] = {index: part for index, part in state["state"].items() if part}
            optimiser.load_state_dict(state)


def _optimisers(model: nn.Module) -> list[torch.optim.Optimizer]:
    """Muon needs far fewer steps than Adam here, but takes only matrices."""
    layers = (layer for layer in model.modules() if isinstance(layer, nn.Linear))
    linear = {weight for layer in layers for weight in layer.parameters(False) if weight.ndim == 2}
    matrices = [weight for weight in model.parameters() if weight in linear]
    others = [weight for weight in model.parameters() if weight not in linear]
    # As groups, which may be empty.
    return [
        torch.optim.Muon(
            [{"params": matrices}], weight_decay=_WEIGHT_DECAY, adjust_lr_fn="match_rms_adamw"
        ),
        torch.optim.Adam([{"params": others}], betas=(0.9, 0.99)),
    ]


class _Objective(nn.Module):
    """DistributedDataParallel must see the call that uses the model."""

    def __init__(self, model: nn.Module, loss: Callable[[Any], Tensor]) -> None:
        super().__init__()
        self.model, self._loss = model, loss

    def forward(self, batch: Any) -> Tensor:
        return self._loss(batch)


class _Float32OnCpu(TorchFunctionMode):
    """Muon works in bfloat16, which many processors emulate so slowly that it halves the speed."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.bfloat16 and args[0].is_cpu:
            return args[0].clone()
        return func(*args, **(kwargs or {}))


def _with_prefix(name: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    prefix = f"{name}/"
    return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}
