"""The examples of this manual and the last run, its links lead somewhere, and it names all."""

import os
import re
import shlex
import subprocess
import sys
import tomllib
import warnings
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from bench.harness import mpiexec
from gnlr.applications.video.frames import write_video
from tests.applications.test_robust_pca import scene
from tests.conftest import needs
from tests.problems import clicks, low_rank, sampled
from tests.public_names import MODULES, interface

ROOT = Path(__file__).parents[1]
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8")
    for page in (*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md")))
}
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]


@pytest.fixture
def readers_files(tmp_path, monkeypatch):
    """Synthetic stand-ins for the files that the examples expect a reader to have."""
    monkeypatch.chdir(tmp_path)
    stars = sampled(low_rank(60, 40, 2) + 3, 0.5, noise=0.3)
    lines = [f"{i},{j},{stars[i, j]:.1f}\n" for i, j in np.argwhere(~np.isnan(stars))]
    Path("ratings").mkdir()
    files = {
        "ratings.csv": lines,
        "ratings/part-0.csv": lines[::2],
        "ratings/part-1.csv": lines[1::2],
        "clicks.csv": [f"{i},{j}\n" for i, j in np.argwhere(clicks())],
        "timed.csv": [f"{line[:-1]},{1_500_000_000 + 999 * k}\n" for k, line in enumerate(lines)],
        "genres.csv": ["film,genre\n", *(f"{j},{'AB'[j % 2]}\n" for j in range(40))],
        "movies.csv": ["movieId,title\n", *(f"{j},Film {j}\n" for j in range(40))],
        "survey.csv": ["a,b,c\n", *("{:.1f},{:.1f},{:.1f}\n".format(*row) for row in stars)],
    }
    for name, content in files.items():
        Path(name).write_text("".join(content))
    write_video(Path("clip.mp4"), scene(3)[1], Fraction(10))


def promised(code):
    return re.findall(r"^ *print\(.*\)  # (.*)$", code, re.MULTILINE)


def check_transcript(line, shown, command):
    """The words are the same, and the figures nearly. Times and the path of a search may vary."""
    code, out, _ = command(*shlex.split(line)[1:])
    steady = (
        re.sub(r"[\d.]+ (s|iterations)\b|rank \d+|with .*", "", text) for text in (out, shown)
    )
    found, expected = (re.split(r"(\d+\.\d+)", text) for text in steady)
    assert (code, found[::2]) == (0, expected[::2])
    assert list(map(float, found[1::2])) == pytest.approx(
        list(map(float, expected[1::2])), rel=0.03
    )


def run_line(words, request):
    if words[:2] == ["gnlr", "data"]:  # the tests download nothing
        Path(words[2]).symlink_to(request.getfixturevalue("real_data").resolve() / words[2])
    elif words[0] == "gnlr":
        if "cuda" in words:
            request.getfixturevalue("stand_in")
        code, out, err = request.getfixturevalue("command")(*words[1:])
        assert (code, err) == (0, "")
        assert out or Path(words[-1]).exists()
    elif words[0] == "mpiexec":
        needs("mpiexec", mpiexec())
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        out = subprocess.check_output(words, env=os.environ | {"PATH": path}, text=True)
        for script in (word for word in words if word.endswith(".py")):
            assert out.splitlines() == promised(Path(script).read_text())
    elif words[0] == "make":  # these install and test, so .ci/run is what runs them in earnest
        subprocess.run([*words, "--dry-run"], cwd=ROOT, check=True, stdout=subprocess.DEVNULL)
    else:
        assert words[:2] == ["pip", "install"]
        assert set(re.findall(r"[\w-]+", words[-1])) <= EXTRAS.keys()


def examples_in(text):
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    return [(language, code) for language, code in blocks if language != "text"]


def all_examples():
    """Those of each page, and those that it had in a release if they were different."""
    examples = {page: examples_in(text) for page, text in PAGES.items()}
    for file in sorted((ROOT / "tests/released").glob("examples-*.md")):
        _, *parts = re.split(r"^## (\S+\.md)$", file.read_text("utf-8"), flags=re.MULTILINE)
        for page, text in zip(parts[::2], parts[1::2], strict=True):
            if examples_in(text) not in examples.values():
                examples[f"{page} in {file.stem}"] = examples_in(text)
    return {page: blocks for page, blocks in examples.items() if blocks}


EXAMPLES = all_examples()


@pytest.mark.usefixtures("readers_files")
@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run(page, request, capsys):
    names = {}
    if page not in PAGES:  # one of release 1.2.0 adds integers to a date, which NumPy 2.6 dislikes
        warnings.filterwarnings("ignore", "The 'generic' unit", DeprecationWarning)
    for language, code in EXAMPLES[page]:
        if language == "sh":
            for words in filter(None, (shlex.split(x, comments=True) for x in code.splitlines())):
                run_line(words, request)
            continue
        if language == "console":
            for step in code.split("$ ")[1:]:
                line, shown = step.split("\n", 1)
                command = request.getfixturevalue("command")
                if page in PAGES:
                    check_transcript(line, shown, command)
                else:  # a release's commands must run, but their reports may have changed
                    assert command(*shlex.split(line)[1:])[0] == 0
            continue
        assert language == "python"
        assert promised(code)
        if script := re.match(r"# (\w+\.py)\n", code):  # a later command runs it
            Path(script[1]).write_text(code)
        else:
            exec(compile(code, page, "exec"), names)
            assert capsys.readouterr().out.splitlines() == promised(code)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (ROOT / page).parent / file if file else ROOT / page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    assert [page for page in PAGES if f"({page})" not in PAGES["README.md"]] == ["README.md"]


@pytest.mark.parametrize("module", MODULES)
def test_public_names_are_on_the_api_page(module):
    page = PAGES["docs/api.md"]
    assert [name for name in module.__all__ if not re.search(rf"[`.]{name}\b", page)] == []


def test_every_public_name_and_flag_is_in_the_manual():
    manual, missing = "".join(text for page, text in PAGES.items() if "/" in page), set()
    for line in interface():
        if line.startswith("gnlr "):
            flags = re.findall(r" (--?[\w-]+)", line)[:1]
            missing |= {flag for flag in flags if not re.search(rf"{flag}\b", manual)}
        elif line.count(".") < 3:  # test_docstrings.py sees to arguments, and to inner members
            name = re.findall(r"\.?(\w+)", line.split(" ")[0].partition("(")[0])[-1]
            missing |= set() if name in PAGES["docs/api.md"] else {name}
    assert missing == set()
