"""Renew docs/pictures/ by running the tutorials: `python docs/make_pictures.py`. It needs Chromium."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import surfrec
from pasting import ROOT, paste

PICTURES, WIDTH = ROOT / "docs" / "pictures", 1400
# Places in the report's first view: round the heap, and on the duck.
HEAP = [(0.38, 0.4), (0.5, 0.34), (0.64, 0.38), (0.62, 0.5), (0.49, 0.58), (0.37, 0.52)]
DUCK = [(0.35, 0.55), (0.68, 0.55)]


def keep(image: Image.Image | Path, name: str) -> None:
    image = (Image.open(image) if isinstance(image, Path) else image).convert("RGB")
    image.thumbnail((WIDTH, WIDTH), Image.LANCZOS)
    image.save(PICTURES / f"{name}.jpg", quality=85)


def side_by_side(paths: list[Path], height: int = 480) -> Image.Image:
    images = [Image.open(path).convert("RGB") for path in paths]
    scaled = [np.array(each.resize((each.width * height // each.height, height), Image.LANCZOS)) for each in images]
    return Image.fromarray(np.hstack([np.pad(each, [(0, 0), (4, 4), (0, 0)], constant_values=255) for each in scaled]))


def keep_report(
    result: Path,
    name: str,
    *,
    button: str = "",
    clicks: Sequence[tuple[float, float]] = (),
    drag: int = 0,
    part: str = "",
) -> None:
    """Keep a report's top or a part, after a button, clicks at fractions of the view, and a drag of pixels upward."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        flags = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader", "--disable-background-networking"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        page = browser.new_page(viewport={"width": 1300, "height": 900})
        page.goto((result / "report.html").as_uri())
        page.locator('#viewer[data-state="ready"]').wait_for(timeout=120_000)
        if button:
            page.get_by_role("button", name=button, exact=True).click()
        view = page.locator("#plot").bounding_box()
        for across, down in clicks:
            page.mouse.click(view["x"] + across * view["width"], view["y"] + down * view["height"])
        if drag:
            x, y = view["x"] + view["width"] / 2, view["y"] + view["height"] / 2
            page.mouse.move(x, y)
            page.mouse.down()
            page.mouse.move(x, y - drag, steps=8)
            page.mouse.up()
        page.wait_for_timeout(3000)
        (page.locator(part).first if part else page).screenshot(path=result / "screen.png")
    keep(result / "screen.png", name)


def draw_how_it_works() -> None:
    grid, prior, rng = surfrec.Grid((1, 200)), surfrec.priors.Matern(1, 40, 1.5), np.random.default_rng(3)
    truth, places = prior.sample(grid, seed=rng)[0], np.arange(200)
    figure = Figure((12, 3.2), dpi=115, layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)

    def draw(axes, title, mean, sigma, samples):
        axes.fill_between(places, mean - 1.96 * sigma, mean + 1.96 * sigma, color="#1f5fa8", alpha=0.15, linewidth=0)
        axes.plot(places, np.transpose(samples), color="#1f5fa8", linewidth=0.6, alpha=0.7)
        axes.set(title=title, xticks=[], yticks=[], xlabel="distance", xlim=(0, 199))

    draw(panels[0], "1. The prior: what is plausible", 0, 1, [prior.sample(grid, seed=rng)[0] for _ in range(7)])
    panels[0].set_ylabel("height")
    surface = surfrec.Surface(grid, prior)
    steps = {
        "2. Data pin it down, except in a gap": np.r_[3:70:6, 150:200:6],
        "3. Later data are added": [92, 110, 130],
    }
    for axes, (title, measured) in zip(panels[1:], steps.items(), strict=True):
        heights = np.where(np.isin(places, measured), rng.normal(truth, 0.1), np.nan)
        surface = surface.update(surfrec.cameras.Heights(heights[None], grid, noise=0.1))
        draw(axes, title, surface.mean[0], surface.sigma[0], surface.sample(7, seed=rng)[:, 0])
        axes.errorbar(places, heights, 0.196, fmt="o", color="#c0392b", markersize=4, label="measurements")
        axes.legend(frameon=False, loc="upper right")
    figure.savefig(PICTURES / "how-it-works.png")


def keep_pictures_of(tutorial: str, folder: Path) -> None:
    if tutorial == "drone":
        keep(side_by_side([folder / f"survey/photographs/DJI_000{k}.jpg" for k in (5, 6, 7)]), "survey")
        keep_report(folder / "site", "report", button="measure a volume", clicks=HEAP)
        keep_report(folder / "site", "maps", part=".gallery")
        keep(folder / "terrain.png", "terrain")
    elif tutorial == "object":
        keep(side_by_side([folder / f"duck/photographs/IMG_{k:02}.jpg" for k in (4, 13, 34)]), "duck-photographs")
        keep(folder / "model/preview.png", "duck")
        keep_report(folder / "model", "duck-report", button="measure a distance", clicks=DUCK)
        keep_report(folder / "model", "underside", button="inferred", part="#stage", drag=150)
    else:
        for name in ("first_trip", "second_trip"):
            keep(folder / f"{name}.png", name)


def draw_motorcycle(folder: Path) -> None:
    from skimage.data import stereo_motorcycle

    subprocess.run([sys.executable, "-m", "surfrec", "demo", "-o", folder / "demo"], check=True)
    pair = [np.pad(image, [(20, 20), (0, 0), (0, 0)], constant_values=255) for image in stereo_motorcycle()[:2]]
    Image.fromarray(np.vstack(pair)).save(folder / "pair.png")
    keep(side_by_side([folder / "pair.png", folder / "demo/preview.png"], 728), "motorcycle")


if __name__ == "__main__":
    PICTURES.mkdir(exist_ok=True)
    draw_how_it_works()
    for tutorial in ("drone", "object", "camera"):
        with tempfile.TemporaryDirectory() as scratch:
            print(paste(ROOT / "docs" / "tutorials" / f"{tutorial}.md", Path(scratch)), flush=True)
            keep_pictures_of(tutorial, Path(scratch))
    with tempfile.TemporaryDirectory() as scratch:
        draw_motorcycle(Path(scratch))
