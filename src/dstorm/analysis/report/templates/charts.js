"use strict";
// Axes in SVG. Text only ever enters through textContent, so a name cannot become markup.
const BOX = { left: 54, top: 24 };

// Charts are drawn at their size on the page, so that their type is the same at any width.
function setSize(width, height) {
  Object.assign(BOX, { width, height, right: width - 18, bottom: height - 40 });
}

function add(parent, tag, attributes = {}, text = "") {
  const node = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

function roundTicks(low, high, most) {
  const power = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = power * [1, 2, 2.5, 5, 10].find((size) => (high - low) / (size * power) < most);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

function logTicks(low, high, most) {
  let ticks;
  for (const multiples of [[1, 2, 5], [1, 3], [1]]) {
    ticks = [];
    for (let power = Math.floor(Math.log10(low)); power <= Math.log10(high); power++) {
      ticks.push(...multiples.map((m) => m * 10 ** power).filter((t) => t >= low && t <= high));
    }
    if (ticks.length <= most) break;
  }
  return ticks.filter((_, i) => i % Math.ceil(ticks.length / most) === 0);
}

function tickText(value) {
  const size = Math.abs(value);
  if (size === 0) return "0";
  if (size >= 0.00099 && size < 1e5) return value.toLocaleString("en", { maximumSignificantDigits: 6 });
  return Number(value.toPrecision(4)).toExponential().replace("+", "");
}

function bytesText(value) {
  const units = ["B", "kB", "MB", "GB", "TB"];
  const power = Math.max(0, Math.min(units.length - 1, Math.floor(Math.log10(value) / 3 + 1e-9)));
  return value ? `${tickText(value / 1000 ** power)} ${units[power]}` : "0";
}

// A map from values to pixels that covers `values`, or null if it can show none of them.
function scale(values, log, from, to, mostTicks, fromZero = false) {
  const shows = (value) => Number.isFinite(value) && (!log || value > 0);
  const warp = log ? Math.log10 : (value) => value;
  const shown = values.filter(shows).map(warp);
  if (!shown.length) return null;
  let low = Math.min(...shown);
  let high = Math.max(...shown);
  const margin = 0.05 * (high - low || Math.abs(high) || 1);
  [low, high] = [fromZero && !log ? 0 : low - margin, high + margin];
  const [least, most] = log ? [10 ** Math.max(low, -300), 10 ** Math.min(high, 300)] : [low, high];
  const ticks = (log && most >= 4 * least ? logTicks : roundTicks)(least, most, mostTicks);
  const at = (value) => (from + ((warp(value) - low) / (high - low)) * (to - from)).toFixed(1);
  return { at, shows, ticks, least, write: tickText };
}

// Draws the frame. Returns the clipped area for the data, or null after saying why it is empty.
function frame(parent, title, xTitle, x, y, whyEmpty) {
  const { width, height, left, right, top, bottom } = BOX;
  const svg = add(parent, "svg", { class: "chart", viewBox: `0 0 ${width} ${height}`, role: "img" });
  svg.setAttribute("aria-label", `${title} against ${xTitle}`);
  const centred = { x: (left + right) / 2, "text-anchor": "middle" };
  add(svg, "text", { ...centred, y: 14, class: "title" }, title);
  add(svg, "text", { ...centred, y: height - 6, class: "x-title" }, xTitle);
  if (!x || !y) {
    add(svg, "text", { ...centred, y: height / 2 }, whyEmpty);
    return null;
  }
  for (const tick of x.ticks) {
    add(svg, "path", { class: "grid", d: `M${x.at(tick)} ${top}V${bottom}` });
    add(svg, "text", { ...centred, x: x.at(tick), y: bottom + 15, class: "x-tick" }, x.write(tick === x.zero ? 0 : tick));
  }
  for (const tick of y.ticks) {
    add(svg, "path", { class: "grid", d: `M${left} ${y.at(tick)}H${right}` });
    add(svg, "text", { x: left - 5, y: y.at(tick), dy: 4, "text-anchor": "end" }, tickText(tick));
  }
  add(svg, "path", { class: "frame", d: `M${left} ${top}V${bottom}H${right}` });
  const size = { width: right - left, height: bottom - top };
  const viewBox = `${left} ${top} ${size.width} ${size.height}`;
  return add(svg, "svg", { x: left, y: top, ...size, viewBox });
}

// Shades the part of the x axis over which the tables average. A null end is infinite.
function markWindow(area, x, start, end) {
  const left = x.shows(start) ? Math.max(BOX.left, x.at(start)) : BOX.left;
  const right = x.shows(end) ? Math.min(BOX.right, x.at(end)) : BOX.right;
  if (right < left) return;
  add(area, "rect", { class: "window", x: left, y: BOX.top, width: Math.max(1, right - left), height: BOX.height });
}

function markTarget(area, y, level) {
  add(area, "path", { class: "target", d: `M${BOX.left} ${y.at(level)}H${BOX.right}` });
  add(area, "text", { class: "mark", x: BOX.left + 4, y: y.at(level), dy: -4 }, "target");
}

function pathThrough(points, x, y) {
  return points.map(([a, b], i) => `${i ? "L" : "M"}${x.at(a)} ${y.at(b)}`).join("");
}
