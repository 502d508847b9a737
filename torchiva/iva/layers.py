"""The layer on spectra, which runs any stages."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..base.checks import (
    Lengths,
    as_lengths,
    check_count,
    check_no_transform,
    check_rate,
    check_spectra,
    without_padding,
)
from ..base.choices import AUTO, BACKENDS, OWN, check_choice
from ..base.names import public
from ..base.pickling import Portable
from ..priors.grid import DEFAULT_SAMPLE_RATE, Grid
from ..priors.neural import is_joint
from .backends import as_solved, cost_curve
from .backends.compiled import choose_backend, solve
from .core.guide import on_grid
from .core.loop import STARTS, Plan
from .core.reduction import most_mics, n_beams
from .core.side_inputs import SideInputs
from .core.stage import Stage, for_sources
from .inputs import as_context, as_guide, with_start
from .solution import Solution, Workings, as_guided, at_own_microphones, reshaped, workings_of
from .subarrays import Channels, Subarrays, joined_solution, side_inputs_for


class _Call(NamedTuple):
    """The checked arguments of a call, for a flat batch ``(B, M, F, T)``."""

    mixture: Tensor
    frames: Tensor | None
    sample_rate: float
    side: SideInputs | None
    n_spare: int = 0


@public("torchiva")
class IVA(Portable):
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
        sort: Put the loudest source first. Otherwise the order is arbitrary. A ``guide``, or a
            tensor as ``init``, sets the order instead.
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
    # Each guided output's microphone, if `adapted` has fixed them.
    _fixed_mics: tuple[int, ...] | None = None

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
        _check_coarse_stages(stages)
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
        self._fallback: Sequence[Stage] = ()
        self._register_priors()

    def _arguments(self) -> dict[str, Any]:
        return {"stages": self._stages, "fallback": self._fallback}

    @classmethod
    def _from_arguments(cls, **arguments: Any) -> "IVA":
        """A preset's own arguments only make its stage, so every layer is built from stages."""
        layer = object.__new__(cls)
        IVA.__init__(layer, arguments["stages"])
        return with_fallback(layer, arguments.get("fallback", ()))

    def _register_priors(self) -> None:
        modules = dict.fromkeys(s.prior for s in self._stages if isinstance(s.prior, nn.Module))
        # Priors with weights come first, so their keys do not depend on the stages round them.
        self.priors = nn.ModuleList(sorted(modules, key=lambda prior: not prior.state_dict()))

    @property
    def stages(self) -> Sequence[Stage]:
        """The stages that a call runs."""
        if self._fallback and not is_joint(self._stages[0].prior):
            return self._fallback
        return self._stages

    def forward(
        self,
        spectra: Tensor,
        lengths: Lengths | None = None,
        *,
        sample_rate: float = DEFAULT_SAMPLE_RATE,
        guide: Tensor | None = None,
        context: Any = None,
        init: Solution | Tensor | None = None,
        channels: Channels | None = None,
    ) -> Tensor:
        """Separate ``(..., mics, freq, frames)`` into ``(..., sources, freq, frames)``.

        Args:
            spectra: Complex STFTs of 2 to 32 microphones, or to 64 with ``n_src`` of 8 or fewer.
            lengths: Each item's valid frames, ``(...)``. The rest is ignored and comes out zero.
            sample_rate: Tells priors and repair where the bins lie.
            guide: Where each source is present, non-negative ``(..., sources, bands, frames)``,
                on any grid that evenly spans the input's band and padded duration. Output k is
                then the guide's source k, and there are no others. A row of zeros is a source
                of which nothing is known.
            context: A tensor ``(..., *)``, or a dict or tuple of them, for priors that have a
                parameter of this name. They get it as ``(batch, *)``.
            init: Where to start: a :class:`Solution` for the same microphones, demixing matrices
                ``(..., freq, sources, mics)``, or steering vectors ``(..., sources, freq, mics)``.
                It may hold only the first sources. Without batch dimensions it serves every item.
            channels: True for each item's valid microphones, ``(..., mics)``. An item gives what
                it gives with those alone, so ``ref_mic`` counts among them. Outputs that it has
                no microphones for come last, and are zero.
        """
        call = self._checked(spectra, lengths, sample_rate, guide, context, init)
        if channels is None:
            sources = self._sources(call)
        else:
            arrays, calls = self._by_size(call, channels, spectra.shape[:-2])
            parts = [self._sources(part) for part in calls]
            sources = arrays.join(parts, self._n_outputs(call), *spectra.shape[-2:])
        return sources.reshape(*spectra.shape[:-3], *sources.shape[1:])

    def solve(
        self,
        spectra: Tensor,
        lengths: Lengths | None = None,
        init: Solution | Tensor | None = None,
        *,
        sample_rate: float = DEFAULT_SAMPLE_RATE,
        guide: Tensor | None = None,
        context: Any = None,
        channels: Channels | None = None,
    ) -> Solution:
        """Like a call, but give the whole :class:`Solution`."""
        call = self._checked(spectra, lengths, sample_rate, guide, context, init)
        return self._solved(call, spectra, channels)

    def _solved(self, call: _Call, spectra: Tensor, channels: Channels | None = None) -> Solution:
        frames = None if call.frames is None else call.frames.reshape(spectra.shape[:-3])
        mixture: Callable[[], Tensor] = partial(without_padding, spectra, frames)
        if channels is None:
            flat = self._solution(call)
        else:
            arrays, calls = self._by_size(call, channels, spectra.shape[:-2])
            parts = [self._solution(part) for part in calls]
            flat = joined_solution(arrays, parts, self._n_outputs(call), mixture)
            mixture = workings_of(flat).mixture
        return reshaped(flat, spectra.shape[:-3], mixture)

    def backend_for(self, spectra: Tensor) -> str:
        """The name of the backend that a call on ``spectra`` would take now."""
        check_spectra(spectra, most=most_mics(self.n_src))
        return choose_backend(self.backend, as_solved(spectra, self.n_src))

    def _sources(self, call: _Call) -> Tensor:
        if self.ref_mic == OWN or _guide_of(call) is not None:
            return self._solution(call).sources
        grid, plan = Grid.of(call.mixture, call.frames, call.sample_rate), self._plan(call)
        backend = choose_backend(self.backend, as_solved(call.mixture, plan.n_src))
        return solve(call.mixture, grid, plan, backend, call.side, keep=False).sources

    def _solution(self, call: _Call) -> Solution:
        mixture, side, presence = call.mixture, call.side, _guide_of(call)
        grid, plan = Grid.of(mixture, call.frames, call.sample_rate), self._plan(call)
        if side is not None and presence is not None:
            presence = on_grid(presence, grid, mixture.shape[-1], plan.n_src)
            side = side._replace(guide=presence)
        backend = choose_backend(self.backend, as_solved(mixture, plan.n_src))
        result = solve(mixture, grid, plan, backend, side, keep=True)

        zeros = torch.zeros(mixture.shape[0], dtype=torch.int64, device=mixture.device)
        counts = [zeros + count for count in result.iterations]
        switches = [n for n, stage in zip(counts, plan.stages, strict=True) if stage.then]
        context = None if side is None else side.context
        workings = Workings(
            separating=result.separating,
            mixing=result.mixing,
            ref_mic=plan.ref_mic,
            found=result.demixing.detach().clone(),
            mixture=partial(grid.masked, mixture),
            cost=partial(cost_curve, mixture, grid, plan, backend, result.history, context),
        )
        solution = Solution(
            result.sources,
            result.demixing,
            torch.stack(counts, dim=-1),
            switches[0] if switches else None,
            backend,
            _workings=workings,
        )
        if presence is not None:
            mics = self._fixed_mics or (OWN if self.ref_mic == OWN else plan.ref_mic)
            return as_guided(solution, presence, self._n_outputs(call), mics)
        return at_own_microphones(solution) if self.ref_mic == OWN else solution

    def _checked(
        self,
        spectra: Tensor,
        lengths: Lengths | None,
        sample_rate: float,
        guide: Tensor | None,
        context: Any,
        init: Solution | Tensor | None,
    ) -> _Call:
        check_no_transform()
        check_spectra(spectra, most=most_mics(self.n_src))
        check_rate(sample_rate, least=0)
        batch, (n_mics, n_bins, n_frames) = spectra.shape[:-3], spectra.shape[-3:]
        fewest = n_beams(n_mics, self.n_src)
        if n_frames < fewest:
            raise ValueError(
                f"{n_frames} frames are too few for {n_mics} microphones. Pass a longer signal or "
                "a shorter hop, and check that the shape is (..., mics, freq, frames)."
            )
        if (self.n_src or 0) > n_mics:
            raise ValueError(
                f"n_src={self.n_src} asks for more sources than the {n_mics} microphones. "
                f"Lower n_src to {n_mics} or fewer, or use separate_talkers if they take turns."
            )
        if not isinstance(self.ref_mic, str) and not 0 <= self.ref_mic < n_mics:
            raise ValueError(
                f"ref_mic={self.ref_mic} is not one of the {n_mics} microphones. "
                f"Choose from 0 to {n_mics - 1}."
            )
        frames = as_lengths(lengths, batch, fewest, n_frames, "frames")
        if frames is not None:
            frames = frames.reshape(-1).to(spectra.device)
        call = _Call(spectra.reshape(-1, n_mics, n_bins, n_frames), frames, sample_rate, None)
        if guide is None and context is None and init is None:
            return call
        side = SideInputs(
            guide=None if guide is None else as_guide(guide, spectra, self.n_src),
            context=None if context is None else as_context(context, batch, self.stages),
        )
        if init is not None:
            side = with_start(side, init, spectra, self._n_modelled(call._replace(side=side)))
        return call._replace(side=side)

    def _by_size(
        self, call: _Call, channels: Channels, shape: torch.Size
    ) -> tuple[Subarrays, list[_Call]]:
        ref_mic = 0 if isinstance(self.ref_mic, str) else self.ref_mic
        n_guided = 0 if (guide := _guide_of(call)) is None else guide.shape[1]
        arrays = Subarrays(channels, shape, self.n_src or n_guided, ref_mic, call.mixture.device)
        return arrays, [
            _Call(
                arrays.microphones(call.mixture, size, 1),
                None if call.frames is None else arrays.items(call.frames, size),
                call.sample_rate,
                None if call.side is None else side_inputs_for(arrays, call.side, size),
            )
            for size in arrays.sizes
        ]

    def _n_outputs(self, call: _Call) -> int:
        guide = _guide_of(call)
        return (self.n_src or call.mixture.shape[1]) if guide is None else guide.shape[1]

    def _n_modelled(self, call: _Call) -> int:
        """A lone target comes out far cleaner when all else is modelled as a second source."""
        return (self.n_src or max(self._n_outputs(call), 2)) + call.n_spare

    def _plan(self, call: _Call) -> Plan:
        n_src, side = self._n_modelled(call), call.side or SideInputs()
        ref_mic = 0 if isinstance(self.ref_mic, str) else self.ref_mic
        is_square = n_src == call.mixture.shape[1]
        start = "whitened" if self.start == "principal" and is_square else self.start
        sort = self.sort and side.guide is None and not side.sets_order
        options = sort, self.checkpoint, self.grad_iters, self.skip_pauses
        stages = self._fallback if call.n_spare and self._fallback else self.stages
        return Plan(
            [for_sources(stage, n_src) for stage in stages], n_src, ref_mic, start, *options
        )

    def extra_repr(self) -> str:
        stages = " + ".join(f"{stage.n_iter} {stage.update}" for stage in self.stages)
        return f"{stages}, n_src={self.n_src}, ref_mic={self.ref_mic}, backend={self.backend!r}"


