// The 3D view. model.py writes its data, viewer.html holds its controls, and plotly.js draws it.
"use strict";

const AXES = ["x", "y", "z"];
const REACH = 8; // of the axes, which cut off what lies beyond them; the scene is about 1 wide
const SAMPLE_MILLISECONDS = 400;
const ZOOM_STEP = 1.3;
const HINT = "Drag to turn, and scroll or pinch to zoom. Point at the surface, or tap it, to read it.";
const element = (id) => document.getElementById(id);

// The packed data

async function inflated(packed) {
  const letters = atob(packed);
  const bytes = new Uint8Array(letters.length).map((_, index) => letters.charCodeAt(index));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
}

async function withArraysUnpacked(value) {
  if (value === null || typeof value !== "object") return value;
  if (value.arrayType) return new globalThis[value.arrayType](await inflated(value.packed));
  for (const key of Object.keys(value)) value[key] = await withArraysUnpacked(value[key]);
  return value;
}

async function loadPlotly() {
  const script = document.createElement("script");
  script.textContent = new TextDecoder().decode(await inflated(element("library").textContent));
  document.head.append(script);
}

function runningSums(steps) {
  let sum = 0;
  return steps.map((step) => (sum += step));
}

// Words

function twoDigits(value) {
  return String(Number(value.toPrecision(2)));
}

function readingOf(model, vertex) {
  const sigma = model.sigma[vertex];
  const decimals = Math.min(Math.max(1 - Math.floor(Math.log10(sigma)), 0), 12);
  const place = model.places.map((axis, k) => (model.origin[k] + axis[vertex]).toFixed(model.placeDigits));
  const parts = [`${model.quantity} ${model.values[vertex].toFixed(decimals)} ± ${sigma.toFixed(decimals)} ${model.unit}`];
  if (model.alongNormal) parts.push(" along the normal");
  if (model.shapeSigma) parts.push(` (shape ± ${twoDigits(model.shapeSigma[vertex])})`);
  parts.push(` at ${place.join(", ")}`, model.isInferred[vertex] ? "; inferred" : "; measured");
  return parts.join("");
}

// The surface: its colours, the part that is shown, and the sample that it stands at

class Surface {
  constructor(model) {
    this.model = model;
    this.corners = model.faceSteps.map(runningSums);
    this.hidingSigma = model.hidesByShape ? model.shapeSigma : model.sigma;
    this.sample = null;
    this.hasEnvelope = false;
    this.hideAbove(Infinity);
  }

  setLayer(layer) {
    const count = this.hidingSigma.length;
    // plotly would take a colour whose parts are all 0 or 1 for a fraction of white.
    const part = (vertex, channel) => Math.max(layer.colours[channel * count + vertex], 2);
    this.colours = Array.from(this.hidingSigma, (_, vertex) => [part(vertex, 0), part(vertex, 1), part(vertex, 2)]);
    this.lighting = layer.lighting;
  }

  hideAbove(limit) {
    const isShown = (_, face) => this.corners.every((corner) => this.hidingSigma[corner[face]] <= limit);
    const [i, j, k] = this.corners.map((corner) => corner.filter(isShown));
    this.faces = { i, j, k };
  }

  get hiddenShare() {
    return 1 - this.faces.i.length / this.corners[0].length;
  }

  traces() {
    const { samples, sampleStep } = this.model;
    const error = this.sample === null ? () => 0 : (vertex) => sampleStep * samples[this.sample][vertex];
    const traces = [{ ...this.mesh(error), vertexcolor: this.colours, hoverinfo: "none" }];
    for (const side of this.hasEnvelope ? [-1.96, 1.96] : []) {
      traces.push({ ...this.mesh(() => side), color: "#7fa8d8", opacity: 0.3, hoverinfo: "skip" });
    }
    return traces;
  }

