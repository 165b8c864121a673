// The 3D view: its state, and the controls of viewer.html that change it.

const SAMPLE_MILLISECONDS = 600;
const [ZOOM_STEP, KEY_STEP] = [1.3, 20]; // a factor, and pixels
const HINTS = {
  read: "Point at the surface, or tap it, to read it. Drag to turn, and scroll or pinch to zoom.",
  distance: "Click or tap two points.",
  volume: "Click or tap three points or more, around what is to be measured.",
};
const KEY_STEPS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

class Viewer {
  constructor(model, picture) {
    this.model = model;
    this.canvas = element("plot");
    this.surface = new Surface(model);
    this.renderer = new Renderer(this.canvas, this.surface, picture);
    this.camera = new Camera(model, this.canvas);
    this.ruler = new Ruler(this.surface);
    const sigma = this.surface.hidingSigma;
    const high = percentile(sigma, 0.999);
    this.limits = [Math.max(percentile(sigma, 0), high / 1000), high];
  }

  reset() {
    const { start, layers, epochs } = this.model;
    const [low, high] = this.limits;
    this.camera.reset();
    element("limit").value = start.limit === null || high <= low ? 1 : Math.log(start.limit / low) / Math.log(high / low);
    element("level").value = "";
    this.change({
      layer: layers.find((layer) => layer.name === start.layer) ?? layers[0],
      epoch: epochs.length - 1,
      limit: start.limit ?? Infinity,
      envelope: start.envelope,
      playing: false,
      advice: false,
      tool: "read",
      picked: [],
      read: null,
    });
  }

  // Samples and their measurements are of the last epoch, so an earlier one puts them away, and they bring it back.
  change(changes) {
    const last = this.model.epochs.length - 1;
    if (changes.epoch < last) changes = { ...changes, playing: false, envelope: false, tool: "read", picked: [] };
    if (changes.playing || changes.envelope || (changes.tool ?? "read") !== "read") changes = { ...changes, epoch: last };
    const { layer, epoch, limit, playing } = (this.state = { ...this.state, ...changes });
    Object.assign(this.surface, { layer, limit, epoch: this.model.epochs[epoch] });
    if ("playing" in changes) this.play(playing);
    this.isStale ||= ["layer", "epoch", "envelope", "playing"].some((key) => key in changes);
    this.showControls();
    this.showReading();
    if ("picked" in changes) this.showMeasurement();
    this.drawSoon();
  }

  play(isOn) {
    clearTimeout(this.timer);
    this.surface.sample = isOn ? ((this.surface.sample ?? -1) + 1) % this.model.samples.errors.length : null;
    this.isStale = true;
    this.drawSoon();
    if (isOn) this.timer = setTimeout(() => this.play(true), SAMPLE_MILLISECONDS);
  }

  // Events come faster than a large mesh is drawn, so they share a frame. A reading alone needs none of the mesh.
  drawSoon(hasMoved = true) {
    this.hasMoved ||= hasMoved;
    this.waiting ??= requestAnimationFrame(() => {
      this.waiting = null;
      if (!this.canvas.clientHeight) return;
      if (this.isStale) this.renderer.update(this.state.envelope);
      if (this.hasMoved) this.renderer.draw(this.camera);
      this.isStale = this.hasMoved = false;
      drawOverlay(this.surface, this.camera, { ...this.state, line: this.line });
    });
  }

  read(x, y) {
    this.state.read = this.surface.pick(this.camera.eye, this.camera.rayThrough(x, y));
    this.showReading();
    this.drawSoon(false);
  }

  choose(x, y) {
    this.read(x, y);
    const { tool, picked, read } = this.state;
    if (tool === "read" || read === null || picked.some(({ vertex }) => vertex === read.vertex)) return;
    this.change({ picked: tool === "distance" && picked.length === 2 ? [read] : [...picked, read] });
  }

  showReading() {
    const { read, tool } = this.state;
    element("reading").textContent = read === null ? HINTS[tool] : readingOf(this.model, this.surface.epoch, read.vertex);
  }

  showMeasurement() {
    const { tool, picked: hits } = this.state;
    const { ruler, model } = this;
    const picked = hits.map(({ vertex }) => vertex);
    const level = element("level").value === "" ? null : Number(element("level").value);
    const isVolume = tool === "volume" && picked.length > 2;
    const isDistance = tool === "distance" && picked.length === 2;
    const unfinished = { lines: tool === "read" ? [] : [HINTS[tool]], notes: [] };
    const { lines, notes, command } = isVolume ? ruler.volume(picked, level) : isDistance ? ruler.distance(hits) : unfinished;
    const paragraph = (className) => (textContent) => Object.assign(document.createElement("p"), { className, textContent });
    element("answer").replaceChildren(...lines.map(paragraph("")), ...notes.map(paragraph("note")));
    if (command) {
      element("answer").append(paragraph("note")("If you know its true length, this scales the model:"), paragraph("command")(command));
    }

    const corners = isVolume ? [...picked, picked[0]] : picked;
    const draped = (vertex, k) => ruler.along(corners[k], vertex).map((each) => this.surface.point(each.vertex));
    this.line = ruler.grid ? corners.slice(1).flatMap(draped) : hits.map(({ point }) => point);
    element("chart").style.display = isDistance && ruler.grid ? "block" : "none";
    if (!isDistance || !ruler.grid) return;
    drawProfile(ruler.profile(picked), `${model.quantity} (${model.unit})`, model.hidesByShape ? "its shape's" : "its");
  }

