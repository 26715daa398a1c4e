import { MbmsError } from "../protocol/errors.js";
import { type ControlMessage, decodeControl } from "../protocol/rtcp/index.js";
import type { DropReason } from "./events.js";
import type { ControlWindows, HeldKey } from "./key-store.js";

export interface ReadControl {
  readonly messages: readonly ControlMessage[];
  /** Absent if the datagram was in clear. */
  readonly key?: HeldKey | undefined;
}

/** The messages of a datagram. With `windows` it must be SRTCP. */
export function readControl(datagram: Buffer, windows: ControlWindows | undefined): ReadControl | DropReason {
  const opened = windows?.unprotect(datagram);
  if (typeof opened === "string") return opened;
  try {
    return { messages: decodeControl(opened?.clear ?? datagram), key: opened?.key };
  } catch (error) {
    if (error instanceof MbmsError) return "malformed";
    throw error;
  }
}
