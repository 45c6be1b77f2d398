// The strip of blocks above the lanes. A label shortens with its block, but never to another's.

import { COLOURS, INK } from "./pen.js";

const SIZE = 1.05;
const LETTERS = "ABCDEFGHIJKLMNOPQRSTUVWXYZ";

// The longest beginning of a label that fits and tells it from the others, if there is one.
function shortened(label, labels, fits) {
  if (fits(label)) return label;
  const letters = [...label];
  for (let n = Math.min(letters.length - 1, 40); n > 0; n--) {
    const start = letters.slice(0, n).join("");
    if (labels.some((other) => other !== label && other.startsWith(start))) break;
    if (fits(start)) return start;
  }
  return null;
}

// Where the classes' names have no room, their blocks are numbered, and so must their lanes be.
// Other labels have no lane, so they get letters and a key.
export function drawBlockStrip({ pen, x, right }, blocks, classes) {
  const height = 1.7 * pen.rem;
  const labels = [...new Set(blocks.map(({ label }) => label ?? "?"))];
  const sorted = [...blocks].sort((a, b) => a.onset - b.onset);
  const placed = sorted.map(({ onset, duration, label }, n) => {
    const [left, name] = [x(onset), label ?? "?"];
    const width = Math.max(x(onset + duration) - left - 1, 1.5);
    // A label may run on into the rest after its block.
    const room = Math.max(width, (sorted[n + 1] ? x(sorted[n + 1].onset) : right) - left) - 3;
    const text = shortened(name, labels, (words) => pen.widthOf(words, SIZE) <= room);
    return { left, width, room, name, text, index: classes.indexOf(name) };
  });
  const named = placed.filter(({ index }) => index >= 0);
  const isNumbered = named.filter(({ text }) => text === null).length > named.length / 10;
  const initial = (name) => shortened(name, labels, (words) => [...words].length === 1);
  const others = labels.filter((name) => !classes.includes(name)).sort();
  const unnamed = placed.filter(({ index, text, name }) => index < 0 && !(text ?? initial(name)));
  const isLettered = unnamed.length > (placed.length - named.length) / 10 && others.length <= LETTERS.length;
  const code = (name, index) =>
    index >= 0 ? isNumbered && `${index + 1}` : isLettered && LETTERS[others.indexOf(name)];

  pen.text("Blocks", 0, height / 2, { size: 1.3 });
  for (const { left, width, index } of placed) {
    pen.box(left, 0, width, height, index < 0 ? "#3a4656" : `${COLOURS[index % COLOURS.length]}66`);
  }
  let free = 0;
  for (const { left, width, room, name, text, index } of placed) {
    const words = code(name, index) || (text ?? initial(name) ?? "");
    const needed = pen.widthOf(words, SIZE);
    const start = left + Math.max((Math.min(width, room + 3) - needed) / 2, 0);
    // Trials can lie closer than one letter is wide. Their colours and lanes then tell them apart.
    if (start < free) continue;
    pen.text(words, start, height / 2, { size: SIZE, colour: INK });
    free = start + needed + 1;
  }
  if (isLettered) {
    const key = others.map((name, n) => `${LETTERS[n]}: ${name}`).join("   ");
    pen.text(key, x(0), 1.5 * height, { size: SIZE, room: pen.width - x(0) });
  }
  return { height: (isLettered ? 2 * height : height) + 0.55 * pen.rem, isNumbered };
}
