// The run over time: a lane for each class, then the signals' other numbers, feedback and L-score.

import { drawBlockStrip } from "./blocks.js";
import { COLOURS, INK, Pen, QUIET, RULE, WARN, roundUp } from "./pen.js";
import { hasLane, isRest, nameOf } from "../signal.js";
import { clock, fixed, percent } from "../words.js";

const MIN_BLOCK_S = 6;
const MAX_NUMBERS = 6;
const TOP_STRENGTH = 2;
const TICKS_S = [10, 30, 60, 120, 300, 600, 1800, 3600, 18000];

// Volumes that the axes have room for: the planned run, or else half a minute more at a time.
export function span({ run, latest }) {
  const tr_s = run.tr_s ?? 1;
  const planned_s = Math.max(0, ...run.events.map((event) => event.onset + event.duration));
  const done_s = ((latest?.volume ?? 0) + 1) * tr_s;
  return Math.ceil((Math.ceil(Math.max(planned_s + 10, done_s, 60) / 30) * 30) / tr_s);
}

export function drawLanes(state, isLive) {
  const pen = new Pen("lanes");
  const { rem } = pen;
  document.getElementById("lanes-key").hidden = !state.run?.classes.length;
  if (!state.run) {
    pen.text("No run yet", pen.width / 2, pen.height / 2, { size: 2, align: "center" });
    return;
  }
  const { run, points, stride } = state;
  // Only classes and signals have names and numbers large enough to need wide margins.
  const [before, after] = run.quantities.length ? [10, 5.5] : [8.5, 3.2];
  const [left, right, bottom] = [before * rem, pen.width - after * rem, pen.height - 1.6 * rem];
  const end_s = span(state) * (run.tr_s ?? 1);
  const x = (time_s) => left + (right - left) * Math.min(Math.max(time_s / end_s, 0), 1);
  const plot = { pen, points: points.filter((point) => point.time >= 0), left, right, x };
  const blocks = blocksOf(state);
  const isTask = ({ label }) => !isRest(run, label);

  const strip = drawBlockStrip(plot, blocks, run.classes);
  let top = strip.height;
  const lanes = lanesOf(state, isLive ? state.latest : null, run.shown ? blocks.filter(isTask) : blocks);
  const unit = (bottom - top) / lanes.reduce((sum, lane) => sum + lane.weight, 0);
  for (const lane of lanes) {
    const height = unit * lane.weight;
    if (strip.isNumbered && lane.chance) lane.name = `${run.classes.indexOf(lane.name) + 1} ${lane.name}`;
    drawLane(plot, lane, top, height - Math.min(0.55 * rem, height / 6));
    top += height;
  }
  const n_ticks = Math.max(Math.min((x(end_s) - x(0)) / (3.5 * rem), 12), 1);
  const step_s = TICKS_S.find((step) => end_s / step <= n_ticks) ?? roundUp(end_s / n_ticks);
  for (let time_s = 0; time_s <= end_s; time_s += step_s) {
    pen.text(clock(time_s), x(time_s), bottom + 0.7 * rem, { size: 1.05, align: "center" });
  }
  if (stride > 1) pen.text(`${stride} volumes a point`, 0, bottom + 0.7 * rem);
  for (const point of plot.points.filter((point) => point.gap)) {
    pen.text("✕", x(point.time), strip.height + 0.35 * rem, { size: 1.1, colour: WARN, align: "center" });
  }
  if (isLive && points.length) {
    const now = x(points.at(-1).time);
    pen.line([[now, 0], [now, bottom - 0.4 * rem]], INK, { width: 1.5 });
  }
}

// The planned events, then those that markers brought, and the block under way.
function blocksOf({ run, results, latest }) {
  const blocks = new Map();
  const add = (onset, duration, label) => {
    const key = `${onset.toFixed(2)} ${label}`;
    if (!blocks.has(key)) blocks.set(key, { onset, duration, label });
  };
  for (const { onset, duration, label } of run.events) add(onset, duration, label);
  for (const { onset, duration, target } of results) add(onset, duration, target);
  if (latest?.block) add(latest.block.onset, latest.time - latest.block.onset, latest.block.target);
  return [...blocks.values()];
}

