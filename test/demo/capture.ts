// Reads a capture with tshark and by hand, so that none of our decoders judges our encoders.
import { execFile } from "node:child_process";
import { promisify } from "node:util";

export interface Datagram {
  readonly atMs: number;
  /** Whether it is on a bearer: sent to a multicast address, or inside MB2-U. */
  readonly onAir: boolean;
  readonly overMb2u: boolean;
  readonly ttl: number;
  readonly port: number;
  readonly payload: Buffer;
}

export async function readCapture(path: string): Promise<Datagram[]> {
  const fields = ["frame.time_relative", "ip.dst", "ip.ttl", "udp.dstport", "udp.payload"];
  const args = ["-r", path, "-Y", "udp && !icmp", "-T", "fields", "-E", "occurrence=f"];
  const { stdout } = await promisify(execFile)(
    "tshark",
    [...args, ...fields.flatMap((field) => ["-e", field])],
    {
      maxBuffer: 1 << 28,
    },
  );
  return stdout
    .trim()
    .split("\n")
    .map((line) => {
      const [seconds, host = "", ttl, port, hex = ""] = line.split("\t");
      const outer = Buffer.from(hex, "hex");
      const overMb2u = outer[0] === 0x45 && outer.readUInt16BE(2) === outer.length;
      return {
        atMs: 1000 * Number(seconds),
        onAir: overMb2u || host.startsWith("239."),
        overMb2u,
        ttl: Number(ttl),
        port: overMb2u ? outer.readUInt16BE(22) : Number(port),
        payload: overMb2u ? outer.subarray(28) : outer,
      };
    });
}

/** By its port in a subchannel's block. It begins with a random block number, which can look like any header. */
const isRepair = ({ onAir, port }: Datagram) => onAir && port >= 41_000 && port % 8 === 6;

export const isApp = (datagram: Datagram) =>
  !isRepair(datagram) && datagram.payload.readUInt8(0) >> 6 === 2 && datagram.payload[1] === 204;

/** The demo's two payload types. */
export const isRtp = ({ payload }: Datagram) =>
  payload[0] === 0x80 && [0, 96].includes(payload.readUInt8(1) & 0x7f);

/** An APP packet's name and subtype, such as `MCV3/0`. */
export const titleOf = (payload: Buffer) =>
  `${payload.toString("latin1", 8, 12)}/${payload.readUInt8(0) & 0x1f}`;

export function gapsMs(datagrams: readonly Datagram[]): number[] {
  return datagrams.slice(1).map(({ atMs }, i) => atMs - (datagrams[i]?.atMs ?? 0));
}

export function median(values: readonly number[]): number {
  return values.toSorted((a, b) => a - b)[values.length >> 1] ?? Number.NaN;
}

/** A checksum of each picture, or of the sound, as ffmpeg decodes the file. */
export async function decodedFrames(path: string): Promise<string[]> {
  const { stdout } = await promisify(execFile)("ffmpeg", [
    "-v",
    "error",
    "-i",
    path,
    "-vsync",
    "0",
    "-f",
    "framemd5",
    "-",
  ]);
  return stdout.match(/[0-9a-f]{32}$/gm) ?? [];
}
