"""What the report says of a solid."""

import numpy as np

from surfrec.io.results.describing import interval_text
from surfrec.solids.measuring import area_of, volume_of
from surfrec.view import figures
from surfrec.view.colouring import digits_for, readable_unit
from surfrec.view.report import markup
from surfrec.view.scenes.solid_scene import SolidScene


def solid_headline(scene: SolidScene) -> str:
    solid, (typical, worst) = scene.solid, np.percentile(scene.sigma, [50, 95])
    factor, unit = readable_unit(solid.setting.unit, worst)
    return (
        f"The solid has {len(solid.points):,} vertices, from voxels of {factor * solid.setting.voxel:.3g} ({unit}). "
        f"Its sigma along the normal is typically {factor * typical:.3g}, and above {factor * worst:.3g} at one vertex "
        "of twenty. The true surface should lie within ±1.96 sigma of 95% of them."
    )


def solid_sections(scene: SolidScene) -> str:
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
    parts = [
        "<h2>The solid</h2>",
        markup.text(closure),
        markup.table(["Size", "Value ± sigma"], sizes),
        markup.figure(figures.spread_figure(factor * scene.sigma, solid.areas, f"sigma ({shown})"), "area by sigma"),
        "<h2>Where to look next</h2>",
        markup.text(
            "These viewpoints would teach most, each after those before it. The picture has an arrow along each line "
            "of sight. Not all may be within reach, and a photograph needs a neighbour to be matched with."
        ),
        markup.table(["View", "Stand at", "Look at", "Bits, about"], views),
    ]
    return "\n".join(parts)
