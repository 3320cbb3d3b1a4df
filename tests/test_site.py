"""The manual as MkDocs builds it, in headless Chromium."""

import subprocess
import sys

import pytest

from tests.report.test_report_browser import browser  # noqa: F401
from tests.test_api_reference import INDEX
from tests.test_docs import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    subprocess.run(command, cwd=ROOT, check=True)
    return folder


@pytest.fixture
def page(browser):  # noqa: F811
    """Fails on any request that isn't for a file."""
    page, requests = browser.new_page(offline=True), []
    page.on("request", lambda request: requests.append(request.url))
    yield page
    page.close()
    assert [url for url in requests if not url.startswith(("file:", "data:"))] == []


def test_formulas_and_the_picture_are_drawn(site, page):
    page.goto((site / "method.html").as_uri())
    assert page.locator("math[display=block]").first.bounding_box()["height"] > 10
    assert not {"$", "\\"} & set(page.inner_text("article"))
    assert page.locator("article img").first.evaluate("image => image.naturalWidth") > 0


def test_the_reference_shows_the_public_members_and_no_others(site, page):
    page.goto((site / "api.html").as_uri())
    for name, members in INDEX.items():
        section = page.locator(f"h3#{name.lower()} ~ .doc-object").first
        headings = section.locator(".doc-object-name").all_inner_texts()
        attributes = section.locator("p:has-text('Attributes:') + ul b").all_inner_texts()
        shared = section.locator("xpath=following-sibling::*[1][self::p]/a").all_inner_texts()
        assert {*headings, *attributes, *shared} == members, name
