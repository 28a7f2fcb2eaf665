"""The examples in the manual run, and its API page names everything public."""

import re
from pathlib import Path

import pytest

import gnlr

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    page.name: "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
}


@pytest.mark.parametrize("page", [page for page, code in EXAMPLES.items() if code])
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile(EXAMPLES[page], page, "exec"), {})
    promised = re.findall(r"^print\(.*\)  # (.*)$", EXAMPLES[page], re.MULTILINE)
    assert promised
    assert capsys.readouterr().out.splitlines() == promised


@pytest.mark.parametrize("module", [gnlr, gnlr.losses, gnlr.operators, gnlr.sklearn, gnlr.solvers])
def test_public_names_are_on_the_api_page(module):
    page = (ROOT / "docs/api.md").read_text()
    assert [name for name in module.__all__ if not re.search(rf"[`.]{name}\b", page)] == []
