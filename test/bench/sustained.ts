import { interleave, median, type Rig } from "./rig.js";
import { type Contender, runTrial, type Trial } from "./traffic.js";

const RAMP_SECONDS = 0.5;
const RATES = Array.from({ length: 44 }, (_, step) => Math.round(10_000 * 1.12 ** step));

export type Load = (level: number, seconds: number) => Promise<Trial>;

/** Finds the highest of some rising levels of load that a contender carries, and keeps it honest. */
export class Ladder {
  readonly #levels: readonly number[];
  readonly #load: Load;
  #step = 0;

  constructor(levels: readonly number[], load: Load) {
    this.#levels = levels;
    this.#load = load;
  }

  /** Short trials upwards, in long strides and then single ones. They also warm the contender up. */
  async climb(strides: readonly number[]): Promise<void> {
    await this.#load(this.#levels[0], RAMP_SECONDS);
    for (const stride of strides) {
      while (this.#step + stride < this.#levels.length) {
        const trial = await this.#attempt(this.#step + stride, RAMP_SECONDS);
        if (!trial.carried) break;
        this.#step += stride;
        // The generator has hiccups too, so it is the limit only if it falls behind twice.
        if (trial.generatorLimited && (await this.#attempt(this.#step, RAMP_SECONDS)).generatorLimited)
          return;
      }
    }
  }

  /** One full trial that was carried, stepping down for good until one is. The lowest level may fail. */
  async measure(seconds: number): Promise<Trial> {
    for (; ; this.#step--) {
      const trial = await this.#attempt(this.#step, seconds);
      if (trial.carried || this.#step === 0) return trial;
    }
  }

  /** A level gets a second try, because one hiccup of a virtual machine loses more than 0.1 %. */
  async #attempt(step: number, seconds: number): Promise<Trial> {
    const trial = await this.#load(this.#levels[step], seconds);
    return trial.carried ? trial : this.#load(this.#levels[step], seconds);
  }
}

export interface Sustained {
  readonly packetsPerCpuSecond: number;
  readonly packetsPerSecond: number;
  readonly worstLoss: number;
  readonly generatorLimited: boolean;
}

/** Keeps one trial's overload out of the next. */
async function settle(rig: Rig, contender: Contender): Promise<void> {
  await contender.restart?.();
  for (let tries = 0; tries < 10; tries++) {
    if ((await runTrial(rig, contender, 4000, 0.1)).loss === 0) return;
  }
  throw new Error(`${contender.name} did not recover from an overload`);
}

/** Each contender at the highest rate that it carries, in interleaved runs. */
export async function raceAtHighestRates<Name extends string>(
  rig: Rig,
  contenders: Record<Name, Contender>,
): Promise<Record<Name, Sustained>> {
  const names = Object.keys(contenders) as Name[];
  const runs = {} as Record<Name, () => Promise<Trial>>;
  for (const name of names) {
    const levels = rig.fixedRate ? [rig.fixedRate] : RATES;
    const ladder = new Ladder(levels, async (pps, seconds) => {
      const trial = await runTrial(rig, contenders[name], pps, seconds);
      if (trial.loss > 0) await settle(rig, contenders[name]);
      return trial;
    });
    await ladder.climb([5, 1]);
    runs[name] = () => ladder.measure(rig.seconds);
  }
  const trials = await interleave(rig.runs, runs);
  return Object.fromEntries(names.map((name) => [name, summarise(trials[name])])) as Record<Name, Sustained>;
}

export function summarise(trials: readonly Trial[]): Sustained {
  return {
    packetsPerCpuSecond: median(trials.map((trial) => trial.perCpuSecond)),
    packetsPerSecond: median(trials.map((trial) => trial.pps)),
    worstLoss: Math.max(...trials.map((trial) => trial.loss)),
    generatorLimited: trials.filter((trial) => trial.generatorLimited).length * 2 > trials.length,
  };
}
