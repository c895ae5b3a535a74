"use strict";
// Users' text reaches the page only through textContent, or through `inert` where Plotly draws it.

const $ = (id) => document.getElementById(id);
const run = JSON.parse($("data").textContent);
const buses = run.ids.map((_, k) => k);
const n = run.stateOffsets.at(-1);
const m = run.inputOffsets.at(-1);
const bytes = (text) => Uint8Array.from(atob(text), (c) => c.charCodeAt(0));
const data = Object.fromEntries(Object.entries(run.arrays).map(([k, v]) => [k, new Float64Array(bytes(v).buffer)]));
const sensed = run.sensed && { x: new Float64Array(bytes(run.sensed.x).buffer), gaps: new Float64Array(bytes(run.sensed.gaps).buffer) };
const saturated = bytes(run.saturated);
const planned = run.planned && bytes(run.planned);
const inert = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const noun = run.machines ? "machine" : "bus";
const hover = run.labels.map((label) => `${noun} ${inert(label)}`);
const options = { displaylogo: false, responsive: true, modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]] };
const frame = { margin: { l: 60, r: 15, t: 10, b: 40 }, font: { size: 12 }, hovermode: "closest" };
const [BLUE, ORANGE, GREEN, GREY] = ["#0072b2", "#d55e00", "#009e73", "#7a828c"];
const SERIES = [BLUE, ORANGE, GREEN, "#cc79a7", "#e69f00", GREY];
const MAX_PANELS = 4;
const times = run.steps.map((step) => step * (run.machines?.dt ?? 1));
const timeAxis = () => ({ title: { text: run.machines ? "time (s)" : "step" } });
const twoLines = (name) => (name.length > 12 ? name.replace(" (", "<br>(").replace(/ power| from centre|^setpoint /, "") : name);

const view = { row: 0, bus: 0, colouring: 0 };

const span = (offsets, bus) => Array.from({ length: offsets[bus + 1] - offsets[bus] }, (_, k) => offsets[bus] + k);
const states = buses.map((bus) => span(run.stateOffsets, bus));
const inputs = buses.map((bus) => span(run.inputOffsets, bus));
const column = (values, width, index) => run.steps.map((_, row) => values[row * width + index]);
const largest = (values) => values.reduce((most, v) => Math.max(most, Math.abs(v) || 0), 0);
const neighbours = buses.map(() => []);
for (const [a, b] of run.links) {
  neighbours[a].push(b);
  neighbours[b].push(a);
}

function element(tag, text) {
  const made = document.createElement(tag);
  made.textContent = text;
  return made;
}

function patchOf(bus) {
  const patch = new Set([bus]);
  for (let hop = 0, size = 0; hop < run.locality && patch.size > size; hop++) {
    size = patch.size;
    for (const member of [...patch]) neighbours[member].forEach((other) => patch.add(other));
  }
  return [...patch].sort((a, b) => a - b);
}

// What the map and the heat map can be coloured by. Each has one colour scale for the whole run.
const sizeAt = (row, bus) => largest(states[bus].map((i) => data.x[row * n + i]));
const gapsAt = (row, bus) => sensed.gaps[row * buses.length + bus];
const errorAt = (row, bus) => largest(states[bus].map((i) => sensed.x[row * n + i] - data.x[row * n + i]));
const colourings = [
  ...run.stateNames.slice(0, MAX_PANELS).map((name, k) => ({
    name: `${name} deviation`,
    signed: true,
    value: (row, bus) => (k < states[bus].length ? data.x[row * n + states[bus][k]] : NaN),
  })),
  ...(sensed ? [{ name: "error of the estimate", value: errorAt }, { name: "readings missing", value: gapsAt }] : []),
  ...(run.lost ? [{ name: "messages lost", value: (row, bus) => run.lost[bus][row] }] : []),
  ...(run.trouble ? [{ name: "input not good (4 is no answer)", range: [0, 4], value: (row, bus) => run.trouble[bus][row] }] : []),
  ...(planned ? [{ name: "planning", range: [0, 1], value: (row, bus) => planned[row * buses.length + bus] }] : []),
  { name: "size of the state (log10)", value: (row, bus) => Math.log10(Math.max(sizeAt(row, bus), 1e-3)) },
  { name: "saturation", range: [0, 1], value: (row, bus) => +inputs[bus].some((i) => saturated[row * m + i]) },
];

