// The page's data, which scene_json.py packs. These scripts are joined into one, and viewer.js starts them.

const element = (id) => document.getElementById(id);

function bytesOf(base64) {
  const letters = atob(base64);
  return new Uint8Array(letters.length).map((_, index) => letters.charCodeAt(index));
}

// All the numbers' first bytes come before their second.
async function unpackedArray({ arrayType, packed }) {
  const stream = new Blob([bytesOf(packed)]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const width = globalThis[arrayType].BYTES_PER_ELEMENT;
  const count = planes.length / width;
  const bytes = planes.map((_, index) => planes[(index % width) * count + Math.floor(index / width)]);
  return new globalThis[arrayType](bytes.buffer);
}

async function withArraysUnpacked(value) {
  if (value === null || typeof value !== "object") return value;
  if (value.arrayType) return unpackedArray(value);
  for (const key of Object.keys(value)) value[key] = await withArraysUnpacked(value[key]);
  return value;
}

function runningSums(steps) {
  let sum = 0;
  return steps.map((step) => (sum += step));
}

function interleaved(Type, columns) {
  const width = columns.length;
  return new Type(width * columns[0].length).map((_, index) => columns[index % width][Math.floor(index / width)]);
}

// Vectors of three numbers

const plus = (a, b, times = 1) => a.map((each, k) => each + times * b[k]);
const minus = (a, b) => plus(a, b, -1);
const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const cross = (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];
const norm = (a) => Math.hypot(...a);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const mean = (values) => values.reduce((sum, each) => sum + each, 0) / values.length;
const rms = (values) => Math.sqrt(mean(values.map((each) => each * each)));

function percentile(values, fraction) {
  const step = Math.ceil(values.length / 20000);
  const sorted = values.filter((_, index) => index % step === 0).sort();
  return sorted[Math.floor(fraction * (sorted.length - 1))];
}
