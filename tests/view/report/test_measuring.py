"""What the page measures and steps through, in a real browser, held against the library's own answers."""

import re

import numpy as np
import pytest

import surfrec
from support.browser import changed_share, needs_browser, opened, picture, wait_until_ready
from support.helpers import GROUND, SITE, read_tif, run, write_tif
from support.shapes import MATRIX, PIXEL, ball, photograph, ring_of_views
from surfrec import Grid, Solid, SourceError, priors
from surfrec.cameras import Heights, MultiView

pytestmark = pytest.mark.slow
NUMBER = r"(−?-?[\d,]*\.?\d+)"
SIGMA_BY_SAMPLES = 3 / 32**0.5  # three standard errors of a sigma from 16 samples, as a fraction of it


def numbers(pattern, words):
    found = re.search(pattern.replace("#", NUMBER), words)
    assert found, words
    return [float(each.replace(",", "").replace("−", "-")) for each in found.groups()]


def click(page, *places):
    """Click at fractions of the view, and return the places that were read there."""
    read = []
    for across, down in places:
        box = page.locator("#plot").bounding_box()
        page.locator("#plot").click(position={"x": across * box["width"], "y": down * box["height"]})
        read.append(
            [float(each) for each in re.search(" at (.*);", page.locator("#reading").inner_text())[1].split(",")]
        )
    return np.array(read)


def heap_on(size, tmp_path):
    """A cone of radius 20 and height 8 on a slope, whose overall height is far less certain than its shape."""
    grid = Grid((size, size), 100 / size, origin=(500_000, 4_100_100), crs="EPSG:32633", unit="m")
    x, y = grid.centres()
    truth = 50 + 0.05 * (x - 500_050) + 0.4 * (20 - np.hypot(x - 500_050, y - 4_100_050)).clip(0)
    camera = Heights(np.random.default_rng(0).normal(truth, 0.05), grid, 0.05, error=SourceError(offset=0.5))
    surface = surfrec.reconstruct(camera, prior=priors.Exponential(3, 30))
    surface.export(tmp_path / "a.html")
    return surface, tmp_path / "a.html"


@needs_browser
def test_two_clicks_give_a_distance_and_a_profile_in_which_a_common_error_cancels(tmp_path):
    surface, path = heap_on(100, tmp_path)
    with opened(path) as page:
        wait_until_ready(page)
        page.click("#distance")
        ends = click(page, (0.3, 0.6), (0.5, 0.4))
        answer, heights = page.locator("#answer").inner_text(), surface.at(*ends.T)
        across, _, low, high = numbers(r"Horizontal distance # ± # m \(95%: # to #\)", answer)
        assert low < across < high
        assert across == pytest.approx(np.linalg.norm(ends[1] - ends[0]), abs=0.06)
        rise, sigma = numbers("Height difference # ± # m", answer)
        assert rise == pytest.approx(heights.mean[1] - heights.mean[0], abs=0.01)
        assert sigma == pytest.approx(0.05 * 2**0.5, rel=SIGMA_BY_SAMPLES)
        assert "rough" not in answer
        assert page.locator("#chart .band").is_visible()


@needs_browser
@pytest.mark.parametrize("size", [100, 500])
def test_an_outline_gives_a_volume_with_its_interval_and_says_if_it_is_rough(size, tmp_path):
    import shapely

    surface, path = heap_on(size, tmp_path)
    with opened(path) as page:
        wait_until_ready(page)
        page.click("#volume")
        outline = shapely.Polygon(click(page, (0.42, 0.13), (0.7, 0.19), (0.64, 0.72), (0.3, 0.6)))
        assert outline.contains(shapely.Point(500_050, 4_100_050).buffer(20))
        answer = page.locator("#answer").inner_text()
        volume, sigma = numbers("Net volume # ± # m³", answer)
        assert abs(volume - np.pi * 20**2 * 8 / 3) < 3 * sigma < 0.02 * volume
        assert ("This is rough" in answer) == (size == 500)

        page.fill("#level", "40")
        volume, sigma = numbers("Net volume # ± # m³", page.locator("#answer").inner_text())
        exact = surfrec.measure.volume(surface, 40, inside=shapely.contains_xy(outline, *surface.grid.centres()))
        assert volume == pytest.approx(exact.mean, rel=0.02)  # cells on the outline may fall either way
        assert sigma == pytest.approx(exact.sigma, rel=SIGMA_BY_SAMPLES)


@needs_browser
def test_from_above_north_is_up_and_an_outline_over_the_heaps_flank_owns_up_to_its_base(tmp_path):
    with opened(heap_on(100, tmp_path)[1]) as page:
        wait_until_ready(page)
        page.click("#above")
        page.click("#volume")
        corners = click(page, (0.35, 0.2), (0.65, 0.2), (0.65, 0.42), (0.35, 0.42))
        assert corners[0, 1] == pytest.approx(corners[1, 1], abs=2)
        assert corners[0, 1] > corners[3, 1] == pytest.approx(4_100_050, abs=8)
        answer = page.locator("#answer").inner_text()
        assert 0.8 < numbers("departs by # m", answer)[0] < 4  # one side crosses a cone of 8 m
        assert numbers("Net volume # ± # m³", answer)[1] > 300


