"""The explorer in a real browser, served by the command."""

import http.client
import json
import signal
import subprocess
import sys
from urllib.parse import urlsplit

import psutil
import pytest
from playwright.sync_api import expect

import twistjax as tj
from tests.browser import CHROMIUM, NO_BROWSER, Tab, chromium, explorer
from tests.commands import refuse, succeed
from tests.families import not_in_the_sample
from tests.oracles import REFERENCE

NAME = "<img src=x onerror=alert(1)> & $$x$$.toml"
PITCHFORK, FOLD = (REFERENCE["bifurcations"][f"{kind}_omega"] / 4 for kind in ("pitchfork", "fold"))


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    succeed("init", file := tmp_path_factory.mktemp("explorer") / NAME)
    with explorer(file) as (process, address):
        yield process, address
        process.send_signal(signal.SIGTERM)
        _, log = process.communicate()
        assert "Traceback" not in log and process.returncode == -signal.SIGTERM, log


@pytest.fixture(scope="module")
def browser():
    if CHROMIUM is None:
        pytest.skip(NO_BROWSER)
    with chromium() as started:
        yield started


@pytest.fixture
def new_tab(browser, server):
    tabs = []

    def opened(**size):
        tabs.append(tab := Tab(browser, server[1], **size))
        tab.page.get_by_label("pace").select_option("paused")  # which leaves the processor to the other tests
        return tab

    yield opened
    for tab in tabs:
        tab.page.close()
        assert not tab.errors and all(each.startswith((server[1], "blob:", "data:")) for each in tab.requests)


@pytest.mark.slow
def test_from_straight_to_circling_and_by_the_map_to_a_file(new_tab, tmp_path):
    tab = new_tab()
    page, frequency = tab.page, lambda: float(tab.box("angular_frequency").input_value())
    expect(page.locator(".name")).to_have_text(NAME)
    assert page.title() == NAME and not page.locator("img").count()
    expect(tab.word).to_have_text("straight")
    expect(tab.speed).to_have_text(f"{REFERENCE['vehicle_symmetric_orbit']['cases'][0]['mean_speed']:.4g} m/s")

    tab.drag("angular_frequency", 1.6)
    expect(tab.word).to_have_text("bistable")
    assert PITCHFORK < frequency() < FOLD
    gaits = page.get_by_label("motion", exact=True)
    expect(gaits.locator("option")).to_have_text(["straight", "circling left", "circling right", "from rest"])
    gaits.select_option("from rest")
    expect(tab.card("The motion").locator(".note")).to_contain_text("skips ahead to how it ends")

    tab.drag("angular_frequency", 1.3)
    expect(tab.word).to_have_text("circling")
    assert frequency() < PITCHFORK
    tab.settle()
    expect(gaits).to_have_value("from rest")

    tab.point_at(1.6, 0.06)
    expect(page.locator(".bk-tooltip-content")).to_contain_text("bistable")
    tab.point_at(2.5, 0.1)
    expect(page.locator(".bk-tooltip-content")).not_to_contain_text("bistable")
    hovered = [float(text) for text in page.locator(".bk-tooltip-row-value").all_inner_texts()[:2]]
    page.mouse.down(), page.mouse.up()
    expect(tab.word).to_have_text("straight")
    assert [frequency(), float(tab.box("rotor_position").input_value())] == hovered
    assert hovered == pytest.approx([2.5, 0.1], rel=0.03)

    for name, entry, cause in [("body_length", "-1", "positive"), ("amplitude", "<b>1,5", "a number, not '<b>1,5'")]:
        before = tab.box(name).input_value()
        tab.enter(name, entry)
        expect(page.locator(".banner .error")).to_contain_text(f"{name} must be {cause}")
        expect(tab.box(name)).to_have_value(before)
    tab.enter("amplitude", "0")
    expect(tab.word).to_have_text("failed")
    expect(page.locator(".headline")).to_have_text(
        "Nothing drives the vehicle, so it has no gait. Raise amplitude above 0."
    )
    expect(page.locator("canvas:visible")).to_have_count(0)
    tab.enter("amplitude", "0.9")
    expect(tab.word).to_have_text("straight")

    with page.expect_download() as download:
        page.get_by_text("Download the vehicle file").click()
    download.value.save_as(file := tmp_path / "car.toml")
    assert tj.Vehicle.from_file(file).amplitude == 0.9
    printed = succeed("analyze", file, "--out", tmp_path / "out")
    speed = json.loads((tmp_path / "out" / "summary.json").read_text())["mean_speed"]
    assert tab.speed.inner_text() == f"{speed:.4g} m/s" and printed.startswith(page.locator(".headline").inner_text())


@pytest.mark.slow
@not_in_the_sample
def test_a_second_tab_finds_the_best_design_and_leaves_the_first_alone(new_tab):
    first, second = new_tab(), new_tab(width=390, height=800)
    expect(first.word).to_have_text("straight")
    second.enter("angular_frequency", "1.25")
    expect(second.word).to_have_text("circling")
    card, button = second.card("The best design"), second.page.get_by_text("Move to the best design")
    card.get_by_label("rotor position [m] from").fill("2 cm")
    button.click()
    expect(card.locator(".error")).to_contain_text("has a unit")
    card.get_by_label("rotor position [m] from").fill("0.02")
    button.click()
    expect(card.locator(".note")).to_contain_text("held back by the need not to be bistable")
    expect(second.word).to_have_text("straight")
    on_the_fold = 0.6 * REFERENCE["constrained_delta"][1]["delta"]
    assert on_the_fold < float(second.box("rotor_position").input_value()) < 1.03 * on_the_fold
    expect(second.speed).to_be_in_viewport()
    assert second.page.evaluate("scrollY > 1000 && document.documentElement.scrollWidth <= innerWidth")
    assert first.box("rotor_position").input_value() == "0.06" and first.speed.inner_text() == "0.007578 m/s"


