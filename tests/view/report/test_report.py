"""The report, in a real browser."""

import re

import numpy as np
import pytest
from bs4 import BeautifulSoup
from scipy import stats

import surfrec
from support.browser import changed_share, filled_share, needs_browser, opened, picture, wait_until_ready
from support.helpers import GROUND, SITE, assert_honest, read_tif, reconstruct_to, run, stereo_scene, texture, write_tif
from support.shapes import PIXEL, ball, seen
from surfrec import Evidence, Grid, Solid, SourceError, priors
from surfrec.cameras import Heights, Normals, render
from surfrec.solids.decimation import clustered
from surfrec.view.reconstructions import StoredField

HOSTILE = "<img src=x onerror=document.write(6*7*1001)> [b]$x$.tif"
IN_VOID = np.hypot(*(np.indices(GROUND.shape) - 47.5)) < 18
NUMBER = r"(-?[\d.]+)"


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """Noisy hills with a spike, a void in their middle, and a name that looks like markup."""
    folder = tmp_path_factory.mktemp("report")
    heights = np.where(IN_VOID, np.nan, np.random.default_rng(0).normal(GROUND, 0.05))
    heights[5, 5] += 500
    write_tif(folder / HOSTILE, heights, 2, (500_000, 4_100_000), crs="EPSG:32633")
    run("fuse", folder / HOSTILE, "--noise", 0.05, "-o", folder / "r", "--quiet")
    return folder / "r"


def middle_of(page):
    page.locator("#plot").scroll_into_view_if_needed()
    box = page.locator("#plot").bounding_box()
    return np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])


def drag(page, across, down):
    page.mouse.move(*(start := middle_of(page)))
    page.mouse.down()
    page.mouse.move(*start + np.array([across, down]), steps=4)
    page.mouse.up()


def reading_of(page, awaited=" ± "):
    page.locator("#reading", has_text=awaited).wait_for()
    return page.locator("#reading").inner_text()


def assert_reads_the_rasters(words, result):
    found = re.match(f"height {NUMBER} ± {NUMBER} m at {NUMBER}, {NUMBER}", words.replace("−", "-"))
    height, sigma, x, y = map(float, found.groups())
    cell, last_digit = tuple(np.rint(SITE.indices(x, y)).astype(int)), 10.0 ** -len(found[2].partition(".")[2])
    assert sigma == pytest.approx(read_tif(result / "sigma.tif")[cell], abs=0.6 * last_digit)
    assert height == pytest.approx(read_tif(result / "height.tif")[cell], abs=0.6 * last_digit)
    assert words.endswith("inferred" if IN_VOID[cell] else "measured")


@needs_browser
@pytest.mark.slow
def test_the_view_turns_zooms_and_reads_under_the_pointer(result):
    with opened(result / "report.html") as page:
        wait_until_ready(page)
        middle, first = middle_of(page), picture(page)
        assert filled_share(first) > 0.2
        page.mouse.move(*middle + np.array([0, -45]), steps=2)
        assert_reads_the_rasters(reading_of(page, "; inferred"), result)
        page.mouse.move(*middle + np.array([130, 60]), steps=2)
        assert_reads_the_rasters(reading_of(page, "; measured"), result)

        page.mouse.down()
        page.mouse.move(*middle, steps=5)
        page.mouse.up()
        assert changed_share(first, turned := picture(page)) > 0.15
        page.mouse.wheel(0, 400)
        assert changed_share(turned, zoomed := picture(page)) > 0.05
        assert filled_share(zoomed) < filled_share(turned)
        page.click("#reset")
        assert changed_share(first, picture(page)) < 0.01
        page.click("#zoom-out")
        assert filled_share(picture(page)) == pytest.approx(filled_share(first) / 1.3**2, rel=0.15)