  mesh(sigmasOff) {
    const { points, movePerSigma } = this.model;
    const [x, y, z] = points.map((axis, k) => axis.map((at, vertex) => at + sigmasOff(vertex) * movePerSigma[k][vertex]));
    const matte = { specular: 0, fresnel: 0, facenormalsepsilon: 0, vertexnormalsepsilon: 0 };
    return {
      type: "mesh3d", x, y, z, ...this.faces,
      visible: this.faces.i.length > 0, // without faces, plotly would make up its own
      lighting: { ...this.lighting, ...matte },
      lightposition: { x: -1e5, y: 6e4, z: 0 },
    };
  }
}

function adviceTraces(model) {
  return model.advice.map(({ ends: [x, y, z] }) => ({
    type: "scatter3d", mode: "lines+markers", x, y, z, hoverinfo: "skip",
    line: { color: model.adviceColour, width: 6 },
    marker: { color: model.adviceColour, size: [12, 0] },
  }));
}

// These have a ground of their own, so that they read on any colour.
function adviceLabels(model) {
  return model.advice.map(({ name, ends: [[x], [y], [z]] }) => ({
    x, y, z, text: name, showarrow: false, yshift: 18, bgcolor: "white", bordercolor: model.adviceColour,
  }));
}

// The plot and its camera

class View {
  constructor(model, surface) {
    this.model = model;
    this.surface = surface;
    this.plot = element("plot");
    this.camera = this.firstCamera();
  }

  firstCamera() {
    const aspect = this.plot.clientWidth / this.plot.clientHeight;
    const { ends } = this.model.cameras.findLast((each) => each.aspect <= aspect) ?? this.model.cameras[0];
    const [eye, center] = ends.map(([x, y, z]) => ({ x, y, z }));
    return { eye, center, up: { x: 0, y: 0, z: 1 } };
  }

  async draw() {
    const scene = { camera: structuredClone(this.camera), dragmode: "turntable", aspectmode: "manual", aspectratio: {} };
    for (const axis of AXES) {
      scene[`${axis}axis`] = { visible: false, showspikes: false, range: [-REACH, REACH] };
      scene.aspectratio[axis] = 2 * REACH;
    }
    scene.annotations = adviceLabels(this.model);
    const layout = { scene, margin: { l: 0, r: 0, t: 0, b: 0 }, showlegend: false };
    const traces = [...this.surface.traces(), ...adviceTraces(this.model)];
    await Plotly.react(this.plot, traces, layout, { displayModeBar: false, responsive: true });
  }

  // Events come faster than a large mesh is drawn, so only the last of them counts.
  drawSoon() {
    cancelAnimationFrame(this.waiting);
    this.waiting = requestAnimationFrame(() => this.draw());
  }

  moveCamera(camera) {
    this.camera = camera;
    Plotly.relayout(this.plot, { "scene.camera": structuredClone(camera) });
  }

  zoom(factor) {
    const { eye, center } = this.camera;
    const nearer = AXES.map((axis) => [axis, center[axis] + (eye[axis] - center[axis]) / factor]);
    this.moveCamera({ ...this.camera, eye: Object.fromEntries(nearer) });
  }
}

// The controls

function addLayerButtons(model, surface, view, first) {
  const buttons = model.layers.map((layer) => {
    const button = document.createElement("button");
    button.textContent = layer.title;
    button.onclick = () => {
      choose(layer);
      view.drawSoon();
    };
    return button;
  });
  function choose(layer) {
    buttons.forEach((button, k) => button.setAttribute("aria-pressed", model.layers[k] === layer));
    element("legend").style.visibility = layer.legend ? "visible" : "hidden";
    element("legend").src = layer.legend ?? model.layers.find((each) => each.legend).legend;
    surface.setLayer(layer);
  }
  element("layers").append(...buttons);
  choose(model.layers.find((layer) => layer.name === first) ?? model.layers[0]);
}

