
// The charts, each from the tables that charts.py wrote into the page.
const data = JSON.parse(byId("data").textContent);
const about = (table, item) => rows(data[table]).filter((row) => row.item === item);
const named = (table) => rows(data[table]).map((row) => ({ ...row, name: data.items[row.item] }));
const waves = factors(data.waves, 12);
const CHAINS = ["#2f6690", "#e08a2e", "#4f9d84", "#9b6bb0"];

function waveFigure(options) {
  const plot = figure({ x_range: waves, ...options });
  plot.xaxis.major_label_policy = new Bokeh.NoOverlap();
  return slanted(plot, waves);
}

// On the scale of the square root, so that a few per cent show.
function shade(share) {
  const stops = [[243, 244, 246], [247, 217, 174], [236, 178, 110], [224, 138, 46], [122, 50, 8]];
  const at = Math.sqrt(share) * 3.999, low = Math.floor(at);
  return `rgb(${stops[low].map((part, k) => Math.round(part + (at - low) * (stops[low + 1][k] - part)))})`;
}

function nonresponse() {
  const incomplete = new Set(rows(data.nonresponse).filter((row) => row.missing > 0).map((row) => row.item));
  const cells = named("nonresponse").filter((row) => incomplete.has(row.item));
  if (!cells.length) return null;
  const names = factors(data.items, 18), shown = names.filter((_, k) => incomplete.has(k));
  const plot = waveFigure({ y_range: shown.toReversed(), height: Math.max(280, 17 * shown.length + 50) });
  plot.ygrid.grid_line_color = null;
  const tiles = plot.rect({
    x: field("x"), y: field("y"), width: 1, height: 1, fill_color: field("tint"), line_color: "white",
    source: source(cells.map((row) => ({ ...row, x: waves[row.wave], y: names[row.item], tint: shade(row.missing) }))),
  });
  return hover(plot, [tiles], [["item", "@name"], ["wave", "@x"], ["non-response", "@missing{0.0%}"], ["skipped", "@skipped{0.0%}"]]);
}

function dropout() {
  const plot = waveFigure({ y: "respondents", height: 280 });
  const parts = { answered: "observed", away: "skipped", dropped_out: "imputed", not_yet_in: "absent" };
  const list = rows(data.dropout).map((row, k) => ({ ...row, wave: waves[k], top: 0 }));
  const bars = Object.entries(parts).map(([part, tint]) => {
    for (const row of list) [row.bottom, row.top] = [row.top, row.top + row[part]];
    return plot.vbar({
      x: field("wave"), bottom: field("bottom"), top: field("top"), width: 0.8, color: colour(tint), line_color: null,
      source: source(list),
    });
  });
  plot.y_range.start = 0;
  plot.yaxis.formatter = new Bokeh.NumeralTickFormatter({ format: "0,0" });
  return hover(plot, bars, [["wave", "@wave"], ...Object.keys(parts).map((part) => [part.replaceAll("_", " "), `@${part}{0,0}`])]);
}

function distribution(item) {
  const list = about("distributions", item);
  return list.length && pairedBars(list, list.map((row) => row.value));
}

function course(item) {
  const list = about("means", item).map((row) => ({ ...row, wave: waves[row.wave] }));
  const sides = ["completed", "imputed", "observed"].filter((side) => list.some((row) => row[side] !== null));
  if (!sides.length) return null;
  const plot = waveFigure({ y: about("measures", item)[0].measure });
  const points = sides.map((side) => {
    const common = { x: field("wave"), y: field(side), color: colour(side), source: source(list) };
    plot.line({ ...common, line_width: side === "completed" ? 1 : 2, line_dash: side === "completed" ? "dashed" : "solid" });
    return plot.scatter({ ...common, size: side === "completed" ? 3 : 6 });
  });
  return hover(plot, points, [["wave", "@wave"], ...sides.map((side) => [side, `@${side}{0,0.[000]}`])]);
}

function traces(item) {
  const list = about("traces", item), last = data.iterations.at(-1);
  return list.flatMap((trace) => {
    const plot = figure({ height: 250 / list.length - 18, x_range: [-0.02 * last, 1.02 * last], y_range: [-50, 1050] });
    plot.yaxis.visible = plot.ygrid.visible = false;
    plot.add_layout(new Bokeh.BoxAnnotation({ right: last / 2, fill_color: "#1d2733", fill_alpha: 0.04, line_color: null }));
    trace.lines.forEach((line, k) => plot.line({ x: data.iterations, y: line, color: CHAINS[k], line_width: 1.5 }));
    const where = trace.wave === null ? "" : `, wave ${trace.wave}`;
    const judged = trace.rhat === null ? "" : `: R-hat ${trace.rhat.toFixed(2)}, ESS ${Math.round(trace.ess)}`;
    return [element("p", trace.statistic + where + judged), plot];
  });
}

