import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


WITHOUT_RAY = ["study", "fidelities", "gradients", "averages", "sources", "constraints", "model"]


@pytest.mark.parametrize(
    "source", [source for page in WITHOUT_RAY for source in examples(f"docs/{page}.md")], ids=len
)
def test_examples_without_ray_run(source):
    names = {}
    exec(source, names)
    assert names["study"].done
    assert names["study"].best.value < 0.2


def test_the_example_of_contexts_learns_its_policy():
    names = {}
    exec(examples("docs/contexts.md")[0], names)
    pick = names["study"].recommend(context={"demand": 1.2})
    assert pick.config["stock"] == pytest.approx(2.4, abs=0.1)


@pytest.mark.parametrize("page", ["README.md", "docs/running.md"])
def test_first_examples_on_ray_run(page, local_ray, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    exec(examples(page)[0], names)
    assert names["result"].best.value < 0.01


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
