"""Export to ONNX, against torch."""

import pytest
import torch
from helpers import error, waveform
from rooms import RATE, overlapped

import torchiva

onnxruntime = pytest.importorskip("onnxruntime", reason="needs onnxruntime and onnxscript")


@pytest.mark.slow
@pytest.mark.usefixtures("untraced_compiler")
def test_onnx_runtime_gives_what_torch_gives(tmp_path, capfd):
    stages = [torchiva.Stage("pairwise", 1), torchiva.Stage("ip2", 1, torchiva.priors.speech())]
    model = torchiva.Separator(RATE, torchiva.IVA(stages, sort=True)).eval()
    x = torch.from_numpy(overlapped().mixture)[None, :, : 3 * RATE]
    torchiva.export_onnx(model, torch.randn_like(x), tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    (sources,) = session.run(None, {session.get_inputs()[0].name: x.numpy()})
    assert error(torch.from_numpy(sources), model(x)) < 1e-3
    assert "onnxruntime" not in capfd.readouterr().err


@pytest.mark.slow
@pytest.mark.usefixtures("untraced_compiler")
def test_one_file_serves_any_length_and_dual_mono(tmp_path):
    model = torchiva.Separator(RATE, torchiva.FasterIVA(1), n_fft=64).eval()
    torchiva.export_onnx(model, torch.randn(1, 2, 900), tmp_path / "model.onnx", any_length=True)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    for x in waveform(2, 4001)[None], waveform(2, 640)[None, [0, 0]]:
        (sources,) = session.run(None, {session.get_inputs()[0].name: x.numpy()})
        assert error(torch.from_numpy(sources), model(x)) < 1e-3


@pytest.mark.usefixtures("untraced_compiler")
def test_a_failed_export_leaves_the_earlier_file(tmp_path):
    resource = pytest.importorskip("resource")
    model, path = torch.nn.Linear(512, 1024).eval(), tmp_path / "model.onnx"
    path.write_bytes(b"earlier")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, limits[1]))  # Half of the weights.
    try:
        with pytest.raises(OSError, match="too large"):
            torchiva.export_onnx(model, torch.randn(512), path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert ([*tmp_path.iterdir()], path.read_bytes()[:99]) == ([path], b"earlier")


@pytest.mark.parametrize("name", ["", "missing/model.onnx"])
def test_a_path_that_cannot_be_written_is_refused_before_the_export(tmp_path, name):
    with pytest.raises(ValueError, match="folder that exists"):
        torchiva.export_onnx(torch.nn.Module(), torch.randn(1), tmp_path / name)
