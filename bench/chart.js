import { shown } from './measure.js';

const [LABELS, PLOT, ROW, TOP] = [470, 400, 20, 44];
const OCTAVES = { below: 7, above: 3 };

/** A logarithmic axis, so that half and double are equally far from the baseline. */
function position(ratio) {
  const octave = Math.min(Math.max(Math.log2(ratio), -OCTAVES.below), OCTAVES.above);
  return Math.round(LABELS + (PLOT * (octave + OCTAVES.below)) / (OCTAVES.below + OCTAVES.above));
}

const text = (x, y, words, anchor = 'start') =>
  `<text x="${x}" y="${y}" text-anchor="${anchor}">${words.replaceAll('&', '&amp;').replaceAll('<', '&lt;')}</text>`;

function bar({ work, against, ratio, atMost, atLeast, isMet }, index) {
  const y = TOP + index * ROW;
  const [from, to] = [position(1), position(ratio)].sort((a, b) => a - b);
  return [
    text(LABELS - 10, y + 14, `${work} ÷ ${against}`, 'end'),
    `<rect x="${from}" y="${y + 4}" width="${to - from + 1}" height="12" fill="${isMet ? '#2b7bba' : '#d9730d'}"/>`,
    `<path d="M${position(atMost ?? atLeast)} ${y + 1}v18" stroke="#000" stroke-width="2"/>`,
    text(LABELS + PLOT + 10, y + 14, String(shown(ratio))),
  ];
}

/** An SVG with a bar for each row's ratio, and a tick at its target. */
export function chart(rows) {
  const height = TOP + rows.length * ROW + 10;
  const grid = [1 / 64, 1 / 16, 1 / 4, 1, 4].map((ratio) => [
    `<path d="M${position(ratio)} ${TOP}V${height - 10}" stroke="#ccc"/>`,
    text(position(ratio), TOP - 5, ratio < 1 ? `1/${1 / ratio}` : String(ratio), 'middle'),
  ]);
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${LABELS + PLOT + 70} ${height}" font-family="sans-serif" font-size="12">`,
    '<rect width="100%" height="100%" fill="#fff"/>',
    text(10, 18, "Cairn's figure over its baseline's. Ticks are targets: blue meets its target, and orange misses it."),
    ...grid.flat(),
    ...rows.flatMap(bar),
    '</svg>\n',
  ].join('\n');
}
