// The charts of a lane's last hour.

import { card, key, note } from "./cards.js";
import { svg } from "./dom.js";
import { clock, number, short } from "./format.js";

const [LEFT, TOP, BOTTOM] = [40, 8, 92];

export function historyCards({ history }, width) {
  const periods = history.periods.map(([arrived, dispatched, missed, shed, failed, backlog]) => ({ arrived, dispatched, missed, shed, failed, backlog }));
  const total = (name) => periods.reduce((sum, period) => sum + period[name], 0);
  const totals = (kind, name) => key(kind, `${number(total(name))} ${name}`);
  const flows = [["planned", "arrived"], ["ok", "dispatched"], ["missed", "missed"]];
  if (total("shed")) flows.push(["shed", "shed"]);
  if (total("failed")) flows.push(["overload", "failed"]);
  const draw = (series, label) => chart(history, periods, series, width, label);
  return [
    card("The last hour", flows.map((flow) => totals(...flow)), draw(flows, "Jobs in the last hour"), note(`Jobs in each ${history.period_s} s since this node took up the lane.`)),
    card("Backlog", key("ran", `at most ${number(Math.max(...periods.map((period) => period.backlog)))}`), draw([["ran", "backlog"]], "Backlog in the last hour"), note(`Pending jobs at the end of each ${history.period_s} s.`)),
  ];
}

function chart({ period_s: periodS, most }, periods, series, width, label) {
  // A young lane's few periods are spread over the whole width, in steps that keep the labels round.
  const shown = Math.min(most, Math.max(1, Math.ceil(periods.length / 8)) * 8);
  const [right, ticks] = [width - 8, width < 400 ? 2 : 4];
  const step = (right - LEFT) / shown;
  const x = (index) => right - (periods.length - index) * step;
  const highest = Math.max(1, ...series.flatMap(([, name]) => periods.map((period) => period[name])));
  const y = (value) => BOTTOM - (value / highest) * (BOTTOM - TOP);
  const line = ([kind, name], place) => {
    const steps = periods.map((period, index) => `V${y(period[name])}H${x(index + 1)}`).join("");
    const d = `M${x(0)} ${BOTTOM}${steps}`;
    // Lines often coincide, so the first is thicker than those drawn over it.
    const stroke = svg("path", { class: `flow ${kind}`, d, "stroke-width": series.length > 1 && !place ? 3.5 : 1.75 });
    return periods.some((period) => period[name]) && [!place && svg("path", { class: `area ${kind}`, d: `${d}V${BOTTOM}z` }), stroke];
  };
  const level = (value) => [
    svg("line", { class: "grid", x1: LEFT, x2: right, y1: y(value), y2: y(value) }),
    svg("text", { x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" }, short(value)),
  ];
  const tick = (_, index) => {
    const back = (shown * index) / ticks;
    const anchor = { 0: "end", [ticks]: "start" }[index] ?? "middle";
    return svg("text", { x: right - back * step, y: BOTTOM + 16, "text-anchor": anchor }, index ? `−${(back * periodS) / 60} min` : "now");
  };
  const tip = (period, index) => {
    const figures = series.map(([, name]) => `${name} ${number(period[name])}`).join(", ");
    const about = clock(Date.now() - (periods.length - 1 - index) * periodS * 1000).slice(0, 5);
    return svg("rect", { class: "tip", x: x(index), width: step, y: TOP, height: BOTTOM - TOP }, svg("title", {}, `About ${about}: ${figures}`));
  };
  return svg(
    "svg",
    { viewBox: `0 0 ${width} ${BOTTOM + 22}`, role: "img", "aria-label": label },
    [0, highest].map(level),
    Array.from({ length: ticks + 1 }, tick),
    series.map(line),
    periods.map(tip),
  );
}
