// Distances, profiles and volumes. Each is found again in every posterior sample, and the spread of those is its sigma.
// So errors that two places have in common cancel, and those that add up over an area do add up.

const WIDTH = 2.12; // sigmas in a 95% interval: Student's t, since the sigma comes from 16 samples
const ARCS = 8; // of an outline, each of which counts as one measurement of the ground's plane
const ROUGH = 1.5; // of the decimation, beyond which an answer is said to be rough

class Ruler {
  constructor(surface) {
    this.surface = surface;
    Object.assign(this, surface.model.ruler);
    this.samples = surface.model.samples.errors.map((_, sample) => sample);
    this.heightUnits = this.heightUnit ? [[1, this.heightUnit, 0]] : this.units.length;
    this.cells = this.grid && runningSums(this.grid.cellSteps);
    const { faces } = surface;
    const side = (k) => norm(minus(this.at(null, faces[k]), this.at(null, faces[k + 1])).slice(0, this.grid?.area ? 2 : 3));
    const sides = new Float32Array(500).map((_, k) => side(3 * Math.floor((k * faces.length) / 1500)));
    this.spacing = this.grid?.area ? Math.sqrt(this.grid.area) : percentile(sides, 0.5);
  }

  // A vertex, or a point that moves with it, in true lengths.
  at(sample, vertex, point = this.surface.point(vertex)) {
    return plus(point, this.surface.errorIn(sample, vertex)).map((each, k) => each * this.scales[k]);
  }

  // Take (sample) => number, and any further sigmas. Return it in words, with its interval.
  estimate(of, units, ...sigmas) {
    const value = of(null);
    if (!this.samples.length) return `${amountText(value, units, 3)}, with no interval`;
    const sigma = Math.hypot(rms(this.samples.map((sample) => of(sample) - value)), ...sigmas);
    return estimateText(value, sigma, units, WIDTH);
  }

  get roughness() {
    const { note } = this.surface.model.samples;
    if (this.decimation < ROUGH) return note ? [note] : [];
    const apart = amountText(this.spacing, this.units.length);
    return [
      `This is rough: the page keeps one point in about ${Math.round(this.decimation ** 2)}, and those lie ${apart} apart. ` +
        "The interval allows for that, and surfrec measure uses them all. " + note,
    ];
  }

  distance([first, second]) {
    const between = (sample) => minus(this.at(sample, second.vertex, second.point), this.at(sample, first.vertex, first.point));
    const length = (axes) => (sample) => norm(between(sample).slice(0, axes));
    // On a grid each end moves to the nearest vertex. On a mesh it lies on a flat triangle, a little off the surface.
    const picking = this.spacing / (this.grid ? Math.sqrt(6) : 6);
    const along = (axes) => this.estimate(length(axes), this.units.length, picking, this.scaleSigma * length(axes)(null));
    if (!this.surface.model.isMap) {
      const ends = [first, second].map(({ place }) => place.map((each) => each.toFixed(this.surface.model.placeDigits)));
      const isSolid = this.surface.model.alongNormal;
      return { lines: [`Distance ${along(3)}`], notes: this.roughness, command: isSolid && `surfrec edit RESULT -o scaled --scale-bar=${ends},MILLIMETRES` };
    }
    const rise = this.estimate((sample) => between(sample)[2], this.heightUnits);
    const lines = [`Horizontal distance ${along(2)}`, `Height difference ${rise}`];
    return { lines: this.heightUnit ? lines : [...lines, `Slope distance ${along(3)}`], notes: this.roughness };
  }

  rowAndColumn(vertex) {
    return [Math.floor(this.cells[vertex] / this.grid.columns), this.cells[vertex] % this.grid.columns];
  }

  // Return the vertices of a height field on the line from one to another, each with its fraction of the way.
  along(first, second) {
    this.vertexOf ??= new Map(Array.from(this.cells, (cell, vertex) => [cell, vertex]));
    const [from, to] = [first, second].map((vertex) => this.rowAndColumn(vertex));
    const steps = Math.max(...minus(to, from).map(Math.abs), 1);
    return Array.from({ length: steps + 1 }, (_, step) => {
      const [row, column] = plus(from, minus(to, from), step / steps).map(Math.round);
      return { vertex: this.vertexOf.get(row * this.grid.columns + column), fraction: step / steps };
    }).filter(({ vertex }) => vertex !== undefined);
  }

  // Return the curves of a chart: the distance, the best estimate, its sigma, and a few samples.
  profile([first, second]) {
    const { epoch, model } = this.surface;
    const line = this.along(first, second);
    const length = norm(minus(this.at(null, second), this.at(null, first)).slice(0, model.isMap ? 2 : 3));
    const curve = (off = () => 0) => line.map(({ vertex }) => epoch.values[vertex] + off(vertex));
    // Where GPS leaves the overall height uncertain by metres, a band of that would flatten the profile.
    const sigma = this.surface.hidingSigma;
    function errors(sample) {
      const of = (vertex) => model.samples.step * model.samples.errors[sample][vertex] * epoch.sigma[vertex];
      const common = model.hidesByShape ? percentile(Float32Array.from(line, ({ vertex }) => of(vertex)), 0.5) : 0;
      return (vertex) => of(vertex) - common;
    }
    return {
      fractions: line.map(({ fraction }) => fraction),
      length: amountText(length, this.units.length, 3),
      best: curve(),
      band: [-1.96, 1.96].map((side) => curve((vertex) => side * sigma[vertex])),
      samples: this.samples.slice(0, 4).map((sample) => curve(errors(sample))),
    };
  }

