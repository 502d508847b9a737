"""An output folder of a release counts as done."""

import json
import shutil
from pathlib import Path

import pytest
import released_cases as cases
import soundfile
from command_line import in_empty_folder, report, sources, torchiva  # noqa: F401
from helpers import error

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/results.pt.xz"))
# Leaves room for the rounding of another backend, instruction set or torch.
TOLERANCE = 1e-3


@pytest.fixture(scope="module", params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


# These hold what 0.2.0 did not have.
from_0_3 = pytest.mark.parametrize("release", RELEASES[1:], indirect=True, ids=lambda x: x.name)
from_0_4 = pytest.mark.parametrize("release", RELEASES[2:], indirect=True, ids=lambda x: x.name)


@pytest.fixture
def recording(release):
    for name in ("talk.wav", "prior.safetensors"):
        shutil.copy(release / name, name)


def separate():
    result = torchiva(*cases.SEPARATE)
    assert result.exit_code == 0, result.output


def assert_reports_as(release):
    """The report may have gained fields."""
    text = (release / "out/report.jsonl").read_text()
    released, (line,) = json.loads(text.replace(cases.WORKING_FOLDER, str(Path.cwd()))), report()
    assert released.pop("settings").items() <= line["settings"].items()
    assert released.items() <= line.items()


@pytest.mark.usefixtures("recording")
@pytest.mark.parametrize("moved", [False, True], ids=["in place", "moved"])
def test_an_output_folder_counts_as_done(release, moved):
    def files():
        # The report names inputs by their paths, so it follows those that have moved.
        paths = [path for path in Path("out/talk" if moved else "out").rglob("*") if path.is_file()]
        kept = [path for path in paths if ".torchiva" not in path.parts]  # The scratch folder.
        return {p: (p.stat().st_ino, p.stat().st_mtime_ns, p.read_bytes()) for p in kept}

    shutil.copytree(release / "out", "out")
    for path in [] if moved else Path("out").rglob("*.json*"):
        path.write_text(path.read_text().replace(cases.WORKING_FOLDER, str(Path.cwd())))
    before = files()
    separate()
    assert files() == before
    assert_reports_as(release)


@pytest.mark.usefixtures("recording")
def test_the_command_writes_what_it_wrote(release):
    separate()
    assert error(sources("out/talk"), sources(release / "out/talk")) < TOLERANCE
    now, then = (soundfile.info(root / "out/talk/source_1.wav") for root in (Path(), release))
    assert (now.samplerate, now.subtype) == (then.samplerate, then.subtype)
    assert_reports_as(release)


@from_0_3
def test_a_conversations_folder_counts_as_done_and_is_completed(release):
    shutil.copytree(release / "tracks", "tracks")
    for name in ("room.wav", "turns.rttm"):
        shutil.copy(release / name, name)
    assert "already done" in torchiva(*cases.CONVERSATION).stdout
    Path("tracks/room/guest.wav").unlink()
    assert torchiva(*cases.CONVERSATION).exit_code == 0
    now, then = (soundfile.read(root / "tracks/room/guest.wav")[0] for root in (Path(), release))
    # 0.3.0 undid a drift of 5 ppm that this recording does not have.
    assert error(now, then) < (0.07 if release.name == "0.3.0" else 0.05)


@from_0_4
@pytest.mark.parametrize("arguments", [cases.CUTS, cases.LISTED], ids=["cuts", "listed"])
def test_folders_with_cuts_or_from_a_list_count_as_done(release, arguments):
    output = Path(arguments[arguments.index("-o") + 1])
    shutil.copytree(release / output, output)
    for name in ("room.wav", "turns.rttm", "talk.wav", "wav.scp"):
        shutil.copy(release / name, name)
    for path in output.rglob("*.json*"):
        path.write_text(path.read_text().replace(cases.WORKING_FOLDER, str(Path.cwd())))
    results = [path for path in output.rglob("*.*") if path.name != "report.jsonl"]
    before = [path.read_bytes() for path in results]
    assert "already done" in torchiva(*arguments).stdout
    assert [path.read_bytes() for path in results] == before
