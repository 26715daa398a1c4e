import { formatAmount, formatTime, svg } from "./elements.js";

const LEFT = 72;
const TOP = 8;
const BOTTOM = 22;
const MIN_SPAN_MS = 30_000;
const SMOOTHING_SAMPLES = 4;

/** Each sample as the mean of the last few, since a keyframe makes single seconds jump. */
export function smooth(history) {
  return history.map(({ timeMs }, index) => {
    const recent = history.slice(Math.max(0, index + 1 - SMOOTHING_SAMPLES), index + 1);
    const mean = (key) => recent.reduce((sum, sample) => sum + sample[key], 0) / recent.length;
    return {
      timeMs,
      unicastBps: mean("unicastBps"),
      broadcastBps: mean("broadcastBps"),
      savedBps: mean("savedBps"),
    };
  });
}

/** Stacks unicast, broadcast and saved, so that the top edge is what unicast alone would have sent. */
export function drawChart(samples, { clientWidth: width, clientHeight: height }) {
  const sent = (sample) => sample.unicastBps + sample.broadcastBps;
  const layers = [
    ["saved", sent, (sample) => sent(sample) + Math.max(0, sample.savedBps)],
    ["broadcast", (sample) => sample.unicastBps, sent],
    ["unicast", () => 0, (sample) => sample.unicastBps],
  ];
  const peak = Math.max(1000, ...samples.map(layers[0][2]));
  const decade = 10 ** Math.floor(Math.log10(peak / 5));
  const step = [1, 2, 5, 10].map((factor) => factor * decade).find((size) => peak / size <= 5);
  const ticks = Array.from({ length: Math.ceil(peak / step) + 1 }, (_, index) => index * step);
  const endMs = samples.at(-1)?.timeMs ?? Date.now();
  const startMs = Math.min(samples[0]?.timeMs ?? endMs, endMs - MIN_SPAN_MS);

  const x = (timeMs) => LEFT + ((timeMs - startMs) / (endMs - startMs)) * (width - LEFT);
  const y = (rate) => height - BOTTOM - (rate / ticks.at(-1)) * (height - BOTTOM - TOP);
  const points = (rateOf) =>
    samples.map((sample) => `${x(sample.timeMs).toFixed(1)},${y(rateOf(sample)).toFixed(1)}`);
  return svg(
    "svg",
    {},
    ticks.flatMap((rate) => [
      svg("line", { x1: LEFT, x2: width, y1: y(rate), y2: y(rate) }),
      svg(
        "text",
        { x: LEFT - 8, y: y(rate) + 4, "text-anchor": "end" },
        rate ? formatAmount(rate, "bit/s") : "0",
      ),
    ]),
    layers.flatMap(([name, lower, upper]) => [
      svg("polygon", { class: name, points: [...points(upper), ...points(lower).reverse()].join(" ") }),
      svg("polyline", { class: name, points: points(upper).join(" ") }),
    ]),
    Object.entries({ start: startMs, middle: (startMs + endMs) / 2, end: endMs }).map(([anchor, timeMs]) =>
      svg("text", { x: x(timeMs), y: height - 3, "text-anchor": anchor }, formatTime(timeMs)),
    ),
  );
}