@needs_browser
def test_the_keyboard_alone_turns_reads_and_measures(tmp_path):
    with opened(heap_on(100, tmp_path)[1]) as page:
        wait_until_ready(page)
        first = picture(page)

        def press(*keys):
            for key in keys:
                page.keyboard.press(key)

        def tab_to(name, key):
            for _ in range(20):
                if page.evaluate("document.activeElement.id") != name:
                    press(key)
            assert page.evaluate("document.activeElement.id") == name

        tab_to("distance", "Tab")
        press("Enter")
        tab_to("plot", "Shift+Tab")
        assert page.locator("#keys").is_visible()
        press("ArrowLeft", "+", "Enter", *["Shift+ArrowRight"] * 5, "Enter")
        assert changed_share(first, picture(page)) > 0.1
        assert " ± " in page.locator("#reading").inner_text()
        assert numbers("Horizontal distance #", page.locator("#answer").inner_text())[0] > 5
        press("Home")
        assert changed_share(first, picture(page)) < 0.01


@needs_browser
def test_a_change_report_opens_on_the_change_and_steps_through_its_dates(tmp_path):
    x, y = SITE.centres()
    is_raised, rng = np.hypot(x - 500_096, y - 4_100_096) < 50, np.random.default_rng(0)
    dates = {"2024-03-01": 0, "2024-06-01": 1.0, "2024-09-01": 0.4}
    paths = [
        write_tif(
            tmp_path / f"{date}.tif",
            rng.normal(GROUND + rise * is_raised, 0.02),
            2,
            (500_000, 4_100_000),
            crs="EPSG:32633",
        )
        for date, rise in dates.items()
    ]
    run("track", *paths, "--noise", 0.02, "-o", tmp_path / "r", "--quiet")
    with opened(tmp_path / "r" / "report.html") as page:
        wait_until_ready(page)
        assert page.title() == "Change: 2024-03-01 to 2024-09-01"
        assert all(date in page.locator("#brief").inner_text() for date in dates)
        assert page.get_by_role("button", pressed=True).inner_text() == "significant change"
        for date, change, colour in (("2024-09-01", -0.6, 0), ("2024-06-01", 1.0, 2)):
            assert page.locator("#epoch").inner_text().startswith(date)
            shown = picture(page)
            assert np.mean(shown[..., colour] > shown[..., 2 - colour] + 50) > 0.03
            (place,) = click(page, (0.5, 0.45))
            cell = tuple(np.rint(SITE.indices(*place)).astype(int))
            read, _ = numbers("change # ± # m, significant", page.locator("#reading").inner_text())
            assert read == pytest.approx(read_tif(next(tmp_path.glob(f"r/epochs/*{date}/change.tif")))[cell], abs=0.006)
            assert read == pytest.approx(change, abs=0.1)
            page.click("#earlier")
        assert "first survey" in page.locator("#epoch").inner_text()
        row = page.locator("tr", has_text="2024-03-01").first.inner_text()
        gained, sigma = numbers("2024-06-01\t# ± # m³", row)
        assert abs(gained - 4 * is_raised.sum()) < 3 * sigma + 5  # it is rounded


@needs_browser
def test_an_object_shows_its_texture_and_gives_the_command_that_scales_it(tmp_path):
    size, matrix = (336, 336), np.diag([3, 3, 1]) @ MATRIX
    lenses = ring_of_views(matrix, 5, 15, step=12)
    solid = Solid(6 * PIXEL).update(MultiView([photograph(ball, each, size, 70)[0] for each in lenses], lenses))
    solid.save(tmp_path / "r", pictures=True)
    solid.export(tmp_path / "plain.html", texture_size=0)
    with opened(tmp_path / "plain.html") as page:
        wait_until_ready(page)
        plain = picture(page)
    with opened(tmp_path / "r" / "report.html") as page:
        wait_until_ready(page)
        detail = [np.abs(np.diff(each[..., 1])[each[:, 1:, 1] < 240]).mean() for each in (plain, picture(page))]
        assert detail[1] > 2 * detail[0]
        page.click("#distance")
        ends = click(page, (0.4, 0.5), (0.6, 0.5))
        answer = page.locator("#answer").inner_text()
    length, _ = numbers("Distance # ± #", answer)
    assert length == pytest.approx(np.linalg.norm(ends[1] - ends[0]), abs=2 * solid.voxel)  # it reads at vertices
    run("edit", tmp_path / "r", re.search(r"--scale-bar=\S+,", answer)[0] + "50", "-o", tmp_path / "e", "--no-pictures")
    assert Solid.load(tmp_path / "e").voxel / solid.voxel == pytest.approx(50 / length, rel=0.03)
