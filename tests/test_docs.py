"""Runs what the docs tell a user to type. A `text` block is the output of the block before it."""

import re
import subprocess
import sys

import pytest

from tests.manual import ENVIRONMENT, ROOT, code_blocks

PAGES = ["README.md", *(str(path.relative_to(ROOT)) for path in sorted(ROOT.glob("docs/*.md")))]
MARK = "end-of-block"


@pytest.fixture
def run(tmp_path):
    (tmp_path / "example_data").symlink_to(ROOT / "example_data")

    def in_a_clone(*command):
        done = subprocess.run(
            command, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return in_a_clone


def words(text):
    return [
        float(word) if re.fullmatch(r"-?[\d.]+(e-\d+)?", word) else word for word in text.split()
    ]


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_commands_print_what_is_shown(page, run):
    commands, shown = [], []
    for language, text in code_blocks(page):
        if language == "sh":
            commands.append(text)
            shown.append("")
        elif language == "text":
            shown[-1] = text
    printed = run("bash", "-eu", "-c", f"echo {MARK}\n".join(commands)).split(MARK)
    assert any(shown)
    for output, expected in zip(printed, shown, strict=True):
        assert words(output) == [
            word if isinstance(word, str) else pytest.approx(word, rel=1e-4, abs=0)
            for word in words(expected)
        ]


def test_the_python_examples_find_their_signals(run):
    scan, associate = (text for _, text in code_blocks("docs/python.md"))
    assert "GENE01" in run(sys.executable, "-c", scan)
    assert words(run(sys.executable, "-c", associate))[0] < 0.01


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", (ROOT / page).read_text()):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings}