function lanesOf({ run, points }, now, blocks) {
  // A trial's response comes after it, so only blocks are stressed.
  const task = blocks.filter((b) => run.classes.includes(b.label) && b.duration >= MIN_BLOCK_S);
  const quantities = run.quantities.map((quantity, column) => ({ ...quantity, column }));
  const isChance = ({ path }) => path[0] === "probabilities";
  const isStrength = ({ path }) => ["strength", "strength_sd"].includes(path[0]);
  const strengthOf = (name) => {
    const found = quantities.find(({ path }) => path[0] === "strength" && path[1] === name);
    const share = (value) => (value == null ? null : Math.min(Math.max(value / TOP_STRENGTH, 0), 1));
    const text = now?.strength ? fixed(now.strength[name], 2) : "";
    return found && { read: (point) => share(point.numbers[found.column]), now: text };
  };
  const lanes = quantities.filter(isChance).map(({ path: [, name], column }, index) => ({
    name,
    weight: 1,
    colour: COLOURS[index % COLOURS.length],
    read: (point) => point.numbers[column],
    now: percent(now?.probabilities?.[name]),
    strength: strengthOf(name),
    wins: now?.label === name,
    task,
    chance: 1 / run.classes.length,
    blocks: blocks.filter((block) => block.label === name),
  }));
  const extra = (name, key, text, highest) => ({
    name,
    weight: run.classes.length > 5 ? 1 : 0.6,
    colour: run.classes.length ? QUIET : COLOURS[0],
    read: (point) => (point[key] == null ? null : point[key] / highest),
    now: text,
    blocks: run.classes.length ? [] : blocks,
  });
  // Motion shows at once, unlike the response that a decision's time allows for.
  const acquired = (point) => point.volume * (run.tr_s ?? 1);
  const highest = (key, least) => Math.max(least, ...points.map((point) => point[key]));
  for (const { name, unit, path, column } of quantities.filter((q) => !isChance(q) && !isStrength(q) && hasLane(q)).slice(0, MAX_NUMBERS)) {
    // The lane spans the run's values so far, and always zero, which is dotted.
    const values = points.map((point) => point.numbers[column] ?? 0);
    const [low, high] = [Math.min(0, ...values), Math.max(0, ...values)];
    const share = (value) => (value == null ? null : (value - low) / (high - low || 1));
    const value = path.reduce((found, key) => found?.[key], now);
    const text = fixed(value, 2) + (value != null && unit === "%" ? unit : "");
    const read = (point) => share(point.numbers[column]);
    lanes.push({ ...extra(nameOf({ name, path }), name, text, 1), ...(run.shown?.name === name && { weight: 1 }), blocks, read, zero: share(0) });
  }
  if (points.some((point) => point.paused != null)) {
    lanes.push({ ...extra("Feedback", "feedback", percent(now?.feedback?.value), 1), pauses: true });
  }
  lanes.push(
    run.classes.length
      ? extra("L-score", "l_score", fixed(now?.l_score, 1), highest("l_score", 1))
      : { ...extra("Displacement", "fd", fixed(now?.fd, 2), highest("fd", 0.5)), when: acquired },
  );
  return lanes;
}

function drawLane({ pen, points, left, right, x }, lane, top, height) {
  const y = (share) => top + height * (1 - share);
  pen.box(left, top, right - left, height, "#10151c");
  for (const { onset, duration } of lane.blocks) {
    const width = Math.max(x(onset + duration) - x(onset), 1.5);
    pen.box(x(onset), top, width, height, RULE, width > 8 && "#7d8a9c");
  }
  if (lane.chance || lane.zero) {
    const level = y(lane.chance ?? lane.zero);
    pen.line([[left, level], [right, level]], "#7d8a9c", { width: 1, dash: [2, 5] });
  }
  const when = lane.when ?? ((point) => point.time);
  const curve = (read) => points.map((p) => (read(p) == null ? null : [x(when(p)), y(read(p))]));
  const drawCurve = () => pen.line(curve(lane.read), lane.colour, { floor: y(lane.zero ?? 0) });
  // Rest is no class, so some class wins there too: that should not catch the eye.
  const spans = (lane.task ?? []).map(({ onset, duration }) => [x(onset), x(onset + duration)]);
  if (spans.length) pen.stressed(spans, drawCurve);
  else drawCurve();
  if (lane.strength) pen.line(curve(lane.strength.read), INK, { width: 0.1 * pen.rem });
  if (lane.pauses) {
    pen.line(curve((point) => (point.paused ? 0.5 : null)), WARN, { width: 5, dash: [5, 4] });
  }
  const size = Math.min(lane.chance ? 1.8 : 1.3, (0.8 * height) / pen.rem);
  const style = { size, colour: lane.colour, weight: lane.chance ? 600 : 400 };
  const named = { ...style, size: lane.name.length > 9 ? Math.min(size, lane.chance ? 1.3 : 1.1) : size };
  pen.text(lane.name, 0, y(0.5), { ...named, room: left - 0.6 * pen.rem });
  const value = { size, align: "right", colour: lane.wins ? INK : QUIET, weight: lane.wins ? 700 : 400 };
  const hasRoom = lane.strength && height > 3.2 * pen.rem;
  pen.text(lane.now, pen.width, y(0.5) - (hasRoom ? 0.6 * pen.rem : 0), value);
  if (hasRoom) {
    pen.text(lane.strength.now, pen.width, y(0.5) + pen.rem, { size: 1.15, align: "right", colour: INK });
  }
}
