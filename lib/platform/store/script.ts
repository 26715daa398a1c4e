import { createHash } from "node:crypto";

export interface Script {
  readonly source: string;
  readonly sha: string;
}

export type Argument = string | number | Buffer;

/** A Lua script. `return redis.error_reply("POOL_EXHAUSTED why")` in it is thrown as that MbmsError. */
export function defineScript(source: string): Script {
  return { source, sha: createHash("sha1").update(source).digest("hex") };
}
