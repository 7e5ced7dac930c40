// Numbers and times in words. Times are in the service's zone, as those in alarms are.

export const zone = { offsetS: 0 };

export const number = (value) => value.toLocaleString("en-US");

export const short = (value) =>
  value.toLocaleString("en-US", { notation: value < 1e15 ? "compact" : "scientific" });

export const count = (value, one, many = `${one}s`) =>
  `${number(value)} ${Number(value) === 1 ? one : many}`;

const local = (ms) => new Date(ms + zone.offsetS * 1000).toISOString();

export const clock = (ms) => local(ms).slice(11, 19);

export const day = (ms) => local(ms).slice(0, 10);

export const when = (ms) => (day(ms) === day(Date.now()) ? clock(ms) : `${day(ms)} ${clock(ms)}`);

export function zoneName() {
  const size = new Date(Math.abs(zone.offsetS) * 1000).toISOString().slice(11, 16);
  return zone.offsetS ? `UTC${zone.offsetS > 0 ? "+" : "-"}${size}` : "UTC";
}

export function duration(ms) {
  const units = [["d", 864e5], ["h", 36e5], ["min", 6e4], ["s", 1e3], ["ms", 1]];
  const [unit, size] = units.find(([, each]) => ms >= each) ?? units.at(-1);
  return `${number(Math.floor((ms / size) * 10) / 10)} ${unit}`;
}

// When a slot starts: a time on a wall lane, otherwise its exact number.
export function moment(lane, slot) {
  if (!lane.slot_ns) return String(slot);
  const toMs = (each) => Number((BigInt(each) * BigInt(lane.slot_ns)) / 1000000n);
  const ms = toMs(slot);
  if (day(ms) !== day(toMs(lane.now))) return `${day(ms).slice(5)} ${clock(ms)}`;
  return local(ms).slice(11, 23).replace(/\.?0*$/, "");
}
