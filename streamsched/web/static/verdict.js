// The banner's level, headline and explanation.

import { count, number } from "./format.js";

export function verdict(node, lanes) {
  if (node.trouble === "starting") return ["away", "Starting", "The service is reading its journal."];
  if (node.trouble === "the broker is away") {
    return ["bad", "The broker is away", "Nothing is dispatched until it is back. Accepted jobs are kept."];
  }
  if (node.trouble) return ["bad", "This node takes no jobs", node.trouble];
  const at = (level) => lanes.filter((lane) => lane.level === level);
  const [bad, paused, away] = [at("bad"), at("warn"), at("away")];
  const troubled = [...bad, ...paused];
  const named = troubled.slice(0, 3).map((lane) => `${lane.name}: ${lane.words.toLowerCase()}`);
  if (troubled.length > 3) named.push(`and ${number(troubled.length - 3)} more`);
  if (bad.length) {
    return ["bad", `${count(bad.length, "lane needs", "lanes need")} attention`, named.join(" · ")];
  }
  if (paused.length) return ["warn", `${count(paused.length, "lane is", "lanes are")} paused`, named.join(" · ")];
  const pending = lanes.reduce((sum, lane) => sum + (lane.pending ?? 0), 0);
  const here = `${count(lanes.length - away.length, "lane")}, ${count(pending, "job")} pending, no miss in sight.`;
  if (node.notices.length) return ["warn", `This ${node.peers_noticed ? "cluster" : "node"} needs a look`, here];
  if (!away.length) return ["ok", "All is well", here];
  return ["ok", "All is well on this node", `${here} ${count(away.length, "lane runs", "lanes run")} elsewhere.`];
}
