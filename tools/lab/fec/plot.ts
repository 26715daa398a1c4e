// Draws the manual's plot of residual loss, then measures the point that the manual quotes. Takes a few minutes.
import { mkdirSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { packagePath } from "../../../lib/platform/package-path.js";
import { note, printJson } from "../../cli/output.js";
import { randomLoss } from "../radio/loss.js";
import { trialPlan } from "./broadcast.js";
import { drawChart } from "./chart.js";
import { burstLoss, fullTrial, quickTrials } from "./trial.js";

const PATH = packagePath("docs/images/fec-residual-loss.svg");
const LOSSES = [0, 0.005, 0.01, 0.02, 0.03, 0.04, 0.05, 0.06, 0.08, 0.1, 0.12, 0.14, 0.16, 0.18, 0.2];
const REPAIR_PERCENTS = [10, 20, 30, 50];
const MEAN_RUN = 5;
const PACKETS = 2_000_000;

/** Where losses are common, fewer packets tell their share, and most blocks need the decoder. */
const ROUGH_PACKETS = 100_000;
const COMMON = 0.003;

const trials = REPAIR_PERCENTS.map((percent) => ({
  percent,
  run: quickTrials(trialPlan(percent / 100, 0.01)),
}));
const radios = [
  { title: "Random loss", radio: randomLoss },
  {
    title: `Loss in bursts of ${MEAN_RUN} packets on average`,
    radio: (loss: number, seed: string) => burstLoss(loss, MEAN_RUN, seed),
  },
];
const panels = radios.map(({ title, radio }) => {
  const curves = trials.map(({ percent, run }) => {
    note(`${title}, ${percent} % repair`);
    const points = LOSSES.map((loss) => {
      const rough = run(radio(loss, `rough ${loss}`), ROUGH_PACKETS);
      return [loss, rough > COMMON ? rough : run(radio(loss, `fine ${loss}`), PACKETS)] as const;
    });
    return { label: `${percent} % repair`, points };
  });
  return {
    title,
    curves: [{ label: "No FEC", points: LOSSES.map((loss) => [loss, loss] as const) }, ...curves],
  };
});
mkdirSync(dirname(PATH), { recursive: true });
writeFileSync(
  PATH,
  drawChart("Residual loss against radio loss, for 2 Mbit/s video and 500 ms of delay", panels),
);

note(`Wrote ${PATH}. Now every packet through the decoder, at 10 % random loss and 30 % repair.`);
printJson(fullTrial(trialPlan(0.3), randomLoss(0.1, "target"), PACKETS));