function colouring() {
  const chosen = colourings[view.colouring];
  if (!chosen.table) {
    chosen.table = buses.map((bus) => run.steps.map((_, row) => chosen.value(row, bus)));
    const all = chosen.table.flat().filter(Number.isFinite);
    const top = largest(all) || 1;
    const extremes = [all.reduce((a, b) => Math.min(a, b), 0), all.reduce((a, b) => Math.max(a, b), 0)];
    chosen.range ??= chosen.signed ? [-top, top] : extremes;
    chosen.scale = chosen.signed
      ? [[0, "#2166ac"], [0.5, "#f2f2f2"], [1, "#b2182b"]]
      : [[0, "#f2f2f2"], [0.5, "#fdae61"], [1, "#8e0f20"]];
  }
  return chosen;
}

const at = (some) => ({ x: some.map((bus) => run.positions[bus][0]), y: some.map((bus) => run.positions[bus][1]) });
const wires = { mode: "lines", line: { color: "#b9c0c9", width: 1 }, hoverinfo: "skip" };
[wires.x, wires.y] = [0, 1].map((axis) => run.links.flatMap((ends) => [...ends.map((b) => run.positions[b][axis]), null]));
const dots = { ...at(buses), mode: "markers", text: hover, hovertemplate: "%{text}: %{marker.color:.4g}<extra></extra>" };
const DOT = Math.max(4, Math.min(26, 190 / Math.sqrt(buses.length)));

function drawMap() {
  const { table, range, scale } = colouring();
  const ring = (some, width, color) => ({
    ...at(some),
    mode: "markers",
    hoverinfo: "skip",
    marker: { symbol: "circle-open", size: DOT + 6, color, line: { width } },
  });
  const marker = {
    size: DOT,
    color: table.map((values) => values[view.row]),
    colorscale: scale,
    cmin: range[0],
    cmax: range[1],
    colorbar: { thickness: 12, outlinewidth: 0, exponentformat: "e" },
    line: { color: GREY, width: 0.6 },
  };
  const traces = [wires, { ...dots, marker }, ring(patchOf(view.bus), 2, GREEN), ring([view.bus], 3.5, "black")];
  const hidden = { visible: false };
  const layout = { ...frame, margin: { l: 5, r: 5, t: 5, b: 5 }, height: 600, showlegend: false, uirevision: 1 };
  return Plotly.react("map", traces, { ...layout, xaxis: hidden, yaxis: { ...hidden, scaleanchor: "x" } }, options);
}

function drawHeat() {
  const { table, range, scale } = colouring();
  const ticks = buses.filter((bus) => bus % Math.ceil(buses.length / 14) === 0);
  const trace = {
    type: "heatmap",
    x: times,
    y: buses,
    z: table,
    zmin: range[0],
    zmax: range[1],
    colorscale: scale,
    colorbar: { thickness: 12, outlinewidth: 0, exponentformat: "e" },
    text: buses.map((bus) => run.steps.map(() => hover[bus])),
    hovertemplate: "%{text}, at %{x}: %{z:.4g}<extra></extra>",
  };
  const yaxis = { title: { text: noun }, tickvals: ticks, ticktext: ticks.map((bus) => run.ids[bus]) };
  return Plotly.react("heat", [trace], { ...frame, height: 340, xaxis: timeAxis(), yaxis }, options);
}

function cursor() {
  const x = times[view.row];
  return [{ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { color: "black", width: 1 } }];
}

function drawSeries() {
  const curve = (name, y, color, dash, shape) => ({ name, y, mode: "lines", line: { color, dash, shape, width: 1.8 } });
  const estimated = (y) => {
    const inGaps = y.map((value, row) => (gapsAt(row, view.bus) ? value : null));
    const marks = { name: "no reading", y: inGaps, mode: "markers", marker: { color: "black", symbol: "x-thin-open", size: 6 } };
    return [curve("estimate", y, GREEN), ...(inGaps.some(Number.isFinite) ? [marks] : [])];
  };
  const panels = states[view.bus].slice(0, MAX_PANELS).map((i, k) => {
    const setpoint = column(data.setpoint, n, i);
    const absolute = (values) => column(values, n, i).map((value, row) => value + setpoint[row]);
    const plan = absolute(data.plan);
    return [
      run.stateNames[k],
      curve("setpoint", setpoint, GREY, "dot", "hv"),
      curve("actual", absolute(data.x), BLUE),
      ...(plan.some(Number.isFinite) ? [curve("plan", plan, ORANGE, "dash")] : []),
      ...(sensed ? estimated(absolute(sensed.x)) : []),
    ];
  });
  inputs[view.bus].slice(0, MAX_PANELS).forEach((i, k) => {
    const limits = [run.inputMin[i], run.inputMax[i]].filter((limit) => limit !== null);
    const lines = limits.map((limit) => curve("limit", run.steps.map(() => limit), "#b3261e", "dot"));
    panels.push([run.inputNames[k], ...lines, curve("actual", column(data.u, m, i), BLUE, "solid", "hv")]);
  });
  const hit = run.isGrid ? states[view.bus].slice(1) : states[view.bus].slice(0, MAX_PANELS);
  const bars = hit.map((i) => ({ name: "disturbance", type: "bar", y: column(data.disturbance, n, i), marker: { color: GREY } }));
  if (!run.machines) panels.push(["disturbance", ...bars]);

  const layout = { ...frame, height: Math.max(500, 95 * panels.length), shapes: cursor(), legend: { orientation: "h", y: 1.07 } };
  layout.grid = { rows: panels.length, columns: 1, ygap: 0.15 };
  layout.xaxis = timeAxis();
  const named = new Set(["disturbance"]);
  const traces = panels.flatMap(([title, ...curves], k) => {
    const suffix = k ? k + 1 : "";
    layout[`yaxis${suffix}`] = { title: { text: twoLines(title) }, automargin: true, exponentformat: "e", zeroline: false };
    return curves.map((each) => {
      const showlegend = !named.has(each.name);
      named.add(each.name);
      return { ...each, x: times, yaxis: `y${suffix}`, legendgroup: each.name, showlegend };
    });
  });
  return Plotly.react("series", traces, layout, options);
}

