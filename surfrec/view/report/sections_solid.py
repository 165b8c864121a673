"""What the report says of a solid."""

import numpy as np

from surfrec.io.results.summary_text import interval_text
from surfrec.solids.mesh_measures_measuring import area_of, volume_of
from surfrec.view.colour_maps import digits_for, readable_unit
from surfrec.view.figures import charts
from surfrec.view.scenes.solid_scene import SolidScene
from surfrec.view.web import markup


def solid_sections(scene: SolidScene) -> list[str]:
    solid, unit = scene.solid, scene.solid.setting.unit
    sizes = [("Area" + f" ({unit}²)" * bool(unit), interval_text(*area_of(solid)))]
    if solid.is_closed:
        sizes.append(("Volume" + f" ({unit}³)" * bool(unit), interval_text(*volume_of(solid))))
    closure = (
        f"The mesh is watertight. {solid.inferred_share:.1%} of its area was not seen, and is inferred."
        if solid.is_closed
        else "The mesh holds only what was seen. --closed makes it watertight, and gives its volume."
    )
    digits = digits_for(solid.setting.distance / 10)
    views = [
        (str(number), *(", ".join(f"{x:.{digits}f}" for x in place) for place in view[:2]), f"{view.bits:,.0f}")
        for number, view in enumerate(scene.viewpoints, 1)
    ]
    factor, shown = readable_unit(unit, float(np.median(scene.sigma)))
    return [
        markup.heading("The solid"),
        markup.text(closure),
        markup.table(["Size", "Value ± sigma"], sizes),
        markup.figure(charts.spread_figure(factor * scene.sigma, solid.areas, f"sigma ({shown})"), "area by sigma"),
        markup.heading("Where to look next"),
        markup.text(
            "These viewpoints would teach most, each after those before it. The 3D view shows each line "
            "of sight. Not all may be within reach, and a photograph needs a neighbour to be matched with."
        ),
        markup.table(["View", "Stand at", "Look at", "Bits, about"], views),
    ]
