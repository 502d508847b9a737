"""Whatever a release has written still opens whole.

The measure is a layer built today from the same arguments and weights. Only what is itself a filter
or a program must give the samples that it gave then.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import released_cases as cases
import safetensors.torch
import torch
from command_line import in_empty_folder, torchiva  # noqa: F401
from helpers import error

import torchiva as library
from torchiva import IVA, Separator, priors
from torchiva.recording.training.tasks import TASKS

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/results.pt.xz"))
# Leaves room for the rounding of another backend, instruction set or torch.
TOLERANCE = 1e-3


@pytest.fixture(scope="module", params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


# These hold what 0.2.0 did not have.
from_0_3 = pytest.mark.parametrize("release", RELEASES[1:], indirect=True, ids=lambda x: x.name)
from_0_4 = pytest.mark.parametrize("release", RELEASES[2:], indirect=True, ids=lambda x: x.name)


@pytest.fixture(scope="module")
def results(release):
    return cases.load(release / "results.pt.xz", weights_only=True)


def assert_same(actual, expected, name="result", tolerance=TOLERANCE):
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_same(actual[key], value, key, tolerance)
    elif name == "gain_db" or not (expected.is_floating_point() or expected.is_complex()):
        torch.testing.assert_close(actual, expected, msg=name)
    else:
        assert actual.dtype == expected.dtype, name
        assert error(actual, expected) < tolerance, name


def on(backend, module):
    for layer in module.modules():
        if isinstance(layer, IVA):
            layer.backend = backend
    return module


def like(new, old):
    """``new`` with the weights of ``old``, and with its stages where it has the default recipe."""
    for separator in (module for module in new.modules() if isinstance(module, Separator)):
        if type(separator.iva) is IVA:
            stages = getattr(old, "separator", old).iva.stages
            names = "n_src", "ref_mic", "start", "sort", "skip_pauses"
            separator.iva = IVA(stages, **{name: getattr(separator.iva, name) for name in names})
    new.load_state_dict(old.state_dict())
    return new


def assert_run_alike(pickled, built, inputs, backend="auto"):
    assert pickled.keys() == built.keys()
    for name, old in pickled.items():
        pair = old, like(built[name], old)
        assert_same(*(cases.run_layer(on(backend, layer), inputs) for layer in pair), name)


def assert_loads(layer, state):
    for parameter in layer.parameters():
        parameter.data.zero_()
    layer.load_state_dict(state)
    torch.testing.assert_close(layer.state_dict(), state, rtol=0, atol=0)


def test_the_fixtures_are_there():
    assert [folder.name for folder in RELEASES[:3]] == ["0.2.0", "0.3.0", "0.4.0"]


def test_pickled_layers(release, results, backend):
    layers = cases.load(release / "layers.pt.xz")
    assert_run_alike(layers, cases.layers(), results["inputs"], backend)


@from_0_3
def test_pickled_layers_for_reverberation(release, results):
    inputs = results["inputs"] | {"waveform": results["room"]}
    assert_run_alike(cases.load(release / "echo.pt.xz"), cases.layers_for_reverberation(), inputs)


@from_0_3
def test_pickled_records_and_functions(release):
    stored = cases.load(release / "records.pt.xz")
    talkers, alignment, channels = stored["records"]
    assert (talkers.turns[0].speaker, alignment.offsets, channels.channels) == ("a", (0, 0), [0, 1])
    assert all(getattr(library, name) is x for name, x in stored["functions"].items())


@from_0_4
def test_pickles_and_state_dicts_of_layers_for_noise(release, results):
    built = cases.layers_for_noise(release / "networks/denoiser.safetensors")
    for name, state in cases.load(release / "noise_states.pt.xz", weights_only=True).items():
        assert_loads(built[name], state)
    # A network's weights are a program.
    denoised = cases.run_layer(built["Denoiser"], results["noise"])
    assert_same(denoised, results["noise"]["sources"]["Denoiser"])
    assert_run_alike(cases.load(release / "noise.pt.xz"), built, results["noise"])


@from_0_4
def test_pickled_pipelines_keep_their_options_and_steps(release, results):
    """A pipeline's defaults may get better, so a new one with the same arguments is the measure."""
    stored, room = cases.load(release / "pipelines.pt.xz"), results["pipelines"]["room"]
    for name, new in cases.pipelines(release / "networks/denoiser.safetensors").items():
        old = stored["pipelines"][name]
        assert repr(old) == repr(new)
        tracks = cases.run_pipeline(old, room)
        assert tracks.shape == results["pipelines"]["tracks"][name].shape
        if name != "prior":  # Its weights are drawn anew.
            assert_same(tracks, cases.run_pipeline(new, room), name)