function showValues() {
  const number = (value) => (Number.isFinite(value) ? value.toPrecision(6) : "-");
  const line = (name, tag, cells) => {
    const row = document.createElement("tr");
    row.append(element("th", name), ...cells.map((cell) => element(tag, cell)));
    return row;
  };
  const stateRows = states[view.bus].map((i, k) => {
    const [x, setpoint, plan, hit] = [data.x, data.setpoint, data.plan, data.disturbance].map((a) => a[view.row * n + i]);
    const estimate = sensed ? [sensed.x[view.row * n + i] + setpoint] : [];
    return line(run.stateNames[k], "td", [x + setpoint, ...estimate, setpoint, x, plan + setpoint, hit].map(number));
  });
  const inputRows = inputs[view.bus].map((i, k) =>
    line(run.inputNames[k], "td", [number(data.u[view.row * m + i]), saturated[view.row * m + i] ? "saturated" : ""]),
  );
  const head = line("", "th", ["value", ...(sensed ? ["estimate"] : []), "setpoint", "deviation", "plan", "disturbance"]);
  $("values").replaceChildren(head, ...stateRows, ...inputRows);
}

// Dragging the slider fires faster than a large map can be drawn, so only the latest position is.
let pending = false;
function setRow(row) {
  view.row = $("slider").value = row;
  $("step").textContent = run.steps[row];
  showValues();
  if (pending) return;
  pending = true;
  requestAnimationFrame(() => {
    pending = false;
    drawMap();
    Plotly.relayout("series", { shapes: cursor() });
  });
}

function setBus(bus) {
  view.bus = $("bus").value = bus;
  const members = patchOf(bus).map((member) => run.ids[member]);
  $("patch").textContent = `Patch within ${run.locality} hops: ${members.join(", ")}`;
  $("log").textContent = run.logs[bus] || "This bus has logged nothing.";
  drawSeries();
  setRow(view.row);
}

function drawOverview() {
  $("system").hidden = false;
  for (const [label, text] of run.machines.measures) $("measures").insertRow().append(element("th", label), element("td", text));
  const panels = Object.entries(run.machines.panels);
  const columns = $("overview").clientWidth < 700 ? 1 : 2;
  const rows = Math.ceil(panels.length / columns);
  const layout = { ...frame, height: 210 * rows, grid: { rows, columns, pattern: "independent" } };
  const traces = panels.flatMap(([axis, curves], k) => {
    const suffix = k ? k + 1 : "";
    const legend = `legend${suffix}`;
    layout[`xaxis${suffix}`] = timeAxis();
    layout[`yaxis${suffix}`] = { title: { text: axis.replace(" (", "<br>(") }, automargin: true };
    const corner = { x: ((k % columns) + 1) / columns - (k % columns < columns - 1 ? 0.05 : 0), y: 1 - Math.floor(k / columns) / (rows - 0.3) };
    layout[legend] = { ...corner, xanchor: "right", yanchor: "top", bgcolor: "rgba(255, 255, 255, 0.7)", font: { size: 10 } };
    return Object.entries(curves).map(([name, y], c) => ({
      x: times,
      y,
      name: inert(name || axis),
      legend,
      showlegend: Boolean(name),
      mode: "lines",
      line: { color: SERIES[c % SERIES.length] },
      xaxis: `x${suffix}`,
      yaxis: `y${suffix}`,
    }));
  });
  Plotly.newPlot("overview", traces, layout, options);
}

