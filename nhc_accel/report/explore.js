// The map and the list of networks. Users' text reaches the page only as text nodes, or escaped.
(async () => {
  const byId = (id) => document.getElementById(id);
  const bytes = Uint8Array.from(atob(byId("data").textContent), (c) => c.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  const { names, outliers, map, columns } = await new Response(stream).json();
  const marked = new Set(outliers), cluster = columns[0].values;
  const COLOURS = ["#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#7f7f7f", "#bcbd22", "#17becf"];
  const SYMBOLS = ["circle", "square", "diamond", "triangle-up", "triangle-down", "pentagon"];
  const ROWS_SHOWN = 100, MOST_IN_THE_LEGEND = 20, MOST_NUMBERED = 60;

  // Plotly reads a few HTML tags in its labels.
  const escaped = (text) => text.replace(/[&<>]/g, (c) => ({ "&": "&amp;", "<": "&lt;", ">": "&gt;" })[c]);
  const cell = (column, r) => String((column.levels ? column.levels[column.values[r]] : column.values[r]) ?? "");
  const view = () => map.views[byId("view").value];
  let found = null;

  function trace(points, column, name, marker) {
    const networks = points.map((k) => map.networks[k]);
    const lines = (r) => [names[r], `cluster ${cluster[r]}${marked.has(r) ? ", outlier" : ""}`]
      .concat(column === columns[0] ? [] : [`${column.name}: ${cell(column, r)}`]);
    return {
      type: "scatter", mode: "markers", name: escaped(name), hoverinfo: "text",
      x: points.map((k) => view().x[k]), y: points.map((k) => view().y[k]),
      hovertext: networks.map((r) => lines(r).map(escaped).join("<br>")),
      marker: {
        size: map.networks.length > 500 ? 6 : 10,
        opacity: networks.map((r) => (found && !found.has(r) ? 0.12 : 0.85)),
        ...marker,
      },
    };
  }

  function drawMap() {
    const column = columns[byId("colour").value], points = map.networks.map((_, k) => k);
    const value = (k) => column.values[map.networks[k]];
    const traces = [];
    if (column.levels) {
      const groups = column.levels.map(() => []);
      points.forEach((k) => groups[value(k)]?.push(k));
      groups.forEach((own, level) => own.length && traces.push(trace(own, column, column.levels[level], {
        color: COLOURS[level % COLOURS.length],
        symbol: SYMBOLS[Math.floor(level / COLOURS.length) % SYMBOLS.length],
      })));
    } else {
      const known = points.filter((k) => value(k) !== null);
      const colorbar = { title: { text: escaped(column.name) }, thickness: 12, len: 0.7 };
      traces.push({ ...trace(known, column, "", { color: known.map(value), colorscale: "Viridis", colorbar }), showlegend: false });
    }
    const unknown = points.filter((k) => value(k) === null || (column.levels && value(k) < 0));
    if (unknown.length) traces.push(trace(unknown, column, "no value", { color: "#ccc" }));
    const apart = points.filter((k) => marked.has(map.networks[k]));
    if (apart.length) traces.push(trace(apart, column, "outlier", { symbol: "circle-x-open", size: 15, color: "#000" }));
    // Colours repeat after ten, so many clusters are also numbered on the map.
    const middle = (values) => [...values].sort((a, b) => a - b)[values.length >> 1];
    const numbered = column.name.startsWith("level of ") || column === columns[0];
    const annotations = !numbered || column.levels.length > MOST_NUMBERED || column.levels.length < 2 ? [] : traces
      .filter(({ name }) => name !== "outlier")
      .map(({ name, x, y }) => ({ text: name, x: middle(x), y: middle(y), yshift: 16, showarrow: false, bgcolor: "#fafafacc", borderpad: 0 }));
    const axis = { showticklabels: false, zeroline: false, showgrid: false };
    return Plotly.react("map", traces, {
      xaxis: axis, yaxis: { ...axis, scaleanchor: "x" }, hovermode: "closest", uirevision: view().name,
      annotations, showlegend: traces.length <= MOST_IN_THE_LEGEND, plot_bgcolor: "#fafafa",
      margin: { l: 0, r: 0, t: 25, b: 0 }, font: { family: getComputedStyle(document.body).fontFamily },
    }, { responsive: true, displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "resetScale2d"]] });
  }

  const cells = (r) => [names[r], marked.has(r) ? "outlier" : "", ...columns.map((c) => cell(c, r))];
  const tableRow = (tag, texts) => {
    const row = document.createElement("tr");
    for (const text of texts) row.appendChild(document.createElement(tag)).textContent = text;
    return row;
  };
  let searchable = null;

  function drawList() {
    const words = byId("search").value.toLowerCase().split(/\s+/).filter(Boolean);
    let rows = names.map((_, r) => r);
    if (words.length) {
      const categories = columns.filter((c) => c.levels);
      searchable ??= rows.map((r) => [names[r], marked.has(r) ? "outlier" : "", ...categories.map((c) => `${c.name}=${cell(c, r)}`), ""]
        .join("\n").toLowerCase());
      // A word with = names a whole value, or cluster=1 would find cluster 10 too.
      rows = rows.filter((r) => words.every((word) => searchable[r].includes(word.includes("=") ? `${word}\n` : word)));
    }
    found = words.length ? new Set(rows) : null;
    byId("networks").replaceChildren(
      tableRow("th", ["network", "", ...columns.map((c) => c.name)]),
      ...rows.slice(0, ROWS_SHOWN).map((r) => tableRow("td", cells(r))),
    );
    byId("count").textContent = `${rows.length.toLocaleString("en")} of ${names.length.toLocaleString("en")}`
      + (rows.length > ROWS_SHOWN ? `; the first ${ROWS_SHOWN} are listed` : "");
  }

  columns.forEach((column, k) => byId("colour").add(new Option(column.name, k)));
  map.views.forEach(({ name }, k) => byId("view").add(new Option(name, k)));
  byId("colour").onchange = byId("view").onchange = drawMap;
  byId("search").oninput = () => (drawList(), drawMap());
  drawList();
  await drawMap();
  document.body.dataset.ready = "yes";
})();
