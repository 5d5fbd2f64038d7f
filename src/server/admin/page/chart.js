// The last hour as stacked bars, one a minute: the refused at the foot, the latest on the right.

/** @typedef {import("./api.js").Minutes} Minutes */

const MINUTES = 60;
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {(string | Node)[]} children
 */
function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.append(...children);
  return made;
}

/** @param {Minutes} minutes */
function highest(minutes) {
  return Math.max(1, ...Object.values(minutes).map(([admitted, refused]) => admitted + refused));
}

/**
 * @param {Minutes} minutes
 * @param {number} top the count at the upper edge
 * @param {Record<string, number>} [place]
 */
export function bars(minutes, top = highest(minutes), place = {}) {
  /** @type {(style: string, span: (counts: number[]) => number[]) => SVGElement} */
  const layer = (style, span) => shape("path", {
    class: style,
    d: Object.entries(minutes).map(([ago, counts]) => {
      const [from, to] = span(counts).map((count) => (100 - (100 * count) / top).toFixed(1));
      return `M${MINUTES - 1 - Number(ago)} ${from}V${to}h.85V${from}z`;
    }).join(""),
  });
  return shape("svg", { viewBox: `0 0 ${MINUTES} 100`, preserveAspectRatio: "none", "aria-hidden": "true", ...place },
    layer("admitted", ([admitted, refused]) => [refused, refused + admitted]),
    // One refusal among a million is still to be seen.
    layer("refused", ([, refused]) => [0, refused && Math.max(refused, top / 70)]));
}

/**
 * @param {Minutes} minutes
 * @param {number} now the current minute, since 1970
 * @param {number} width in pixels
 */
export function chart(minutes, now, width) {
  const [left, above, tall] = [44, 8, 140];
  const wide = width - left;
  const least = Math.max(1, highest(minutes) / 4);
  const step = Math.min(...[1, 2, 5, 10].map((own) => own * 10 ** Math.floor(Math.log10(least))).filter((own) => own >= least));
  const steps = Math.ceil(highest(minutes) / step);
  const parts = [];
  for (let line = 0; line <= steps; line++) {
    const y = above + tall - (tall * line) / steps;
    parts.push(shape("line", { x1: left, x2: width, y1: y, y2: y }),
      shape("text", { x: left - 6, y: y + 4, "text-anchor": "end" }, compact.format(line * step)));
  }
  for (let ago = now % (width < 600 ? 15 : 5); ago < MINUTES; ago += width < 600 ? 15 : 5) {
    const x = left + (wide * (MINUTES - 1 - ago)) / MINUTES;
    const time = new Date((now - ago) * 60000).toTimeString().slice(0, 5);
    parts.push(shape("line", { x1: x, x2: x, y1: above, y2: above + tall + 4 }),
      shape("text", { x: Math.min(x, width - 18), y: above + tall + 18, "text-anchor": "middle" }, time));
  }
  return shape("svg", { width, height: above + tall + 24, role: "img", "aria-labelledby": "caption" },
    ...parts, bars(minutes, step * steps, { x: left, y: above, width: wide, height: tall }));
}