@pytest.mark.slow
def test_work_survives_a_reload_and_can_be_undone_reset_and_opened(new_tab, tmp_path):
    tab = new_tab()
    page, amplitude = tab.page, tab.box("amplitude")
    first = tab.ends("amplitude")
    for entry in ("1e+06", "0.9"):
        tab.enter("amplitude", entry)
        page.wait_for_url(lambda url, entry=entry: f"amplitude={float(entry)}" in url)
        assert (tab.ends("amplitude") == first) == (entry == "0.9")
    tab.drag("angular_frequency", 2.5)
    page.wait_for_url(lambda url: "angular_frequency=2." in url)
    page.get_by_role("button", name="Undo").click()  # the whole drag is one step
    expect(tab.box("angular_frequency")).to_have_value("1.72")
    page.wait_for_url(lambda url: "angular_frequency=1.72" in url)
    page.reload()
    expect(amplitude).to_have_value("0.9")
    page.get_by_role("button", name="Reset").click()
    expect(amplitude).to_have_value("1")

    succeed("init", file := tmp_path / "sleigh.toml", "--model", "chaplygin-sleigh")
    (bad := tmp_path / "bad.toml").write_text("colour = 1")
    page.locator("input[type=file]").set_input_files(bad)
    expect(page.locator(".banner .error")).to_contain_text("bad.toml: unknown key")
    page.locator("input[type=file]").set_input_files(file)
    expect(page.locator(".name")).to_have_text("sleigh.toml")
    page.wait_for_url(lambda url: "model=chaplygin-sleigh" in url)
    page.get_by_role("button", name="Undo").click()
    expect(page.locator(".name")).to_have_text(NAME)
    page.goto(page.url.partition("#")[0] + "#model=rolling-snake&amplitude=1.13")
    expect(page.locator(".banner .warning")).to_contain_text("close to a singular posture")


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 420])
def test_no_menu_or_banner_is_cut_off(new_tab, width):
    tab = new_tab(width=width, height=800)
    expect(tab.word).to_have_text("straight")
    assert tab.cut_off() == []
    tab.page.get_by_label("vehicle", exact=True).select_option("rolling snake")
    expect(tab.box("lag")).to_be_attached()
    tab.enter("amplitude", "1.3")
    expect(tab.word).to_have_text("failed")
    assert tab.cut_off() == []


@pytest.mark.slow
def test_the_film_from_rest_goes_on_to_the_circling_that_the_verdict_names(new_tab):
    tab = new_tab()
    tab.enter("angular_frequency", "1.45")
    expect(tab.word).to_have_text("circling")
    tab.page.get_by_label("motion", exact=True).select_option("from rest")
    expect(tab.card("The motion").locator(".note")).to_contain_text("how it ends: circling")
    tab.page.get_by_label("pace").select_option("5 periods a second")
    expect(tab.page.locator("canvas.film")).to_contain_text("later: how it ends")


@pytest.mark.slow
def test_the_vehicle_moves_with_no_word_from_the_server(new_tab, server):
    tab, process = new_tab(), psutil.Process(server[0].pid)
    expect(tab.word).to_have_text("straight")
    expect(tab.card("The motion").locator(".waiting")).to_have_count(0)
    picture = lambda: tab.page.locator("canvas.film").evaluate("(canvas) => canvas.toDataURL()")
    process.suspend()
    try:
        tab.page.get_by_label("pace").select_option("5 periods a second")
        pictures = {picture()}
        for _ in range(200):
            tab.page.wait_for_timeout(50)
            if len(pictures := pictures | {picture()}) == 4:
                break
    finally:
        process.resume()
    assert len(pictures) == 4


@pytest.mark.slow
def test_a_script_gets_its_system_back_at_ctrl_c_and_the_page_says_that_it_has_stopped(browser):
    script = """
import signal, twistjax as tj
signal.signal(signal.SIGINT, signal.default_int_handler)
tj.enable_cache()
page = tj.explore(tj.Twistcar())
page.show(open=False)
print(page.system.beta)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        try:
            tab = Tab(browser, process.stdout.readline().split()[-1])
            tab.enter("beta", "0.4")
            expect(tab.page.locator(".about")).to_contain_text("Changed: trail β = 0.4")
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=300) == ("0.4\n", "") and process.returncode == 0
        finally:
            process.kill()
    expect(tab.page.get_by_role("alert").filter(has_text="The explorer has stopped")).to_be_in_viewport()
    tab.page.close()


def test_only_this_machine_and_this_page_are_served(server):
    process, port = psutil.Process(server[0].pid), urlsplit(server[1]).port
    listening = [each.laddr for each in process.net_connections() if each.status == psutil.CONN_LISTEN]
    assert listening == [("127.0.0.1", port)]

    def answer(path, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", port)
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        connection.close()
        return response

    assert "default-src 'self'" in answer("/", Host=f"localhost:{port}").headers["Content-Security-Policy"]
    for path in ("/", "/ws"):
        for headers in [
            {"Host": f"other.test:{port}"},
            {"Origin": "http://other.test"},
            {"Origin": "http://localhost:1"},
        ]:
            assert answer(path, **headers).status == 403
    for path in ("/autoload.js", "/?bokeh-absolute-url=x", "/components/a/b/c/d", "/static/../../__init__.py"):
        assert answer(path).status in (403, 404)
    refuse(f"Port {port} is in use", "explore", "--port", port, "--no-browser")