function drawConvergence() {
  if (!run.plans.length) return $("admm").append(element("p", planned ? "Each plan's last residuals are in its bus's log." : "This run made no plan."));
  const traces = run.plans.flatMap((plan, k) =>
    ["primal", "dual"].map((kind) => ({
      name: `step ${plan.step}`,
      x: plan[kind].map((_, i) => i + 1),
      y: plan[kind].map((residual) => Math.max(residual, 1e-16)),
      mode: plan[kind].length > 1 ? "lines" : "markers",
      line: { color: `hsl(${205 + (180 * k) / Math.max(1, run.plans.length - 1)}, 75%, 42%)`, dash: kind === "dual" ? "dot" : "solid" },
      legendgroup: k,
      showlegend: kind === "primal",
      hovertemplate: `step ${plan.step}, iteration %{x}: ${kind} %{y:.2e}<extra></extra>`,
    })),
  );
  const yaxis = { type: "log", exponentformat: "e", title: { text: "residual: primal (solid), dual (dotted)" } };
  Plotly.newPlot("admm", traces, { ...frame, height: 320, xaxis: { title: { text: "iteration" } }, yaxis }, options);
}

function drawTiming() {
  if (!run.compute.some(Boolean)) return $("timing").append(element("p", "No bus has logged a plan."));
  const hovertemplate = "%{text}: %{x:.3g} s computing, %{y:.3g} s waiting<extra></extra>";
  const trace = { x: run.compute, y: run.wait, text: hover, mode: "markers", hovertemplate, marker: { color: BLUE, opacity: 0.6 } };
  const axis = (text) => ({ title: { text }, rangemode: "tozero", exponentformat: "e" });
  Plotly.newPlot("timing", [trace], { ...frame, height: 320, xaxis: axis("computing (s)"), yaxis: axis("waiting (s)") }, options);
  $("timing").on("plotly_click", (event) => setBus(event.points[0].pointIndex));
}

function start() {
  const status = run.status;
  document.title = `${run.name}: slsdist report`;
  $("name").textContent = run.name;
  $("status").textContent = $("status").className = status.status;
  $("facts").textContent =
    `${status.controller} on ${status.buses} ${run.machines ? "machines" : "buses"}; ${status.step} of ${status.steps} steps; ` +
    `cost ${status.cost.toPrecision(6)}; restarts: ${status.restarts}`;
  $("message").textContent = status.message ?? "";
  const faults = status.faults.map((fault) => `Fault at step ${fault.step}: ${fault.cause}`);
  $("remarks").append(...[...faults, ...run.remarks].map((text) => element("li", text)));
  colourings.forEach((each, k) => $("colour").add(new Option(each.name, k)));
  run.labels.forEach((label, bus) => $("bus").add(new Option(label, bus)));
  $("slider").max = run.steps.length - 1;

  // Open where the run went wrong, or else where its state was largest.
  if (status.divergence) {
    view.colouring = $("colour").value = colourings.length - 2;
    view.bus = run.ids.indexOf(status.divergence.bus);
    view.row = Math.max(0, run.steps.findIndex((step) => step >= status.divergence.step));
  } else if (run.machines) {
    view.colouring = $("colour").value = 1;
    const islands = Object.values(Object.values(run.machines.panels)[0]);
    const frequency = times.map((_, row) => Math.min(...islands.map((hz) => hz[row] ?? Infinity)));
    view.row = frequency.reduce((low, value, row) => (value < frequency[low] ? row : low), 0);
  } else {
    const index = data.x.reduce((best, value, i) => (Math.abs(value) > Math.abs(data.x[best]) ? i : best), 0);
    view.row = Math.floor(index / n);
    view.bus = run.stateOffsets.findLastIndex((offset) => offset <= index % n);
  }
  if (run.machines) drawOverview();
  drawMap();
  drawHeat();
  setBus(view.bus);
  drawConvergence();
  drawTiming();

  $("slider").oninput = (event) => setRow(+event.target.value);
  $("bus").onchange = (event) => setBus(+event.target.value);
  $("colour").onchange = (event) => {
    view.colouring = +event.target.value;
    drawMap();
    drawHeat();
  };
  $("map").on("plotly_click", (event) => setBus(event.points[0].pointIndex));
  $("heat").on("plotly_click", (event) => {
    const [bus, row] = event.points[0].pointIndex;
    view.row = row;
    setBus(bus);
  });
}

start();