function addLimitSlider(model, surface, view, first) {
  const sorted = surface.hidingSigma.toSorted();
  const high = sorted[Math.floor(0.999 * (sorted.length - 1))];
  const low = Math.max(sorted[0], high / 1000);
  const slider = element("limit");
  const name = model.hidesByShape ? "shape sigma" : "sigma";
  function setLimit(limit) {
    surface.hideAbove(limit);
    const hidden = `${Number(limit.toPrecision(3))} ${model.unit}: ${Math.round(100 * surface.hiddenShare)}% is hidden`;
    element("limit-text").textContent = limit < Infinity ? `Hide ${name} above ${hidden}` : `Hide ${name} above a limit`;
  }
  slider.oninput = () => {
    setLimit(slider.value < 1 ? low * (high / low) ** slider.value : Infinity);
    view.drawSoon();
  };
  slider.value = first === null || high <= low ? 1 : Math.log(first / low) / Math.log(high / low);
  setLimit(first ?? Infinity);
}

function addToggle(id, isOn, changed) {
  const button = element(id);
  button.setAttribute("aria-pressed", isOn);
  button.onclick = () => {
    isOn = !isOn;
    button.setAttribute("aria-pressed", isOn);
    changed(isOn);
  };
}

function addSamplePlayer(model, surface, view) {
  let timer;
  async function showNext() {
    surface.sample = ((surface.sample ?? -1) + 1) % model.samples.length;
    await view.draw();
    if (surface.sample !== null) timer = setTimeout(showNext, SAMPLE_MILLISECONDS);
  }
  element("play").disabled = !model.samples.length;
  addToggle("play", false, (isOn) => {
    clearTimeout(timer);
    surface.sample = null;
    isOn ? showNext() : view.drawSoon();
  });
}

// plotly turns a scene with one finger, but has no gesture for two.
function addPinch(view) {
  let spread = null;
  function follow(event) {
    const [first, second] = event.touches;
    const now = second ? Math.hypot(first.clientX - second.clientX, first.clientY - second.clientY) : null;
    if (now && spread) view.zoom(now / spread);
    if (now || spread) event.stopPropagation();
    spread = now;
  }
  for (const name of ["touchstart", "touchmove", "touchend"]) {
    element("stage").addEventListener(name, follow, { capture: true, passive: true });
  }
}

function followPointer(model, view) {
  for (const name of ["plotly_relayouting", "plotly_relayout"]) {
    view.plot.on(name, (change) => (view.camera = change["scene.camera"] ?? view.camera));
  }
  for (const name of ["plotly_hover", "plotly_click"]) {
    view.plot.on(name, ({ points: [point] }) => {
      if (point.curveNumber === 0) element("reading").textContent = readingOf(model, point.pointNumber);
    });
  }
  element("zoom-in").onclick = () => view.zoom(ZOOM_STEP);
  element("zoom-out").onclick = () => view.zoom(1 / ZOOM_STEP);
  element("reset").onclick = () => view.moveCamera(view.firstCamera());
  addPinch(view);
}

async function start() {
  element("reading").textContent = "Loading the 3D view…";
  if (!document.createElement("canvas").getContext("webgl")) throw new Error("WebGL is off");
  const settings = JSON.parse(element("start").textContent);
  const [model] = await Promise.all([withArraysUnpacked(JSON.parse(element("model").textContent)), loadPlotly()]);
  const surface = new Surface(model);
  const view = new View(model, surface);
  addLayerButtons(model, surface, view, settings.layer);
  addLimitSlider(model, surface, view, settings.max_sigma);
  addSamplePlayer(model, surface, view);
  surface.hasEnvelope = settings.envelope;
  addToggle("envelope", settings.envelope, (isOn) => {
    surface.hasEnvelope = isOn;
    view.drawSoon();
  });
  await view.draw();
  followPointer(model, view);
  element("reading").textContent = HINT;
  element("viewer").dataset.state = "ready";
}

start().catch((error) => {
  element("reading").textContent = `This browser cannot draw the 3D view (${error.message}).`;
  element("viewer").dataset.state = "failed";
});