@from_0_4
def test_pickled_records_of_the_pipeline(release, results):
    result, finding, clock, health, wpe = cases.load(release / "pipelines.pt.xz")["records"]
    assert (result.speakers, result.ref_mic, result.rest.shape) == (["host"], 1, (1000,))
    assert (finding.kind, clock.offset, health.usable) == ("count", 0.5, [0, 1])
    assert_same(wpe.apply(results["inputs"]["spectra"]), wpe.output)


def test_state_dicts(release, results, backend):
    layers = cases.layers_with_state()
    for name, state in cases.load(release / "state_dicts.pt.xz", weights_only=True).items():
        assert_loads(layers[name], state)
    # A network's weights are a program.
    actual = cases.run_layer(on(backend, layers["preset"]), results["inputs"])
    assert_same(actual, results["state dicts"]["preset"])


def test_the_state_dict_of_a_prior_that_only_refines_loads_in_place_of_the_speech_prior(
    release, results
):
    separator = Separator(cases.RATE, prior=priors.speech(), n_fft=64)
    parameters, refining = list(separator.parameters()), cases.layers_with_state()["separator"]
    for layer in (separator, refining):
        layer.load_state_dict(cases.load(release / "state_dicts.pt.xz")["separator"])
    assert_same(*(cases.run_layer(layer, results["inputs"]) for layer in (separator, refining)))
    assert separator.iva.stages[0].prior is not separator.iva.stages[-1].prior
    assert all(a is b for a, b in zip(parameters, separator.parameters(), strict=True))


def test_a_prior_file(release, results):
    prior, built = priors.load(release / "prior.safetensors"), cases.small_network()
    built.load_state_dict(safetensors.torch.load_file(release / "prior.safetensors"))
    layers = (Separator(cases.RATE, prior=network) for network in (prior, built))
    assert_same(*(cases.run_layer(layer, results["inputs"]) for layer in layers))


@pytest.mark.parametrize("name", ["Remix", "Separate"])
def test_a_pickled_augmentation_goes_on_with_its_draws(release, results, name, backend):
    old = cases.load(release / "augmentations.pt.xz")[name]
    new = like(cases.augmentations()[name], old)
    new.generator.set_state(old.generator.get_state())
    actual, expected = (
        cases.run_augmentation(on(backend, x), results["inputs"]) for x in (old, new)
    )
    assert_same(actual, expected)
    # Which source holds a talker depends on the separation. All else is drawn.
    for field in actual.keys() - {"output", "source"}:
        assert_same(actual[field], results["augmentations"][name][field], field)


@pytest.mark.usefixtures("kernel")  # A solution works out its cost on the backend that found it.
def test_a_pickled_solution(release, results):
    solution = cases.load(release / "solution.pt.xz")
    assert_same(cases.run_solution(solution, results["inputs"]), results["solution"])


def test_a_pickled_stream_goes_on_in_mid_recording(release, results):
    """Its filters are fitted in another way now, so the quality is compared, not the samples."""
    stream, then = cases.load(release / "stream.pt.xz"), results["stream"]
    now, held = cases.run_stream(stream, results["inputs"]), stream.latency_samples
    assert (now.shape, now.dtype) == (then.shape, then.dtype)
    assert error(now.sum(0), then.sum(0)) < TOLERANCE  # No audio is lost or out of step.

    mixing = torch.tensor([[0.2, 0.1], [-0.05, 0.15]])  # That of `write_fixtures.bursts`.
    images = mixing[0, :, None] * (mixing.inverse() @ results["inputs"]["rest of the stream"])
    images = min(images, images.flip(0), key=lambda talkers: error(then[:, held:], talkers))
    for span in (slice(500), slice(1000, None)):  # The pickled filters, and then new ones.
        errors = [error(y[:, held:][:, span], images[:, span]) for y in (now, then)]
        assert errors[0] < min(errors[1] * 1.1, 0.5)


