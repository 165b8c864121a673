// Numbers as people read them. quantities.py has the same rules, and gives the units to choose from.

function decimalsFor(size, digits) {
  return size ? digits - 1 - Math.floor(Math.log10(Math.abs(size))) : 0;
}

function rounded(value, decimals) {
  const digits = clamp(decimals, 0, 20);
  const near = Math.round(value * 10 ** decimals) / 10 ** decimals + 0;
  return near.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits }).replace("-", "−");
}

function amountText(size, units, digits = 2) {
  const [factor, name] = units.findLast(([, , least]) => least <= Math.abs(size));
  return `${rounded(factor * size, decimalsFor(factor * size, digits))} ${name}`;
}

// With a `width` in sigmas, the 95% interval follows. A `finer` sigma, such as the shape's, sets the last digit.
function estimateText(value, sigma, units, width = 0, finer = sigma) {
  const [factor, name] = units.findLast(([, , least]) => least <= Math.max(Math.abs(value), sigma));
  const decimals = finer ? decimalsFor(factor * finer, /^[12]/.test((factor * finer).toExponential()) ? 2 : 1) : 3;
  const text = (size) => rounded(factor * size, decimals);
  const interval = width ? ` (95%: ${text(value - width * sigma)} to ${text(value + width * sigma)})` : "";
  return `${text(value)} ± ${text(sigma)} ${name}${interval}`;
}

function readingOf(model, epoch, vertex) {
  const units = [[1, model.unit, 0]];
  const place = model.places.map((axis, k) => (model.origin[k] + axis[vertex]).toFixed(model.placeDigits));
  const parts = [];
  if (epoch.change) {
    const verdict = epoch.significant[vertex] ? "significant" : "not significant";
    parts.push(`change ${estimateText(epoch.change[vertex], epoch.changeSigma[vertex], units)}, ${verdict}; `);
  }
  parts.push(`${model.quantity} ${estimateText(epoch.values[vertex], epoch.sigma[vertex], units, 0, epoch.shapeSigma?.[vertex])}`);
  if (model.alongNormal) parts.push(" along the normal");
  if (epoch.shapeSigma) parts.push(` (shape ± ${amountText(epoch.shapeSigma[vertex], units)})`);
  parts.push(` at ${place.join(", ")}`, epoch.isInferred[vertex] ? "; inferred" : "; measured");
  return parts.join("");
}
