export interface Curve {
  readonly label: string;
  /** Radio loss and residual loss, as fractions. */
  readonly points: readonly (readonly [number, number])[];
}

export interface Panel {
  readonly title: string;
  readonly curves: readonly Curve[];
}

const WIDTH = 340;
const HEIGHT = 270;
const LEFT = 92;
const TOP = 36;
const GAP = 36;
const MAX_LOSS = 0.2;
/** The axis ends here. Smaller values are drawn on it. */
const DECADES = ["100 %", "10 %", "1 %", "0.1 %", "0.01 %", "≤ 0.001 %"];
/** Okabe and Ito's colours, which stay apart for colour-blind readers. */
const COLOURS = ["#777777", "#e69f00", "#009e73", "#0072b2", "#cc79a7"];

/** Panels side by side that share a logarithmic axis and a legend. Labels must need no XML escaping. */
export function drawChart(title: string, panels: readonly Panel[]): string {
  const width = LEFT + panels.length * (WIDTH + GAP) - GAP / 3;
  const height = TOP + HEIGHT + 82;
  const legend = (panels[0]?.curves ?? []).flatMap(({ label }, i) => {
    const [x, y] = [LEFT + 146 * i, height - 18];
    return [
      `<path d="M${x} ${y}h24" stroke="${COLOURS[i]}" stroke-width="3"/>`,
      text(x + 30, y + 4, label, "start"),
    ];
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="12">`,
    `<title>${title}</title>`,
    `<rect width="${width}" height="${height}" fill="#fff"/>`,
    `<g transform="translate(16 ${TOP + HEIGHT / 2}) rotate(-90)">${text(0, 0, "Packets still lost after repair")}</g>`,
    ...DECADES.map((label, i) => text(LEFT - 8, TOP + yOf(10 ** -i) + 4, label, "end")),
    ...panels.flatMap((panel, i) => [
      `<g transform="translate(${LEFT + i * (WIDTH + GAP)} ${TOP})">`,
      ...drawPanel(panel),
      "</g>",
    ]),
    ...legend,
    "</svg>\n",
  ].join("\n");
}

function drawPanel({ title, curves }: Panel): string[] {
  const percents = [0, 5, 10, 15, 20];
  const grid = [
    ...DECADES.map((_, i) => `M0 ${yOf(10 ** -i)}h${WIDTH}`),
    ...percents.map((percent) => `M${xOf(percent / 100)} 0v${HEIGHT}`),
  ];
  return [
    `<g font-weight="bold">${text(WIDTH / 2, -14, title)}</g>`,
    `<path d="${grid.join("")}" stroke="#ddd"/>`,
    ...percents.map((percent) => text(xOf(percent / 100), HEIGHT + 18, `${percent} %`)),
    text(WIDTH / 2, HEIGHT + 38, "Packets lost on the radio"),
    ...curves.map(({ points }, i) => {
      const corners = points.map(([loss, residual]) => `${xOf(loss)},${yOf(residual)}`).join(" ");
      return `<polyline points="${corners}" fill="none" stroke="${COLOURS[i]}" stroke-width="2" stroke-linejoin="round"/>`;
    }),
  ];
}

function xOf(loss: number): number {
  return Math.round((WIDTH * loss) / MAX_LOSS);
}

function yOf(residual: number): number {
  return Math.round(HEIGHT * Math.min(1, -Math.log10(residual) / (DECADES.length - 1)));
}

function text(x: number, y: number, content: string, anchor = "middle"): string {
  return `<text x="${x}" y="${y}" text-anchor="${anchor}">${content}</text>`;
}
