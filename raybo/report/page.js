// Draws the page's widgets. Users' text reaches the page only as textContent.
//
// A widget is a function of its element and its view, which holds what the reader has chosen. It
// returns the function that draws data, and that is called again whenever a live page has more.
"use strict";

const WIDGETS = { plot, sortable, parallel, contour };
const CONFIG = {
  responsive: true,
  displaylogo: false,
  showSendToCloud: false,
  modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
};
const views = history.state?.views ?? {}; // by section; live.js keeps them over a reload
const widgets = new WeakMap();

function add(parent, name, text = "") {
  const element = parent.appendChild(document.createElement(name));
  element.textContent = text;
  return element;
}

function plot(root) {
  return ({ data, layout }) => {
    // With these, plotly keeps the reader's zoom, and the traces that were hidden.
    const named = data.filter((trace) => trace.showlegend);
    for (const trace of named) trace.uid = `t${[...trace.name].map((c) => c.codePointAt()).join("-")}`;
    return Plotly.react(root, data, { ...layout, uirevision: 1 }, CONFIG);
  };
}

async function draw() {
  for (const root of document.querySelectorAll("[data-widget]")) {
    if (!widgets.has(root)) {
      const view = (views[root.closest("section").id] ??= {});
      widgets.set(root, { draw: WIDGETS[root.dataset.widget](root, view) });
    }
    const [widget, json] = [widgets.get(root), root.nextElementSibling.textContent];
    if (json === widget.json) continue;
    widget.json = json;
    await widget.draw(JSON.parse(json));
    await new Promise((resolve) => setTimeout(resolve)); // lets the page paint and scroll
  }
}

const drawn = draw().then(() => (document.body.dataset.drawn = ""));