function transitions(item) {
  const list = about("transitions", item).filter((row) => row.observed !== null || row.imputed !== null);
  return list.length && pairedBars(list, list.map((row) => row.from));
}

function partners(item) {
  const list = rows(data.correlations).filter((row) => row.item === item || row.other === item);
  const strongest = list.sort((a, b) => Math.abs(b.observed) - Math.abs(a.observed)).slice(0, 8);
  const label = (row) => (row.lag ? "(next wave)" : data.items[row.item + row.other - item]);
  return list.length && pairedBars(strongest, strongest.map(label), false);
}

function telling(item) {
  const list = about("telling", item), table = document.createElement("table");
  const line = (section, tag, texts, flagged) => section.insertRow().append(
    ...texts.map((text, k) => element(tag, text, (k > 1 ? "n" : "") + (flagged ? " over" : ""))),
  );
  line(table.createTHead(), "th", ["Statistic", "With", "Data", "Replicates", "p"]);
  const body = table.createTBody();
  for (const row of list) {
    const numbers = [row.completed.toFixed(2), row.replicated.toFixed(2), row.p.toFixed(3)];
    line(body, "td", [row.statistic, row.against ?? "", ...numbers], row.flagged);
  }
  return list.length && table;
}

function mixing() {
  const plot = figure({ x: "effective sample size", y: "R-hat", height: 300 });
  const limit = { x: [0, Math.max(...data.mixing.ess)], y: [data.limit, data.limit] };
  plot.line({ ...limit, color: colour("bad"), line_dash: "dashed" });
  const list = named("mixing").map((row) => ({ ...row, trace: row.statistic + (row.wave === null ? "" : `, wave ${row.wave}`) }));
  return hover(plot, [dots(plot, list, "ess", "rhat")], [["item", "@name"], ["trace", "@trace"], ["R-hat", "@rhat{0.00}"]]);
}

function correlations() {
  const most = Math.max(...data.correlations.imputed_pairs);
  const list = named("correlations").map((row) => ({
    ...row, partner: row.lag ? "its next wave" : data.items[row.other], size: 3 + 7 * Math.sqrt(row.imputed_pairs / most),
  }));
  return agreement(list, "observed", "imputed", { x: "among observed pairs", y: "in imputed rows" },
    [["item", "@name"], ["with", "@partner"], ["observed", "@observed{0.00}"], ["imputed", "@imputed{0.00}"]]);
}

function checks() {
  const list = named("checks").map((row) => ({ ...row, against: row.against ?? "" }));
  return agreement(list, "completed", "replicated", { x: "in the completed data", y: "in replicates" },
    [["item", "@name"], ["check", "@statistic @against"], ["p", "@p{0.000}"]]);
}

// One drawing at a time, so that quick clicks cannot interleave. The body says when the page is at rest.
let queue = Promise.resolve();
function draw(charts, item) {
  delete document.body.dataset.drawn;
  const mine = (queue = queue.then(async () => {
    for (const [chart, note] of charts) await show(chart.name, () => chart(item), note).catch(console.error);
    if (queue === mine) document.body.dataset.drawn = "";
  }));
}

const picker = byId("item");
function pick(item) {
  picker.selectedIndex = (item + data.items.length) % data.items.length;
  byId("label").textContent = data.labels[picker.selectedIndex];
  draw([
    [distribution], [course, "The item does not vary over the waves, or has too few values."],
    [traces, "No trace follows this item."], [transitions, "Too few pairs of waves have an imputed value."],
    [partners, "Too few rows are imputed, or the correlations are weak."], [telling, "The fit of this item was not checked."],
  ], picker.selectedIndex);
}

picker.append(...data.items.map((name) => new Option(name)));
picker.onchange = () => pick(picker.selectedIndex);
byId("previous").onclick = () => pick(picker.selectedIndex - 1);
byId("next").onclick = () => pick(picker.selectedIndex + 1);
for (const link of document.querySelectorAll("[data-item]")) link.onclick = () => pick(Number(link.dataset.item));
draw([[nonresponse, "No item that varies over the waves has non-response."], [dropout]]);
pick(0);
draw([[mixing], [correlations], [checks]]);
