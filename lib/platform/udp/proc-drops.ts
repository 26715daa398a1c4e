import { readFileSync } from "node:fs";
import { endianness } from "node:os";
import { encodeIp, type SocketAddress } from "../../protocol/address.js";

/** A local address as /proc/net/udp spells it: 32-bit words in the host's byte order, then the port. */
export function procAddress({ host, port }: SocketAddress): string {
  const ip = encodeIp(host);
  if (endianness() === "LE") ip.swap32();
  return `${ip.toString("hex")}:${port.toString(16).padStart(4, "0")}`.toUpperCase();
}

/** The kernel's drop count for each UDP socket, by `procAddress`. Empty where /proc cannot be read. */
export function readProcDrops(): Map<string, number> {
  const drops = new Map<string, number>();
  for (const table of ["udp", "udp6"]) {
    let text: string;
    try {
      text = readFileSync(`/proc/self/net/${table}`, "latin1");
    } catch {
      continue;
    }
    for (const line of text.split("\n").slice(1)) {
      const columns = line.trim().split(/\s+/);
      if (columns[1] !== undefined) drops.set(columns[1], Number(columns.at(-1)));
    }
  }
  return drops;
}