  showControls() {
    const { model, surface, state } = this;
    const press = (button, isOn) => button.setAttribute("aria-pressed", isOn);
    [...element("layers").children].forEach((button, k) => press(button, model.layers[k] === state.layer));
    for (const name of ["playing", "envelope", "advice"]) press(element(name), state[name]);
    for (const name of ["distance", "volume"]) press(element(name), state.tool === name);
    element("base").hidden = state.tool !== "volume";
    element("undo").hidden = !state.picked.length;
    element("legend").style.visibility = state.layer.legend && !state.playing ? "visible" : "hidden";
    element("legend").src = state.layer.legend ?? model.layers.find((each) => each.legend).legend;

    const before = model.epochs[state.epoch - 1];
    element("epoch").textContent = `${surface.epoch.name}, ${before ? `with the change since ${before.name}` : "the first survey"}`;
    element("earlier").setAttribute("aria-disabled", !before);
    element("later").setAttribute("aria-disabled", state.epoch === model.epochs.length - 1);

    const name = model.hidesByShape ? "shape sigma" : "sigma";
    const hidden = () => `${amountText(state.limit, [[1, model.unit, 0]], 3)}: ${Math.round(100 * surface.hiddenFraction)}% is hidden`;
    element("limit-text").textContent = `Hide ${name} above ${state.limit < Infinity ? hidden() : "a limit"}`;
    element("notes").textContent = this.notes().join(" ");
  }

  notes() {
    const { model, state } = this;
    const notes = model.exaggeration === 1 ? [] : [`Heights are exaggerated ${model.exaggeration} times.`];
    if (state.playing) {
      notes.push(
        "Each frame is a surface that fits the data equally well. Red is where it bulges, and blue where it sinks. " +
          "Places that move together have a correlated error, which no average removes.",
      );
    }
    if (state.envelope) notes.push("The true surface lies between the two blue shells in 95% of places.");
    if (state.playing || state.envelope) {
      notes.push("This is smoothed, and the least certain places are held back. Readings give the whole sigma.");
    }
    return state.playing || !model.samples.errors.length ? [...notes, model.samples.note] : notes;
  }

  onKey(event) {
    const { camera, canvas, state } = this;
    const middle = [canvas.clientWidth / 2, canvas.clientHeight / 2];
    const step = KEY_STEPS[event.key]?.map((each) => KEY_STEP * each);
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (step) event.shiftKey ? camera.pan(-step[0], -step[1]) : camera.turn(...step);
    else if (["+", "=", "-"].includes(event.key)) camera.zoom(event.key === "-" ? 1 / ZOOM_STEP : ZOOM_STEP);
    else if (["Enter", " "].includes(event.key)) this.choose(...middle);
    else if (event.key === "Backspace") this.change({ picked: state.picked.slice(0, -1) });
    else if (event.key === "Escape") this.change({ picked: [] });
    else if (event.key === "Home") this.reset();
    else return;
    event.preventDefault();
    this.read(...middle);
    this.drawSoon();
  }

  listen() {
    const { model, camera, canvas } = this;
    const button = (layer) => Object.assign(document.createElement("button"), { textContent: layer.title, onclick: () => this.change({ layer, playing: false }) });
    const zoom = (factor) => () => (camera.zoom(factor), this.drawSoon());
    const step = (by) => () => this.change({ epoch: clamp(this.state.epoch + by, 0, model.epochs.length - 1) });
    element("layers").append(...model.layers.map(button));
    for (const name of ["playing", "envelope", "advice"]) element(name).onclick = () => this.change({ [name]: !this.state[name] });
    for (const tool of ["distance", "volume"]) {
      element(tool).onclick = () => this.change({ tool: this.state.tool === tool ? "read" : tool, picked: [] });
    }
    element("undo").onclick = () => this.change({ picked: this.state.picked.slice(0, -1) });
    element("level").oninput = () => this.showMeasurement();
    element("limit").oninput = ({ target: { value } }) => {
      const [low, high] = this.limits;
      this.change({ limit: value < 1 ? low * (high / low) ** value : Infinity });
    };
    [element("zoom-in").onclick, element("zoom-out").onclick] = [zoom(ZOOM_STEP), zoom(1 / ZOOM_STEP)];
    [element("earlier").onclick, element("later").onclick] = [step(-1), step(1)];
    element("reset").onclick = () => this.reset();
    element("above").onclick = () => (camera.lookDown(), this.drawSoon());
    canvas.onkeydown = (event) => this.onKey(event);
    followPointers(camera, { moved: () => this.drawSoon(), pointed: (x, y) => this.read(x, y), clicked: (x, y) => this.choose(x, y) });
    new ResizeObserver(() => this.drawSoon()).observe(canvas);

    element("unit").textContent = model.unit;
    element("playing").disabled = !model.samples.errors.length;
    element("volume").hidden = !model.ruler.grid?.area || !model.isMap;
    element("advice").hidden = !model.advice.length;
    element("epochs").hidden = model.epochs.length < 2;
    element("north").hidden = !model.north;
    element("above").hidden = !model.isMap;
  }
}

async function start() {
  element("reading").textContent = "Loading the 3D view…";
  const model = await withArraysUnpacked(JSON.parse(element("model").textContent));
  const picture = model.texture ? await createImageBitmap(new Blob([bytesOf(model.texture)])) : null;
  const viewer = new Viewer(model, picture);
  viewer.listen();
  element("viewer").dataset.state = "ready";
  viewer.reset();
}

// Warnings are folded on the screen, where they can be opened. On paper they cannot.
addEventListener("beforeprint", () => document.querySelector("details:has(.warning)")?.setAttribute("open", ""));

start().catch((error) => {
  element("reading").textContent = `This browser cannot draw the 3D view (${error.message}).`;
  element("viewer").dataset.state = "failed";
});
