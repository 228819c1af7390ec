"""The docs show what the code does."""

import re
import shlex
import sys

import pytest
from construct import GreedyBytes

from macstack.wire.codec import LAYOUTS
from tests.support import ROOT

PAGES = {path: path.read_text() for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}


@pytest.mark.parametrize("name", ["hello.py", "aloha.py", "test_device.py", "faulty.toml"])
def test_an_example_is_shown_as_it_is(name):
    assert (ROOT / "examples" / name).read_text() in "".join(PAGES.values())


def test_the_readme_shows_real_output(cli):
    def steady(text):
        return re.sub(r"[\d,]+ slots a second", "", text)

    shown = re.findall(
        r"\$ (?:tools/)?macstack (.*)\n((?:[^$`].*\n|\n)+?)(?=[$`])", PAGES[ROOT / "README.md"]
    )
    assert len(shown) == 2
    for line, output in shown:
        assert steady(cli(shlex.join(shlex.split(line, comments=True))).stdout) == steady(output)


@pytest.mark.needs("cc")
def test_the_whole_programs_of_the_api_page_run(cli):
    programs = re.findall(r"(?s)```python\n(import .*?)```", PAGES[ROOT / "docs/api.md"])
    first, second = (cli.spawn([sys.executable, "-c", program]).finish() for program in programs)
    assert float(first.split()[0]) > 1 and "pong" in second


def test_the_table_of_frames_is_the_code():
    for layout in LAYOUTS.values():
        sizes = [
            f"{f.name}:{'*' if f.subcon is GreedyBytes else f.sizeof()}"
            for f in layout.construct.subcons
        ]
        row = rf"\| 0x{layout.head.hex().upper()} \| {layout.kind.__name__} \| \w+ \| (.*) \|"
        assert re.search(row, PAGES[ROOT / "docs/wire-format.md"])[1].split() == sizes


def test_links_lead_somewhere():
    for path, text in PAGES.items():
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
            page = (path.parent / target).resolve() if target else path
            assert page.exists(), (path, target)
            headings = re.findall(r"(?m)^#+ (.*)", PAGES.get(page, ""))
            assert not anchor or anchor in [h.lower().replace(" ", "-") for h in headings], anchor
