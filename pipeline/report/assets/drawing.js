// The page's way of drawing with BokehJS. Users' text only ever reaches textContent, factors and tooltip fields.
"use strict";
Bokeh.logger.set_level("warn");

const css = getComputedStyle(document.body);
const colour = (name) => css.getPropertyValue(`--${name}`).trim();
const byId = (id) => document.getElementById(id);
const field = (name) => ({ field: name });
const views = new Map();

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

// From a dict of columns to a list of rows, and back.
function rows(table) {
  const names = Object.keys(table);
  return table[names[0]].map((_, k) => Object.fromEntries(names.map((name) => [name, table[name][k]])));
}

function source(list) {
  const columns = Object.keys(list[0] ?? {}).map((name) => [name, list.map((row) => row[name] ?? NaN)]);
  return new Bokeh.ColumnDataSource({ data: Object.fromEntries(columns) });
}

// Labels for a categorical axis, which must be short and distinct.
function factors(labels, longest = 24) {
  const seen = new Map();
  return labels.map((label) => {
    const short = label.length > longest ? `${label.slice(0, longest - 1)}…` : label;
    seen.set(short, (seen.get(short) ?? -1) + 1);
    return short + "\u200b".repeat(seen.get(short));
  });
}

function figure({ x, y, ...options }) {
  const plot = Bokeh.Plotting.figure({
    height: 250, sizing_mode: "stretch_width", tools: [], toolbar_location: null, outline_line_color: null, ...options,
  });
  for (const [axis, label] of [[plot.below[0], x], [plot.left[0], y]]) {
    axis.setv({
      axis_label: label ? new Bokeh.Models.PlainText({ text: label }) : null,
      axis_label_text_font_style: "normal", axis_label_text_font_size: "11px", axis_label_text_color: colour("quiet"),
      major_label_text_font_size: "11px", major_label_text_color: colour("quiet"),
      axis_label_text_font: css.fontFamily, major_label_text_font: css.fontFamily,
      axis_line_color: null, major_tick_line_color: null, minor_tick_line_color: null,
    });
  }
  plot.xgrid.grid_line_color = Array.isArray(options.x_range) && typeof options.x_range[0] === "string" ? null : "#eef0f3";
  plot.ygrid.grid_line_color = "#eef0f3";
  return plot;
}

function asPercent(axis) {
  axis.formatter = new Bokeh.NumeralTickFormatter({ format: "0[.]0%" });
}

function slanted(plot, labels) {
  if (labels.length * Math.max(...labels.map((label) => label.length + 1)) > 64) plot.xaxis.major_label_orientation = 0.7;
  return plot;
}

function hover(plot, renderers, tooltips) {
  plot.add_tools(new Bokeh.HoverTool({ renderers, tooltips }));
  return plot;
}

// Fill a box with plots and elements, or with a note if `draw` has nothing to show.
async function show(id, draw, note = "Too few values to show.") {
  const box = byId(id);
  if (!box) return;
  for (const view of views.get(id) ?? []) view.remove();
  views.set(id, []);
  box.replaceChildren();
  const parts = [draw() || []].flat();
  if (!parts.length) box.append(element("p", note));
  for (const part of parts) {
    if (part instanceof Element) box.append(part);
    else views.get(id).push(await Bokeh.Plotting.show(part, box));
  }
}

// Observed and imputed values side by side, a pair of bars for each label.
function pairedBars(list, labels, share = true) {
  const names = factors(labels);
  const plot = figure({ y_range: names.toReversed(), height: Math.max(250, 19 * names.length + 40) });
  const data = source(list.map((row, k) => ({ ...row, label: labels[k], name: names[k] })));
  const thickness = Math.min(0.38, 0.08 * names.length);
  const bars = ["observed", "imputed"].map((side, k) => plot.hbar({
    y: { field: "name", transform: new Bokeh.Dodge({ value: (0.5 - k) * thickness, range: plot.y_range }) },
    right: field(side), height: thickness, color: colour(side), line_color: null, source: data,
  }));
  plot.ygrid.grid_line_color = null;
  if (share) {
    asPercent(plot.xaxis);
    plot.x_range.start = 0;
  }
  const format = share ? "{0.0%}" : "{0.00}";
  return hover(plot, bars, [["value", "@label"], ["observed", `@observed${format}`], ["imputed", `@imputed${format}`]]);
}

// Points that should lie along the diagonal.
function agreement(list, x, y, labels, tooltips) {
  const plot = figure({ ...labels, height: 330 });
  plot.add_layout(new Bokeh.Slope({ gradient: 1, y_intercept: 0, line_color: "#9aa5b2", line_dash: "dashed" }));
  return hover(plot, [dots(plot, list, x, y)], tooltips);
}

function dots(plot, list, x, y) {
  const data = source(list.map((row) => ({ size: 6, ...row, tint: colour(row.flagged ? "bad" : "observed") })));
  return plot.scatter({
    x: field(x), y: field(y), size: field("size"), color: field("tint"), line_color: null, fill_alpha: 0.6, source: data,
  });
}
