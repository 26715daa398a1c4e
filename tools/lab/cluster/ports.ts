// Free ports that stay free: the kernel hands out none below 32768, and each process of ours claims a block
// before it uses any of it. The claim is a listening socket, so it ends with the process.
import { randomInt } from "node:crypto";
import { createSocket } from "node:dgram";
import { createServer, type Server } from "node:net";
import type { PortRange } from "../../../lib/platform/config/fields.js";
import { MbmsError } from "../../../lib/protocol/errors.js";

const HOST = "127.0.0.1";
const FIRST_CLAIM_PORT = 10_000;
const FIRST_PORT = 10_500;
const BLOCK_SIZE = 50;
const BLOCK_COUNT = 440;

export interface ClaimedRange extends PortRange {
  release(): void;
}

/** Consecutive ports, from an even one, that are free for TCP and UDP on loopback. */
export async function freePortRange(count: number): Promise<ClaimedRange> {
  const blocks = Math.ceil(count / BLOCK_SIZE);
  const starts = BLOCK_COUNT - blocks + 1;
  const offset = randomInt(BLOCK_COUNT);
  for (let tried = 0; tried < starts; ) {
    const start = (offset + tried) % starts;
    const claims: Server[] = [];
    const release = () => {
      for (const claim of claims.splice(0)) claim.close();
    };
    while (claims.length < blocks) {
      const claim = await claimBlock(start + claims.length);
      if (!claim) break;
      claims.push(claim);
    }
    const first = FIRST_PORT + start * BLOCK_SIZE;
    if (claims.length === blocks) return { first, last: first + count - 1, release };
    tried += Math.min(claims.length + 1, starts - start);
    release();
  }
  throw new MbmsError("PORTS_EXHAUSTED", `found no ${count} consecutive free ports on ${HOST}`);
}

/** Hands out ports, and gives them all back at once. */
export class PortSupply {
  readonly #claimed: ClaimedRange[] = [];
  readonly #spare: number[] = [];
  #refilling: Promise<void> | undefined;

  async port(): Promise<number> {
    for (;;) {
      const port = this.#spare.pop();
      if (port !== undefined) return port;
      await (this.#refilling ??= this.#refill().finally(() => (this.#refilling = undefined)));
    }
  }

  async range(count: number): Promise<PortRange> {
    const range = await freePortRange(count);
    this.#claimed.push(range);
    return { first: range.first, last: range.last };
  }

  release(): void {
    this.#spare.length = 0;
    for (const range of this.#claimed.splice(0)) range.release();
  }

  async #refill(): Promise<void> {
    const { first, last } = await this.range(BLOCK_SIZE);
    // Even ones only: RTP tools take the next port for RTCP unasked.
    for (let port = first; port < last; port += 2) this.#spare.unshift(port);
  }
}

const shared = new PortSupply();

/** An even port that is free, as is the next. No other call returns either while this process lives. */
export function freePort(): Promise<number> {
  return shared.port();
}

async function claimBlock(block: number): Promise<Server | undefined> {
  const claim = await listen(FIRST_CLAIM_PORT + block);
  if (!claim) return undefined;
  const ports = Array.from({ length: BLOCK_SIZE }, (_, index) => FIRST_PORT + block * BLOCK_SIZE + index);
  if ((await Promise.all(ports.map(isFree))).every(Boolean)) return claim.unref();
  claim.close();
  return undefined;
}

function listen(port: number): Promise<Server | undefined> {
  return new Promise((resolve) => {
    const server = createServer((socket) => socket.destroy());
    server.once("error", () => resolve(undefined)).listen(port, HOST, () => resolve(server));
  });
}

/** Whether that port of loopback can be bound now, for TCP and for UDP. */
export async function isFree(port: number): Promise<boolean> {
  const tcp = (await listen(port))?.close();
  const udp = createSocket("udp4");
  const bound = await new Promise((resolve) =>
    udp.once("error", () => resolve(false)).bind(port, HOST, () => resolve(true)),
  );
  udp.close();
  return tcp !== undefined && bound === true;
}
