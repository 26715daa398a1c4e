import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { MasterKey } from "../../lib/protocol/srtp/index.js";

export interface Libsrtp {
  /** Puts the packets through one fresh session. One that is refused gives libsrtp's error as text. */
  run(
    action: "protect" | "unprotect",
    protocol: "rtp" | "rtcp",
    master: MasterKey,
    packets: readonly Buffer[],
  ): (Buffer | string)[];
  close(): void;
}

export function buildLibsrtp(): Libsrtp {
  const directory = mkdtempSync(join(tmpdir(), "mcxcast-libsrtp-"));
  const program = join(directory, "libsrtp-peer");
  execFileSync("cc", ["-Wall", "-Werror", "-o", program, "test/interop/libsrtp-peer.c", "-lsrtp2"]);
  return {
    run(action, protocol, { key, salt, mki }, packets) {
      const input = packets.map((packet) => `${packet.toString("hex")}\n`).join("");
      const args = [action, protocol, Buffer.concat([key, salt]).toString("hex"), mki.toString("hex")];
      const lines = execFileSync(program, args, { input, encoding: "utf8" }).split("\n").slice(0, -1);
      return lines.map((line) => (line.startsWith("error") ? line : Buffer.from(line, "hex")));
    },
    close: () => rmSync(directory, { recursive: true, force: true }),
  };
}
