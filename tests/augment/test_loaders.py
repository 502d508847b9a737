"""The augmentations in DataLoader workers and in other libraries' pipelines."""

import multiprocessing
from dataclasses import dataclass

import numpy as np
import pytest
import soundfile
import torch
from torch.utils.data import DataLoader, Dataset

from tests.helpers import error, slow, waveform
from torchiva.augment import Remix, Separate

RATE = 16000


class Augmented(Dataset):
    """One clip over and over, so that only the draws can tell the items apart."""

    def __init__(self, generator=None, backend="auto"):
        self.clip = waveform(2, 32000)
        self.remix = Remix(RATE, p=1, generator=generator, backend=backend)
        self.separate = Separate(RATE, source="random", generator=generator, backend=backend)

    def __len__(self):
        return 4

    def __getitem__(self, index):
        return *self.remix(self.clip, return_draws=True), self.separate(self.clip)


def loader(dataset, method="fork", **options):
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this system cannot {method}")
    return DataLoader(
        dataset, num_workers=2, multiprocessing_context=method, timeout=120, **options
    )


def epoch_gains(batches):
    return torch.cat([draws.gain_db for _, draws, _ in batches])


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("method", ["fork", slow("spawn")])
def test_workers_run_the_kernel_after_the_parent_has(method, kernel, two_threads):
    dataset = Augmented(torch.Generator().manual_seed(1), backend="native")
    separator = dataset.remix.separator
    solution = separator.iva.solve(separator.stft(dataset.clip))
    images = separator.stft.inverse(solution.images, 32000)
    sources = dataset.separate.separator(dataset.clip)

    batches = list(loader(dataset, method))
    assert epoch_gains(batches).unique().numel() == 8
    for remixed, draws, source in batches:
        expected = (images * 10 ** (draws.gain_db[0, :, None, None] / 20)).sum(0)
        assert error(remixed[0], expected) < 1e-3
        assert min(error(source[0, 0], candidate) for candidate in sources) < 1e-3


@pytest.mark.parametrize("persistent_workers", [False, True])
@pytest.mark.parametrize("own_generator", [False, True])
def test_each_worker_and_epoch_draws_afresh_and_a_seed_repeats_it(
    own_generator, persistent_workers
):
    def two_epochs():
        torch.manual_seed(3)
        dataset = Augmented(torch.Generator().manual_seed(1) if own_generator else None)
        dataset.separate.eval()
        batches = loader(dataset, persistent_workers=persistent_workers)
        return torch.cat([epoch_gains(batches), epoch_gains(batches)])

    gains = two_epochs()
    assert gains.unique().numel() == 16
    assert torch.equal(two_epochs(), gains)


def test_the_generators_seed_counts_in_workers_too():
    def gains(seed):
        torch.manual_seed(3)
        dataset = Augmented(torch.Generator().manual_seed(seed))
        dataset.separate.eval()
        return epoch_gains(loader(dataset))

    assert not torch.isin(gains(1), gains(2)).any()


def seeded(kind):
    return kind(RATE, p=1, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("kind", [Remix, Separate])
def test_in_torch_audiomentations(kind):
    library = pytest.importorskip("torch_audiomentations")
    clips = waveform(2, 32000, batch=(2,))
    invert = library.PolarityInversion(p=1, output_type="dict")
    pipeline = library.Compose([seeded(kind), invert], output_type="dict")
    assert torch.equal(pipeline(clips, sample_rate=RATE).samples, -seeded(kind)(clips))
    assert torch.equal(pipeline.eval()(clips, sample_rate=RATE).samples, clips)


@pytest.mark.parametrize("kind", [Remix, Separate])
@pytest.mark.parametrize("wrapped", [False, True])
def test_in_audiomentations(kind, wrapped):
    library = pytest.importorskip("audiomentations")
    clip = waveform(2, 32000)
    transform = library.Lambda(seeded(kind), p=1) if wrapped else seeded(kind)
    pipeline = library.Compose([transform, library.PolarityInversion(p=1)])
    output = pipeline(samples=clip.numpy(), sample_rate=RATE)
    assert np.array_equal(output, -seeded(kind)(clip).numpy())


@pytest.mark.parametrize("kind", [Remix, Separate])
def test_in_lhotse(kind, tmp_path):
    lhotse = pytest.importorskip("lhotse")
    clip = 0.1 * waveform(2, 48000)
    soundfile.write(tmp_path / "clip.wav", clip.T.numpy(), RATE, subtype="FLOAT")

    @dataclass
    class OnLoad(lhotse.augmentation.AudioTransform):
        def __call__(self, samples, sampling_rate):
            return seeded(kind)(samples, sampling_rate)

        def reverse_timestamps(self, offset, duration, sampling_rate):
            return offset, duration

    recording = lhotse.Recording.from_file(tmp_path / "clip.wav")
    recording.transforms = [OnLoad()]
    cut = recording.to_cut().truncate(offset=0.5, duration=2.0)
    assert np.array_equal(cut.load_audio(), seeded(kind)(clip[:, 8000:40000]).numpy())


@pytest.fixture
def cuts(tmp_path):
    """Two cuts of two of a recording's three channels, and a cut of one."""
    lhotse = pytest.importorskip("lhotse")
    soundfile.write(tmp_path / "clip.wav", waveform(3, 64000).T.numpy(), RATE, subtype="FLOAT")
    whole = lhotse.Recording.from_file(tmp_path / "clip.wav").to_cut()
    whole.supervisions = [lhotse.SupervisionSegment("s", "clip", 1.0, 2.0, [0, 2], text="hello")]
    pair = whole.copy(channel=[0, 2])
    first, second = pair.truncate(offset=0.5, duration=2.0), pair.truncate(offset=2.5)
    return lhotse.CutSet.from_cuts([first, whole.to_mono()[1], second])


def test_a_cut_set_is_remixed_as_a_batch_of_its_audio(cuts):
    def remix():
        return Remix(RATE, p=1, p_swap=1, generator=torch.Generator().manual_seed(0))

    batch = np.zeros((2, 2, 32000), np.float32)
    batch[0], batch[1, :, :24000] = cuts[0].load_audio(), cuts[2].load_audio()
    expected = remix()(batch, [32000, 24000])
    assert abs(expected).max() > 1

    first, mono, second = remix()(cuts)
    assert np.array_equal(first.load_audio(), expected[0])
    assert np.array_equal(second.load_audio(channel=2), expected[1, 1:, :24000])
    assert np.array_equal(first.truncate(offset=1).load_audio(), expected[0, :, RATE:])
    assert (first.id, first.supervisions) == (cuts[0].id, cuts[0].supervisions)
    assert mono is cuts[1]
    assert list(remix().eval()(cuts)) == list(cuts)


def test_cuts_that_cannot_be_remixed_are_named(cuts):
    cut = cuts[0]
    for odd, words in [
        (cut.pad(duration=3), "padded or mixed"),
        (cut.resample(8000), "16000 Hz"),
        (cut.copy(custom={"target": cut.recording}), "custom recording"),
    ]:
        with pytest.raises(ValueError, match=words):
            Remix(RATE)(cuts.from_cuts([odd]))
