from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest

from rtdecode.console.process import running_console
from tests.console.script import scripted_service
from tests.support.browser import chromium


@pytest.fixture(scope="module")
def console(tmp_path_factory):
    """A console with a token, on a scripted service."""
    token = "a-token-for-these-tests"
    with (
        scripted_service(tmp_path_factory.mktemp("record")) as service,
        running_console(service.publish, service.control, 0, token=token) as url,
    ):
        yield SimpleNamespace(service=service, url=url, token=token, port=urlsplit(url).port)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def open_page(browser):
    """Opens pages, and fails the test if one throws or asks for anything from elsewhere."""
    context = browser.new_context(viewport={"width": 1920, "height": 1080})
    context.set_default_timeout(60_000)
    faults = []

    def note(request):
        if not request.url.startswith(("http://127.0.0.1:", "data:")):
            faults.append(request.url)

    def open_page(url):
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", note)
        page.goto(url)
        return page

    yield open_page
    context.close()
    assert not faults
