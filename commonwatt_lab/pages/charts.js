// Draws a chart from a plain description: { x, y, logX, logY, categories, level, series }.
// Each series has a name, x and y, and perhaps kind ("line", "points" or "bars"), low and high.
"use strict";

const COLOURS = ["#0b66a8", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#555555"];
const DASHES = ["solid", "dash", "dot"];

// Plotly reads markup in its labels, and ours may be a user's text.
function asText(label) {
  return String(label).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function shortened(label, limit) {
  return asText(label.length > limit ? `…${label.slice(1 - limit)}` : label);
}

function traceOf(series, index, chart) {
  const color = COLOURS[index % COLOURS.length];
  const trace = {
    name: shortened(series.name ?? "", 48),
    x: chart.categories ? series.x.map(asText) : series.x,
    y: series.y,
    marker: { color },
    showlegend: chart.series.length > 1,
  };
  if (series.high) {
    const gaps = (ends) => ends.map((end, at) => (end === null ? 0 : Math.abs(end - series.y[at])));
    const colour = series.kind === "bars" ? "#1c2430" : color;
    trace.error_y = { array: gaps(series.high), arrayminus: gaps(series.low), color: colour, thickness: 1 };
  }
  if (series.kind === "bars") return { ...trace, type: "bar" };
  const dash = series.dashed ? "dash" : DASHES[Math.floor(index / COLOURS.length) % DASHES.length];
  const mode = series.kind === "points" || series.x.length < 30 ? "lines+markers" : "lines";
  return { ...trace, type: "scatter", mode, line: { color, width: 1.7, dash, shape: series.steps ? "hv" : "linear" } };
}

function axis(title, log, more) {
  const type = log ? "log" : "linear";
  const style = { gridcolor: "#e9edf1", zeroline: false, automargin: true, exponentformat: "power" };
  return { title: { text: asText(title), standoff: 6 }, type, minexponent: 4, minorloglabels: "complete", ...style, ...more };
}

function drawChart(element, chart) {
  const traces = chart.series.map((series, index) => traceOf(series, index, chart));
  const legendRows = traces.length > 1 ? Math.ceil(traces.length / Math.max(1, Math.floor(element.clientWidth / 260))) : 0;
  element.style.height = `${250 + 20 * Math.min(legendRows, 10)}px`;
  const ticks = chart.ticks ? { tickvals: chart.ticks, ticktext: chart.ticks.map(String) } : {};
  const layout = {
    margin: { l: 10, r: 14, t: 8, b: 10 },
    font: { family: "system-ui, sans-serif", size: 12, color: "#1c2430" },
    xaxis: axis(chart.x, chart.logX, chart.categories ? { type: "category" } : ticks),
    yaxis: axis(chart.y, chart.logY, chart.fromZero ? { rangemode: "tozero" } : {}),
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", maxheight: 0.45 },
    hoverlabel: { namelength: -1 },
    bargap: chart.categories ? 0.25 : 0.04,
    uirevision: chart.revision ?? "kept",
  };
  return Plotly.react(element, traces, layout, { displayModeBar: false, responsive: true });
}
