"""The layers: :class:`IVA` runs any stages, and the others are its presets."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .backends import choose_backend, cost_curve, solve
from .checks import Lengths, as_lengths, check_count, check_positive, check_spectra
from .choices import AUTO, BACKENDS, OWN, check_choice
from .core.loop import STARTS, Plan
from .priors.grid import DEFAULT_SAMPLE_RATE, Grid
from .solution import Solution
from .stage import Stage


class IVA(nn.Module):
    """Independent vector analysis by any sequence of stages.

    Args:
        stages: The :class:`Stage` objects to run in turn. Priors that are modules are registered.
        n_src: How many sources to find; None is one for each microphone. With fewer, what is
            left over counts as background and is dropped.
        ref_mic: The microphone at which the sources are given. ``"own"`` gives each at the
            microphone that hears it best, and in the order of those microphones.
        backend: ``"native"``, ``"cuda"``, ``"tensor"``, ``"reference"``, or ``"auto"`` for the
            fastest that can serve the call, which is never ``"cuda"`` yet.
        start: The first estimates: the ``"whitened"`` microphones, the raw ``"microphones"``, or
            the strongest ``"principal"`` components. With as many sources as microphones there
            is nothing to pick, and ``"principal"`` is ``"whitened"``, which separates better.
        sort: Put the loudest source first. Otherwise the order is arbitrary.
        skip_pauses: Fit the filters without the frames that hold only steady noise, which
            mislead every prior but Laplace. Those frames are still filtered.
        checkpoint: Keep only the small matrices between iterations, and run each iteration
            again in backward.
        grad_iters: Backpropagate through this many last iterations only; None is all.

    Example:
        >>> from torchiva import Stage, priors
        >>> iva = IVA([Stage("pairwise", 3), Stage("ip2", 5, priors.Gauss())], n_src=2)
        >>> iva(torch.randn(4, 257, 50, dtype=torch.complex64)).shape
        torch.Size([2, 257, 50])
    """

    # The version of the state dict's layout.
    _version = 1

    def __init__(
        self,
        stages: Iterable[Stage],
        *,
        n_src: int | None = None,
        ref_mic: int | str = 0,
        backend: str = "auto",
        start: str = "whitened",
        sort: bool = False,
        skip_pauses: bool = False,
        checkpoint: bool = False,
        grad_iters: int | None = None,
    ) -> None:
        super().__init__()
        stages = tuple(stages) if isinstance(stages, Iterable) else ()
        if not stages or not all(isinstance(stage, Stage) for stage in stages):
            raise TypeError("stages must be a list of one or more torchiva.Stage objects.")
        if n_src == AUTO:
            raise TypeError(
                'n_src must be a whole number here, not "auto". To have the talkers counted, call '
                "torchiva.separate_talkers."
            )
        if n_src is not None:
            check_count("n_src", n_src)
        check_ref_mic(ref_mic)
        check_choice("backend", backend, BACKENDS)
        check_choice("start", start, STARTS)
        if grad_iters is not None:
            check_count("grad_iters", grad_iters)
            if any(stage.tol is not None and stage.then is None for stage in stages):
                raise ValueError(
                    "grad_iters counts back from the last iteration, which a stage that stops "
                    "on `tol` may never run. Drop one of the two."
                )
        self.n_src, self.ref_mic, self.backend = n_src, ref_mic, backend
        self.start, self.sort, self.skip_pauses = start, sort, skip_pauses
        self.checkpoint, self.grad_iters = checkpoint, grad_iters
        self._stages = stages
        self._register_priors()

    def _register_priors(self) -> None:
        modules = dict.fromkeys(s.prior for s in self._stages if isinstance(s.prior, nn.Module))
        # Priors with weights come first, so their keys do not depend on the stages round them.
        self.priors = nn.ModuleList(sorted(modules, key=lambda prior: not prior.state_dict()))

    @property
    def stages(self) -> Sequence[Stage]:
        """The stages that a call runs."""
        return self._stages

    def forward(
        self,
        spectra: Tensor,
        lengths: Lengths | None = None,
        *,
        sample_rate: float = DEFAULT_SAMPLE_RATE,
    ) -> Tensor:
        """Separate ``(..., mics, freq, frames)`` into ``(..., sources, freq, frames)``.

        Args:
            spectra: Complex STFTs of 2 to 32 microphones.
            lengths: Each item's valid frames, ``(...)``. The rest is ignored and comes out zero.
            sample_rate: Tells priors and repair where the bins lie.
        """
        if self._rearranges():
            return self.solve(spectra, lengths, sample_rate=sample_rate).sources
        mixture, grid, plan = self._prepare(spectra, lengths, sample_rate)
        backend = choose_backend(self.backend, mixture)
        sources = solve(mixture, grid, plan, backend, None, keep=False).sources
        return sources.reshape(*spectra.shape[:-3], *sources.shape[1:])

    def solve(
        self,
        spectra: Tensor,
        lengths: Lengths | None = None,
        init: Solution | None = None,
        *,
        sample_rate: float = DEFAULT_SAMPLE_RATE,
    ) -> Solution:
        """Like a call, but give the whole :class:`Solution`.

        Args:
            init: An earlier solution to start from, on this signal or another from the same
                microphones. One without batch dimensions serves every item.
        """
        mixture, grid, plan = self._prepare(spectra, lengths, sample_rate)
        start = None if init is None else _warm_start(init, spectra, plan.n_src)
        backend = choose_backend(self.backend, mixture)
        result = solve(mixture, grid, plan, backend, start, keep=True)

        def unflatten(flat: Tensor) -> Tensor:
            return flat.reshape((*spectra.shape[:-3], *flat.shape[1:]))

        zeros = torch.zeros(len(mixture), dtype=torch.int64, device=mixture.device)
        counts = [zeros + count for count in result.iterations]
        switches = [n for n, stage in zip(counts, plan.stages, strict=True) if stage.then]
        solution = Solution(
            unflatten(result.sources),
            unflatten(result.demixing),
            unflatten(torch.stack(counts, dim=-1)),
            unflatten(switches[0]) if switches else None,
            backend,
            _separating=unflatten(result.separating),
            _mixing=unflatten(result.mixing),
            _ref_mic=plan.ref_mic,
            _mixture=partial(_without_padding, spectra, grid),
            _cost=partial(cost_curve, mixture, grid, plan, backend, result.history),
        )
        return self._arranged(solution) if self._rearranges() else solution

    def _rearranges(self) -> bool:
        return self.ref_mic == OWN

    def _arranged(self, solution: Solution) -> Solution:
        return solution._at_own_microphones()

    def backend_for(self, spectra: Tensor) -> str:
        """The name of the backend that a call on ``spectra`` would take now."""
        check_spectra(spectra)
        return choose_backend(self.backend, spectra)

    def _prepare(
        self, spectra: Tensor, lengths: Lengths | None, sample_rate: float
    ) -> tuple[Tensor, Grid, Plan]:
        check_spectra(spectra)
        check_positive("sample_rate", sample_rate)
        n_mics, n_bins, n_frames = spectra.shape[-3:]
        n_src = n_mics if self.n_src is None else self.n_src
        if n_frames < n_mics:
            raise ValueError(
                f"{n_frames} frames are too few for {n_mics} microphones. Pass a longer signal or "
                "a shorter hop, and check that the shape is (..., mics, freq, frames)."
            )
        if n_src > n_mics:
            raise ValueError(
                f"n_src={n_src} asks for more sources than the {n_mics} microphones. "
                f"Lower n_src to {n_mics} or fewer, or use separate_talkers if they take turns."
            )
        ref_mic = 0 if isinstance(self.ref_mic, str) else self.ref_mic
        if not 0 <= ref_mic < n_mics:
            raise ValueError(
                f"ref_mic={self.ref_mic} is not one of the {n_mics} microphones. "
                f"Choose from 0 to {n_mics - 1}."
            )
        frames = as_lengths(lengths, spectra.shape[:-3], n_mics, n_frames, "frames")
        if frames is not None:
            frames = frames.reshape(-1).to(spectra.device)
        mixture = spectra.reshape(-1, n_mics, n_bins, n_frames)
        start = "whitened" if self.start == "principal" and n_src == n_mics else self.start
        options = self.sort, self.checkpoint, self.grad_iters, self.skip_pauses
        plan = Plan(self.stages, n_src, ref_mic, start, *options)
        return mixture, Grid.of(mixture, frames, sample_rate), plan

    def extra_repr(self) -> str:
        stages = " + ".join(f"{stage.n_iter} {stage.update}" for stage in self.stages)
        return f"{stages}, n_src={self.n_src}, ref_mic={self.ref_mic}, backend={self.backend!r}"


def check_ref_mic(ref_mic: object) -> None:
    if not isinstance(ref_mic, str):
        check_count("ref_mic", ref_mic, least=0)
    elif ref_mic != OWN:
        raise TypeError(f"ref_mic must be a whole number or {OWN!r}, not {ref_mic!r}.")


def _without_padding(spectra: Tensor, grid: Grid) -> Tensor:
    return grid.masked(spectra.reshape(-1, *spectra.shape[-3:])).reshape(spectra.shape)


def _warm_start(init: Solution, spectra: Tensor, n_src: int) -> Tensor:
    """An earlier solution's matrices, one set for each item of the flat batch."""
    if not isinstance(init, Solution):
        raise TypeError(f"init must be a Solution from solve(), not {type(init).__name__}.")
    *batch, n_mics, n_bins, _ = spectra.shape
    matrices, each = init._separating, (n_bins, n_src, n_mics)
    if matrices.shape not in (each, (1, *each), (*batch, *each)):
        raise ValueError(
            f"init holds filters of shape {tuple(matrices.shape)}, but this input needs "
            f"(..., freq, sources, mics) = {(*batch, *each)}. Start from a solution with the "
            "same batch, frame size, n_src and microphones."
        )
    return matrices.to(spectra).reshape(-1, *each).expand(spectra.shape[:-3].numel(), *each)


