import { type Command, Option } from "commander";
import type { DevAddresses, DevOptions } from "../../lab/dev/dev.js";
import { untilInterrupted } from "../operator/interrupt.js";
import { formatJson, note, print } from "../output.js";

export function addDev(program: Command): void {
  program
    .command("dev")
    .summary("run a private cluster and a simulated network until Ctrl-C")
    .description(
      "Starts NATS, Redis, the five services, and a simulated BM-SC, SIP core and KMS, all on loopback, and " +
        "prints their addresses. Nothing is kept when it stops.",
    )
    .option("--traffic", "create three bearers and keep five calls going", false)
    .addOption(
      new Option("--egress <kind>", "of those bearers; `mcxcast listen` can hear multicast")
        .choices(["mb2u", "multicast"])
        .default("mb2u"),
    )
    .option("--no-default-ports", "take random ports even if 7101-7105 and 7201-7205 are free")
    .option("--json", "print the addresses as one line of JSON", false)
    .action(({ json, ...options }: DevOptions & { readonly json: boolean }) =>
      untilInterrupted(async (signal) => {
        const { formatAddresses, runDev } = await import("../../lab/dev/dev.js");
        const onReady = (addresses: DevAddresses): void =>
          print(json ? formatJson(addresses, 0) : formatAddresses(addresses));
        note("Starting a private cluster on loopback.");
        await runDev(options, { onReady, onProgress: note, signal }).catch((error: unknown) => {
          if (!signal.aborted) throw error;
        });
      }),
    );
}
