// The page's charts, as SVG at the size at which they are shown.

const LEFT = 46, RIGHT = 10, TOP = 16, BOTTOM = 22;
const MOST_LABELS = 8;

function draw(svg, tag, attributes, text = "") {
  const node = document.createElementNS(svg.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  svg.append(node);
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= least);
}

// Clears the chart and draws its grid. The range is at least `least`, so that noise does not look like news.
function frame(svg, values, { factor, least }) {
  const { width, height } = svg.getBoundingClientRect();
  const known = values.filter((value) => value !== null).map((value) => value * factor);
  svg.replaceChildren();
  if (!known.length) {
    draw(svg, "text", { x: width / 2, y: height / 2, "text-anchor": "middle" }, "No readings");
    return null;
  }
  const lowest = Math.min(...known), highest = Math.max(...known);
  const margin = Math.max(0, least - (highest - lowest)) / 2;
  const step = roundStep((highest - lowest + 2 * margin) / 4);
  const first = Math.floor((lowest - margin) / step), last = Math.ceil((highest + margin) / step);
  const y = (value) => TOP + ((height - TOP - BOTTOM) * (last - (value * factor) / step)) / (last - first);
  const x = (share) => LEFT + (width - LEFT - RIGHT) * share;
  for (let line = first; line <= last; line++) {
    const at = y((line * step) / factor);
    const places = Math.max(0, -Math.floor(Math.log10(step)));
    const label = step >= 1000 && line ? `${(line * step) / 1000}k` : (line * step).toFixed(places);
    draw(svg, "path", { d: `M${x(0)},${at}H${x(1)}`, class: "grid" });
    draw(svg, "text", { x: LEFT - 6, y: at + 4, "text-anchor": "end" }, label);
  }
  const below = (share, text, anchor) => draw(svg, "text", { x: x(share), y: height - 4, "text-anchor": anchor }, text);
  return { x, y, below, width: x(1) - x(0) };
}

export function median(values) {
  const known = values.filter((value) => value !== null).sort((a, b) => a - b);
  return known.length ? (known[(known.length - 1) >> 1] + known[known.length >> 1]) / 2 : null;
}

// `outliers` maps a cell's number to its distance from the median.
export function drawCells(svg, values, outliers, scale) {
  const plot = frame(svg, values, scale);
  if (!plot) return;
  const share = (cell) => (cell - 0.5) / values.length;
  const radius = Math.max(1.2, Math.min(4.5, plot.width / values.length / 2.4));
  draw(svg, "path", { d: `M${plot.x(0)},${plot.y(median(values))}H${plot.x(1)}`, class: "median" });
  values.forEach((value, index) => {
    if (value === null || outliers.has(index + 1)) return;
    draw(svg, "circle", { cx: plot.x(share(index + 1)), cy: plot.y(value), r: radius, class: "dot" });
  });
  for (const [cell, distance] of outliers) {
    const x = plot.x(share(cell)), y = plot.y(values[cell - 1]), way = Math.sign(distance);
    draw(svg, "path", { d: `M${x},${y - 6 * way}l6,${11 * way}h-12z`, class: "outlier" });
    if (outliers.size > MOST_LABELS) continue;
    const side = share(cell) > 0.5 ? { x: x - 9, "text-anchor": "end" } : { x: x + 9 };
    draw(svg, "text", { ...side, y: y + 4, class: "outlier" }, cell);
  }
  const every = roundStep(Math.max(1, (34 * values.length) / plot.width));
  for (let cell = every; cell <= values.length; cell += every) plot.below(share(cell), cell, "middle");
}

// A gap in the readings stays a gap.
export function drawHistory(svg, times, { low, mean, high }, scale, duration) {
  const plot = frame(svg, [...low, ...mean, ...high], scale);
  if (!plot) return;
  const span = times.at(-1) - times[0];
  const point = (values) => (index) => `${plot.x(span ? (times[index] - times[0]) / span : 1)},${plot.y(values[index])}`;
  const runs = [[]];
  mean.forEach((value, index) => (value === null ? runs.push([]) : runs.at(-1).push(index)));
  for (const run of runs.filter((indices) => indices.length)) {
    draw(svg, "path", { d: `M${run.map(point(high)).join(" ")} ${run.map(point(low)).reverse().join(" ")}z`, class: "area" });
    draw(svg, "path", { d: `M${run.map(point(mean)).join(" ")}h0`, class: "line" });
  }
  if (span) plot.below(0, `${duration(span)} ago`, "start");
  plot.below(1, "latest", "end");
}