class _Preset(IVA):
    """One stage, whose ``prior`` and ``n_iter`` are the layer's own attributes."""

    def _register_priors(self) -> None:
        self.prior, self.n_iter = self._stages[0].prior, self._stages[0].n_iter

    @property
    def stages(self) -> Sequence[Stage]:
        stage = self._stages[0]
        if stage.prior is self.prior and stage.n_iter == self.n_iter:
            return self._stages
        return (replace(stage, prior=self.prior, n_iter=self.n_iter),)


class FasterIVA(_Preset):
    """FasterIVA (Brendel and Kellermann), on unitary demixing matrices.

    Each filter is the eigenvector of its source's weighted covariance with the smallest
    eigenvalue, and then ``W ← (W Wᴴ)^(-1/2) W``.

    Args:
        n_iter: The number of iterations.
        update: ``"evd"`` is the paper's Algorithm 1. ``"pairwise"`` minimises the same bound
            exactly over pairs of rows: it never raises the cost, and converges sooner.
        prior: The source model, as in :class:`Stage`. None is Laplace.
        repair: Give bins that went to the wrong source back to the right one.
        **options: ``n_src``, ``ref_mic``, ``backend`` and the other options of :class:`IVA`.

    Example:
        >>> spectra = torch.randn(8, 2, 257, 50, dtype=torch.complex64)
        >>> sources = FasterIVA(n_iter=10)(spectra)
        >>> torch.allclose(sources.sum(1), spectra[:, 0], atol=1e-4)
        True
    """

    def __init__(
        self,
        n_iter: int = 10,
        *,
        update: str = "evd",
        prior: Callable[..., Tensor] | None = None,
        repair: bool = False,
        **options: Any,
    ) -> None:
        check_choice("update", update, ("evd", "pairwise"))
        super().__init__([Stage(update, n_iter, prior, repair=repair)], **options)


