"""An output folder of a release counts as done."""

import json
import shutil
from pathlib import Path

import pytest
import released_cases as cases
from command_line import in_empty_folder, report, sources, torchiva  # noqa: F401

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/results.pt.xz"))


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


def separate(*flags):
    result = torchiva(*cases.SEPARATE, *flags)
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
    separate("--blind")
    assert files() == before
    assert_reports_as(release)


@from_0_3
def test_a_conversations_folder_counts_as_done_and_is_not_mixed_with_new_tracks(release):
    shutil.copytree(release / "tracks", "tracks")
    for name in ("room.wav", "turns.rttm"):
        shutil.copy(release / name, name)
    assert "already done" in torchiva(*cases.CONVERSATION).stdout
    Path("tracks/room/guest.wav").unlink()
    assert "add --overwrite" in torchiva(*cases.CONVERSATION).stderr
    host = Path("tracks/room/host.wav")
    assert host.read_bytes() == (release / host).read_bytes()
    assert torchiva(*cases.CONVERSATION, "--overwrite").exit_code == 0
    assert Path("tracks/room/guest.wav").exists()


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
