"""A microphone for each talker: ``ref_mic="own"``."""

import warnings

import numpy as np
import pytest
import torch
from command_line import in_empty_folder, report, save, sources, torchiva  # noqa: F401
from helpers import degenerate_waveforms, error, input_gradient, mixed_spectra
from rooms import RATE, in_turns, overlapped, table, voices

from benchmarks.common.conversations import at_a_table, sdr_table
from torchiva import AuxIVA, Separator, separate


def gains(scene, tracks):
    return (
        sdr_table(scene.images, tracks).diagonal()
        - sdr_table(scene.images, scene.mixture).diagonal()
    )


@pytest.mark.parametrize("n_people", [2, 3, 4])
def test_everyone_gains_on_their_own_track_and_keeps_its_level(n_people):
    scene = table(n_people)
    tracks = separate(scene.mixture, RATE, ref_mic="own")
    assert gains(scene, tracks).mean() > 8
    assert gains(scene, tracks).min() > 0
    np.testing.assert_allclose(tracks.std(1), scene.images.std(1), rtol=0.1)


@pytest.mark.parametrize("n_mics", [2, 5, 8])
def test_a_layer_finds_each_ones_microphone_whatever_the_gains(n_mics):
    sources = mixed_spectra(n_mics, 33, 600, dtype=torch.complex128)[1]
    sources = sources / sources.abs().square().mean((1, 2), keepdim=True).sqrt()
    mixing = torch.eye(n_mics) + 0.1 * torch.randn(n_mics, n_mics, dtype=torch.complex128)
    mixing *= 10 ** torch.linspace(-1.5, 1.5, n_mics)[torch.randperm(n_mics), None]
    spectra = torch.einsum("mk,kft->mft", mixing, sources)
    solution = AuxIVA(30, "ip2", ref_mic="own", start="whitened").solve(spectra)
    for found, gain, source in zip(solution.sources, mixing.diagonal(), sources, strict=True):
        assert error(found, gain * source) < 0.2
    assert error(solution.apply(spectra), solution.sources) < 1e-6
    assert error(solution.images.diagonal().permute(2, 0, 1), solution.sources) < 1e-6


def test_a_microphone_without_a_talker_is_left_out():
    scene = at_a_table(voices(), [(0, 0, 5), (1, 0, 0.01), (2, 3, 8)], 8, seed=1)
    tracks = separate(scene.mixture, RATE, ref_mic="own", n_src=2)
    assert error(tracks[0], scene.images[0]) < 0.15
    assert error(tracks[1], scene.images[2]) < 0.15


@pytest.mark.parametrize("reverb", ["keep", "ignore"])
def test_channels_without_bleed_come_out_as_they_went_in(reverb):
    call = np.stack(voices()[:2]) * [[1], [0.05]]
    np.testing.assert_allclose(separate(call, RATE, ref_mic="own", reverb=reverb), call, atol=1e-5)


def test_a_padded_item_equals_itself_alone():
    x = torch.from_numpy(table().mixture)
    batch = separate(torch.stack([x, x.flip(0)]), RATE, lengths=[x.shape[1], 90000], ref_mic="own")
    assert error(batch[1, :, :90000], separate(x.flip(0)[:, :90000], RATE, ref_mic="own")) < 1e-2
    assert not batch[1, :, 90000:].any()


def test_degenerate_input_stays_finite_and_nothing_is_read_on_the_host():
    separator = Separator(1000, ref_mic="own", reverb="keep")
    batch = torch.stack([*degenerate_waveforms(2, 2000).values()])
    assert separator(batch).isfinite().all()
    assert input_gradient(separator, batch).isfinite().all()
    assert separator(batch.to("meta")).shape == batch.shape


def test_separate_names_the_remedy_unless_told_the_reference():
    with pytest.warns(UserWarning, match='ref_mic="own"'):
        default = separate(table().mixture, RATE)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        np.testing.assert_array_equal(separate(table().mixture, RATE, ref_mic=0), default)
        separate(overlapped().mixture * [[1], [0.03]], RATE)


def test_an_array_that_is_out_of_step_gets_other_advice():
    first, second = overlapped().mixture
    with pytest.warns(UserWarning, match=r"torchiva\.align"):
        separate(np.stack([first[8000:], second[:-8000]]), RATE)


def test_another_word_is_refused():
    with pytest.raises(TypeError, match="or 'own'"):
        Separator(RATE, ref_mic="mine")


def test_the_command_recognises_it_and_says_so():
    scene = table()
    save("in/show.wav", scene.mixture[::-1], subtype="FLOAT")
    save("in/array.wav", overlapped().mixture, subtype="FLOAT")
    (line,) = (
        x
        for x in torchiva("separate", "in", "-o", "out", "--blind").output.splitlines()
        if "own" in x
    )
    assert "show.wav" in line
    assert gains(scene, sources("out/show")[::-1]).min() > 8
    np.testing.assert_allclose(sources("out/array").sum(0), overlapped().mixture[0], atol=1e-4)
    assert sorted(str(line["settings"]["ref_mic"]) for line in report()) == ["0", "own"]
    assert "2 already done" in torchiva("separate", "in", "-o", "out", "--blind").stdout
    assert "own" not in torchiva("separate", "in", "-o", "first", "--blind", "--ref-mic", 0).output
    np.testing.assert_allclose(sources("first/show").sum(0), scene.mixture[1], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--blind"]])
def test_it_holds_through_a_long_file_in_which_some_are_long_silent(flags):
    script, seconds = in_turns([2, 1, 0, *[2, 1] * 6, 0], each=4, overlap=1)
    scene = at_a_table(voices(), script, seconds, seed=5)
    save("a.wav", scene.mixture, subtype="FLOAT")
    assert torchiva("separate", "a.wav", "-o", "out", *flags).exit_code == 0
    assert gains(scene, sources("out/a")).min() > 8