class FastIVA(_Preset):
    """FastIVA (Lee, Kim and Lee): fixed-point iterations on unitary demixing matrices.

    The arguments are those of :class:`FasterIVA`. The rule needs the prior's second
    derivative, which is taken as zero for priors other than the three classical ones.
    """

    def __init__(
        self,
        n_iter: int = 10,
        *,
        prior: Callable[..., Tensor] | None = None,
        repair: bool = False,
        **options: Any,
    ) -> None:
        super().__init__([Stage("fixed_point", n_iter, prior, repair=repair)], **options)


class AuxIVA(_Preset):
    """AuxIVA (Ono): iterative projection, starting from the raw microphones.

    Args:
        update: ``"ip"`` updates one source at a time, ``"ip2"`` two. The other arguments are
            those of :class:`FasterIVA`.
    """

    def __init__(
        self,
        n_iter: int = 10,
        update: str = "ip",
        *,
        prior: Callable[..., Tensor] | None = None,
        repair: bool = False,
        start: str = "microphones",
        **options: Any,
    ) -> None:
        check_choice("update", update, ("ip", "ip2"))
        super().__init__([Stage(update, n_iter, prior, repair=repair)], start=start, **options)


class HybridIVA(_Preset):
    """FasterIVA until it settles, then AuxIVA, decided for each batch item alone.

    ``solve(...).switched_at`` tells how many iterations of FasterIVA each item ran.

    Args:
        gamma: The mean squared change of W's entries below which an item switches. The other
            arguments are those of :class:`FasterIVA`.
    """

    def __init__(
        self,
        n_iter: int = 10,
        gamma: float = 0.05,
        *,
        prior: Callable[..., Tensor] | None = None,
        repair: bool = False,
        **options: Any,
    ) -> None:
        check_positive("gamma", gamma)
        stage = Stage("evd", n_iter, prior, tol=gamma, then="ip", repair=repair)
        super().__init__([stage], **options)
