// The surface: its epoch, its colours, the part that is shown, and the sample that it stands at.

const PLAIN = [217, 212, 199];
const FADED = 140; // the grey that is left of a colour, as in colour_maps.py
const SMOOTHING = 6; // rounds of averaging over neighbours, for what is drawn of samples and of the envelope
const FARTHEST_MOVE = 0.015; // of the scene's size, for one sigma; any further, and it would be a spike
const FARTHEST_BULGE = 0.006; // of the scene's size, by which a part of a sample may stand out from the rest
const [RAISED, LOWERED] = [[200, 50, 40], [40, 100, 190]];

class Surface {
  constructor(model) {
    this.model = model;
    this.count = model.places[0].length;
    this.drawnFaces = interleaved(Uint32Array, model.faceSteps.map(runningSums));
    this.source = model.sourceSteps ? runningSums(model.sourceSteps) : new Int32Array(this.count).map((_, k) => k);
    this.faces = this.drawnFaces.map((vertex) => this.source[vertex]);
    this.moveLength = model.movePerSigma[0].map((_, vertex) => norm(this.move(vertex)));
    this.smoothedSamples = [];
    this.epoch = model.epochs.at(-1);
    this.layer = model.layers[0];
    this.limit = Infinity;
    this.sample = null;
  }

  point(vertex) {
    return this.epoch.points.map((axis) => axis[vertex]);
  }

  move(vertex) {
    return this.model.movePerSigma.map((axis) => axis[vertex]);
  }

  // How far a vertex moves in a sample. With no sample it is the best estimate.
  errorIn(sample, vertex) {
    const error = sample === null ? 0 : this.model.samples.step * this.model.samples.errors[sample][vertex];
    return this.move(vertex).map((each) => error * each);
  }

  get hidingSigma() {
    return (this.model.hidesByShape && this.epoch.shapeSigma) || this.epoch.sigma;
  }

  get hiddenFraction() {
    return this.hidingSigma.filter((sigma) => sigma > this.limit).length / this.count;
  }

  smoothed(values) {
    const { faces } = this;
    for (let round = 0; round < SMOOTHING; round++) {
      const [sums, counts] = [new Float32Array(this.count), new Uint16Array(this.count)];
      for (let k = 0; k < faces.length; k += 3) {
        const total = values[faces[k]] + values[faces[k + 1]] + values[faces[k + 2]];
        for (let corner = k; corner < k + 3; corner++) {
          sums[faces[corner]] += total;
          counts[faces[corner]] += 3;
        }
      }
      values = sums.map((sum, vertex) => sum / counts[vertex]);
    }
    return values;
  }

  // How far one sigma is drawn, in the scene's unit. An uncertain datum may move it all, but no part far beyond the rest.
  get farthest() {
    return (this.farthestMove ??= percentile(this.moveLength, 0.5) + FARTHEST_MOVE);
  }

  // Take (vertex) => sigmas. Return what is drawn of that: lengths, without what changes from one vertex to the next.
  drawnOffsets(sigmas) {
    return this.smoothed(this.moveLength.map((length, vertex) => sigmas(vertex) * Math.min(length, this.farthest)));
  }

  get sampleOffsets() {
    const { errors, step } = this.model.samples;
    const drawn = () => {
      const offsets = this.drawnOffsets((vertex) => step * errors[this.sample][vertex]);
      const usual = percentile(offsets, 0.5);
      return offsets.map((each) => usual + FARTHEST_BULGE * Math.tanh((each - usual) / FARTHEST_BULGE));
    };
    return (this.smoothedSamples[this.sample] ??= drawn());
  }

  get envelopeOffsets() {
    return (this.envelope ??= this.drawnOffsets(() => 1.96));
  }

  // Return x, y and z of each vertex, moved by some lengths along the way in which it is uncertain.
  positions(offsets = null, sign = 1) {
    const { movePerSigma } = this.model;
    const along = (k, vertex) => (sign * offsets[vertex] * movePerSigma[k][vertex]) / (this.moveLength[vertex] || 1);
    const moved = (axis, k) => (offsets ? axis.map((at, vertex) => at + along(k, vertex)) : axis);
    return interleaved(Float32Array, this.epoch.points.map(moved));
  }