def adapted(
    iva: IVA,
    *,
    n_src: int | None,
    ref_mic: int | str,
    backend: str | None = None,
    microphones: Sequence[int] | None = None,
) -> IVA:
    """A copy of ``iva`` with these options, which shares its priors.

    Args:
        backend: None keeps the layer's own.
        microphones: In place of ``ref_mic``, give a guide's source k at ``microphones[k]``.
    """
    layer = copy(iva)
    layer.n_src, layer.backend = n_src, backend or iva.backend
    layer.ref_mic = ref_mic if microphones is None else OWN
    layer._fixed_mics = None if microphones is None else tuple(microphones)
    return layer


def with_fallback(iva: IVA, stages: Sequence[Stage]) -> IVA:
    """Give ``iva``, which starts with a joint prior, the ``stages`` for where that cannot lead.

    That is when a state dict has made it a prior that only refines, and in a run with spare
    outputs, which blind stages give the noise better, by up to 2 dB.
    """
    iva._fallback = tuple(stages)
    return iva


def solve_with_spares(
    iva: IVA, n_spare: int, spectra: Tensor, frames: Tensor | None, sample_rate: float, context: Any
) -> Solution:
    """As :meth:`IVA.solve`, with ``n_spare`` more outputs for what is no talker."""
    call = iva._checked(spectra, frames, sample_rate, None, context, None)
    return iva._solved(call._replace(n_spare=n_spare), spectra)


def check_ref_mic(ref_mic: object) -> None:
    if not isinstance(ref_mic, str):
        check_count("ref_mic", ref_mic, least=0)
    elif ref_mic != OWN:
        raise TypeError(f"ref_mic must be a whole number or {OWN!r}, not {ref_mic!r}.")


def _check_coarse_stages(stages: Sequence[Stage]) -> None:
    for before, stage in pairwise(stages):
        if stage.spacing_hz not in (None, before.spacing_hz):
            raise ValueError(
                f"A stage with spacing_hz={stage.spacing_hz} follows one with {before.spacing_hz}. "
                "Put the coarse stages first, and give them all the same spacing."
            )


def _guide_of(call: _Call) -> Tensor | None:
    return None if call.side is None else call.side.guide
