// The camera, which turns about z, and the pointers that move it. Nothing else ever does.

const TURN_PER_PIXEL = 0.008; // radians
const CLICK = 5; // pixels that a pointer may move in a click
const [LOWEST_OVER_A_MAP, STEEPEST] = [0.06, Math.PI / 2 - 0.001];
const [NEAREST, FARTHEST] = [0.02, 20]; // from what it looks at; the scene is about 1 wide

class Camera {
  constructor(model, canvas) {
    this.model = model;
    this.canvas = canvas;
    this.reset();
  }

  reset() {
    const aspect = this.canvas.clientWidth / this.canvas.clientHeight;
    const [eye, focus] = (this.model.cameras.findLast((each) => each.aspect <= aspect) ?? this.model.cameras[0]).ends;
    const back = minus(eye, focus);
    this.focus = focus;
    this.distance = norm(back);
    this.azimuth = Math.atan2(back[1], back[0]);
    this.elevation = Math.asin(back[2] / this.distance);
  }

  // The ways to the right, up and behind.
  get axes() {
    const [across, up] = [Math.cos(this.elevation), Math.sin(this.elevation)];
    const back = [across * Math.cos(this.azimuth), across * Math.sin(this.azimuth), up];
    const right = [-Math.sin(this.azimuth), Math.cos(this.azimuth), 0];
    return [right, cross(back, right), back];
  }

  get eye() {
    return plus(this.focus, this.axes[2], this.distance);
  }

  // In pixels.
  get focal() {
    return this.canvas.clientHeight / 2 / Math.tan(this.model.halfAngle);
  }

  turn(across, down) {
    this.azimuth -= TURN_PER_PIXEL * across;
    const lowest = this.model.isMap ? LOWEST_OVER_A_MAP : -STEEPEST;
    this.elevation = clamp(this.elevation + TURN_PER_PIXEL * down, lowest, STEEPEST);
  }

  // Over a map it slides level, so that it cannot sink below the ground.
  pan(across, down) {
    const [right, up] = this.axes;
    const ahead = this.model.isMap ? cross([0, 0, 1 / Math.max(Math.sin(this.elevation), 0.3)], right) : up;
    const step = this.distance / this.focal;
    this.focus = plus(plus(this.focus, right, -across * step), ahead, down * step);
  }

  // An outline is best drawn from here, where nothing hides the ground. North is up.
  lookDown() {
    const [east, north] = this.model.north ?? [0, 1];
    [this.azimuth, this.elevation] = [Math.atan2(-north, -east), STEEPEST];
  }

  zoom(factor) {
    this.distance = clamp(this.distance / factor, NEAREST, FARTHEST);
  }

  rayThrough(x, y) {
    const [right, up, back] = this.axes;
    const aside = plus([0, 0, 0], right, x - this.canvas.clientWidth / 2);
    return plus(plus(aside, up, this.canvas.clientHeight / 2 - y), back, -this.focal);
  }

  // Return the pixel of a point, or null if it is behind the camera.
  project(point) {
    const [x, y, z] = this.axes.map((axis) => dot(axis, minus(point, this.eye)));
    const scale = this.focal / -z;
    return z < 0 ? [this.canvas.clientWidth / 2 + scale * x, this.canvas.clientHeight / 2 - scale * y] : null;
  }
}

// One pointer turns, or pans with a modifier or another button. Two fingers pinch and pan.
function followPointers(camera, { moved, pointed, clicked }) {
  const { canvas } = camera;
  const pressed = new Map();
  let isClick = false;
  function placeOf(event) {
    const box = canvas.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  }

  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    isClick = !pressed.size && event.button === 0;
    pressed.set(event.pointerId, placeOf(event));
  };
  canvas.onpointermove = (event) => {
    const [now, before] = [placeOf(event), pressed.get(event.pointerId)];
    if (!before) return pointed(...now);
    const step = minus(now, before);
    if (isClick && norm(step) <= CLICK) return;
    isClick = false;
    const other = [...pressed].find(([id]) => id !== event.pointerId)?.[1];
    if (other) {
      camera.zoom(norm(minus(now, other)) / norm(minus(before, other)) || 1);
      camera.pan(step[0] / 2, step[1] / 2);
    } else if (event.shiftKey || event.buttons & ~1) camera.pan(...step);
    else camera.turn(...step);
    pressed.set(event.pointerId, now);
    moved();
  };
  canvas.onpointerup = canvas.onpointercancel = (event) => {
    if (pressed.delete(event.pointerId) && isClick && event.type === "pointerup") clicked(...placeOf(event));
  };
  canvas.oncontextmenu = (event) => event.preventDefault();
  canvas.onwheel = (event) => {
    event.preventDefault();
    camera.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.04 : 0.0012)));
    moved();
  };
}
