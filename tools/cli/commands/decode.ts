import type { Command } from "commander";
import { MbmsError } from "../../../lib/protocol/errors.js";

export function addDecode(program: Command): void {
  program
    .command("decode")
    .summary("explain control messages, from hex or a capture")
    .description(
      "Explains MCVideo and MCPTT control messages (MCV0-3, MCPT, MCMC, MCNC), also inside MB2-U. " +
        "Hex may have spaces, colons, commas or 0x, or be a dump from Wireshark, tcpdump or xxd.",
    )
    .argument("[hex...]", "one datagram or IP packet each; - reads them from standard input")
    .option("--pcap <file>", "read a pcap or pcapng file instead; - for standard input")
    .option("--json", "print JSON")
    .addHelpText("after", "\nExample:\n  mcxcast decode 85cc0004556677884d4350540802002b0d028000")
    .action(async (hex: string[], { pcap, json = false }: { pcap?: string; json?: boolean }) => {
      if (hex.length > 0 === (pcap !== undefined)) {
        throw new MbmsError("ARGUMENT_INVALID", "give either hex or --pcap FILE; see mcxcast decode --help");
      }
      const { decodeCapture, decodeHex } = await import("../decode/run.js");
      await (pcap === undefined ? decodeHex(hex, json) : decodeCapture(pcap, json));
    });
}