  normalsOf(p) {
    const normals = new Float32Array(p.length);
    for (let k = 0; k < this.faces.length; k += 3) {
      const [a, b, c] = [3 * this.faces[k], 3 * this.faces[k + 1], 3 * this.faces[k + 2]];
      for (let axis = 0; axis < 3; axis++) {
        const [u, v] = [(axis + 1) % 3, (axis + 2) % 3];
        const part = 1e6 * ((p[b + u] - p[a + u]) * (p[c + v] - p[a + v]) - (p[b + v] - p[a + v]) * (p[c + u] - p[a + u]));
        normals[a + axis] += part;
        normals[b + axis] += part;
        normals[c + axis] += part;
      }
    }
    return normals;
  }

  // Return red, green and blue of each vertex. A sample shows where it is higher and lower than it is on the whole.
  colours() {
    const colours = new Uint8Array(3 * this.count);
    const paint = (level) => colours.map((_, index) => level(Math.floor(index / 3), index % 3));
    if (this.sample !== null) {
      const offsets = this.sampleOffsets;
      const usual = percentile(offsets, 0.5);
      const full = percentile(offsets.map((each) => Math.abs(each - usual)), 0.9) || 1;
      return paint((vertex, k) => {
        const fraction = clamp((offsets[vertex] - usual) / full, -1, 1);
        return PLAIN[k] + Math.abs(fraction) * ((fraction > 0 ? RAISED : LOWERED)[k] - PLAIN[k]);
      });
    }
    const { places, fading, colours: own } = this.epoch.layers[this.layer.name] ?? {};
    if (own) return paint((vertex, k) => own[k * this.count + vertex]);
    if (!places) return paint((_, k) => PLAIN[k]);
    return paint((vertex, k) => {
      const level = this.layer.palette[3 * places[vertex] + k];
      return fading ? level + (fading[vertex] / 255) * (FADED - level) : level;
    });
  }

  // Find where a ray first meets what is shown (Möller and Trumbore 1997). Return the nearest `vertex`, and the hit's
  // `point` in the scene and `place` in the world; or null. A height field is known at its vertices, so it gives those.
  pick(from, [dx, dy, dz]) {
    const { faces, hidingSigma: sigma, limit } = this;
    const [x, y, z] = this.epoch.points;
    let [nearest, found] = [Infinity, null];
    for (let k = 0; k < faces.length; k += 3) {
      const a = faces[k], b = faces[k + 1], c = faces[k + 2];
      const ux = x[b] - x[a], uy = y[b] - y[a], uz = z[b] - z[a];
      const vx = x[c] - x[a], vy = y[c] - y[a], vz = z[c] - z[a];
      const px = dy * vz - dz * vy, py = dz * vx - dx * vz, pz = dx * vy - dy * vx;
      const tx = from[0] - x[a], ty = from[1] - y[a], tz = from[2] - z[a];
      const determinant = ux * px + uy * py + uz * pz;
      const ofB = (tx * px + ty * py + tz * pz) / determinant;
      if (!(ofB >= 0 && ofB <= 1)) continue;
      const qx = ty * uz - tz * uy, qy = tz * ux - tx * uz, qz = tx * uy - ty * ux;
      const ofC = (dx * qx + dy * qy + dz * qz) / determinant;
      const distance = (vx * qx + vy * qy + vz * qz) / determinant;
      const ofA = 1 - ofB - ofC;
      if (ofC < 0 || ofA < 0 || distance < 0 || distance > nearest) continue;
      if (ofA * sigma[a] + ofB * sigma[b] + ofC * sigma[c] > limit) continue;
      [nearest, found] = [distance, [[a, ofA], [b, ofB], [c, ofC]]];
    }
    if (!found) return null;
    const [[vertex]] = found.sort((one, other) => other[1] - one[1]);
    const atHit = (axis) => (this.model.ruler.grid ? axis[vertex] : found.reduce((sum, [at, weight]) => sum + weight * axis[at], 0));
    return { vertex, point: this.epoch.points.map(atHit), place: plus(this.model.origin, this.model.places.map(atHit)) };
  }
}
