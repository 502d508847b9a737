"""The README, the docs and the docstrings say what the code does."""

import ast
import doctest
import importlib
import pkgutil
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import soundfile
from click.testing import CliRunner
from helpers import slow

import torchiva
from benchmarks.recognition import word_errors, words
from examples.make_demo_recordings import MEETING
from torchiva.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ALL_PAGES = [*PAGES, ROOT / "CONTRIBUTING.md"]
LONG_PAGES = ("conversations.md", "listening.md", "own-prior.md", "target-speaker.md")
# No test may depend on these, so a block that imports one has a test of its own, which can skip.
FRAMEWORKS = ("audiomentations", "lhotse", "torch_audiomentations", "transformers")
BLOCK = re.compile(
    r"(<!-- needs: (?:gpu|corpus|onnx) -->\n)?^```([\w{}-]*)\n(.*?)^```$", re.DOTALL | re.MULTILINE
)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    assert CliRunner().invoke(main, ["demo", "-o", str(folder)]).exit_code == 0
    return folder


@pytest.fixture
def with_recording(demo, tmp_path, monkeypatch):
    """Work in a folder that holds only what `torchiva demo` writes."""
    shutil.copytree(demo, tmp_path / "torchiva-demo")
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
    return namespace


@pytest.mark.usefixtures("with_recording")
@pytest.mark.parametrize(
    "page",
    [slow(page) if page.name in LONG_PAGES else page for page in ALL_PAGES],
    ids=lambda page: page.name,
)
def test_code_blocks_run(page):
    found = run_blocks(page)
    if page.name == "own-prior.md":
        assert min(found["after"], found["unsupervised"]) > found["before"] + 2
    if page.name == "target-speaker.md":
        assert found["after"] > max(found["before"], 0) + 10


@pytest.mark.usefixtures("with_recording")
def test_the_transcripts_by_transformers_hold_each_talkers_words():
    pytest.importorskip("transformers")
    transcripts = run_blocks(ROOT / "docs" / "transcripts.md", "transformers")["transcripts"]
    for talker in range(3):
        said = words(" ".join(line for who, _, line in MEETING if who == talker))
        assert min(word_errors(said, words(text)) for text in transcripts.values()) < len(said) / 4


@pytest.mark.usefixtures("with_recording")
@pytest.mark.parametrize("framework", FRAMEWORKS[:-1])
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
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == ["index.md"]


def examples_in(module):
    """From its source, as doctest skips what has another ``__module__``, like a public name."""
    for node in ast.walk(ast.parse(Path(module.__file__).read_bytes())):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            text, name = ast.get_docstring(node) or "", getattr(node, "name", module.__name__)
            yield doctest.DocTestParser().get_doctest(text, vars(module), name, module.__file__, 0)


@pytest.mark.usefixtures("with_recording")
def test_docstring_examples_run():
    names = [found.name for found in pkgutil.walk_packages(torchiva.__path__, "torchiva.")]
    modules = [importlib.import_module(name) for name in names if "__main__" not in name]
    runner = doctest.DocTestRunner(verbose=False)
    results = [runner.run(example) for module in modules for example in examples_in(module)]
    assert sum(result.attempted for result in results) > 40
    assert not any(result.failed for result in results)


def test_sphinx_builds_the_site_with_every_public_name_and_its_audio(tmp_path):
    pytest.importorskip("sphinx")
    subprocess.run(
        [sys.executable, "-m", "sphinx", "-W", "-q", ROOT / "docs", tmp_path], check=True
    )
    reference = (tmp_path / "api.html").read_text(encoding="utf-8")
    for module in (torchiva, torchiva.priors, torchiva.augment, torchiva.steps, torchiva.data):
        for name in set(module.__all__) - {"priors", "augment", "steps", "data"}:
            assert f'id="{module.__name__}.{name}"' in reference
    players = re.findall(
        r'<audio [^>]*src="([^"]+)"', (tmp_path / "listening.html").read_text("utf-8")
    )
    assert len(players) == 20
    assert all(soundfile.read(tmp_path / path)[0].std() > 1e-3 for path in players)


def test_the_citation_has_this_version():
    assert f"\nversion: {torchiva.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.usefixtures("with_recording")
def test_the_file_example_writes_sources_that_add_up():
    runpy.run_path(str(ROOT / "examples" / "separate_file.py"))["main"](
        Path("torchiva-demo/mixture.wav"), Path("out")
    )
    total = sum(soundfile.read(f"out/source_{number}.wav")[0] for number in (1, 2))
    assert total == pytest.approx(soundfile.read("torchiva-demo/mixture.wav")[0][:, 0], abs=1e-4)
