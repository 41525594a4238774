// Draws a chart from a plain description: { x, y, logX, logY, fromZero, categories, ticks, marks, series }.
// Each series has a name, x and y, and perhaps kind ("points", "bars", or "dots" of a size, perhaps open), dashed, steps, low and high,
// colour (an index), stacked (an area on top of the one before) or faint (grey, and not in the legend).
"use strict";

const COLOURS = ["#0b66a8", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#555555"];
const DASHES = ["solid", "dot", "dash"];
const BORDERS = { solid: "solid", dot: "dotted", dash: "dashed" };

// Plotly reads markup in its labels, and ours may be a user's text.
function asText(label) {
  return String(label).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function traceOf(series, index, chart) {
  index = series.colour ?? index;
  const color = series.faint ? "#c3cad3" : COLOURS[index % COLOURS.length];
  const dash = series.dashed ? "dash" : DASHES[Math.floor(index / COLOURS.length) % DASHES.length];
  const x = chart.categories ? series.x.map(asText) : series.x;
  const trace = { name: asText(series.name ?? ""), x, y: series.y, marker: { color }, cliponaxis: false };
  if (series.stacked) trace.stackgroup = "all";
  if (series.faint) trace.hoverinfo = "skip";
  if (series.high) {
    const gaps = (ends) => ends.map((end, at) => (end === null ? 0 : Math.abs(end - series.y[at])));
    const colour = series.kind === "bars" ? "#1c2430" : color;
    trace.error_y = { array: gaps(series.high), arrayminus: gaps(series.low), color: colour, thickness: 1 };
  }
  if (series.kind === "bars") return { ...trace, type: "bar" };
  if (series.kind === "dots") {
    return { ...trace, type: "scatter", mode: "markers", marker: { color, size: series.size, symbol: series.open ? "circle-open" : "circle" } };
  }
  const marked = series.kind === "points" || (series.x.length < 30 && !(series.dashed || series.steps || series.faint));
  const line = { color, width: series.faint || series.stacked ? 1 : 1.7, dash, shape: series.steps ? "hv" : "linear" };
  return { ...trace, type: "scatter", mode: marked ? "lines+markers" : "lines", line };
}

function logTicks(values) {
  const powers = values.filter((value) => value > 0).map(Math.log10);
  const low = Math.floor(powers.reduce((a, b) => Math.min(a, b), Infinity));
  const high = Math.ceil(powers.reduce((a, b) => Math.max(a, b), -Infinity));
  const ticks = [];
  for (let power = high; power >= low; power -= Math.max(Math.ceil((high - low) / 6), 1)) {
    for (const digit of high - low > 3 ? [1] : [1, 2, 5]) ticks.push(Number(`${digit}e${power}`));
  }
  return ticks;
}

function axisOf(title, log, ticks) {
  const label = (tick) => (tick && (tick < 1e-3 || tick >= 1e6) ? tick.toExponential(0) : tick.toLocaleString("en"));
  const style = { gridcolor: "#e9edf1", zeroline: false, automargin: true, exponentformat: "e", minexponent: 5 };
  const marks = ticks ? { tickvals: ticks, ticktext: ticks.map(label) } : {};
  return { title: { text: asText(title), standoff: 6 }, type: log ? "log" : "linear", ...style, ...marks };
}

// In HTML, since Plotly's own legend cuts long names off on a narrow page. A click hides a series.
function drawLegend(element, chart, traces) {
  if (!element.previousElementSibling?.matches(".legend")) {
    element.before(Object.assign(document.createElement("div"), { className: "legend" }));
  }
  const entries = chart.series.map(({ name }, index) => {
    const entry = Object.assign(document.createElement("button"), { type: "button", ariaPressed: true });
    const { marker, line } = traces[index];
    const swatch = document.createElement("i");
    swatch.style.borderTop = `${line ? 3 : 9}px ${BORDERS[line?.dash ?? "solid"]} ${marker.color}`;
    entry.append(swatch, name);
    entry.onclick = () => {
      entry.ariaPressed = entry.ariaPressed !== "true";
      Plotly.restyle(element, { visible: entry.ariaPressed === "true" }, index);
    };
    return entry;
  });
  const listed = entries.filter((_, index) => !chart.series[index].faint);
  element.previousElementSibling.replaceChildren(...(listed.length > 1 ? listed : []));
}

function drawChart(element, chart) {
  const traces = chart.series.map((series, index) => traceOf(series, index, chart));
  const ticksFor = (side, log) => (log ? logTicks(chart.series.flatMap((series) => series[side])) : undefined);
  const xaxis = axisOf(chart.x, chart.logX, chart.ticks ?? ticksFor("x", chart.logX));
  const yaxis = axisOf(chart.y, chart.logY, ticksFor("y", chart.logY));
  const layout = {
    margin: { l: 10, r: 14, t: 8, b: 10 },
    font: { family: "system-ui, sans-serif", size: 12, color: "#1c2430" },
    xaxis: chart.categories ? { ...xaxis, type: "category" } : xaxis,
    yaxis: chart.fromZero ? { ...yaxis, rangemode: "tozero" } : yaxis,
    showlegend: false,
    hoverlabel: { namelength: -1 },
    bargap: chart.categories ? 0.25 : 0.04,
    uirevision: chart.revision ?? "kept",
  };
  const marks = chart.marks ?? [];
  const upright = { type: "line", yref: "paper", y0: 0, y1: 1, line: { color: "#8a5300", width: 1, dash: "dot" } };
  const label = { yref: "paper", y: 0, yanchor: "bottom", xanchor: "right", textangle: -90, showarrow: false };
  layout.shapes = marks.map(([x]) => ({ ...upright, x0: x, x1: x }));
  layout.annotations = marks.length > 20 ? [] : marks.map(([x, text]) => (
    { ...label, x: chart.logX ? Math.log10(x) : x, text: asText(text), font: { size: 10, color: "#8a5300" } }
  ));
  if (chart.x === "round" && chart.series.every((series) => series.x.at(-1) < 8)) xaxis.dtick = 1;
  if (chart.series.every((series) => !series.x.length)) xaxis.visible = layout.yaxis.visible = false;
  drawLegend(element, chart, traces);
  return Plotly.react(element, traces, layout, { displayModeBar: false, responsive: true });
}