@from_0_4
@pytest.mark.filterwarnings("error")  # A fit that fails only warns.
def test_pickled_streams_go_on_with_their_filters_and_then_learn(release, results):
    room = results["streams"]["room"]
    for name, stream in cases.load(release / "streams.pt.xz").items():
        pickled = stream._worker.filters.separating
        now, then = cases.feed(stream, room), results["streams"]["sources"][name]
        assert_same(now[:, :100], then[:, :100], name)
        assert stream._worker.filters.separating is not pickled, name


@pytest.mark.slow
def test_each_pickle_opens_before_torchiva_is_imported():
    """Here, other tests' imports could be what makes an old module's name resolve."""
    names = "layers", "augmentations", "solution", "stream", "echo", "records"
    names += "noise", "pipelines", "streams"
    paths = [path for folder in RELEASES for n in names for path in folder.glob(f"{n}.pt.xz")]
    paths += Path(__file__).parent.glob("objects/*.pt.xz")
    assert len(paths) >= 24
    code = """if True:
        import io, lzma, os, sys, torch
        for path in sys.argv[1:]:
            if os.fork() == 0:
                torch.load(io.BytesIO(lzma.open(path).read()), weights_only=False)
                os._exit(0)
            if os.wait()[1]:
                sys.exit(path)
    """
    subprocess.run([sys.executable, "-c", code, *paths], check=True)


@pytest.mark.parametrize("statement", ["import torchiva.layers", "from torchiva import IVA"])
def test_an_import_registers_the_operator_of_exported_programs(statement):
    code = f"{statement}; import torch; torch.ops.torchiva.matmul"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_an_exported_program_runs(release, results):
    if torch.__version__ < results["torch"].partition("+")[0]:
        pytest.skip("torch does not promise to open a later version's programs")
    program = torch.export.load(cases.unpacked(release / "program.pt2.xz"))
    assert_same(cases.run_layer(program.module(), results["inputs"]), results["program"])


ROUNDS = {}


def draw_round_once(task, rng, draw_round=TASKS["prior"].draw_round):
    """Every release's run goes on with the same speech, so the random state decides the scenes."""
    state = str(rng.bit_generator.state)
    if state not in ROUNDS:
        ROUNDS[state] = draw_round(task, rng)
    return ROUNDS[state]


def test_a_training_checkpoint_resumes(release, results, monkeypatch):
    monkeypatch.setattr(TASKS["prior"], "validation", [])  # It simulates for seconds.
    monkeypatch.setattr(TASKS["prior"], "report", lambda self: "")
    monkeypatch.setattr(TASKS["prior"], "draw_round", draw_round_once)
    cases.write_speech("speech")
    for name in ("prior.safetensors", "run.checkpoint"):
        shutil.copy(release / name, name)
    result = torchiva(*cases.TRAIN, "-o", "run", "--steps", 5)
    assert result.exit_code == 0, result.output
    # The step is compared, and not the weights, which it hardly changes. Most of it comes from the
    # optimisers' moments and the schedule. The mixtures that come next are today's.
    before, after = results["training"]["before"], results["training"]["after"]
    assert error(cases.flat_weights("run") - before, after - before) < 0.6


@from_0_4
@pytest.mark.parametrize("model", cases.MODELS)
def test_the_other_models_files_and_checkpoints_open_whole(release, model, monkeypatch):
    """A run that has no step left loads its checkpoint and writes it again."""
    monkeypatch.setattr(TASKS[model], "report", lambda self: "")  # It simulates for seconds.
    cases.write_speech("speech")
    checkpoint, init = (release / f"networks/{model}.{x}" for x in ("checkpoint", "safetensors"))
    shutil.copy(checkpoint, "run.checkpoint")
    options = "--model", model, "--init", init, "--talkers-per-step", 2, "--steps", 1
    assert "going on from step 1" in torchiva("train", "speech", *options, "-o", "run").output
    now, then = map(safetensors.torch.load_file, ("run.checkpoint", checkpoint))
    torch.testing.assert_close(now, then, rtol=0, atol=0)
