import type { Bearer } from "../../lib/api/generated/mcxcast/v1/bearer.js";
import type { Pool } from "../../lib/api/generated/mcxcast/v1/subchannel.js";
import type { BearerDirectory } from "../../lib/platform/bearer-directory.js";
import { parseName } from "../../lib/platform/grpc/names.js";
import { MbmsError } from "../../lib/protocol/errors.js";
import type { Leases } from "./leases.js";
import { poolShape, SSRC_COUNT } from "./place.js";

/** One pool for each bearer. A pool has no record of its own, so there is none to lose or to leak. */
export class Pools {
  readonly #bearers: BearerDirectory;
  readonly #leases: Leases;

  constructor(bearers: BearerDirectory, leases: Leases) {
    this.#bearers = bearers;
    this.#leases = leases;
  }

  /** The bearer of a pool. One that was created a moment ago may be known to the caller before us. */
  async bearer(id: string): Promise<Bearer> {
    const name = `bearers/${id}`;
    if (!this.#bearers.get(name)) await this.#bearers.refresh();
    const bearer = this.#bearers.get(name);
    if (!bearer) throw new MbmsError("POOL_NOT_FOUND", `there is no ${name}, and so no pool for it`);
    return bearer;
  }

  async all(): Promise<Pool[]> {
    if (!this.#bearers.loaded) await this.#bearers.refresh();
    return this.describe(this.#bearers.all());
  }

  async describe(bearers: readonly Bearer[]): Promise<Pool[]> {
    const usageOf = await this.#leases.usage();
    return bearers.map((bearer) => {
      const id = parseName("bearers/{bearer}", bearer.name).bearer;
      const { size, hasSsrcs, reservedSsrc } = poolShape(bearer);
      const { subchannels, ssrcs } = usageOf(id);
      return {
        name: `pools/${id}`,
        bearer: bearer.name,
        // Leases from before a range shrank can outnumber it.
        freeCount: Math.max(0, size - subchannels),
        usedCount: subchannels,
        freeSsrcCount: hasSsrcs ? SSRC_COUNT - Math.sign(reservedSsrc) - ssrcs : 0,
        usedSsrcCount: ssrcs,
      };
    });
  }
}
