// The pieces that all of a lane's tabs are made of.

import { html } from "./dom.js";

export const note = (...text) => html("p", { class: "note" }, text);

export const empty = (text) => html("p", { class: "empty" }, text);

export const key = (kind, text) => html("span", { class: `key ${kind}` }, text);

export const card = (name, keys, ...content) =>
  html("section", { class: "card" }, html("div", { class: "heading" }, html("h3", {}, name), html("div", { class: "keys" }, keys)), content);

// A column is a heading and a function of a row. One that is empty in every row is left out.
export function table(kind, columns, rows) {
  const filled = columns
    .map(([heading, cell]) => ({ heading, cells: rows.map(cell) }))
    .filter(({ cells }) => cells.some(Boolean));
  // On a phone each cell is shown with its heading, which the style sheet takes from data-label.
  const line = (_, index) => html("tr", {}, filled.map(({ heading, cells }) => html("td", { "data-label": heading }, cells[index])));
  return html(
    "table",
    { class: kind },
    html("thead", {}, html("tr", {}, filled.map(({ heading }) => html("th", { "data-label": heading }, heading)))),
    html("tbody", {}, rows.map(line)),
  );
}