@needs_browser
@pytest.mark.slow
def test_it_switches_colours_hides_uncertainty_and_plays_samples(result):
    with opened(result / "report.html") as page:
        wait_until_ready(page)
        heights = picture(page)
        page.get_by_role("button", name="sigma", exact=True).click()
        sigmas = picture(page)
        assert changed_share(heights, sigmas) > 0.9 * filled_share(heights)

        page.locator("#limit").click()  # its middle
        limit, hidden = map(float, re.findall(r"[\d.]+", page.locator("#limit-text").inner_text()))
        assert hidden / 100 == pytest.approx(np.mean(read_tif(result / "sigma.tif") > limit), abs=0.02)
        assert 0.8 < filled_share(picture(page)) / filled_share(sigmas) < 0.97
        page.locator("#limit").press("End")
        page.click("#envelope")
        assert changed_share(sigmas, picture(page)) > 0.05
        page.click("#envelope")

        assert changed_share(sigmas, picture(page)) == 0
        page.click("#playing")
        assert "Red is where it bulges" in page.locator("#notes").inner_text()
        sample = picture(page)
        is_red, is_blue = (sample[..., k] > sample[..., 2 - k] + 60 for k in (0, 2))
        assert 0.01 < np.mean(is_red | is_blue) < filled_share(sample) / 2  # the void moves, and little else
        assert filled_share(sample) == pytest.approx(filled_share(sigmas), rel=0.05)  # and makes no spikes
        page.click("#playing")
        assert changed_share(sigmas, picture(page)) == 0


@needs_browser
@pytest.mark.slow
def test_the_camera_stays_where_it_was_put_until_reset_restores_everything(result):
    with opened(result / "report.html") as page:
        wait_until_ready(page)
        first, north = picture(page), page.locator("#north").get_attribute("style")
        drag(page, -150, 20)
        page.mouse.wheel(0, 200)
        moved = picture(page)
        assert page.locator("#north").get_attribute("style") != north
        for name in (
            "sigma",
            "height",
            "95% envelope",
            "95% envelope",
            "Zoom in",
            "Zoom out",
            "play samples",
            "play samples",
        ):
            page.get_by_role("button", name=name, exact=True).click()
        assert changed_share(moved, picture(page)) < 0.002

        page.click("#playing")
        north = page.locator("#north").get_attribute("style")
        drag(page, 100, 0)
        picture(page)
        assert page.locator("#north").get_attribute("style") != north
        page.click("#envelope")
        page.mouse.move(*middle_of(page), steps=2)
        assert_reads_the_rasters(reading_of(page), result)
        mark = page.locator("circle.read").bounding_box()
        assert np.array([mark["x"], mark["y"]]) + mark["width"] / 2 == pytest.approx(middle_of(page), abs=8)

        page.locator("#limit").press("Home")
        page.click("#distance")
        page.click("#reset")
        assert changed_share(first, picture(page)) == 0
        assert page.get_by_role("button", pressed=True).all_inner_texts() == ["height"]


@needs_browser
@pytest.mark.slow
def test_the_camera_cannot_go_below_a_map(result):
    with opened(result / "report.html") as page:
        wait_until_ready(page)
        drag(page, 0, -200)
        lowest = picture(page)
        drag(page, 0, -100)
        assert changed_share(lowest, picture(page)) < 0.002 < filled_share(lowest)


@needs_browser
@pytest.mark.slow
def test_on_a_phone_nothing_overflows_and_fingers_turn_zoom_and_read(result):
    with opened(result / "report.html", width=360, height=740, is_mobile=True, has_touch=True) as page:
        wait_until_ready(page)
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        (x, y), touches = middle_of(page), page.context.new_cdp_session(page)

        def swipe(*paths):
            for step, places in enumerate(zip(*paths, strict=True)):
                fingers = [{"x": x + along, "y": y} for along in places]
                kind = "touchMove" if step else "touchStart"
                touches.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
            touches.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
            return picture(page)

        first = picture(page)
        page.touchscreen.tap(x, y)
        assert_reads_the_rasters(reading_of(page), result)
        pinched = swipe(range(-80, -39, 10), range(80, 39, -10))
        assert filled_share(pinched) < filled_share(first) / 2
        assert changed_share(pinched, turned := swipe(range(0, 80, 15))) > filled_share(pinched) / 3
        swipe(range(-40, -61, -10), range(40, 61, 10))
        assert changed_share(turned, swipe(range(-60, -39, 10), range(60, 39, -10))) < 0.02  # a pinch keeps the turn


@needs_browser
def test_without_webgl_a_still_stands_in_and_a_files_name_stays_text(result):
    with opened(result / "report.html", has_webgl=False) as page:
        page.locator('#viewer[data-state="failed"]').wait_for()
        assert page.locator("#still img").is_visible()
        assert HOSTILE in page.locator("#brief").inner_text()
        page.get_by_text("Warnings (1)").click()
        assert f"{HOSTILE}: 1 of" in page.locator(".warning").inner_text()
        assert "42042" not in page.locator("body").inner_text()


