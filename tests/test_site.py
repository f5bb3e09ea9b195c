"""The site, built from the stored outputs, in a real browser."""

import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote, urldefrag

import nbformat
import pytest
import yaml
from playwright.sync_api import sync_playwright

from tools.refresh import ROOT

CHROMIUM = next(
    filter(None, map(shutil.which, ["google-chrome", "chromium", "chromium-browser"])), None
)
TOC = yaml.safe_load((ROOT / "_toc.yml").read_text())
PAGES = [TOC["root"], *(entry["file"] for part in TOC["parts"] for entry in part["chapters"])]

pytestmark = [
    pytest.mark.site,
    pytest.mark.skipif(CHROMIUM is None, reason="neither Chromium nor Chrome is on the path"),
]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    config = yaml.safe_load((ROOT / "_config.yml").read_text())
    config["execute"]["execute_notebooks"] = "off"
    (folder / "_config.yml").write_text(yaml.safe_dump(config))
    options = ["--config", folder / "_config.yml", "--path-output", folder, "-W", "-n", "-q"]
    subprocess.run(
        [Path(sys.executable).with_name("jupyter-book"), "build", ROOT, *options], check=True
    )
    return folder / "_build/html"


@pytest.fixture(scope="module")
def address(site, serve):
    return serve(site)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=["--no-proxy-server"])


@pytest.fixture
def page(browser, address):
    """A page that fails its test on a script error, a missing file or a request to another host."""
    page, faults = browser.new_page(), []

    def refuse(route):
        faults.append(route.request.url)
        route.abort()

    page.route(lambda url: not url.startswith(address), refuse)
    page.on("response", lambda response: response.status >= 400 and faults.append(response.url))
    page.on("pageerror", lambda error: faults.append(error.message))
    yield page
    page.close()
    assert not faults


@pytest.mark.parametrize("name", PAGES)
def test_a_page_renders_whole(page, site, address, name):
    page.goto(f"{address}/{name}.html")
    if formulas := page.locator("article .math").count():
        page.evaluate("MathJax.startup.promise")
        assert page.locator("article .math mjx-container").count() == formulas
    assert not page.locator(
        'mjx-merror, [data-mjx-error], [mathcolor="red"], g[fill="red"]'
    ).count()
    assert "$" not in " ".join(page.locator("article p").all_inner_texts())
    assert page.evaluate("[...document.images].every(image => image.naturalWidth && image.alt)")
    for link in set(page.evaluate("[...document.links].map(link => link.href)")):
        if link.startswith(address):
            path, anchor = urldefrag(link.removeprefix(address))
            target = (site / unquote(path).lstrip("/")).read_text("utf-8")
            assert not anchor or f'id="{unquote(anchor)}"' in target, link
    page.set_viewport_size({"width": 375, "height": 700})
    page.wait_for_function("document.documentElement.scrollWidth <= 375", timeout=5000)


def test_search_finds_a_chapter(page, address):
    page.goto(f"{address}/search.html?q=multisine")
    page.locator("#search-results a", has_text="The best inputs").first.click()
    assert "10_best_inputs" in page.url


def test_a_notebook_can_be_downloaded(page, address):
    page.goto(f"{address}/{PAGES[2]}.html")
    page.locator(".dropdown-download-buttons button").first.click()
    link = page.locator("a.btn-download-source-button").evaluate("link => link.href")
    assert nbformat.reads(page.request.get(link).text(), 4) == nbformat.read(
        ROOT / f"{PAGES[2]}.ipynb", 4
    )