  // The volume within an outline, above a level or else above the plane that fits the outline's heights.
  volume(corners, level) {
    const outline = corners.map((vertex) => this.surface.point(vertex));
    const [x, y] = this.surface.epoch.points;
    const inside = Array.from(x.keys()).filter((vertex) => isWithin(x[vertex], y[vertex], outline));
    if (inside.length < 4) return { lines: ["This outline holds too little to measure. Draw a wider one."], notes: [] };
    const rim = corners.flatMap((vertex, k) => this.along(vertex, corners.at(k - 1)).slice(1).map((each) => each.vertex));
    const heightsAbove = (sample) => {
      const base = level === null ? planeThrough(rim.map((vertex) => this.at(sample, vertex))) : this.levelAt(level, rim[0]);
      return inside.map((vertex) => this.at(sample, vertex)).map((point) => point[2] - base(point));
    };
    const net = (sample) => this.grid.area * inside.length * mean(heightsAbove(sample));
    const area = Math.abs(mean(outline.map((a, k) => cross(a, outline.at(k - 1))[2])) * corners.length) / 2;
    const [covered, whole] = [inside.length * this.grid.area, area * this.scales[0] * this.scales[1]];
    const ofDecimation = this.decimation < ROUGH ? 0 : this.ofDecimation(inside, heightsAbove(null));
    const unevenness = level === null ? unevennessOf(rim.map((vertex) => this.at(null, vertex))) : 0;
    const volume = this.estimate(net, this.units.volume, ofDecimation, (covered * unevenness) / Math.sqrt(ARCS - 3));
    const base = level === null ? "the plane through the outline" : `${level} ${this.surface.model.unit}`;
    const notes = [...this.roughness];
    if (level === null) {
      const off = amountText(unevenness, this.heightUnits);
      notes.push(`The ground beneath is taken to be that plane, from which the outline departs by ${off}. Keep it on bare ground.`);
    }
    if (covered < 0.9 * whole) notes.push(`Only ${Math.round((100 * covered) / whole)}% of the outline has a surface.`);
    return { lines: [`Net volume ${volume} above ${base}`, `Area ${amountText(covered, this.units.area, 3)}`], notes };
  }

  // The scene's heights are centred and scaled, so a level is found from one vertex's value.
  levelAt(level, vertex) {
    const height = this.at(null, vertex)[2] + (level - this.surface.epoch.values[vertex]) * this.heightPerValue;
    return () => height;
  }

  // The four lattices of every second cell each give a volume. The standard error of their mean is that of decimation.
  ofDecimation(inside, heights) {
    const volumes = [0, 0, 0, 0];
    inside.forEach((vertex, k) => {
      const [row, column] = this.rowAndColumn(vertex);
      volumes[2 * (row % 2) + (column % 2)] += 4 * this.grid.area * heights[k];
    });
    return rms(volumes.map((each) => each - mean(volumes))) / Math.sqrt(3);
  }
}

function isWithin(x, y, outline) {
  let isInside = false;
  for (let k = 0; k < outline.length; k++) {
    const a = outline[k], b = outline.at(k - 1);
    if (a[1] > y !== b[1] > y && x < a[0] + ((y - a[1]) * (b[0] - a[0])) / (b[1] - a[1])) isInside = !isInside;
  }
  return isInside;
}

// Return the root mean square by which the arcs of an outline lie off its plane.
function unevennessOf(rim) {
  const base = planeThrough(rim);
  const arcs = Array.from({ length: ARCS }, (_, arc) => rim.filter((_, k) => Math.floor((ARCS * k) / rim.length) === arc));
  return rms(arcs.filter((arc) => arc.length).map((arc) => mean(arc.map((point) => point[2] - base(point)))));
}

// Return (point) => the height there of the plane of least squares.
function planeThrough(points) {
  const middle = [0, 1, 2].map((k) => mean(points.map((point) => point[k])));
  const moment = (j, k) => mean(points.map((point) => (point[j] - middle[j]) * (point[k] - middle[k])));
  const [xx, xy, yy, xz, yz] = [moment(0, 0), moment(0, 1), moment(1, 1), moment(0, 2), moment(1, 2)];
  const slopes = [xz * yy - yz * xy, yz * xx - xz * xy].map((each) => each / (xx * yy - xy * xy) || 0);
  return ([x, y]) => middle[2] + slopes[0] * (x - middle[0]) + slopes[1] * (y - middle[1]);
}
