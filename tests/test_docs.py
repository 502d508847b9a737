"""The README, the docs and the docstrings say what the code does."""

import doctest
import importlib
import pkgutil
import re
import runpy
import shlex
from importlib.resources import files
from pathlib import Path

import pytest
import soundfile
from click.testing import CliRunner

import torchiva
from torchiva.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ALL_PAGES = [*PAGES, ROOT / "CONTRIBUTING.md"]
# No test may depend on these, so a block that imports one has a test of its own, which can skip.
FRAMEWORKS = ("audiomentations", "lhotse", "torch_audiomentations")
BLOCK = re.compile(
    r"(<!-- needs: (?:gpu|corpus) -->\n)?^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE
)


@pytest.fixture
def with_recording(tmp_path, monkeypatch):
    """Work in an empty folder that holds the stereo recording `meeting.wav`."""
    samples, sample_rate = soundfile.read(files("torchiva.cli") / "demo.flac")
    soundfile.write(tmp_path / "meeting.wav", samples[:, :2], sample_rate)
    monkeypatch.chdir(tmp_path)


def run_commands(text):
    for line in text.replace("\\\n", " ").splitlines():
        words = (
            shlex.split(line.removeprefix("$ "), comments=True)
            if re.match(r"(\$ )?torchiva ", line)
            else []
        )
        if words:
            result = CliRunner().invoke(main, words[1:], catch_exceptions=False)
            assert result.exit_code == 0, f"{line}\n{result.output}"


def frameworks_in(text):
    return set(re.findall(r"(?m)^\s*(?:from|import) (\w+)", text)).intersection(FRAMEWORKS)


def run_blocks(page, framework=None):
    namespace = {"__name__": "__main__"}
    for needs, language, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        assert language, "a code block must name its language, or `text`"
        if language == "python":
            code = compile(text, page.name, "exec")
            if not needs and frameworks_in(text) <= {framework}:
                exec(code, namespace)
        elif language in ("sh", "console") and not needs:
            run_commands(text)


@pytest.mark.usefixtures("with_recording")
@pytest.mark.parametrize("page", ALL_PAGES, ids=lambda page: page.name)
def test_code_blocks_run(page):
    run_blocks(page)


@pytest.mark.usefixtures("with_recording")
@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_code_blocks_run_with(framework):
    pytest.importorskip(framework)
    pages = [page for page in PAGES if framework in frameworks_in(page.read_text(encoding="utf-8"))]
    assert pages
    for page in pages:
        run_blocks(page, framework)


@pytest.mark.parametrize("page", ALL_PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


@pytest.mark.usefixtures("with_recording")
def test_docstring_examples_run():
    names = [found.name for found in pkgutil.walk_packages(torchiva.__path__, "torchiva.")]
    results = [doctest.testmod(importlib.import_module(n)) for n in names if "__main__" not in n]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)


def test_the_api_reference_is_current():
    builder = runpy.run_path(str(ROOT / "docs" / "build_api.py"))
    assert builder["PAGE"].read_text(encoding="utf-8") == builder["page"](), "run docs/build_api.py"


@pytest.mark.usefixtures("with_recording")
def test_the_file_example_writes_sources_that_add_up():
    runpy.run_path(str(ROOT / "examples" / "separate_file.py"))["main"](
        Path("meeting.wav"), Path("out")
    )
    total = sum(soundfile.read(f"out/source_{number}.wav")[0] for number in (1, 2))
    assert total == pytest.approx(soundfile.read("meeting.wav")[0][:, 0], abs=1e-4)
