import { type Command, InvalidArgumentError, Option } from "commander";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { SERVICE_KINDS } from "../../../lib/protocol/service-kind.js";
import type { DemoOptions } from "../../lab/demo/options.js";
import { untilInterrupted } from "../operator/interrupt.js";
import { note, print, printJson, safeText } from "../output.js";

type Flags = Omit<DemoOptions, "listeners"> & { readonly listeners?: number; readonly json: boolean };

/** Each member takes six sockets, in one process. */
const MAX_MEMBERS = 150;

export function addDemo(program: Command): void {
  program
    .command("demo")
    .summary("run one group call through a private cluster, and check what each handset got")
    .description(
      "Starts NATS, Redis and the services on loopback, sends a call to simulated handsets, most of them by " +
        "broadcast, and prints who got what and the airtime saved. Fails if a handset missed a frame.",
    )
    .addOption(
      new Option("--service <kind>", "video or push-to-talk").choices(SERVICE_KINDS).default("mcvideo"),
    )
    .option("--members <n>", `handsets in the call, up to ${MAX_MEMBERS}`, wholeNumber(1, MAX_MEMBERS), 8)
    .option(
      "--listeners <n>",
      "how many of them hear the bearer (default: 3 in 4)",
      wholeNumber(0, MAX_MEMBERS),
    )
    .addOption(
      new Option("--egress <kind>", "to a simulated BM-SC, or as multicast on 127.0.0.1 with TTL 0")
        .choices(["mb2u", "multicast"])
        .default("mb2u"),
    )
    .option("--fec", "add Raptor repair packets (video only)", false)
    .option("--loss <fraction>", "the share of broadcast packets that each handset loses", fraction, 0)
    .option("--seed <n>", "the seed of that loss", wholeNumber(0, 2 ** 32 - 1), 1)
    .option("--secure", "protect every leg, the bearer and the media", false)
    .option("--input <file>", "H.264 Annex B, or anything ffmpeg reads; a long one is played faster")
    .option("--out <dir>", "write MEMBER.h264 and MEMBER.wav, and with --secure keys.json")
    .option("--json", "print the result as JSON, and the story to standard error", false)
    .addHelpText("after", "\nExample:\n  mcxcast demo --secure --fec --loss 0.05 --out call")
    .action(({ json, ...flags }: Flags) => {
      const options = checked({ ...flags, listeners: flags.listeners ?? Math.ceil(0.75 * flags.members) });
      return untilInterrupted((signal) => demo(options, json, signal));
    });
}

async function demo(options: DemoOptions, json: boolean, signal: AbortSignal): Promise<void> {
  const { runDemo } = await import("../../lab/demo/demo.js");
  const { formatReport } = await import("../../lab/demo/report.js");
  const tell = (line: string): void => {
    if (!signal.aborted)
      (json ? note : print)(`${process.uptime().toFixed(1).padStart(5)} s  ${safeText(line)}`);
  };
  const report = await runDemo(options, { tell, onProgress: note, signal }).catch((error: unknown) => {
    throw signal.aborted ? new MbmsError("DEMO_FAILED", "interrupted; the cluster is stopped") : error;
  });
  if (json) printJson(report);
  else print(`\n${formatReport(report)}`);
  if (!report.ok) throw new MbmsError("DEMO_FAILED", report.problems.join("\n"));
}

function checked(options: DemoOptions): DemoOptions {
  if (options.listeners > options.members) {
    throw new MbmsError(
      "ARGUMENT_INVALID",
      `--listeners ${options.listeners} is more than --members ${options.members}`,
    );
  }
  if (options.fec && options.service === "mcptt") {
    throw new MbmsError(
      "ARGUMENT_INVALID",
      "--fec needs --service mcvideo: MCPTT's Map message has no FEC port",
    );
  }
  return options;
}

function wholeNumber(min: number, max: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from ${min} to ${max}.`);
  };
}

function fraction(text: string): number {
  if (text.trim() !== "" && Number(text) >= 0 && Number(text) <= 1) return Number(text);
  throw new InvalidArgumentError("Give a fraction from 0 to 1, such as 0.05 for 5%.");
}