@needs_browser
@pytest.mark.slow
def test_an_exported_solid_reads_its_vertices(tmp_path):
    Solid().update(seen(ball, slice(0, 6))).export(tmp_path / "ball.html")
    with opened(tmp_path / "ball.html") as page:
        wait_until_ready(page)
        page.mouse.move(*middle_of(page) + np.array([0, -20]), steps=2)
        place = re.search(f"along the normal.* at {NUMBER}, {NUMBER}, {NUMBER}", reading_of(page)).groups()
    assert np.linalg.norm(np.array(place, float)) == pytest.approx(0.5, abs=PIXEL)


def brief_of(folder):
    page = BeautifulSoup((folder / "report.html").read_text(encoding="utf-8"), "html.parser")
    return {"title": page.h1.text} | {name.text: name.find_next("dd").text for name in page.select("#brief dt")}


def test_the_brief_has_the_rasters_figures(result):
    brief = brief_of(result)
    assert brief["title"] == f"Digital surface model (DSM): {HOSTILE}"
    assert brief["Size"] == "192 × 192 m, in cells of 2.0 m"
    assert brief["CRS"] == "WGS 84 / UTM zone 33N (EPSG:32633). The data name no vertical datum."
    assert f"±{1000 * np.median(read_tif(result / 'sigma.tif')[~IN_VOID]):.0f} mm" in brief["Accuracy"]
    assert "as given" in brief["Position"]
    assert brief["Measured"].startswith(f"{1 - IN_VOID.mean():.0%} of its cells")
    assert brief["To improve it"].startswith("What would help most is measuring the places")


def test_an_objects_brief_has_its_volume_in_litres(tmp_path):
    Solid().update(seen(ball)).closed().save(tmp_path / "r", pictures=True)
    volume, sigma = map(float, re.fullmatch(f"{NUMBER} ± {NUMBER} litres", brief_of(tmp_path / "r")["Volume"]).groups())
    assert abs(volume - 1000 * np.pi / 6) < 3 * sigma < 15


def test_an_objects_size_is_taken_along_its_own_sides(tmp_path):
    half = Solid().update(seen(ball)).upright().cropped([[-0.2, -1, -1], [0.2, 1, 2]]).closed()
    turn = np.eye(4)
    turn[:2, :2] = np.array([[1, -1], [1, 1]]) / 2**0.5
    half.moved(turn).save(tmp_path / "r", pictures=True)
    *sides, unit = re.match(r"(\S+) × (\S+) × (\S+) (\w+)", brief_of(tmp_path / "r")["Size"]).groups()
    metres = np.array(sides, float) * {"m": 1, "cm": 0.01, "mm": 0.001}[unit]
    assert metres == pytest.approx([1, 0.4, 1], abs=2 * half.voxel)


@needs_browser
@pytest.mark.slow
def test_an_edited_solid_keeps_its_warnings_and_prints_them(tmp_path):
    Solid().update(seen(ball)).save(tmp_path / "r")
    run("edit", tmp_path / "r", "--box=-0.2,-1,-1,0.2,1,1", "--closed", "-o", tmp_path / "a", "--no-pictures")
    run("edit", tmp_path / "a", "--upright", "-o", tmp_path / "b")
    assert "outside their intervals" in brief_of(tmp_path / "b")["Caution"]
    with opened(tmp_path / "b" / "report.html") as page:
        page.pdf()
        page.emulate_media(media="print")
        assert re.match("Before it was edited: .* invented", page.locator(".warning:visible").inner_text())


def test_nodes_bits_and_flags_are_folded_away(result):
    page = BeautifulSoup((result / "report.html").read_text(encoding="utf-8"), "html.parser")
    folded = " ".join(each.extract().text for each in page.select("details, script, style"))
    for jargon in (r"\bnodes\b", r"\bbits\b", r" --\w"):
        assert re.search(jargon, folded)
        assert not re.search(jargon, page.text)


@needs_browser
@pytest.mark.slow
def test_it_prints_to_a_few_pages_with_a_picture_and_no_controls(result):
    with opened(result / "report.html") as page:
        wait_until_ready(page)
        assert page.locator("#brief").bounding_box()["y"] + page.locator("#brief dl").bounding_box()["height"] < 900
        page.emulate_media(media="print")
        assert page.locator("#still img").is_visible()
        assert not any(each.is_visible() for each in page.locator("button, canvas, details").all())
        assert 1 <= len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4"))) <= 3


