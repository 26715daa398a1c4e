import { type Command, Option } from "commander";
import { SERVICE_KINDS } from "../../../lib/protocol/service-kind.js";
import type { ListenOptions } from "../listen/options.js";

const EXAMPLE = `
It sends no listening report, so the call needs other listeners to be on the bearer.

Example:
  mcxcast listen --subchannel 239.192.0.1:40100 --interface eth0
  ffplay -protocol_whitelist file,udp,rtp -listen_timeout 3600 mcxcast.sdp`;

export function addListen(program: Command): void {
  program
    .command("listen")
    .summary("act as a handset, and hand a broadcast to ffplay or VLC")
    .description(
      "Follows Map messages on a bearer, repairs and decrypts one group's media, and sends it as RTP to a " +
        "player on this machine, for which it writes an SDP file.",
    )
    .option("--subchannel <host:port>", "the bearer's general purpose subchannel")
    .option("--announcement <file>", "or read that, the FEC and the codecs from an announcement or its SDP")
    .option("--interface <name>", "where multicast arrives, by name or address (default: loopback)")
    .addOption(
      new Option(
        "--mb2u <host:port>",
        "receive MB2-U here, as a BM-SC would, instead of multicast",
      ).conflicts("interface"),
    )
    .addOption(
      new Option("--service <service>", "(default: as announced, else mcvideo)").choices(SERVICE_KINDS),
    )
    .option("--group <uri>", "the group to play (default: the first that is mapped)")
    .option("--keys <file>", "a keys.json with the MSCCK, MuSiK and GMK of a secure bearer")
    .option("--fec-symbol-size <octets>", "the symbol size of a bearer with FEC")
    .option("--fec-delay <ms>", "its FEC delay (default: as announced, else 500)")
    .option(
      "--video <format>",
      'payload type and encoding, or none (default: as announced, else "96 H264/90000")',
    )
    .option("--audio <format>", 'the same for audio (default: as announced, else "0 PCMU/8000")')
    .option("--sdp <file>", "the SDP file to write for the player", "mcxcast.sdp")
    .option("--player-port <port>", "the player's video port on 127.0.0.1; audio is two above", "5104")
    .option("--once", "stop when the group's conversation has ended")
    .option("--duration <seconds>", "stop after this long (default: at Ctrl-C)")
    .option("--json", "print events and the final counts as lines of JSON")
    .addHelpText("after", EXAMPLE)
    .action(async (options: ListenOptions) => {
      const { listen } = await import("../listen/run.js");
      await listen(options);
    });
}
