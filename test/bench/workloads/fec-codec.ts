import { randomBytes } from "node:crypto";
import {
  FEC_FLOW,
  FecDecoder,
  FecEncoder,
  planFec,
  SOURCE_ID_OCTETS,
} from "../../../lib/protocol/fec/index.js";
import { type Findings, whole } from "../report.js";
import { median, type Rig } from "../rig.js";
import { PACKET_BYTES, VIDEO_PPS } from "../traffic.js";

const PACKETS = 20_000;
const LOSE_EVERY = 20;

function megabitsPerCpuSecond(work: () => void): number {
  const before = process.cpuUsage();
  work();
  const { user, system } = process.cpuUsage(before);
  return (PACKETS * PACKET_BYTES * 8) / (user + system);
}

/** The codec alone, on the blocks of a 2 Mbit/s stream with 25 % repair, of which 5 % is lost. */
export function fecCodec(rig: Rig): Findings {
  const plan = planFec(
    { loss: 0.05, delayMs: 500, repairRatio: 0.25, mtu: 1472, bitrateBps: 10_000_000 },
    { bitrateBps: 2_000_000, packetsPerSecond: VIDEO_PPS },
  );
  const sources = Array.from({ length: PACKETS }, () => randomBytes(PACKET_BYTES + SOURCE_ID_OCTETS));
  const timeOf = (index: number) => (index * 1000) / VIDEO_PPS;

  const run = () => {
    const repairsAfter: Buffer[][] = sources.map(() => []);
    const encoder = new FecEncoder(plan);
    const encode = megabitsPerCpuSecond(() => {
      for (const [index, packet] of sources.entries()) {
        packet.writeUInt32BE(
          encoder.add(FEC_FLOW.video, packet, 0, PACKET_BYTES, timeOf(index)),
          PACKET_BYTES,
        );
        if (index === PACKETS - 1) encoder.closeBlock();
        while (encoder.pending) repairsAfter[index].push(...encoder.work());
      }
    });
    encoder.close();

    const decoder = new FecDecoder({ ...plan, holdMs: 1000 });
    const recovered: Buffer[] = [];
    const decode = megabitsPerCpuSecond(() => {
      for (const [index, packet] of sources.entries()) {
        if (index % LOSE_EVERY !== 0) decoder.source(FEC_FLOW.video, packet, timeOf(index));
        for (const repair of repairsAfter[index]) {
          for (const { payload } of decoder.repair(repair, timeOf(index))) recovered.push(payload);
        }
      }
    });
    const lost = sources.filter((_, index) => index % LOSE_EVERY === 0);
    const wanted = new Set(lost.map((packet) => packet.toString("latin1", 0, PACKET_BYTES)));
    const right = recovered.filter((payload) => wanted.delete(payload.toString("latin1"))).length;
    if (right < recovered.length || right < lost.length * 0.99) {
      throw new Error(
        `FEC gave back ${recovered.length} packets, ${right} of them right, for ${lost.length} lost`,
      );
    }
    return { encode, decode };
  };
  run();
  const runs = Array.from({ length: rig.runs }, run);
  const [encode, decode] = [median(runs.map((each) => each.encode)), median(runs.map((each) => each.decode))];
  return {
    figures: { fecEncodeMbps: encode, fecDecodeMbps: decode },
    rows: [
      ["FEC encoding at 25 % repair", `${whole(encode)} Mbit of source a CPU-second`],
      ["FEC decoding at 5 % loss", `${whole(decode)} Mbit of source a CPU-second`],
    ],
  };
}
