"""Drive the explorer in Chromium, for the tests and the benchmark."""

import contextlib
import shutil

from playwright.sync_api import expect, sync_playwright

from tests.commands import spawn

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
NO_BROWSER = "Chromium is not on the PATH. On Debian: apt-get install chromium."
PATIENCE = 300_000  # ms, which must cover compiling
_QUIET = "gpu quic background-networking component-update sync"
_ENDS = """(name) => {
    const models = [...Bokeh.documents[0].all_models];
    const slider = models.find((model) => model.step && model.title?.startsWith(name.replaceAll("_", " ")));
    return [slider.start, slider.end];
}"""
_CUT_OFF = """(elements) => elements.flatMap((element) => {
    if (element.tagName !== "SELECT") {
        const overflows = element.scrollHeight > element.clientHeight + 1 || element.scrollWidth > innerWidth;
        return overflows ? [element.className] : [];
    }
    const pen = document.createElement("canvas").getContext("2d"), style = getComputedStyle(element);
    pen.font = `${style.fontSize} ${style.fontFamily}`;
    const room = element.clientWidth - parseFloat(style.paddingLeft) - parseFloat(style.paddingRight);
    return [...element.options].map((option) => option.text).filter((text) => pen.measureText(text).width > room);
})"""

expect.set_options(timeout=PATIENCE)


@contextlib.contextmanager
def explorer(*arguments):
    """The command's process, and the address that it prints."""
    with spawn("explore", "--no-browser", *arguments) as process:
        try:
            line = process.stdout.readline()
            assert line.startswith("The explorer is at "), process.communicate()[1]
            yield process, line.split()[-1]
        finally:
            process.kill()


@contextlib.contextmanager
def chromium():
    with sync_playwright() as driver:
        flags = [f"--disable-{feature}" for feature in _QUIET.split()]
        with driver.chromium.launch(executable_path=CHROMIUM, args=flags) as browser:
            yield browser


class Tab:
    """A page, with the addresses that it has asked for and the errors of its scripts."""

    def __init__(self, browser, address, width=1400, height=1000):
        self.page, self.requests, self.errors = browser.new_page(viewport={"width": width, "height": height}), [], []
        self.page.set_default_timeout(PATIENCE)
        self.page.on("request", lambda request: self.requests.append(request.url))
        self.page.on("pageerror", self.errors.append)
        self.page.on("console", lambda line: line.type == "error" and self.errors.append(line.text))
        self.page.goto(address)
        self.word, self.speed = self.page.locator(".banner .word"), self.page.locator(".banner .speed")

    def card(self, title):
        return self.page.locator(".card", has=self.page.locator(".title", has_text=title))

    def box(self, name):
        return self.page.get_by_placeholder(name, exact=True)

    def enter(self, name, text):
        self.box(name).fill(text)
        self.box(name).press("Enter")

    def handle(self, name):
        return self.page.locator(".row", has=self.box(name)).locator(".noUi-handle")

    def drag(self, name, value):
        """Pull a slider's handle to about this value."""
        handle, mouse = self.handle(name), self.page.mouse
        low, high = self.ends(name)
        track = self.page.locator(".row", has=self.box(name)).locator(".noUi-base").bounding_box()
        handle.hover()
        place = handle.bounding_box()
        x, y = place["x"] + place["width"] / 2, place["y"] + place["height"] / 2
        mouse.down()
        mouse.move(x + (value - float(self.box(name).input_value())) / (high - low) * track["width"], y, steps=4)
        mouse.up()

    def point_at(self, x, y):
        """Move the mouse to these values on the map."""
        self.card("The map").scroll_into_view_if_needed()
        script = """([x, y]) => {
            const view = [...Bokeh.index.all_views()].find((view) => view.model.name === "map");
            const {left, top} = view.el.getBoundingClientRect();
            return [left + view.frame.x_scale.compute(x), top + view.frame.y_scale.compute(y)];
        }"""
        self.page.mouse.move(*self.page.evaluate(script, [x, y]))

    def ends(self, name):
        return self.page.evaluate(_ENDS, name)

    def cut_off(self):
        """The texts of the menus and banners that do not fit, and the page if it is wider than its window."""
        return self.page.locator("select:visible, .banner, .page").evaluate_all(_CUT_OFF)

    def settle(self):
        """Wait until nothing is waited for."""
        expect(self.word).to_be_visible()
        expect(self.page.locator(".waiting")).to_have_count(0)
