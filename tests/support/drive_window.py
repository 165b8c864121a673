"""Open the real window, send it keys, clicks and drags, and print what changed. test_view.py runs this under Xvfb."""

import json
import sys
from pathlib import Path

from surfrec.view.interactive.subject import Subject
from surfrec.view.interactive.window import Window
from surfrec.view.reconstructions import open_reconstruction

window = Window(Subject(open_reconstruction(Path(sys.argv[1]))), None, None, None, interactive=True)
window.plotter.show(interactive_update=True, auto_close=False)
interactor, seen = window.plotter.iren.interactor, {}


def press(key):
    before = window.picture()
    interactor.SetKeySym(key)
    interactor.InvokeEvent("KeyPressEvent")
    interactor.InvokeEvent("CharEvent")
    return float((window.picture() != before).mean())


def drag(start, end, button="Left"):
    for place, event in (
        (start, "MouseMoveEvent"),
        (start, f"{button}ButtonPressEvent"),
        (end, "MouseMoveEvent"),
        (end, f"{button}ButtonReleaseEvent"),
    ):
        interactor.SetEventPosition(*place)
        interactor.InvokeEvent(event)


def slide(height, share):
    drag(*[(round(1280 * (0.8 + 0.17 * share)), round(860 * height))] * 2)


seen["redrawn"], seen["layer"] = press("2"), window.layer
drag((22, 12 + 30 * (len(window.layers) - 1) + 10), (22, 12 + 30 * (len(window.layers) - 1) + 10))
seen["button"], seen["shells"] = window.layer, press("b")
press("b")
drag((640, 430), (640, 430))
seen["reading"] = window.probe.reading
drag((540, 430), (740, 460), "Right")
seen["profile"], relief, faces = window.probe.profile.shape[1], window.scene.exaggeration, window.mesh.n_cells
slide(0.92, 0.5)
slide(0.8, 0.3)
seen["exaggerated"], seen["kept"], heights = (
    window.scene.exaggeration / relief,
    window.mesh.n_cells / faces,
    window.scene.maps.values,
)
window.plotter.screenshot(sys.argv[2])
slide(0.68, 0.02)
seen["epoch"], points = float((heights - window.scene.maps.values).mean()), window.mesh.points.copy()
press("space")
window._tick()
seen["sampled"] = float(abs(window.mesh.points - points).max())
print(json.dumps(seen))
