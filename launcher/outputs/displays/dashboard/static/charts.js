// Curves over time, by plotly.js.

const PALETTE = ["#2f6db5", "#e69a28", "#2e9c73", "#8a63b8", "#96693f"];
const MUTED = "#5d6775", RULE = "#e8ebef";
const CONFIG = {responsive: true, displayModeBar: false};
const FEW_POINTS = 40;

// plotly would obey tags such as <b> in a name, and fill in %{x}.
const literal = text => text.replace(/[&<>%]/g, sign => `&#${sign.charCodeAt(0)};`);

// A value between two gaps makes no line.
const isAlone = (value, k, values) => value !== null && values[k - 1] == null && values[k + 1] == null;

// `seconds` are Unix time if `isDated`, and else the series' own numbers.
export function plot(element, curves, isDated, yaxis) {
  const data = curves.map(({name, seconds, values}, place) => ({
    name: literal(name),
    x: isDated ? seconds.map(time => new Date(1000 * time).toISOString().slice(0, -1)) : seconds,
    y: values,
    mode: values.length < FEW_POINTS || values.some(isAlone) ? "lines+markers" : "lines",
    line: {color: PALETTE[place % PALETTE.length], width: 1.4},
    marker: {size: values.length < FEW_POINTS ? 4 : 2.5},
    hoverinfo: curves.length > 1 ? "x+y+name" : "x+y",
  }));
  const axis = {gridcolor: RULE, zeroline: false, fixedrange: true, ticklabelstandoff: 5};
  const layout = {
    margin: {l: 68, r: 8, t: 4, b: isDated ? 38 : 24},
    font: {family: "system-ui, Helvetica, Arial, sans-serif", size: 11, color: MUTED},
    showlegend: curves.length > 1,
    legend: {orientation: "h", x: 0, y: 1, yanchor: "bottom"},
    uirevision: true,
    xaxis: {...axis, type: isDated ? "date" : "linear", nticks: 6, exponentformat: "none"},
    yaxis: {...axis, nticks: 6, exponentformat: "none", ...yaxis},
  };
  return Plotly.react(element, data, layout, CONFIG);
}
