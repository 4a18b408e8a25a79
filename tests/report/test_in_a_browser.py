"""The report as a reader meets it, in Chromium."""

import base64
import contextlib
import io
import json
import shutil

import numpy as np
import pytest
from PIL import Image
from selenium.webdriver import ActionChains, Chrome, ChromeOptions, ChromeService, Keys
from selenium.webdriver.support.ui import Select, WebDriverWait

from oe_framework import Microscope, Reconstructor, phantom, read_particles

FLAGS = (
    "headless no-sandbox disable-dev-shm-usage no-first-run disable-quic disable-sync "
    "disable-background-networking disable-component-update window-size=1100,1000"
)


@pytest.fixture(scope="module")
def page(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    result.save(folder)
    return (folder / "report.html").as_uri()


@contextlib.contextmanager
def opened(page, flag):
    """Yield the browser, and afterwards check that the page logged no error and fetched nothing."""
    options, driver = ChromeOptions(), shutil.which("chromedriver")
    program = shutil.which("chromium") or shutil.which("google-chrome")
    if not (program and driver):
        pytest.skip("Chromium and its driver are not installed")
    options.binary_location = program
    for each in (*FLAGS.split(), flag):
        options.add_argument(f"--{each}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with Chrome(options, ChromeService(driver)) as browser:
        browser.get(page)
        yield browser
        assert [each for each in browser.get_log("browser") if each["level"] == "SEVERE"] == []
        events = [json.loads(each["message"])["message"] for each in browser.get_log("performance")]
        requests = [e["params"] for e in events if e["method"] == "Network.requestWillBeSent"]
        urls = {each["request"]["url"] for each in requests if each["documentURL"] == page}
        assert {url for url in urls if not url.startswith("data:")} == {page}


def find(browser, selector):
    return browser.find_element("css selector", selector)


def picture(browser):
    """Wait until the view is at rest, and return its (rows, columns, 3) colours."""
    canvas = find(browser, "#view")
    WebDriverWait(browser, 30, 0.05).until(lambda _: canvas.get_attribute("aria-busy") == "false")
    text = browser.execute_script("return arguments[0].toDataURL()", canvas).partition(",")[2]
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(text))).convert("RGB"), int)


def is_green(colours):
    return colours[..., 1] > np.maximum(colours[..., 0], colours[..., 2]) + 30


def covered(colours):
    return np.mean(colours.min(axis=-1) < 250)


def test_the_view_turns_zooms_follows_its_controls_and_goes_to_a_site(page):
    with opened(page, "enable-unsafe-swiftshader") as browser:
        assert find(browser, "section").get_attribute("id") == "verdict"
        assert not find(browser, "#stills").is_displayed()
        first = picture(browser)
        assert covered(first) > 0.15 and is_green(first).mean() > 0.01

        pin = find(browser, ".pin")
        before = pin.location["x"]
        ActionChains(browser).drag_and_drop_by_offset(find(browser, "#view"), 60, 0).perform()
        turned = picture(browser)
        assert np.mean(turned != first) > 0.1 and pin.location["x"] > before  # It follows the hand.

        ActionChains(browser).move_to_element(find(browser, "#zoom-out")).click().perform()
        assert covered(picture(browser)) == pytest.approx(covered(turned) / 1.25**2, rel=0.05)
        find(browser, "#surface-level").send_keys(Keys.ARROW_RIGHT * 9)
        find(browser, "#home").click()
        np.testing.assert_array_equal(picture(browser), first)

        find(browser, "#difference-level").send_keys(Keys.ARROW_RIGHT * 30)
        assert 0 < is_green(picture(browser)).mean() < 0.8 * is_green(first).mean()
        find(browser, "#show-difference").click()
        homolog = picture(browser)
        assert not is_green(homolog).any()
        find(browser, "#show-map").click()
        assert covered(picture(browser)) > 1.03 * covered(homolog)
        for name in ("map", "homolog"):
            find(browser, f"#show-{name}").click()
        assert covered(picture(browser)) == 0

        find(browser, "#sites tbody tr").click()
        close = picture(browser)
        assert is_green(close[len(close) // 2, close.shape[1] // 2])
        assert is_green(close[:, : close.shape[1] // 4]).sum() == 0  # Its other copies are hidden.
        assert "chosen" in pin.get_attribute("class")

        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
        assert find(browser, "#stills").is_displayed() and not find(browser, "#view").is_displayed()


def test_without_webgl_the_still_pictures_show(page):
    with opened(page, "disable-3d-apis") as browser:
        assert not find(browser, "#viewer").is_displayed()
        images = browser.find_elements("css selector", "img")
        drawn = [i for i in images if i.is_displayed() and i.get_property("naturalWidth") > 99]
        assert len(drawn) >= 13 and find(browser, "#stills img") in drawn


def test_a_mixture_has_a_histogram_and_shows_each_state(partly):
    with opened(
        (partly.folder / "run/report.html").as_uri(), "enable-unsafe-swiftshader"
    ) as browser:
        assert len(browser.find_elements("css selector", ".bars span")) == 4
        find(browser, "#show-homolog").click()
        whole, green = is_green(picture(browser)).mean(), {}
        for index, state in enumerate(partly.result.states):
            Select(find(browser, "#state")).select_by_value(str(index))
            green[state.copies[0]] = is_green(picture(browser)).mean()
        assert green[0] < green[1] / 1000  # A speck of the map's noise belongs to no copy.
        assert green[1] < green[2] <= green[3] == pytest.approx(whole, rel=0.05)


@pytest.mark.parametrize(
    ("verdict", "seed", "snr"),
    [("no-detectable-difference", 1, 0.5), ("too-little-data", 1, 0.001), ("does-not-fit", 5, 0.5)],
)
def test_each_verdict_has_a_page_that_fits_a_phone(verdict, seed, snr, pair, tmp_path):
    molecule = phantom("C4", box=28, voxel_size_angstrom=5.5, seed=seed)[0]
    Microscope(snr=snr).simulate(molecule, 400).save(tmp_path)
    particles = read_particles(tmp_path / "particles.star")
    found = Reconstructor(symmetry="C4", resolution_angstrom=14).run(particles, pair[0])
    found.save(tmp_path / "run", hand_over=particles)
    with opened((tmp_path / "run/report.html").as_uri(), "enable-unsafe-swiftshader") as browser:
        phone = {"width": 390, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
        assert find(browser, "#verdict").get_attribute("class") == verdict
        assert covered(picture(browser)) > 0.1
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 390
        text, buttons = find(browser, "body").text, browser.find_elements("css selector", ".copy")
        assert "better than the homolog" not in text
        assert len(buttons) == (verdict == "no-detectable-difference")
        for button in buttons:
            button.click()
            assert browser.execute_script("return String(getSelection())").startswith("mpirun")