@pytest.mark.parametrize(
    ("camera", "words"),
    [
        (
            Heights(GROUND[:24, :24], Grid((24, 24), unit="m"), 0.1, error=SourceError(offset=3)),
            "Known to ±3.0 m in height",
        ),
        (Normals(render.normals(GROUND[:24, :24]), noise=0.01), "overall height is unknown"),
    ],
)
def test_the_brief_says_how_well_the_position_is_known(camera, words, tmp_path):
    surfrec.reconstruct(camera).save(tmp_path / "r", pictures=True)
    assert words in brief_of(tmp_path / "r")["Position"]


def test_the_report_says_how_heavy_an_image_cameras_tails_are(tmp_path):
    surface = surfrec.reconstruct(surfrec.cameras.Stereo(*stereo_scene()[:2]))
    surface.save(tmp_path / "r", pictures=True)
    tails = stats.t(surface.sources[0]["error_tails"])
    sigmas = 1.96 * tails.interval(0.99)[1] / tails.interval(0.95)[1]
    assert f"it takes {sigmas:.0f} to hold 99%" in (tmp_path / "r" / "report.html").read_text(encoding="utf-8")


def test_a_surface_of_pure_noise_stays_under_15_megabytes(tmp_path):
    """Nothing packs worse, and this one has just as many cells as the view would take."""
    rng, grid = np.random.default_rng(0), Grid((346, 346))

    class Noise:
        def evidence(self, grid, mean):
            heights, noise, layers = rng.normal(size=grid.shape), rng.uniform(0.1, 1, grid.shape), {}
            layers["texture"] = rng.random((*grid.shape, 3))
            return Evidence.on_cells(grid, heights, noise, layers=layers, error=SourceError(offset=1, tilt=0.01))

    surfrec.reconstruct(Noise(), grid=grid, prior=priors.Exponential(1, 1)).save(tmp_path / "r", pictures=True)
    assert 5e6 < (tmp_path / "r" / "report.html").stat().st_size < 15e6


def test_a_decimated_mesh_keeps_its_area_and_its_own_vertices():
    solid = Solid().update(seen(ball))
    faces, kept = clustered(solid.vertices, solid.faces, 1500)
    first, second, third = solid.vertices[kept][faces.T]
    assert 750 < len(kept) <= 1500
    # Uneven triangles wrinkle a little, and cut corners a little.
    assert np.linalg.norm(np.cross(second - first, third - first), axis=1).sum() / 2 == pytest.approx(np.pi, rel=0.1)


@pytest.mark.parametrize(
    "words",
    [
        ["fuse", "--tile", 40],
        ["fuse", "--max-sigma", 1e-9],
        ["scan"],
        ["track", "--times", "0"],
    ],
)
def test_every_kind_of_result_gets_its_pictures(words, tmp_path):
    heights = write_tif(tmp_path / "a.tif", GROUND + 0.2 * texture(GROUND.shape))
    run(words[0], heights, *words[1:], "--noise", 0.1, "-o", tmp_path / "r", "--quiet")
    assert "a.tif" in brief_of(tmp_path / "r")["Made from"]
    assert (tmp_path / "r" / "preview.png").exists()


def test_tiles_that_do_not_fit_in_memory_are_sampled_with_their_sigma(tmp_path):
    """Under so rough a prior the cells' errors are independent."""
    words = ["--prior", "exponential:sigma=5,length=0.5", "--noise", 0.1, "--tile", 40]
    folder = reconstruct_to(tmp_path / "r", "fuse", write_tif(tmp_path / "a.tif", GROUND), *words)
    samples = StoredField(folder).samples(4, 1100, memory=1e-3)
    assert np.shape(samples.errors) == (4, 32, 32)
    assert_honest(samples.errors, 1, 4 * 32 * 32)
    assert "the fine ones as noise" in samples.note


def test_a_single_line_of_cells_gets_its_pictures(tmp_path):
    surfrec.reconstruct(Heights(GROUND[:1], noise=0.1)).save(tmp_path / "r", pictures=True)
    assert "96 measurements" in brief_of(tmp_path / "r")["Made from"]
