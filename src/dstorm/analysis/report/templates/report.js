const data = JSON.parse(document.getElementById("data").textContent);
const styles = new Map(data.styles.map(([label, colour, dashes]) => [label, { colour, dashes }]));
const controls = document.getElementById("controls");
const zoom = document.getElementById("zoom");
const boxes = [...controls.querySelectorAll("[name=method]")];
const experiments = [...document.querySelectorAll(".experiment")];

function pickOut(label) {
  for (const group of document.querySelectorAll(".series")) {
    group.classList.toggle("faded", label !== null && group.dataset.label !== label);
  }
}

function drawPanel(parent, series, cost, logX, metric, column) {
  const lines = series.filter((one) => cost in one.x).map((one) => {
    const [means, below, above] = one.y[column];
    const points = means.map((mean, i) => [one.x[cost][i], mean, mean - below[i], mean + above[i]]);
    const known = (point) => point[1] !== null;
    const start = zoom.checked ? one.x.iterations.findIndex((k) => k >= 0.02 * one.x.iterations.at(-1)) : 0;
    return { label: one.label, points: points.filter(known), later: points.slice(start).filter(known) };
  });
  // A log axis has no place for a cost of 0, so that gets one of its own, to the left.
  const every = lines.flatMap(({ points }) => points);
  const atZero = logX ? every.filter(([a]) => a === 0) : [];
  const zero = Math.min(...every.map(([a]) => a || Infinity)) / 4;
  for (const point of atZero) point[0] = zero;
  // A band that dips towards zero must not stretch a log axis.
  const ys = lines.flatMap(({ later }) =>
    later.flatMap(([, mean, low, high]) => [mean, metric.log || mean > 0 ? Math.max(low, mean / 3) : low, high]));
  const xs = lines.flatMap(({ points }) => points.map((point) => point[0]));
  const x = scale(xs, logX, BOX.left, BOX.right, 5, true);
  if (x && atZero.length) Object.assign(x, { zero, ticks: [zero, ...x.ticks.filter((tick) => tick >= 4 * zero)] });
  const y = scale(ys, metric.log, BOX.bottom, BOX.top, 6);
  const whyEmpty = lines.length ? "no finite value" : series.length ? "not simulated" : "no method to show";
  const area = frame(parent, metric.title, data.costs[cost], x, y, whyEmpty);
  if (!area) return;
  area.style.setProperty("--band", lines.length <= 8 ? 0.2 : 0.1);
  for (const { label, points } of lines) {
    const shown = points.filter(([a, b]) => x.shows(a) && y.shows(b));
    if (!shown.length) continue;
    const { colour, dashes } = styles.get(label);
    const group = add(area, "g", { class: "series", "data-label": label });
    add(group, "title", {}, label);
    const lower = shown.map(([a, , low]) => [a, Math.max(low, y.least)]);
    const upper = shown.map(([a, , , high]) => [a, high]).reverse();
    add(group, "path", { class: "band", fill: colour, d: pathThrough([...lower, ...upper], x, y) });
    const d = pathThrough(shown, x, y);
    const dashArray = dashes.map((length) => 1.8 * length).join(" ") || "none";
    add(group, "path", { class: "line", d, stroke: colour, "stroke-dasharray": dashArray });
    add(group, "path", { class: "reach", d });
    if (shown.length === 1) {
      add(group, "circle", { cx: x.at(shown[0][0]), cy: y.at(shown[0][1]), r: 3, fill: colour });
    }
    group.addEventListener("mouseenter", () => pickOut(label));
    group.addEventListener("mouseleave", () => pickOut(null));
  }
}

function drawExperiment(element, index) {
  const panels = element.querySelector(".panels");
  panels.replaceChildren();
  if (!element.open) return;
  const { series, metrics, logX } = data.curves[index];
  const cost = controls.querySelector("[name=cost]:checked").value;
  const hidden = new Set(data.labels.filter((_, i) => !boxes[i].checked));
  const visible = series.filter((one) => !hidden.has(one.label));
  const fitting = Math.max(1, Math.floor(panels.clientWidth / (series.length > 8 ? 480 : 280)));
  const across = Math.ceil(metrics.length / Math.ceil(metrics.length / fitting));
  panels.style.gridTemplateColumns = `repeat(${across}, minmax(0, 1fr))`;
  setSize(Math.max(240, Math.floor(panels.clientWidth / across) - 8));
  metrics.forEach((metric, i) => drawPanel(panels, visible, cost, logX.includes(cost), metric, i));
}

function drawFront(parent, index) {
  const { label, title, xTitle, points } = data.tuning[index];
  const colour = styles.get(label)?.colour ?? "black";
  const xs = points.map((point) => point[0]);
  setSize(340);
  const x = scale(xs, xs.every((value) => value > 0), BOX.left, BOX.right, 5);
  const y = scale(points.map((point) => point[1]), false, BOX.bottom, BOX.top, 6);
  const area = frame(parent, title, xTitle, x, y, "no candidate has a finite score");
  if (!area) return;
  const front = points.filter((point) => point[3]).sort((a, b) => a[0] - b[0]);
  add(area, "path", { class: "line", stroke: colour, d: pathThrough(front, x, y) });
  for (const [a, b, candidate, pareto, chosen] of points) {
    const centre = { cx: x.at(a), cy: y.at(b) };
    if (chosen) add(area, "circle", { ...centre, class: "choice", r: 7.5, fill: "none", stroke: "black" });
    const look = { class: pareto ? "pareto" : "", r: 4, stroke: colour, fill: pareto ? colour : "white" };
    add(add(area, "circle", { ...centre, ...look }), "title", {}, candidate);
  }
}

function showEvery(checked) {
  for (const box of boxes) box.checked = checked;
  experiments.forEach(drawExperiment);
}

controls.addEventListener("change", () => experiments.forEach(drawExperiment));
window.addEventListener("resize", () => experiments.forEach(drawExperiment));
document.getElementById("show-all").addEventListener("click", () => showEvery(true));
document.getElementById("hide-all").addEventListener("click", () => showEvery(false));
boxes.forEach((box, i) => {
  box.parentNode.addEventListener("mouseenter", () => pickOut(box.checked ? data.labels[i] : null));
  box.parentNode.addEventListener("mouseleave", () => pickOut(null));
});
experiments.forEach((element, i) => element.addEventListener("toggle", () => drawExperiment(element, i)));
experiments.forEach(drawExperiment);
document.querySelectorAll(".front").forEach(drawFront);
