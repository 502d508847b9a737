"""The peers' gains at the default's STFT, which take far longer than ours and so are cached."""

import torch

from benchmarks.common import score_cache
from benchmarks.common.peers import FAILURES, Peer
from benchmarks.common.scenes import Scene
from benchmarks.common.scoring import FAILED, Gains, gains

N_FFT, HOP_LENGTH = 4096, 1024

# Gauss separates speech better than Laplace in each of these libraries.
AUXIVA = Peer("pyroomacoustics", "AuxIVA", 50, "gauss")
PEERS = (
    AUXIVA,
    Peer("pyroomacoustics", "ILRMA", 50, None),
    Peer("pyroomacoustics", "FastMNMF2", 30, None),
    Peer("ssspy", "IPA", 10, "gauss"),
    Peer("PyPI torchiva", "ISS", 50, "gauss"),
)


def separate_waveform(
    peer: Peer, x: torch.Tensor, n_src: int, window: torch.Tensor | None = None
) -> torch.Tensor:
    """(mics, samples) -> (sources, samples), on torch's STFT; the default window is Hann."""
    window = torch.hann_window(N_FFT) if window is None else window
    X = torch.stft(x, len(window), HOP_LENGTH, window=window, return_complex=True)
    Y = peer.separate(X, n_src)
    return torch.istft(Y, len(window), HOP_LENGTH, window=window, length=x.shape[-1])


def peer_gains(peer: Peer, scene: Scene, *, run: bool) -> Gains | None:
    """The cached gains. If there are none: new ones if ``run``, or else None."""
    method = f"{peer}; version {peer.version}; Hann {N_FFT}/{HOP_LENGTH}"

    def compute() -> list[Gains]:
        try:
            return [gains(scene, separate_waveform(peer, scene.mixture, scene.n_src))]
        except FAILURES:
            return [FAILED]

    if run or score_cache.is_cached(scene, method):
        return score_cache.cached_gains(scene, method, compute)[0]
    return None
