const data = JSON.parse(document.getElementById("data").textContent);
const styles = new Map(data.styles.map(([label, colour, dashes]) => [label, { colour, dashes }]));
const controls = document.getElementById("controls");
const zoom = document.getElementById("zoom");
const boxes = [...controls.querySelectorAll("[name=method]")];
const panels = document.querySelector(".panels");
const switches = document.getElementById("switch");
let chosen = data.opening; // the number of the experiment that is shown

function pickOut(label) {
  for (const group of document.querySelectorAll(".series")) {
    group.classList.toggle("faded", label !== null && group.dataset.label !== label);
  }
}

function drawPanel(curves, series, cost, column) {
  const metric = curves.metrics[column];
  const target = curves.targets[column];
  const logX = curves.logX.includes(cost);
  const lines = series.filter((one) => cost in one.x).map((one) => {
    const [means, below, above] = one.y[column].map((number) => data.arrays[number]);
    const [spent, iterations] = [data.arrays[one.x[cost]], data.arrays[one.x.iterations]];
    const points = means.map((mean, i) => [spent[i], mean, mean - below[i], mean + above[i]]);
    const known = (point) => point[1] !== null;
    const start = zoom.checked ? iterations.findIndex((k) => k >= 0.02 * iterations.at(-1)) : 0;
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
  const xs = lines.flatMap(({ points, later }) => (logX ? later : points).map((point) => point[0]));
  const x = scale(xs, logX, BOX.left, BOX.right, cost === "bytes" && BOX.width < 400 ? 4 : 5, true);
  if (x && cost === "bytes") x.write = bytesText;
  if (x && xs.includes(zero)) Object.assign(x, { zero, ticks: [zero, ...x.ticks.filter((tick) => tick >= 4 * zero)] });
  const y = scale(ys.length ? [...ys, target] : [], metric.log, BOX.bottom, BOX.top, 6);
  const whyEmpty = lines.length ? "no finite value" : series.length ? "not simulated" : "no method to show";
  const area = frame(panels, metric.title, data.costs[cost], x, y, whyEmpty);
  if (!area) return;
  if (curves.window && cost === curves.cost) markWindow(area, x, ...curves.window);
  if (y.shows(target)) markTarget(area, y, target);
  area.style.setProperty("--band", lines.length <= 8 ? 0.16 : 0.06);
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

function drawCurves() {
  const curves = data.curves[chosen];
  const cost = controls.elements.cost.value;
  const hidden = new Set(data.labels.filter((_, i) => !boxes[i].checked));
  const visible = curves.series.filter((one) => !hidden.has(one.label));
  const count = curves.metrics.length;
  const fitting = Math.max(1, Math.floor(panels.clientWidth / 280));
  const across = Math.ceil(count / Math.ceil(count / fitting));
  panels.replaceChildren();
  panels.style.gridTemplateColumns = `repeat(${across}, minmax(0, 1fr))`;
  const width = Math.max(240, Math.floor(panels.clientWidth / across) - 8);
  setSize(width, across === count && fitting > 1 ? 380 : Math.min(340, Math.round(0.62 * width)));
  curves.metrics.forEach((_, column) => drawPanel(curves, visible, cost, column));
  document.getElementById("about-window").hidden = !curves.window || cost !== curves.cost;
  document.getElementById("about-seconds").hidden = cost !== "seconds";
}

function showExperiment(number) {
  // The reader's choice of x axis stays, unless the new window is in another cost.
  const { cost, series } = data.curves[number];
  if (!controls.elements.cost.value || cost !== data.curves[chosen].cost) controls.elements.cost.value = cost;
  chosen = number;
  for (const element of document.querySelectorAll("[data-for]")) {
    element.hidden = !element.dataset.for.split(" ").includes(String(number));
  }
  const group = data.groups.findIndex((members) => members.includes(number));
  if (data.groups.length > 1) switches.elements.experiment.value = group;
  if (switches.elements.window) switches.elements.window.value = number;
  const labels = new Set(series.map((one) => one.label));
  boxes.forEach((box, i) => (box.parentNode.hidden = !labels.has(data.labels[i])));
  // The methods that were ticked may all belong to other experiments.
  const own = boxes.filter((box) => !box.parentNode.hidden);
  if (!own.some((box) => box.checked)) own.forEach((box) => (box.checked = true));
  drawCurves();
}

function switchTo({ name, value }) {
  if (name === "window") return showExperiment(Number(value));
  // Another experiment is shown in the same window, if it has that one.
  const windowOf = (number) => JSON.stringify([data.curves[number].cost, data.curves[number].window]);
  const members = data.groups[value];
  showExperiment(members.find((number) => windowOf(number) === windowOf(chosen)) ?? members[0]);
}

function drawFront(parent, index) {
  const { label, title, xTitle, points } = data.tuning[index];
  const colour = styles.get(label)?.colour ?? "black";
  const xs = points.map((point) => point[0]);
  setSize(340, 250);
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
  drawCurves();
}

switches.addEventListener("change", (event) => switchTo(event.target));
controls.addEventListener("change", drawCurves);
window.addEventListener("resize", drawCurves);
document.getElementById("show-all").addEventListener("click", () => showEvery(true));
document.getElementById("hide-all").addEventListener("click", () => showEvery(false));
boxes.forEach((box, i) => {
  box.parentNode.addEventListener("mouseenter", () => pickOut(box.checked ? data.labels[i] : null));
  box.parentNode.addEventListener("mouseleave", () => pickOut(null));
});
showExperiment(chosen);
document.querySelectorAll(".front").forEach(drawFront);
