"""``noise=`` on every entry point, and ``--noise``."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from command_line import in_empty_folder, report, save, sources, torchiva  # noqa: F401
from helpers import degenerate_waveforms, error, slow
from rooms import RATE, in_noise, response, sdr, table
from scipy.signal import lfilter, oaconvolve

import torchiva as library
from benchmarks import noise as benchmark
from benchmarks.common.scoring import gains
from torchiva import Denoiser, Pipeline, Separator, augment, separate, separate_talkers
from torchiva.cli.demo import RECORDING
from torchiva.frontend.denoise import spare
from torchiva.training.simulation.vocal import MANNERS, vocalised


def remove(scene, **options):
    return separate(scene.mixture, RATE, n_src=len(scene.images), noise="remove", **options)


@pytest.mark.parametrize(
    ("n_talkers", "n_mics", "reverb"), [(1, 2, "keep"), (2, 2, "ignore"), (2, 4, "keep")]
)
def test_removing_noise_gains_decibels(n_talkers, n_mics, reverb):
    scene = in_noise(n_talkers, n_mics)
    kept = separate(scene.mixture, RATE, n_src=n_talkers, reverb=reverb)
    removed = remove(scene, reverb=reverb)
    change = sdr(scene.images, removed) - sdr(scene.images, kept)
    assert (change > 0).all()
    assert change.mean() > 3
    assert (np.diff(removed.std(1)) <= 0).all()


def test_the_talker_is_picked_and_not_the_louder_noise():
    scene = in_noise(1, 2, snr_db=-8)
    assert sdr(scene.images, separate(scene.mixture, RATE, n_src=1)) < -3
    assert sdr(scene.images, remove(scene, denoiser=Denoiser(0))) > 0


def test_without_the_spare_output_the_linear_part_is_that_of_keep(monkeypatch):
    monkeypatch.setattr(spare, "_MARGIN", np.inf)
    scene = in_noise(2, 3)
    kept = separate(scene.mixture, RATE, n_src=2)
    assert error(remove(scene, denoiser=Denoiser(0)), kept) < 1e-3


@pytest.mark.parametrize("suite", ["paper2", slow("over2x4")])
def test_quiet_rooms_lose_nothing(scene, suite):
    for one in (scene(suite, index) for index in (0, 7)):
        kept, removed = (separate(one.mixture, RATE, n_src=2, noise=n) for n in ("keep", "remove"))
        assert gains(one, removed).sdr > gains(one, kept).sdr


@pytest.mark.parametrize(("suite", "least"), [("noisy1x2", 8), slow("noisy2x4", 12)])
def test_recorded_noise(data_dir, suite, least):
    assert benchmark.gains(remove, benchmark.everyday(data_dir, suite)[::3]).mean() > least


def test_each_item_of_a_padded_batch_makes_its_own_choice():
    items = [torch.from_numpy(in_noise(2, 3, snr).mixture) for snr in (0, 45)]
    separator, sizes = Separator(RATE, n_src=2, reverb="keep", noise="remove"), [70000, 80000]
    batch = separator(torch.stack(items), sizes)
    for found, item, size in zip(batch, items, sizes, strict=True):
        assert error(found[:, :size], separator(item[:, :size])) < 1e-2
        assert not found[:, size:].any()


@pytest.mark.parametrize(
    "options", [{"n_src": 2, "reverb": "keep", "ref_mic": 1}, {"n_src": 1}, {"reverb": "remove"}]
)
def test_a_solve_has_the_same_sources_and_linear_filters(options):
    x = torch.from_numpy(in_noise(2, 3, 0).mixture[:, :48000])
    separator = Separator(RATE, noise="remove", **options)
    found, part = separator.solve(x), 0.01 * torch.randn_like(x)
    assert error(found.sources, separator(x)) < 1e-4
    assert error(found.apply(part) + found.apply(x - part), found.sources) < 1e-3
    assert error(found.images[:, options.get("ref_mic", 0)], found.sources) < 1e-2
    assert len(found.solution.sources) == len(found.sources)
    assert found.cost.isfinite().all()
    with pytest.raises(ValueError, match="as long as the input"):
        found.apply(x[:, :40000])


def test_a_guide_and_a_start_still_set_the_order():
    scene = in_noise(2, 3, 18)
    x, separator = torch.from_numpy(scene.mixture), Separator(RATE, n_src=2, noise="remove")
    guide = separator.stft(torch.from_numpy(scene.images)).abs()
    start = separator.solve(x, guide=guide).solution.demixing
    for order in ([0, 1], [1, 0]):
        for side in ({"guide": guide[order]}, {"init": start[:, order]}):
            assert (scene.images @ separator(x, **side).numpy().T).argmax(0).tolist() == order


def test_gradients_flow_and_odd_input_stays_finite():
    x = torch.stack([*degenerate_waveforms(3, 4000).values()]).requires_grad_()
    result = Separator(RATE, n_src=2, n_fft=256, noise="remove")(x)
    (gradient,) = torch.autograd.grad(result.square().sum(), x)
    assert result.isfinite().all()
    assert gradient.isfinite().all()
    assert gradient.any()


def test_no_value_is_read_on_the_host():
    separator = Separator(RATE, n_src=2, reverb="keep", noise="remove").to("meta")
    assert separator(torch.empty(2, 3, RATE, device="meta")).shape == (2, 2, RATE)


@pytest.mark.slow
@pytest.mark.usefixtures("untraced_compiler")
def test_it_compiles_as_one_graph():
    x = torch.from_numpy(in_noise(1, 2).mixture[:, :RATE])
    separator = Separator(RATE, library.AuxIVA(1, n_src=1), noise="remove")
    compiled = torch.compile(separator, backend="eager", fullgraph=True)
    assert error(compiled(x), separator(x)) < 1e-3


def test_hum_is_not_given_back():
    scene = in_noise(2, 2, 30)
    hum = 0.05 * np.sin(2 * np.pi * 100 * np.arange(5 * RATE) / RATE, dtype="f")
    shares = [
        separate(scene.mixture + hum, RATE, noise=noise).sum(0) @ hum / (hum @ hum)
        for noise in ("keep", "remove")
    ]
    assert shares == pytest.approx([1, 0], abs=0.05)


@pytest.mark.parametrize("own", [False, True])
def test_only_tracks_that_follow_turns_lose_their_noise_by_default(own):
    scene, turns = in_noise(), [("a", 0, 5), ("b", 0, 4)]
    x, options = scene.mixture, {"turns": turns, "ref_mic": "own" if own else 0}
    kept, usual = (
        separate_talkers(x, RATE, **options, **o).tracks for o in ({"noise": "keep"}, {})
    )
    assert not usual[1, int(4.6 * RATE) :].any()
    assert usual[:, : RATE // 10].std() < kept[:, : RATE // 10].std()
    assert (
        sdr(scene.images[:, : 4 * RATE], usual[:, : 4 * RATE]).mean()
        > 1 + sdr(scene.images[:, : 4 * RATE], kept[:, : 4 * RATE]).mean()
    )
    if not own:
        off = Pipeline(denoiser=None, aligner=None)(x, RATE, turns=turns).tracks
        assert error(off, kept) < 1e-4
        assert error(Pipeline(blind=True)(x, RATE).tracks, separate(x, RATE)) < 1e-4


def test_dry_tracks_do_not_get_their_echo_back_from_the_denoiser(scene):
    x, turns = scene("paper2", 25).mixture, [("a", 0, 10), ("b", 0, 10)]

    def tracks(reverb, noise):
        return Pipeline(reverb=reverb, noise=noise, aligner=None)(x, RATE, turns=turns).tracks

    dry = tracks("remove", "keep")
    echo, change = tracks("keep", "keep") - dry, tracks("remove", "remove") - dry
    assert (change * echo).sum() / echo.square().sum() < 0.05


def test_talkers_with_their_own_microphones_are_denoised_at_those():
    scene = table()
    hiss = np.random.default_rng(0).standard_normal(scene.mixture.shape, "f")
    x = scene.mixture + 0.3 * scene.mixture.std(1, keepdims=True) * hiss
    kept, removed = (separate(x, RATE, ref_mic="own", noise=n) for n in ("keep", "remove"))
    for talker, before, after in zip(scene.images, kept, removed, strict=True):
        assert error(after, talker) < 0.8 * error(before, talker)


def test_a_recording_in_chunks_loses_its_noise():
    scene, chunks = in_noise(2, 2, 12), library.steps.Segmenter(whole_seconds=2, chunk_seconds=3)
    kept, removed = (
        sdr(
            scene.images,
            Pipeline(blind=True, noise=n, segmenter=chunks)(scene.mixture, RATE).tracks,
        )
        for n in ("keep", "remove")
    )
    assert removed.mean() > kept.mean() + 2


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("n_talkers", "snr_db"), [(1, -3), (2, 30)])
def test_what_is_removed_is_in_the_rest_be_it_noise_or_speech(n_talkers, snr_db):
    x = in_noise(n_talkers, 2, snr_db).mixture
    result = Pipeline(n_src=1, blind=True, noise="remove", aligner=None)(x, RATE)
    assert {one.kind for one in result.findings} == {"lost"}
    assert error(result.tracks[0] + result.rest, x[0]) < 1e-5


@pytest.mark.parametrize("manner", MANNERS)
def test_whatever_comes_from_a_talkers_mouth_stays_in_their_track(manner):
    speech, rng = (
        soundfile.read(RECORDING, dtype="f")[0].T[2:4, : 7 * RATE],
        np.random.default_rng(0),
    )
    dry, span = speech * (np.arange(7 * RATE) < [[2 * RATE], [7 * RATE]]), slice(4 * RATE, None)
    dry[1, : 2 * RATE] = 0
    dry[1, span] = vocalised(manner, torch.from_numpy(speech[1, span]), rng)
    dry[1, span] *= 0.25 if manner == "whisper" else 1
    taps = np.stack([response(seat, 2) for seat in (25, 150)])
    images = oaconvolve(dry[:, None], taps, axes=2)[..., : 7 * RATE]
    x = images.sum(0) + images.std() / 50 * rng.standard_normal(images.shape[1:])
    tracks = separate_talkers(x, RATE, turns=[("a", 0, 2), ("b", 2, 7)]).tracks
    assert error(tracks[1, span], images[1, 0, span]) < 0.15


@pytest.mark.parametrize("prior", [None, library.priors.speech()], ids=["blind", "prior"])
def test_a_voice_that_is_mostly_treble_is_not_taken_for_the_noise(prior):
    talker = in_noise(1, 2, 200).mixture
    bright = lfilter([1, -1.7, 0.72], [1], talker)
    x = bright * talker.std() / bright.std() + in_noise(1, 2, 5).mixture - talker
    assert sdr(bright[:1], separate(x, RATE, n_src=1, prior=prior, noise="remove")) > 12


def test_the_augmentations_remove_it_or_refuse():
    x = torch.from_numpy(in_noise().mixture[None, :, :32000])
    expected = Separator(RATE, noise="remove")(x)
    assert error(augment.Separate(RATE, p=1, noise="remove")(x), expected) < 1e-4
    with pytest.raises(ValueError, match="use Separate"):
        augment.Remix(RATE, noise="remove")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Separator(RATE, noise="ignore"), "noise must be one of"),
        (lambda: Pipeline(noise=False), "noise must be one of"),
        (lambda: Separator(RATE, denoiser=Denoiser()), 'Pass noise="remove"'),
        (lambda: Pipeline(noise="keep", denoiser=Denoiser()), 'Pass noise="remove"'),
        (lambda: Pipeline(denoiser=print), "torchiva.Denoiser"),
        (lambda: library.separate_files("a.wav", "out", noise_limit=-3), "from 0 up"),
        (lambda: library.separate_files("a.wav", "out", noise="keep", noise_limit=3), "leave out"),
        (lambda: library.separate_files("a.wav", "out", denoiser="nothing"), "not a file"),
    ],
)
def test_bad_options_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def run(*arguments, exit_code=0):
    result = torchiva("separate", "a.wav", "-o", "out", *arguments)
    assert result.exit_code == exit_code, result.output
    return result.output


def test_the_command_gives_what_the_function_gives_and_records_it():
    scene = in_noise(1)
    save("a.wav", scene.mixture, subtype="FLOAT")
    run("--blind", "--n-src", 1, "--noise", "remove")
    assert error(sources("out/a"), remove(scene)) < 1e-4
    assert report()[0]["settings"]["noise"] == "remove"
    assert "another --noise;" in run("--blind", "--n-src", 1, exit_code=1)
    assert "another --noise-limit;" in run("--blind", "--n-src", 1, "--noise-limit", 6, exit_code=1)
    run("--blind", "--n-src", 1, "--noise-limit", 6, "--overwrite")
    assert error(sources("out/a"), remove(scene, denoiser=Denoiser(6))) < 1e-4


def test_a_conversation_that_an_earlier_release_left_noisy_counts_as_done():
    save("a.wav", in_noise().mixture[:, :48000], subtype="FLOAT")
    Path("t.rttm").write_text("SPEAKER a 1 0 3 <NA> <NA> ann <NA> <NA>\n")
    run("--turns", "t.rttm", "--noise", "keep")
    assert "another --noise;" in run("--turns", "t.rttm", exit_code=1)
    path, track = Path("out/a/.torchiva.json"), Path("out/a/ann.wav")
    manifest, before = json.loads(path.read_text()), track.read_bytes()[-4000:]
    for key in ("noise", "noise_limit", "denoiser"):
        del manifest["settings"][key]
    path.write_text(json.dumps(manifest))
    assert "already done" in run("--turns", "t.rttm")
    assert "another --noise;" in run("--turns", "t.rttm", "--noise", "remove", exit_code=1)
    assert track.read_bytes()[-4000:] == before
