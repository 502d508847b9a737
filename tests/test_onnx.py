"""Export to ONNX, against torch."""

import pytest
import torch
from helpers import error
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
