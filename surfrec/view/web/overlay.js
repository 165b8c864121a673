// What is drawn over the view as SVG: marks, labels and the north arrow; and the chart of a profile.

function shape(name, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
  made.textContent = text;
  return made;
}

// `marks` has the hit that is `read`, the `picked` ones, the `line` that joins those, and whether `advice` is wanted.
function drawOverlay(surface, camera, marks) {
  const { model } = surface;
  const shapes = [];
  const pixels = (points) => points.map((point) => camera.project(point)).filter(Boolean);
  const ofHits = (hits) => pixels(hits.map(({ point }) => point));
  const addDots = (places, kind) => places.forEach(([cx, cy]) => shapes.push(shape("circle", { cx, cy, r: 5, class: kind })));
  function addLabel(point, name, kind) {
    addDots(pixels([point]), kind);
    pixels([point]).forEach(([x, y]) => shapes.push(shape("text", { x: x + 8, y: y - 6 }, name)));
  }

  for (const { name, ends } of marks.advice ? model.advice : []) {
    shapes.push(shape("polyline", { points: pixels(ends), class: "advice" }));
    addLabel(ends[0], name, "advice");
  }
  model.checkpoints.forEach(({ name, at }) => addLabel(at, name, "checkpoint"));
  shapes.push(shape("polyline", { points: pixels(marks.line), class: "picked" }));
  addDots(ofHits(marks.picked), "picked");
  addDots(ofHits(marks.read === null ? [] : [marks.read]), "read");
  element("overlay").replaceChildren(...shapes);

  if (!model.north) return;
  const [right] = camera.axes;
  const north = [...model.north, 0];
  const angle = Math.atan2(dot(north, right), dot(north, cross([0, 0, 1], right)));
  element("north").style.transform = `rotate(${angle}rad)`;
}

function drawProfile({ fractions, length, best, band, samples }, label, whose) {
  const chart = element("chart");
  const [width, height, left, foot] = [chart.clientWidth, chart.clientHeight, 58, 20];
  // The band is cut where it is far wider than usual, or one gap would flatten all the rest.
  const usual = 3 * percentile(Float32Array.from(best, (each, k) => band[1][k] - each), 0.5);
  const [low, high] = [Math.min(...best) - usual, Math.max(...best) + usual];
  const toY = (value) => clamp(((high - value) / (high - low || 1)) * (height - foot), 0, height - foot);
  const placed = (curve) => curve.map((value, k) => [left + fractions[k] * (width - left - 2), toY(value)]);
  const step = [1, 2, 5, 10].map((each) => each * 10 ** -decimalsFor((high - low) / 4, 1)).find((each) => 4 * each >= high - low);
  const shapes = [];
  for (let count = Math.ceil(low / step); count * step < high && shapes.length < 20; count++) {
    const y = toY(count * step);
    shapes.push(shape("line", { x1: left, x2: width, y1: y, y2: y }));
    shapes.push(shape("text", { x: left - 4, y: clamp(y + 4, 11, height), "text-anchor": "end" }, rounded(count * step, decimalsFor(step, 1))));
  }
  chart.setAttribute("viewBox", `0 0 ${width} ${height}`); // so that it shrinks to a printed page
  chart.replaceChildren(
    ...shapes,
    shape("polygon", { points: [...placed(band[0]), ...placed(band[1]).reverse()], class: "band" }),
    ...samples.map((curve) => shape("polyline", { points: placed(curve), class: "sample" })),
    shape("polyline", { points: placed(best), class: "best" }),
    shape("text", { x: left, y: height - 4 }, `${label}, ${whose} 95% band, and samples`),
    shape("text", { x: width, y: height - 4, "text-anchor": "end" }, length),
  );
}
