"""Opens the dashboard in real Chromium."""

from contextlib import asynccontextmanager

from playwright.async_api import expect

PHONE = {"viewport": {"width": 360, "height": 700}, "has_touch": True, "color_scheme": "dark"}
DESKTOP = {"viewport": {"width": 1280, "height": 800}}

expect.set_options(timeout=30_000)


@asynccontextmanager
async def opened(browser, url, **options):
    """A page that must run without a script error, a policy breach or a call to another site."""
    page, errors, asked = await browser.new_page(**options), [], []
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("console", lambda message: errors.append(message.text))
    page.on("request", lambda request: asked.append(request.url))
    await page.goto(url)
    yield page
    await page.close()
    assert [error for error in errors if "Failed to load resource" not in error] == []
    assert all(each.startswith(url.partition("#")[0]) for each in asked)
