import type { Call } from "../call/call.js";
import { type Remotes, type Side, takenRemote } from "./leg.js";
import type { Channel, PortBlock } from "./port-pool.js";

/** Handsets send little, so many can share; a flood from one still reaches only these. */
const CLIENT_LEGS_PER_BLOCK = 256;
/** Looking at no more than these keeps the cost of adding a member flat. */
const MAX_CANDIDATES = 4;

export interface BlockWish {
  readonly channels: readonly Channel[];
  readonly remotes: Remotes;
  /** Share with nobody. */
  readonly exclusive: boolean;
  /** The block that the leg had before a restart, or 0. */
  readonly preferred: number;
}

interface Share {
  readonly block: PortBlock;
  readonly exclusive: boolean;
  legs: number;
}

/** The port blocks on one side of one session. Legs share a block while their peers' addresses differ. */
export class SharedBlocks {
  readonly #call: Call;
  readonly #side: Side;
  /** By first port. */
  readonly #shares = new Map<number, Share>();
  #withRoom: Share[] = [];

  constructor(call: Call, side: Side) {
    this.#call = call;
    this.#side = side;
  }

  acquire({ channels, remotes, exclusive, preferred }: BlockWish): PortBlock {
    const call = this.#call;
    const candidates = preferred === 0 ? this.#withRoom : [this.#shares.get(preferred) ?? []].flat();
    const fits = (share: Share): boolean =>
      !exclusive && !share.exclusive && !takenRemote(call, share.block, remotes);
    const share = candidates.find(fits) ?? {
      block: call.edge.ports.open(call.edge.hosts[this.#side].bind, channels, preferred),
      exclusive,
      legs: 0,
    };
    this.#shares.set(share.block.firstPort, share);
    this.#count(share, 1);
    return share.block;
  }

  isExclusive(block: PortBlock): boolean {
    return this.#shares.get(block.firstPort)?.exclusive ?? false;
  }

  release(block: PortBlock): void {
    const share = this.#shares.get(block.firstPort);
    if (!share) return;
    this.#count(share, -1);
    if (share.legs > 0) return;
    this.#shares.delete(block.firstPort);
    this.#call.edge.ports.close(block);
  }

  #count(share: Share, change: number): void {
    share.legs += change;
    const limit = this.#side === "client" ? CLIENT_LEGS_PER_BLOCK : this.#call.edge.controllingLegsPerBlock;
    const others = this.#withRoom.filter((other) => other !== share);
    const hasRoom = !share.exclusive && share.legs > 0 && share.legs < limit;
    this.#withRoom = hasRoom ? [share, ...others].slice(0, MAX_CANDIDATES) : others;
  }
}
